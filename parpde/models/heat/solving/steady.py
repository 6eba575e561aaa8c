"""The steady state: Newton's method for radiation and sources, Picard's for the coefficients."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import inf

import numpy as np

from parpde.arrays import Array
from parpde.errors import InputError, SolverError, warn
from parpde.linear.stopping import Outcome, iterate
from parpde.models.heat.problem import Problem
from parpde.models.heat.solving.choice import system_for
from parpde.models.heat.solving.corrections import Corrections
from parpde.models.heat.solving.systems import BoxSystem
from parpde.models.heat.solving.tangents import Tangent
from parpde.parallel.processes import total
from parpde.transport.balance import Balance, Patch
from parpde.transport.energy import EnergyBalance
from parpde.transport.levels import require_levels
from parpde.transport.settings import COEFFICIENTS, FLUXES, NONLINEAR
from parpde.transport.wall_law import STEFAN_BOLTZMANN

_MOST_ITERATIONS = 300
_LIMIT_CYCLE = 1e-4  # a limiter that turns on and off may keep corrections this large
_FAR = 1e-3
_SOLVED, _ROUGH = (
    0.01,
    1e-4,
)  # the error of a linear solve: of the tolerance, or the last correction
_ROUNDING = 1e-7  # corrections below this that stop shrinking are as small as they can get


def accepts_limit_cycle(problem: Problem, outcome: Outcome) -> bool:
    """With a warning."""
    is_limited = any(unknown.assembler.is_limited for unknown in problem.unknowns)
    if is_accepted := is_limited and outcome.residual < _LIMIT_CYCLE:
        warn(
            "physics.advection: the limiter keeps the steady state uncertain by "
            f'{outcome.residual:.1g} of its values. "exponential" settles, but smears more.'
        )
    return is_accepted


class Steady:
    """If nothing fixes the level of the temperature, the mean stays that of the initial field."""

    def __init__(self, problem: Problem, energy: EnergyBalance) -> None:
        self._problem, self._energy = problem, energy
        settings = problem.settings
        self.system = system_for(problem)
        if settings.equation.has(*NONLINEAR) and not problem.dirichlet.exist:
            _warm_to_radiate(problem)
        require_levels(problem, problem.balance(0.0, problem.now), problem.now)
        self._floating = not (
            problem.dirichlet.exist
            or settings.equation.has(*COEFFICIENTS, "value", "reaction")
            or settings.equation.varies("T", "source")
        )
        if self._floating and not settings.equation.has("velocity", "tangential"):
            balance = problem.balance(0.0, problem.now)
            self._require_balance(balance, sum(energy.inflows(balance, problem.now).values()))

    def _require_balance(self, balance: Balance, excess: float) -> None:
        """Data that vary or lie on a curved surface are summed with an error of order h²."""
        problem, settings = self._problem, self._problem.settings
        surfaces = sum(np.sum(np.abs(p.load) * p.volumes) for p in balance.patches)
        gross = problem.mesh.sum_over_volume(np.abs(balance.source)) + total(problem.comm, surfaces)
        data = (
            *settings.equation.properties("source", "velocity"),
            *settings.equation.surface_values(*FLUXES, "equals"),
        )
        summed_exactly = not (settings.body or settings.patch) and not any(e.names for e in data)
        cells = min(axis.size for axis in settings.grid.axes.values())
        if abs(excess) > gross * (1e-8 if summed_exactly else min(5 / cells**2, 0.02)):
            raise InputError(
                "time.steady: there is no steady state, because the heat fluxes and sources do "
                f"not balance: {excess:.6g} more enters than leaves. Make them balance, or give "
                "a side a temperature or h."
            )

    def solve(self, progress: Callable[[float], None]) -> None:
        problem, settings = self._problem, self._problem.settings
        tolerance = settings.time.tolerance or settings.solver.tolerance
        if self._floating:
            mean = self._energy.mean(problem.balance(0.0, problem.now), problem.now)
            warn(
                "no boundary fixes the level of the steady temperature, so its mean is set to "
                f"that of initial.temperature, {round(mean, 12) + 0.0:.6g}."
            )
        most = _MOST_ITERATIONS
        if problem.equation.melts or (
            problem.assembler.sources and problem.assembler.sources.can_switch
        ):
            most += 2 * max(
                axis.cells for axis in problem.mesh.grid.axes
            )  # a front may move a cell at a time
        limits = (tolerance, most, most, _ROUNDING)
        outcome = iterate(self._corrections(tolerance), progress, *limits)
        if not (outcome.converged or accepts_limit_cycle(problem, outcome)):
            raise SolverError(
                f"the steady iteration did not converge: the last correction was "
                f"{outcome.residual:.3g} of the temperature. Give an initial.temperature nearer "
                "the answer, or run in time to see whether there is a steady state."
            )
        if self._excess:
            self._require_balance(problem.balance(0.0, problem.now), self._excess)

    def _corrections(self, tolerance: float) -> Iterator[float]:
        problem, corrections, size = self._problem, Corrections(self._problem), 0.0
        while True:
            balance = problem.balance(0.0, problem.now)
            # An iteration that is far from its end gains nothing from an exact correction.
            share = max(_SOLVED * tolerance, _ROUGH * min(size, _FAR) * problem.is_nonlinear)
            accuracy = share * np.abs(problem.span(problem.now)).max() if size else 0.0
            change, self._excess = self._change(balance, accuracy)
            capacity = balance.capacity
            if enthalpy := problem.assembler.enthalpy:
                capacity = enthalpy.capacity(0.0, problem.now.values.ravel()).reshape(change.shape)
            tangent = Tangent(0.0, 0.0, balance, capacity, inf)
            size = corrections.apply(problem.now, change, tangent, {}).error
            if size > _FAR:  # a new range moves the ramps of switches, and so the solution
                problem.note_ranges()
            yield size

    def _change(self, balance: Balance, accuracy: float) -> tuple[Array, float]:
        """The correction; and for a floating level, the uniform source that had to be removed."""
        problem, mesh = self._problem, self._problem.mesh
        rhs = balance.gain(problem.now)
        if not self._floating:
            self.system.prepare(balance, balance.capacity, inf)
            return self.system.solve(rhs, accuracy), 0.0
        weights, excess = balance.transport.weights, 0.0
        uniform = np.ones(mesh.shape) * (1 if weights is None else mesh.average(weights))
        if isinstance(self.system, BoxSystem):
            change = self.system.solve(rhs)
        else:
            # Pin one node to a level, then remove the source that would leak through the pin.
            pin = self._pin(balance)
            self.system.prepare(replace(balance, patches=[*balance.patches, pin]), uniform, inf)
            change, response = self.system.solve(rhs), self.system.solve(uniform.copy())
            leaks = total(mesh.comm, [change[pin.index].sum(), response[pin.index].sum()])
            change -= leaks[0] / leaks[1] * response
            excess = leaks[0] / leaks[1] * problem.mesh.sum_over_volume(uniform)
        content = balance.transport.content
        change -= problem.mesh.sum_over_volume(content * change) / problem.mesh.sum_over_volume(
            content
        )
        return problem.dirichlet.clear(change), excess

    def _pin(self, balance: Balance) -> Patch:
        """At the node that is most strongly linked to its neighbours."""
        mesh = self._problem.mesh
        diagonal = sum((line.diagonal for line in balance.lines()), np.zeros(mesh.shape))
        strength = diagonal * mesh.volumes(mesh.everywhere)
        _, owner = max(mesh.comm.allgather((strength.max(), mesh.comm.rank)))
        chosen = np.argmax(strength).reshape(1)[: int(owner == mesh.comm.rank)]
        index = np.unravel_index(chosen, mesh.shape)
        return Patch("", index, mesh.volumes(index), 0, 0 * diagonal[index], diagonal[index])


def _warm_to_radiate(problem: Problem) -> None:
    """Newton's method for T⁴ overshoots from a cold start, and has no tangent at 0."""
    mesh, balance = problem.mesh, problem.balance(0.0, problem.now)
    supplied = problem.mesh.sum_over_volume(balance.gain(problem.now))
    volume = problem.mesh.sum_over_volume(mesh.spread(1))
    area = 2 * sum(volume / axis.length for axis in mesh.grid.axes)
    level = (max(supplied, 0) / (STEFAN_BOLTZMANN * area)) ** 0.25
    level += min(keys.absolute_zero for keys in problem.equation.surfaces)
    np.maximum(problem.now.values, level, out=problem.now.values, where=problem.dirichlet.free)
    problem.now.refresh()
