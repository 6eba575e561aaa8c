"""Schemes that solve the whole implicit system: the θ method, and the stages of TR-BDF2."""

from collections.abc import Callable
from functools import partial

from parpde.models.heat.problem import Levels, Problem
from parpde.models.heat.schemes.base import Scheme
from parpde.models.heat.solving.positivity import restore_positivity
from parpde.models.heat.solving.stage import NoConvergence, Stage
from parpde.transport.energy import StepEnergy
from parpde.transport.mesh import Nodal

_MOST_HALVINGS = 10


class Implicit(Scheme):
    """These solve for the scalars too."""

    iterates = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._stage = Stage(problem)

    @property
    def description(self) -> str:
        return self._stage.systems.description

    def _spare_levels(self) -> list[Nodal]:
        return [Nodal(self._mesh) for _ in self._problem.unknowns]

    def _begin_step(self) -> tuple[Levels, Levels]:
        old, new = zip(*(unknown.begin_step() for unknown in self._problem.unknowns), strict=True)
        return old, new

    def _ended(self, energies: list[StepEnergy]) -> StepEnergy:
        self.energies = energies
        return energies[0]

    def _theta_step(
        self, old: Levels, new: Levels, time: float, step: float, theta: float
    ) -> list[StepEnergy]:
        """(H(new) − H(old))/Δt = θ R(new) + (1 − θ) R(old)."""
        copy_levels(new, old)
        if theta == 1:
            return self._stage.solve(new, old, time + step, step, [None] * len(old), is_euler=True)
        starts = self._problem.linearised(time, old, with_slopes=False).balances
        known = [
            start.gain(level) * (1 / theta - 1) for start, level in zip(starts, old, strict=True)
        ]
        energies = self._stage.solve(new, old, time + step, theta * step, known, starts, theta)
        for energy, start, level in zip(energies, starts, old, strict=True):
            energy.supplied.append(((1 - theta) * step, start, level))
            energy.step = step
        return energies

    def _in_parts(
        self,
        take: Callable[[Levels, Levels, float, float], list[StepEnergy]],
        levels: tuple[Levels, Levels],
        time: float,
        step: float,
        halvings: int = 0,
    ) -> list[StepEnergy]:
        """A step of a given length; in halves if the iteration fails, as at a fast melting front.

        The energies are those of the last part.
        """
        try:
            return take(*levels, time, step)
        except NoConvergence:
            if halvings == _MOST_HALVINGS:
                raise
        middle = self._spare_levels()
        self._in_parts(take, (levels[0], middle), time, step / 2, halvings + 1)
        energies = self._in_parts(
            take, (middle, levels[1]), time + step / 2, step / 2, halvings + 1
        )
        for energy in energies:
            energy.step = step
        return energies


def copy_levels(targets: Levels, sources: Levels) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_from(source)


class Theta(Implicit):
    def __init__(self, problem: Problem, theta: float) -> None:
        super().__init__(problem)
        self._theta = theta
        if theta < 0.5:
            self._require_capacity()
            step = self._time.step or self.natural_step(0.0)
            self._require_stable(problem.balance(0.0, problem.now), step, theta)

    def natural_step(self, time: float) -> float:
        step = super().natural_step(time)
        return min(step, self._explicit_step(time, self._theta)) if self._theta < 0.5 else step

    def advance(self, time: float, step: float) -> StepEnergy:
        problem = self._problem
        if self._theta < 0.5:
            self._require_stable(problem.balance(time, problem.now), step, self._theta)
        take = partial(self._theta_step, theta=self._theta)
        levels = old, new = self._begin_step()
        energies = self._in_parts(take, levels, time, step)
        may_ring = self._theta < 1 and problem.scalars
        if may_ring and restore_positivity(problem, new, old, time + step, slightly=0.01):
            energies = self._in_parts(partial(self._theta_step, theta=1.0), levels, time, step)
        return self._ended(energies)
