"""The steady temperature or scalars in a flow that they do not drive."""

from collections.abc import Callable, Sequence
from contextlib import closing
from math import inf
from typing import Any

import numpy as np

from parpde.arrays import Array, outer
from parpde.linear.newton import Newton, SteadyEquations
from parpde.linear.newton_step import KrylovLimits
from parpde.linear.stopping import Outcome, iterate
from parpde.models.navier_stokes.discretisation.level import Level
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.steady.multigrid.preconditioners import (
    CarriedMultigrid,
    suits_multigrid,
)
from parpde.models.navier_stokes.steady.residual import (
    ROUNDING,
    SCALARS_DAMPING,
    carried_sizes,
    driving_scales,
    set_smooth_limiters,
)
from parpde.models.navier_stokes.steady.upwind import source_blocks, upwind_for
from parpde.parallel.processes import largest
from parpde.transport.carried.stiff import inverses

# Each is a preconditioner, with its Krylov limits. A limiter's bends undo a closer solve.
_FIRST_CHOICE = CarriedMultigrid, KrylovLimits(1e-2, 40, 80, most_left=0.05)
_SECOND_CHOICE = upwind_for, KrylovLimits(1e-3, 40, 200)
_MOST_ITERATIONS, _STALLED_ITERATIONS = 100, 20
_BALANCED = 1e-4  # a tolerance at which the heat balances, however rough the flow is


def converge(
    flow: Equations, names: Sequence[str], tolerance: float, progress: Callable[[float], None]
) -> Outcome:
    """From these fields as they are, which are up to date at each call of `progress`."""
    settings, patience = flow.settings, 2 if flow.sources else 1
    choices: list[Any] = [_FIRST_CHOICE] * suits_multigrid(settings, names) + [_SECOND_CHOICE]
    for preconditioner, limits in choices:
        with (
            closing(_Carried(flow, names, preconditioner)) as equations,
            closing(Newton(equations, flow.grid.comm, limits, settings.solver.petsc)) as newton,
        ):
            outcome = iterate(
                newton.residuals(),
                progress,
                min(tolerance, _BALANCED),
                patience * _MOST_ITERATIONS,
                patience * _STALLED_ITERATIONS,
                ROUNDING,
            )
        if not newton.has_given_up:
            break
    return outcome


class _Carried(SteadyEquations):
    """Vectors are indexed [field, x, y, z]. The fields follow each other in a level."""

    lasting_change = inf

    def __init__(self, flow: Equations, names: Sequence[str], preconditioner: Any) -> None:
        self._flow, first = flow, flow.settings.carried_names.index(names[0])
        self._numbers = range(first, first + len(names))
        self._preconditioner, self._scalars = preconditioner(flow, self._numbers), flow.scalars
        grid, mesh = flow.grid, flow.layout.mesh
        offset = len(flow.layout.faces)
        window = (slice(offset + first, offset + self._numbers.stop), *grid.interior)
        self._now, self._trial, self._rates = (
            level.values[window] for level in (flow.now, flow.first, flow.second)
        )
        self.shape, self._growth_rate = self._now.shape, 0.0
        self.evolving = np.array([flow.scalars[number].unknown for number in self._numbers])
        volumes = outer(mesh.sizes)
        self._rms_weights = np.sqrt(volumes / flow.layout.volume)
        if flow.sources:  # a stiff one's residual says little of how near the solution is
            self.tolerated_rise, self.lasting_change = inf, 0.0
        if flow.settings.scalar:
            self.least_damping, self.lasting_change = SCALARS_DAMPING, 0.0

    def _complete(self, level: Level) -> None:
        for number in self._numbers:
            scalar, values = self._scalars[number], level.scalars[number]
            scalar.impose_bodies(values, 0.0)
            values.refresh()
            scalar.fill_sides(values, self._flow.now.velocity, 0.0)

    def measure(self) -> float:
        flow, numbers = self._flow, list(self._numbers)
        self._complete(flow.now)
        if flow.sources:
            flow.sources.evaluate(flow.now.scalars, 0.0)
        flow.first.values[...] = flow.now.values  # sources may use the other fields
        speed = driving_scales(flow, flow.now)[0]
        diffusivities = np.array([scalar.diffusivity for scalar in self._scalars])
        rates = speed / flow.size + diffusivities / flow.size**2
        if flow.settings.scalar:  # which need not diffuse
            rates = np.maximum(rates, 1e-3 * flow.momentum.viscosity / flow.size**2)
        sizes = carried_sizes(flow, flow.now, rates)
        set_smooth_limiters(flow, speed, sizes)
        column = (-1, *[1] * flow.grid.ndim)
        self.sizes = sizes[numbers].reshape(column)
        self._weights = self._rms_weights / (rates[numbers].reshape(column) * self.sizes)
        if flow.settings.scalar:  # a uniform one needs more of a nudge than its range would give
            peaks = largest(flow.grid.comm, [np.abs(values).max() for values in self._now])
            self.sizes = np.maximum(self.sizes, peaks.reshape(column))
        rate = float(rates[numbers].max())
        if flow.sources:
            self._growth_rate = flow.sources.growth_rate(flow.now.scalars)
            blocks = source_blocks(flow, numbers, is_mirrored=True) / (rate + 2 * self._growth_rate)
            self._stiffness = blocks + np.eye(len(numbers))
            self._compliance, self._blocks = inverses(self._stiffness), source_blocks(flow, numbers)
            rates_now = [self._scalars[number].source_rate for number in numbers]
            self._source_rates = [None if at is None else at.copy() for at in rates_now]
        return rate

    def growth_rate(self) -> float:
        return self._growth_rate

    def residual(self, change: Array, result: Array) -> None:
        np.add(self._now, change, out=self._trial)
        if sources := self._flow.sources:
            sources.evaluate(self._flow.first.scalars, 0.0)
        self._residual_of_trial(result)

    def nudged_residual(self, change: Array, result: Array) -> None:
        """A stiff source bends too much within even a nudge for a difference to show its slope."""
        if not self._flow.sources:
            self.residual(change, result)
            return
        np.add(self._now, change, out=self._trial)
        for number, rates in zip(self._numbers, self._source_rates, strict=True):
            if (own := self._scalars[number].source_rate) is not None:
                own[...] = rates
        self._residual_of_trial(result)
        result += np.einsum("...ij,j...->i...", self._blocks, change)

    def _residual_of_trial(self, result: Array) -> None:
        flow = self._flow
        self._complete(flow.first)
        self._rates[...] = 0
        for number in self._numbers:
            trial, rates = flow.first.scalars[number], flow.second.scalars[number]
            self._scalars[number].accumulate(
                (rates, trial), trial, flow.now.velocity, (0.0, 0.0, 1.0, 1.0), 0.0
            )
        np.negative(self._rates, out=result)

    def weigh(self, residual: Array) -> None:
        """By the change that it would make in the time 1/rate, with the sources implicit. The
        rows of a stiff source would otherwise hide those of transport.
        """
        if self._flow.sources:
            residual[...] = np.einsum("...ij,j...->i...", self._compliance, residual)
        residual *= self._weights

    def prepare(self, pseudo_time_coefficient: float) -> None:
        self._preconditioner.update(pseudo_time_coefficient)

    def precondition(self, weighed: Array, change: Array) -> None:
        np.divide(weighed, self._weights, out=change)
        if self._flow.sources:
            change[...] = np.einsum("...ij,j...->i...", self._stiffness, change)
        self._preconditioner.solve(change)

    def move(self, change: Array) -> None:
        self._now += change

    def close(self) -> None:
        self._preconditioner.destroy()
