"""Schemes that are stable at any step without a full solve, and converge when Δt ∝ Δx²."""

import numpy as np

from parpde.arrays import Array
from parpde.models.base import State
from parpde.models.heat.problem import Problem
from parpde.models.heat.schemes.adi import Adi
from parpde.models.heat.schemes.base import Scheme
from parpde.transport.balance import Balance
from parpde.transport.energy import StepEnergy


class _StableExplicit(Scheme):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._require_capacity()

    def natural_step(self, time: float) -> float:
        return self._explicit_step(time)

    def _finish(self, balance: Balance, change: Array, time: float, step: float) -> StepEnergy:
        problem = self._problem
        old, new = problem.begin_step()
        new.set_to_sum(old, problem.dirichlet.clear(change))
        problem.dirichlet.complete(new, time + step)
        supplied = [(step / 2, balance, old), (step / 2, balance, new)]
        return StepEnergy(step, [(balance.capacity, new, old)], supplied)


class DufortFrankel(_StableExplicit):
    """Leapfrog, with each node's own value taken between Tⁿ⁻¹ and Tⁿ⁺¹.

    The first step has no Tⁿ⁻¹, and is backward Euler, factored by axis.
    """

    has_three_levels = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._last_step = 0.0

    def advance(self, time: float, step: float) -> StepEnergy:
        problem, last, self._last_step = self._problem, self._last_step, step
        if not last:
            return Adi(problem, theta=1.0).advance(time, step)
        balance = problem.balance(time, problem.now)
        diagonal = sum(line.diagonal for line in balance.lines())
        behind = problem.now.values - problem.before.values
        change = (last + step) * balance.gain(problem.now)
        if problem.assembler.enthalpy:
            change -= (
                problem.heat_gained(time, problem.now, problem.before) - step * diagonal * behind
            )
        else:
            change -= (balance.capacity - step * diagonal) * behind
        change /= balance.capacity + last * diagonal
        return self._finish(balance, change, time, step)

    def after_switch(self, time: float) -> None:
        self._last_step = 0.0  # the level before belongs to other data, and another length of step

    def state(self) -> State:
        previous = self._mesh.block(self._problem.before)
        return State({"T_previous": previous}, {"last_step": self._last_step})

    def restore(self, time: float, scalars: dict[str, float]) -> None:
        self._last_step = scalars["last_step"]


class Saulyev(_StableExplicit):
    """The link behind a sweep is at the new level, and the one ahead at the old.

    Sweeps go up and down on alternate steps; Larkin's scheme takes the mean of `both`.
    """

    def __init__(self, problem: Problem, both: bool = False) -> None:
        super().__init__(problem)
        self._both, self._downward = both, False

    @property
    def description(self) -> str:
        return "bidiagonal"

    def advance(self, time: float, step: float) -> StepEnergy:
        problem, dirichlet = self._problem, self._problem.dirichlet
        balance = problem.balance(time + step / 2, problem.now)
        rhs = dirichlet.clear(balance.gain(problem.now))
        for group, values in zip(dirichlet.groups, dirichlet.values(time + step), strict=True):
            rhs[group.index] = values - problem.now.values[group.index]
        directions = (False, True) if self._both else (self._downward,)
        changes = [self._sweep(balance, rhs.copy(), step, downward) for downward in directions]
        self._downward = not self._downward
        return self._finish(balance, np.mean(changes, axis=0), time, step)

    def _sweep(self, balance: Balance, rhs: Array, step: float, downward: bool) -> Array:
        (line,), free = balance.lines(), self._problem.dirichlet.free
        lower, upper = line.lower * free * (not downward), line.upper * free * downward
        diagonal = np.where(free, balance.capacity / step + lower + upper + line.loss / 2, 1.0)
        self._problem.mesh.line_solver(0, [-lower, diagonal, -upper]).solve(rhs)
        return rhs

    def state(self) -> State:
        return State({}, {"downward": self._downward})

    def restore(self, time: float, scalars: dict[str, float]) -> None:
        self._downward = bool(scalars["downward"])
