"""Make the sweeps converge: damp them by a pseudo-time term, and combine them by GMRES."""

from collections.abc import Callable, Iterator
from contextlib import closing
from math import prod
from typing import Any

import numpy as np

from parpde.arrays import Array, outer
from parpde.errors import SolverError
from parpde.linear import petsc
from parpde.models.navier_stokes.continuity_first.sweep import Sweep
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.level import Level
from parpde.models.navier_stokes.steady.residual import Residual
from parpde.models.navier_stokes.steady.stopping import DEFAULT_TOLERANCE, last_residual

_MOST_ITERATIONS, _STALLED_ITERATIONS = 200, 30
_MOST_SWEEPS = 200  # in one iteration
_LINEAR_TOLERANCE = 1e-2
_TOLERATED_RISE = 1.5


def solve(flow: Equations, progress: Callable[[float], None]) -> None:
    """Goes on from the flow's state as it is."""
    tolerance = flow.settings.time.tolerance or DEFAULT_TOLERANCE
    with closing(Iteration(flow)) as iteration:
        limits = (tolerance, _MOST_ITERATIONS, _STALLED_ITERATIONS)
        size = last_residual(iteration.residuals(), progress, *limits)
    if size <= tolerance:
        return
    raise SolverError(
        f"continuity_first did not converge: the residual is {size:.3g}, and time.tolerance "
        f"is {tolerance:g}. The last state is saved. Start from a run at a lower Reynolds number "
        "(initial.run), or remove time.scheme to use Newton's method on all the equations."
    )


class Iteration:
    """Each iteration is a Newton step on σ(u − uₖ) = N(u) − ∇p(u), with sweeps as preconditioner.

    Every sweep's change conserves mass, and so does any sum of them. σ, the `inertia`, is one over
    a pseudo-time step: it falls with the residual, and rises when a step fails.
    """

    def __init__(self, flow: Equations) -> None:
        self._flow, self._sweep, self._scaling = flow, Sweep(flow), Residual(flow)
        area = prod(axis.length for axis in flow.grid.axes)
        volumes = [outer(flow.layout.volumes(axis))[flow.grid.interior] for axis in range(2)]
        # With these weights, a 2-norm is a root mean square over the box.
        self._weights = np.sqrt(np.array(volumes) / area)
        PETSc, comm = petsc.require("time.steady"), flow.grid.comm
        size = (self._weights.size, PETSc.DECIDE)
        self._jacobian = PETSc.Mat().createPython((size, size), self, comm=comm)
        self._jacobian.setUp()
        self._step, self._rhs = self._jacobian.createVecs()
        self._ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOperators(self._jacobian)
        ksp.setType("fgmres")
        ksp.setGMRESRestart(_MOST_SWEEPS)
        ksp.setTolerances(rtol=_LINEAR_TOLERANCE, max_it=_MOST_SWEEPS)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)

    def _read(self, vector: Any) -> Array:
        return vector.array_r.reshape(self._weights.shape) / self._weights

    def _write(self, values: Array, vector: Any) -> None:
        vector.array_w[:] = (values * self._weights).ravel()

    def _norm(self, values: Array) -> float:
        return self._scaling.norm(values * self._weights)

    def _moved(self, change: Array) -> Level:
        level = self._flow.first
        level.values[...] = self._flow.now.values
        self._sweep.vector(level)[...] += change
        self._flow.fill(level, 0.0)
        return level

    def mult(self, _matrix: Any, direction: Any, result: Any) -> None:
        """PETSc's product with the Jacobian, by a finite difference."""
        change, nudge = self._read(direction), 1e-7 * self._speed / (direction.norm() or 1.0)
        slope = (self._sweep.terms(self._moved(nudge * change)) - self._terms) / nudge
        self._write(self._inertia * change - self._sweep.less_pressure(slope), result)

    def apply(self, _pc: Any, given: Any, result: Any) -> None:
        """PETSc's call of the preconditioner."""
        self._write(self._sweep.correction(self._read(given)), result)

    def residuals(self) -> Iterator[float]:
        """Yields the residual of the flow's solution, first as it is and then after each step."""
        flow, sweep, damping = self._flow, self._sweep, 1.0
        sweep.conserve_mass(flow.now)
        while True:
            rate, self._speed = self._scales()
            self._terms = sweep.terms(flow.now)
            residual = sweep.less_pressure(self._terms)
            flow.pressure.values[...] = flow.projection.potential.values
            flow.projection.potential.values.fill(0)
            norm = self._norm(residual)
            size = norm / (rate * self._speed)
            yield size

            self._inertia = damping * rate * min(10 * size, 1.0)
            sweep.linearise(flow.now, self._inertia)
            # Rounding leaves a trace of ∇p in the residual, which no sweep could remove.
            self._write(sweep.less_pressure(residual), self._rhs)
            self._ksp.solve(self._rhs, self._step)
            trial = self._moved(self._read(self._step))
            sweep.conserve_mass(trial)
            if self._norm(sweep.less_pressure(sweep.terms(trial))) < _TOLERATED_RISE * norm:
                flow.now.values[...] = trial.values
                damping /= 1.5
            else:
                damping *= 4

    def _scales(self) -> tuple[float, float]:
        """The rate and the speed by which the Newton solver too measures its residual."""
        flow, scaling = self._flow, self._scaling
        vector = scaling.read(flow.now, flow.pressure.values, np.empty(scaling.shape))
        rate, sizes, _ = scaling.scales(vector)
        return rate, float(sizes[0])

    def close(self) -> None:
        for item in (self._ksp, self._jacobian, self._step, self._rhs):
            item.destroy()
