"""Make the sweeps converge, as the preconditioner of the Newton driver."""

from collections.abc import Callable
from contextlib import closing
from math import prod

import numpy as np

from parpde.arrays import Array, outer
from parpde.errors import SolverError
from parpde.linear.newton import Newton, SteadyEquations
from parpde.linear.newton_step import KrylovLimits
from parpde.linear.stopping import iterate
from parpde.models.navier_stokes.continuity_first.sweep import Sweep
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.steady.residual import DEFAULT_TOLERANCE, Residual

_MOST_ITERATIONS, _STALLED_ITERATIONS = 200, 30
_KRYLOV_LIMITS = KrylovLimits(tolerance=1e-2, restart=200, most=200)  # each iteration is a sweep


def solve(flow: Equations, progress: Callable[[float], None]) -> None:
    """Goes on from the flow's state as it is."""
    tolerance, options = (
        flow.settings.time.tolerance or DEFAULT_TOLERANCE,
        flow.settings.solver.petsc,
    )
    equations = _Solenoidal(flow)

    def publish(size: float) -> None:
        flow.projection.potential.values.fill(0)
        progress(size)

    with closing(Newton(equations, flow.grid.comm, _KRYLOV_LIMITS, options)) as newton:
        residuals = newton.residuals(damped_start=True)
        outcome = iterate(residuals, publish, tolerance, _MOST_ITERATIONS, _STALLED_ITERATIONS)
    if not outcome.converged:
        raise SolverError(
            f"continuity_first did not converge: the residual is {outcome.residual:.3g}, and "
            f"time.tolerance is {tolerance:g}. The last state is saved. Start from a run at a "
            "lower Reynolds number (initial.run), or remove time.scheme to use Newton's method on "
            "all the equations."
        )


class _Solenoidal(SteadyEquations):
    """∇p(u) − N(u) = 0 for velocities without divergence, which every sweep's change is."""

    evolving = True

    def __init__(self, flow: Equations) -> None:
        self._flow, self._sweep, self._scaling = flow, Sweep(flow), Residual(flow)
        area = prod(axis.length for axis in flow.grid.axes)
        volumes = [outer(flow.layout.volumes(axis))[flow.grid.interior] for axis in range(2)]
        # With these weights, a 2-norm is a root mean square over the box.
        self._rms_weights = np.sqrt(np.array(volumes) / area)
        self.shape = self._rms_weights.shape
        self._sweep.conserve_mass(flow.now)

    def measure(self) -> float:
        """By the same rate and speed as the coupled solver."""
        flow, scaling, sweep = self._flow, self._scaling, self._sweep
        vector = scaling.read(flow.now, flow.pressure.values, np.empty(scaling.shape))
        rate, sizes, _ = scaling.scales(vector)
        self.sizes, self._weights = sizes[0], self._rms_weights / (rate * sizes[0])
        terms = sweep.terms(flow.now)
        self._pressure_gradient = terms - sweep.less_pressure(terms)
        flow.pressure.values[...] = flow.projection.potential.values
        return rate

    def residual(self, change: Array, result: Array) -> None:
        """With the present pressure, which `weigh` corrects."""
        level = self._flow.first
        level.values[...] = self._flow.now.values
        self._sweep.vector(level)[...] += change
        self._flow.fill_halos(level, 0.0)
        np.subtract(self._pressure_gradient, self._sweep.terms(level), out=result)

    def weigh(self, residual: Array) -> None:
        np.multiply(self._sweep.less_pressure(residual), self._weights, out=residual)

    def prepare(self, pseudo_time_coefficient: float) -> None:
        self._sweep.linearise(self._flow.now, pseudo_time_coefficient)

    def precondition(self, weighed: Array, change: Array) -> None:
        change[...] = self._sweep.correction(weighed / self._weights)

    def move(self, change: Array) -> None:
        self._sweep.vector(self._flow.now)[...] += change
        self._sweep.conserve_mass(self._flow.now)
