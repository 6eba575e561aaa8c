"""The steps of a case that names neither a scheme nor a step.

An estimate of the error sets each step's length. An explicit scheme takes it, unless its stages
would cost more than TR-BDF2's solves. The error in time may be a share of the grid's own.
"""

from math import ceil, inf, prod
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.models.heat.problem import Levels, Problem
from parpde.models.heat.schemes import stage_weights
from parpde.models.heat.schemes.runge_kutta import RungeKutta
from parpde.models.heat.schemes.stage_weights import Stages
from parpde.models.heat.schemes.tr_bdf2 import GAMMA, GRID_SHARE, TOLERANCE_PER_CELL, TrBdf2
from parpde.parallel.processes import total
from parpde.transport.energy import StepEnergy

_FEWEST_FOR_PARTS = 20  # steps
_MARGIN = 0.9  # of the stability limit
_LOOSEST, _FOR_PARTS = 1e-3, 1e-4  # of the range, for the error of one step


def _stages_per_implicit_step(problem: Problem) -> int:
    """Their costs are equal at about this many, by measurement. 0 if none would do, or pay."""
    equation, sources = problem.equation, problem.assembler.sources
    if equation.has("tangential") or equation.varies("t", "density", "specific_heat"):
        return 0
    if sources and sources.can_switch:
        return 0
    if problem.assembler.is_limited:
        return 40
    if problem.mesh.ndim == 1:
        return 10 * problem.is_nonlinear
    return 12 if problem.is_box else 30


def _cells_across_parts(problem: Problem) -> float:
    """The mean run of cells between borders and surfaces, along the axis on which it is least."""
    mesh, runs = problem.mesh, [inf]
    conductivity = problem.balance(0.0, problem.now).transport.conductivity
    conductivity = conductivity * problem.bodies.used if problem.bodies else conductivity
    for axis, count in enumerate(mesh.partition.shape):
        row = [slice(None) if a == axis else slice(-n, None) for a, n in enumerate(mesh.shape)]
        below, above = mesh.either_side(conductivity[tuple(row)], axis)
        jumps = np.broadcast_to(np.abs(above - below) > 0.213 * (above + below), mesh.shape)
        if (
            borders := total(mesh.comm, np.count_nonzero(jumps))
            * count
            / prod(mesh.partition.shape)
        ):
            runs.append(float(count / (1 + borders)))
    return min(runs)


class Automatic(TrBdf2):
    _solves_roughly = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._most_stages = _stages_per_implicit_step(problem)
        self._runge_kutta, self._is_moving = RungeKutta(problem), problem.equation.has("velocity")
        self._explicit: Stages | None = None  # of the last trial, unless that was implicit
        self._fits_the_grid = not (self._time.tolerance or self._is_moving)
        name = "SSP-RK2" if self._is_moving else "RKL2"
        if self._most_stages:
            self.methods = f"{name} or TR-BDF2, whichever is cheaper for each step"
        if (
            self._fits_the_grid
            and self._mesh.ndim > 1
            and (problem.bodies or problem.equation.regions)
        ):
            coarsest = min(TOLERANCE_PER_CELL / _cells_across_parts(problem) ** 3, _FOR_PARTS)
            if coarsest > self._tolerance:
                self._tolerance, self._fewest_steps = coarsest, _FEWEST_FOR_PARTS

    def _euler_steps(self, time: float, step: float, level: Any) -> tuple[float, float]:
        """How many the step is worth: for stability, and to rule out an overshoot."""
        stable, monotone = self._explicit_limits(self._problem.balance(time, level))
        step /= _MARGIN
        return (step / stable if stable else inf), (step / monotone if monotone else inf)

    def _starts_damped(self, old: Levels, time: float, step: float) -> bool:
        return super()._starts_damped(old, time, step) and not self._stages_at(time, step, old)

    def _stages_at(self, time: float, step: float, old: Levels) -> Stages | None:
        """None if they would cost too much."""
        if not self._most_stages:
            return None
        stable, monotone = self._euler_steps(time, step, old[0])
        count, stages = stage_weights.legendre_count(stable), stage_weights.legendre
        if self._is_moving:
            count, stages = stage_weights.ssp_count(monotone), stage_weights.ssp
        self._explicit = stages(count) if count <= self._most_stages else None
        return self._explicit

    def advance(self, time: float, step: float) -> StepEnergy:
        energy = super().advance(time, step)
        self.steps_by_method[self._explicit.name if self._explicit else "TR-BDF2"] += 1
        return energy

    def _trial(
        self, old: Levels, new: Levels, time: float, step: float
    ) -> tuple[list[StepEnergy], float]:
        if not (stages := self._stages_at(time, step, old)):
            self._runge_kutta.release(old[0])
            energies = self._stages(old, new, time, step)
            errors, curvature = self._errors(new, energies), self._middle[0].values - old[0].values
            curvature /= -GAMMA
            curvature += new[0].values
            curvature -= old[0].values
            curvature *= 2 / (1 - GAMMA)
        else:
            energies = [self._runge_kutta.step(old[0], new[0], time, step, stages)]
            error, curvature = self._runge_kutta.error(energies[0], stages)
            errors = [error]
        own = self._grid_error(old, new, time, step, curvature) if self._fits_the_grid else 0.0
        return energies, self._judged(new, errors, GRID_SHARE * own, _LOOSEST)

    def _grid_error(
        self, old: Levels, new: Levels, time: float, step: float, curvature: Array
    ) -> float:
        """The root mean square of what the step gains from the truncation error α h² T''''/12.

        With conduction alone that is τ T_tt/2, where τ = h²/2α is a node's response time. T_tt may
        have other causes, so it counts only as far as the change in conduction accounts for it.
        """
        problem, size = self._problem, self._root_mean_square(curvature)
        balance = problem.balance(time, old[0])
        conducted = balance.carried(new[0], curvature)
        conducted -= balance.carried(old[0], self._stage.scratch)
        problem.dirichlet.clear(conducted)
        np.divide(conducted, balance.capacity, out=conducted, where=balance.capacity > 0)
        size = min(size / step, self._root_mean_square(conducted))
        return problem.response_time(balance) / 2 * size

    def _overshoots(
        self, old: Levels, new: Levels, time: float, energies: list[StepEnergy]
    ) -> bool:
        if not self._explicit:
            return super()._overshoots(old, new, time, energies)
        ends = (time, old[0]), (time + energies[0].step, new[0])
        balances = [self._problem.balance(*end) for end in ends]
        return self._bounds[0].is_exceeded((old[0], new[0]), balances, energies[0], 0.0)

    def _damped(self, old: Levels, new: Levels, time: float, step: float) -> list[StepEnergy]:
        if not self._explicit:
            return super()._damped(old, new, time, step)
        count = max(ceil(self._euler_steps(time, step, old[0])[1] - 1e-7), 8)
        return [self._runge_kutta.step(old[0], new[0], time, step, stage_weights.euler(count))]
