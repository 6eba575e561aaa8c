"""The flow's steady equations on one grid, as the Newton driver takes them."""

from collections.abc import Callable
from contextlib import closing, nullcontext
from math import inf
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.linear.newton import Newton, SteadyEquations
from parpde.linear.newton_step import KrylovLimits
from parpde.linear.stopping import Outcome, iterate
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.steady.factorised import Factorised
from parpde.models.navier_stokes.steady.multigrid.preconditioners import (
    LASTING_CHANGE,
    CoupledMultigrid,
    suits_multigrid,
)
from parpde.models.navier_stokes.steady.residual import ROUNDING, SCALARS_DAMPING, Residual
from parpde.models.navier_stokes.steady.stokes_step import StokesStep
from parpde.parallel.processes import total

# By the grid's dimensions: a preconditioner, its Krylov limits, and how far it may fall behind.
# In 3D the second choice is the weaker, unless multigrid fails outright.
Method = tuple[Any, KrylovLimits, float]
_FIRST_CHOICE: dict[int, Method] = {
    2: (CoupledMultigrid, KrylovLimits(1e-3, 30, 120, most_left=1e-2), LASTING_CHANGE),
    3: (CoupledMultigrid, KrylovLimits(1e-3, 30, 120, most_left=0.3), LASTING_CHANGE),
}
_SECOND_CHOICE: dict[int, Method] = {
    2: (Factorised, KrylovLimits(1e-3, 150, 300), inf),
    3: (StokesStep, KrylovLimits(1e-3, 40, 400), 0.0),
}
_STALLED_ITERATIONS = 40
_PICARD_STEPS, _USEFUL = 5, 0.8  # in a row; and what a Newton step must leave, at most


def methods_for(flow: Equations, with_last_resort: bool = False) -> list[Method]:
    """In the order to try. A Stokes step knows of no drag and no varying viscosity, so such a flow
    in 3D has it only as a last resort.
    """
    ndim, settings = flow.grid.ndim, flow.settings
    has_second = with_last_resort or ndim == 2 or not (flow.viscosity or settings.is_porous)
    return [_FIRST_CHOICE[ndim]] * suits_multigrid(settings) + [_SECOND_CHOICE[ndim]] * has_second


def converge(
    flow: Equations, tolerance: float, most: int, progress: Callable[[float], None]
) -> Outcome:
    """From the flow's solution as it is, which is up to date at each call of `progress`."""
    settings, outcome = flow.settings, Outcome(False, inf)
    for preconditioner, limits, lasting_change in methods_for(flow):
        with (
            closing(_Coupled(flow, preconditioner, lasting_change)) as equations,
            closing(Newton(equations, flow.grid.comm, limits, settings.solver.petsc)) as newton,
        ):

            def publish(size: float) -> None:
                equations.publish()
                equations.choose_linearisation(size)
                progress(size)

            outcome = iterate(
                newton.residuals(),
                publish,
                tolerance,
                most,
                _STALLED_ITERATIONS,
                ROUNDING * settings.is_conjugate,
            )
        if not newton.has_given_up:
            break
    return outcome


class _Coupled(SteadyEquations):
    """Velocity, scalars and pressure together."""

    def __init__(self, flow: Equations, preconditioner: Any, lasting_change: float) -> None:
        self._flow, self._residual = flow, Residual(flow)
        residual, self._preconditioner = self._residual, preconditioner(self._residual)
        self.shape, self.lasting_change = residual.shape, lasting_change
        self._start, self._work = np.zeros((2, *residual.shape))
        residual.read(flow.now, flow.pressure.values, self._start)
        self.least_damping = SCALARS_DAMPING * bool(flow.settings.scalar)
        self.evolving = residual.solved.copy()
        self.evolving[..., -1] = False
        self._thins = bool(
            flow.viscosity and flow.viscosity.uses_shear and flow.settings.typical.thickening <= 0
        )
        self._is_lagging, self._lagged, self._last_size = False, 0, inf

    def measure(self) -> float:
        if not self._flow.boundaries.open_sides:
            residual = self._residual
            pressure, weights = self._start[..., -1], (residual.volumes * residual.solved)[..., -1]
            integral, volume = total(
                self._flow.grid.comm, [np.vdot(pressure, weights), weights.sum()]
            )
            pressure -= integral / volume * residual.solved[..., -1]
        self._rate, self.sizes, self._weights = self._residual.scales(self._start)
        return self._rate

    def growth_rate(self) -> float:
        sources = self._flow.sources
        return sources.growth_rate(self._flow.now.scalars) if sources else 0.0

    def residual(self, change: Array, result: Array) -> None:
        with self._flow.frozen_viscosity() if self._is_lagging else nullcontext():
            self._residual(np.add(self._start, change, out=self._work), result)

    def choose_linearisation(self, size: float) -> None:
        """Newton's method overshoots in a fluid that thins with shear, unless it is near the
        solution. Picard's, which lags the viscosity, is sure but slow, and leads it there.
        """
        if not self._thins:
            return
        if self._last_size == inf or (not self._is_lagging and size > _USEFUL * self._last_size):
            self._is_lagging, self._lagged = True, 0
        elif self._is_lagging:
            self._lagged += 1
            self._is_lagging = self._lagged < _PICARD_STEPS
        self._last_size = size

    def weigh(self, residual: Array) -> None:
        residual *= self._weights

    def prepare(self, pseudo_time_coefficient: float) -> None:
        self._preconditioner.update(self._start, self.sizes, self._rate, pseudo_time_coefficient)

    def precondition(self, weighed: Array, change: Array) -> None:
        self._preconditioner.apply(np.divide(weighed, self._weights, out=self._work), change)

    def move(self, change: Array) -> None:
        self._start += change

    def publish(self) -> None:
        flow = self._flow
        self._residual.load(self._start, flow.now)
        flow.momentum.driving_force = list(self._residual.driving_force)
        flow.projection.potential.values.fill(0)
        flow.refill(0.0)
        if flow.sources:
            flow.sources.evaluate(flow.now.scalars, 0.0)

    def close(self) -> None:
        self._preconditioner.destroy()
