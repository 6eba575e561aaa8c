"""Newton's method on one grid, by PETSc's SNES, damped by a pseudo-time term when it must be."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.linear import petsc
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.steady.factorised import Factorised
from parpde.models.navier_stokes.steady.residual import Residual
from parpde.models.navier_stokes.steady.stokes_step import StokesStep
from parpde.parallel.processes import total

_LINEAR_TOLERANCE = 1e-3
_STALE_ITERATIONS = 15  # more than with fresh factors: about what factorising again would cost
_TOLERATED_RISE = 2.0


class Newton:
    """Each iteration takes one Newton step on σ(x − xₖ) + R(x) = 0, with a matrix-free Jacobian.

    σ, the `inertia`, is one over a pseudo-time step. It rises when a step fails and falls with the
    residual, so the iteration ends as Newton's and also finds states that are unstable in time.
    """

    def __init__(self, flow: Equations) -> None:
        self._flow, self._residual = flow, Residual(flow)
        residual, comm, planar = self._residual, flow.grid.comm, flow.grid.ndim == 2
        PETSc = petsc.require("time.steady")
        self._preconditioner = Factorised(residual, PETSc) if planar else StokesStep(residual)
        self._start, self._base, self._trial, self._work = np.zeros((4, *residual.shape))
        self._evolving = residual.solved.copy()
        self._evolving[..., -1] = False
        self._inertia = 0.0

        size = (self._start.size, PETSc.DECIDE)
        self._solution = PETSc.Vec().createMPI(size, comm=comm)
        jacobian = PETSc.Mat().createPython((size, size), self, comm=comm)
        self._snes = snes = PETSc.SNES().create(comm)
        # The user's options for the pressure solve do not reach this one, unless named -steady_...
        options = petsc.Options(PETSc, petsc.all_options(flow.settings.solver.petsc))
        snes.setOptionsPrefix(options.prefix + "steady_")
        snes.setType("ksponly")
        snes.setFunction(self._evaluate, self._solution.duplicate())
        snes.setJacobian(lambda *_: None, jacobian)
        ksp = snes.getKSP()
        ksp.setType("fgmres")
        ksp.setGMRESRestart(150 if planar else 40)
        ksp.setTolerances(rtol=_LINEAR_TOLERANCE, max_it=300 if planar else 400)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)
        snes.setMaxKSPFailures(2**30)
        snes.setFromOptions()

    def _shaped(self, values: Array) -> Array:
        return values.reshape(self._residual.shape)

    def _evaluate(self, _snes: Any, point: Any, result: Any) -> None:
        """SNES works on the change from xₖ."""
        change, values = self._shaped(point.array_r), self._shaped(result.array_w)
        self._residual(self._start + change, values)
        values += self._inertia * self._evolving * change
        values *= self._weights

    def mult(self, _matrix: Any, direction: Any, result: Any) -> None:
        """PETSc's product with the Jacobian, by a finite difference."""
        along, values = self._shaped(direction.array_r), self._shaped(result.array_w)
        np.divide(along, self._sizes, out=self._trial)
        length = self._residual.norm(self._trial) / direction.getSize() ** 0.5
        nudge = 1e-7 / (length or 1.0)
        np.multiply(along, nudge, out=self._trial)
        self._residual(np.add(self._trial, self._start, out=self._trial), values)
        values -= self._base
        values /= nudge
        if self._inertia:
            values += self._inertia * self._evolving * along
        values *= self._weights

    def apply(self, _pc: Any, given: Any, result: Any) -> None:
        """PETSc's call of the preconditioner."""
        np.divide(self._shaped(given.array_r), self._weights, out=self._work)
        self._preconditioner.apply(self._work, self._shaped(result.array_w))

    def iterate(self) -> Iterator[float]:
        """Yields the residual of the flow's solution, first as it is and then after each step."""
        flow, residual, start = self._flow, self._residual, self._start
        residual.read(flow.now, flow.pressure.values, start)
        self._inertia, is_stale, fresh_iterations = 0.0, True, 0
        while True:
            rate, self._sizes, self._weights = residual.scales(start)
            size = residual.norm(residual(start, self._base) * self._weights)
            self._publish()
            yield size

            is_fresh = is_stale or not self._preconditioner.is_costly
            if is_fresh:
                self._preconditioner.update(start, self._sizes, rate, self._inertia)
            self._solution.zeroEntries()
            self._snes.solve(None, self._solution)
            iterations = self._snes.getKSP().getIterationNumber()
            trial = np.add(start, self._shaped(self._solution.array_r), out=self._trial)
            growth = residual.norm(residual(trial, self._work) * self._weights) / size
            fresh_iterations = iterations if is_fresh else fresh_iterations
            if growth < (_TOLERATED_RISE if self._inertia else 1):
                start[...] = trial
                self._inertia *= min(growth, 1) / 1.5
            else:
                self._inertia = max(4 * self._inertia, 0.3 * rate)
            is_stale = not growth < 0.9 or iterations > fresh_iterations + _STALE_ITERATIONS

    def _publish(self) -> None:
        flow, residual = self._flow, self._residual
        if not flow.boundaries.outflows:
            pressure, weights = self._start[..., -1], (residual.volumes * residual.solved)[..., -1]
            integral, volume = total(flow.grid.comm, [np.vdot(pressure, weights), weights.sum()])
            pressure -= integral / volume * residual.solved[..., -1]
        residual.load(self._start, flow.now)
        flow.projection.potential.values.fill(0)
        flow.refill(0.0)

    def close(self) -> None:
        self._preconditioner.destroy()
        self._snes.destroy()
        self._solution.destroy()
