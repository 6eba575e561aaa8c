"""Heat and scalar transport: ρc (T_t + u·∇T) = ∇·(k∇T) − reaction T + source."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
from mpi4py import MPI

from parpde.arrays import Array
from parpde.errors import InputError
from parpde.grid.field import Field
from parpde.grid.node_block import NodeBlock
from parpde.linear.separable import line_axis
from parpde.models.base import GridModel, Needs, State, Surface
from parpde.models.heat import memory
from parpde.models.heat.advection import choose_advection
from parpde.models.heat.kinks import kinks
from parpde.models.heat.melting import Melting
from parpde.models.heat.problem import Problem
from parpde.models.heat.schemes.choice import scheme_for
from parpde.models.heat.schemes.frozen import FrozenSteps
from parpde.models.heat.settings import HeatSettings
from parpde.models.heat.solving.pseudo_transient import PseudoTransient, needs_pseudo_time
from parpde.models.heat.solving.steady import Steady
from parpde.parallel.splitting import Workload
from parpde.transport.energy import StepEnergy
from parpde.transport.parts import Parts
from parpde.transport.unresolved import Unresolved


class HeatModel(GridModel):
    blow_up_cure = (
        "Check whether a source or reaction runs away. If the case sets time.step, lower it."
    )

    def __init__(self, settings: HeatSettings, comm: MPI.Intracomm) -> None:
        super().__init__(settings, comm)
        self._problem = problem = Problem(settings, self.grid)
        if not problem.mesh.sum_over_volume(problem.balance(0.0, problem.now).transport.content):
            raise InputError("physics.density: density × specific_heat is 0 everywhere; give more.")
        for unknown in problem.unknowns:
            unknown.allow_for_a_switch_at_zero(problem.bind(problem.present))
        problem.note_ranges()
        self._melting = Melting(problem) if problem.equation.melts else None
        self.notes = [*(self._melting.notes if self._melting else ()), *choose_advection(problem)]
        self._energies = [field.energy for field in problem.fields]
        self._steady: Steady | PseudoTransient | None = None
        if settings.time.steady:
            self._steady = (
                PseudoTransient(problem)
                if needs_pseudo_time(problem)
                else Steady(problem, self._energies[0])
            )
        self._scheme = None if self._steady else scheme_for(problem)
        frozen = self._scheme and not self._scheme.iterates and FrozenSteps(problem, self._scheme)
        self._frozen = frozen if frozen and frozen.are_needed else None
        self._nodes, self._time = NodeBlock(self.grid), 0.0
        self._kinks, self._parts = kinks(problem), Parts(problem)
        self._step_energies: dict[str, StepEnergy] = {}
        self._body: Any = None
        if problem.bodies:
            self._body = problem.mesh.nodal(problem.bodies.inside).padded.astype(np.int16)
        self._name_solver()
        self._unresolved = [Unresolved(u, settings.time.end or 0.0) for u in problem.unknowns]
        for field in problem.fields:
            field.assembler.release_geometry()

    def _name_solver(self) -> None:
        user = self._steady.system if self._steady else self._scheme
        assert user
        self.linear_solver = user.description
        self.time_scheme = self._scheme.choice if self._scheme else None

    @classmethod
    def workload(cls, settings: HeatSettings) -> Workload:
        if settings.time.solves_whole_systems:
            is_box = settings.equation.is_box
            along = line_axis(settings.grid, settings.equation.robin_axes if is_box else ())
            return Workload(30e-9, 2, int(is_box), along)
        # The fused ADI step needs whole planes, so splitting another axis costs whole passes.
        return Workload(
            3e-9, 1, int(settings.equation.is_box and settings.time.scheme != "explicit")
        )

    @classmethod
    def needs(cls, settings: HeatSettings) -> Needs:
        return memory.needs(settings)

    def surfaces(self) -> list[Surface]:
        return memory.surfaces(self._problem)

    def stable_step(self, time: float) -> float:
        return self._scheme.natural_step(time) if self._scheme else inf

    def step_for_data(self, time: float, allowed: Callable[[float], float]) -> float:
        return self._scheme.step_for_data(time, allowed) if self._scheme else inf

    def advance(self, time: float, step: float) -> float:
        problem, scheme = self._problem, self._scheme
        assert scheme
        stepper = self._frozen if self._frozen and not scheme.iterates else scheme
        energy = stepper.advance(time, step)
        energies = scheme.energies or [energy]
        self._step_energies = {u.name: e for u, e in zip(problem.unknowns, energies, strict=True)}
        self._time = time + energy.step
        problem.bind(problem.present)
        problem.note_ranges()
        self._name_solver()
        for unresolved in self._unresolved:
            unresolved.follow(self._time)
        return energy.step

    def after_switch(self, time: float) -> None:
        for unknown in self._problem.unknowns:
            unknown.dirichlet.complete(unknown.now, time)
        self._problem.note_ranges()
        assert self._scheme
        self._scheme.after_switch(time)

    def after_kink(self, time: float) -> None:
        assert self._scheme
        self._scheme.after_kink(time)

    def solve_steady(self, progress: Callable[[float], None]) -> None:
        assert self._steady
        self._steady.solve(progress)
        self._name_solver()

    def fields(self) -> dict[str, Field]:
        shown = {field.name: field.now for field in self._problem.fields}
        if self._melting:
            shown["liquid_fraction"] = self._melting.liquid_fraction()
        found = {name: self._nodes.field(nodal.padded) for name, nodal in shown.items()}
        if self._body is not None:
            labels = self._nodes.field(self._body)
            found["body"] = replace(labels, read=lambda box: labels.read(box).astype(float))
        return {name: replace(field, kinks=self._kinks) for name, field in found.items()}

    def holders(self, field: str, points: Array) -> Any:
        assert self._problem.bodies
        return self._problem.bodies.shapes.holders(points.T, ())

    def quantities(self) -> dict[str, float]:
        problem, report = self._problem, dict[str, float]()
        with np.errstate(all="ignore"):
            balances = problem.linearised(self._time, problem.present, with_slopes=False).balances
            if len(balances) < len(problem.fields):
                balances.insert(0, problem.balance(self._time, problem.now))
            for field, energy, balance in zip(
                problem.fields, self._energies, balances, strict=True
            ):
                levels, last = (field.now, field.before), self._step_energies.get(field.name)
                report |= energy.report(self._time, balance, levels, last, bool(self._steady))
        report |= self._parts.quantities(problem.now)
        if self._melting:
            report["melted_volume"] = self._melting.volume()
        return report | self._scheme.quantities() if self._scheme else report

    def tables(self) -> dict[str, dict[str, Array]]:
        return self._scheme.tables() if self._scheme else {}

    def state(self) -> State:
        problem, own = self._problem, self._scheme.state() if self._scheme else State({})
        arrays = {field.name: problem.mesh.block(field.now) for field in problem.fields}
        scalars = dict(own.scalars)
        if np.isfinite(problem.visited).all():
            scalars["visited"] = [field.visited for field in problem.fields]
        if self._scheme and self._scheme.steps_by_method:
            scalars["steps_by_method"] = dict(self._scheme.steps_by_method)
        if self._melting:
            scalars["is_liquid"] = self._melting.is_liquid
        return State(arrays | own.arrays, scalars)

    def restore(self, time: float, scalars: dict[str, Any]) -> None:
        problem = self._problem
        self._time, self._step_energies = time, {}
        if self._melting:
            self._melting.place_ranges(scalars.get("is_liquid", False))
        for field in problem.fields:
            if not field.dirichlet.vary:  # the restarted case may give other values
                field.dirichlet.impose(field.now, time)
            field.now.refresh()
        problem.note_ranges(scalars.get("visited"))
        if self._scheme:
            self._scheme.restore(time, scalars)
            self._scheme.steps_by_method = Counter(scalars.get("steps_by_method", {}))
        self._name_solver()
