"""The flow's steady equations on one grid, as the Newton driver takes them."""

from collections.abc import Callable
from contextlib import closing

import numpy as np

from parpde.arrays import Array
from parpde.linear import petsc
from parpde.linear.newton import KrylovLimits, Newton, SteadyEquations
from parpde.linear.stopping import Outcome, iterate
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.steady.factorised import Factorised
from parpde.models.navier_stokes.steady.residual import ROUNDING, SCALARS_DAMPING, Residual
from parpde.models.navier_stokes.steady.stokes_step import StokesStep
from parpde.parallel.processes import total

_KRYLOV_LIMITS = {2: KrylovLimits(1e-3, 150, 300), 3: KrylovLimits(1e-3, 40, 400)}
_STALLED_ITERATIONS = 40


def converge(
    flow: Equations, tolerance: float, most: int, progress: Callable[[float], None]
) -> Outcome:
    """From the flow's solution as it is, which is up to date at each call of `progress`."""
    limits, options = _KRYLOV_LIMITS[flow.grid.ndim], flow.settings.solver.petsc
    with (
        closing(_Coupled(flow)) as equations,
        closing(Newton(equations, flow.grid.comm, limits, options)) as newton,
    ):

        def publish(size: float) -> None:
            equations.publish()
            progress(size)

        return iterate(
            newton.residuals(),
            publish,
            tolerance,
            most,
            _STALLED_ITERATIONS,
            ROUNDING * flow.settings.is_conjugate,
        )


class _Coupled(SteadyEquations):
    """Velocity, scalars and pressure together."""

    def __init__(self, flow: Equations) -> None:
        self._flow, self._residual = flow, Residual(flow)
        residual, PETSc = self._residual, petsc.require("time.steady")
        self._preconditioner = (
            Factorised(residual, PETSc) if flow.grid.ndim == 2 else StokesStep(residual)
        )
        self.shape, self.is_costly_to_prepare = residual.shape, flow.grid.ndim == 2
        self._start, self._work = np.zeros((2, *residual.shape))
        residual.read(flow.now, flow.pressure.values, self._start)
        self.least_damping = SCALARS_DAMPING * bool(flow.settings.scalar)
        self.evolving = residual.solved.copy()
        self.evolving[..., -1] = False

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
        self._residual(np.add(self._start, change, out=self._work), result)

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
