"""Jacobian-free Newton–Krylov iteration with pseudo-transient continuation, by PETSc's SNES."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from math import sqrt
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from parpde.arrays import Array, Shape
from parpde.linear import petsc
from parpde.parallel.processes import total

_STALE_ITERATIONS = 15  # more than with fresh factors: about what factorising again would cost


class SteadyEquations(ABC):
    """R(x) = 0, about a present iterate xₖ that it keeps. Vectors have this rank's `shape`.

    `evolving` marks the equations that are a rate of change, and `sizes` is each unknown's scale.
    A damped step is kept unless it multiplies the residual by more than `tolerated_rise`.
    With a `least_damping`, σ falls no faster than the residual, so that a total which the equations
    leave free keeps its first value.
    """

    shape: Shape
    evolving: Any
    sizes: Any
    is_costly_to_prepare = False
    tolerated_rise, least_damping = 2.0, 0.0

    def growth_rate(self) -> float:
        """Of disturbances of xₖ, if the iteration is to leave it as they would in time."""
        return 0.0

    @abstractmethod
    def measure(self) -> float:
        """Set the scales for xₖ, and return its typical rate of change."""

    @abstractmethod
    def residual(self, change: Array, result: Array) -> None:
        """R(xₖ + change)."""

    def nudged_residual(self, change: Array, result: Array) -> None:
        """The same for a tiny change, in which any part may be replaced by its tangent."""
        self.residual(change, result)

    @abstractmethod
    def weigh(self, residual: Array) -> None:
        """A linear map, in place, after which the 2-norm is the measure of convergence."""

    @abstractmethod
    def prepare(self, pseudo_time_coefficient: float) -> None:
        """Set up the preconditioner at xₖ."""

    @abstractmethod
    def precondition(self, weighed: Array, change: Array) -> None:
        """Roughly the change that would cause a weighed residual."""

    @abstractmethod
    def move(self, change: Array) -> None:
        """xₖ ← xₖ + change."""


class KrylovLimits(NamedTuple):
    tolerance: float
    restart: int
    most: int


class Newton:
    """Each iteration takes one Newton step on σ(x − xₖ) + R(x) = 0, by flexible GMRES.

    σ is one over a pseudo-time step. It rises when a step fails and falls with the residual
    (Kelley and Keyes 1998), so the iteration ends as Newton's, and finds unstable states too.
    """

    def __init__(
        self, equations: SteadyEquations, comm: MPI.Intracomm, limits: KrylovLimits, options: str
    ) -> None:
        self._equations, self._comm = equations, comm
        self._base, self._work = np.zeros((2, *equations.shape))
        self._sigma = 0.0
        PETSc = petsc.require("time.steady")
        size = (self._base.size, PETSc.DECIDE)
        self._solution = PETSc.Vec().createMPI(size, comm=comm)
        jacobian = PETSc.Mat().createPython((size, size), self, comm=comm)
        self._snes = snes = PETSc.SNES().create(comm)
        # The user's options for other solves do not reach this one, unless named -steady_...
        snes.setOptionsPrefix(petsc.Options(PETSc, petsc.all_options(options)).prefix + "steady_")
        snes.setType("ksponly")
        snes.setFunction(self._evaluate, self._solution.duplicate())
        snes.setJacobian(lambda *_: None, jacobian)
        ksp = snes.getKSP()
        ksp.setType("fgmres")
        ksp.setGMRESRestart(limits.restart)
        ksp.setTolerances(rtol=limits.tolerance, max_it=limits.most)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)
        snes.setMaxKSPFailures(2**30)
        snes.setFromOptions()

    def _shaped(self, values: Array) -> Array:
        return values.reshape(self._equations.shape)

    def _norm(self, values: Array) -> float:
        return sqrt(total(self._comm, np.vdot(values, values)))

    def _finish(self, values: Array, change: Array) -> None:
        if self._sigma:
            values += self._sigma * self._equations.evolving * change
        self._equations.weigh(values)

    def _evaluate(self, _snes: Any, point: Any, result: Any) -> None:
        """SNES works on the change from xₖ."""
        change, values = self._shaped(point.array_r), self._shaped(result.array_w)
        self._equations.residual(change, values)
        self._finish(values, change)

    def mult(self, _matrix: Any, direction: Any, result: Any) -> None:
        """PETSc's product with the Jacobian, by a finite difference."""
        along, values = self._shaped(direction.array_r), self._shaped(result.array_w)
        length = self._norm(np.divide(along, self._equations.sizes, out=self._work))
        nudge = 1e-7 * direction.getSize() ** 0.5 / (length or 1.0)
        self._equations.nudged_residual(np.multiply(along, nudge, out=self._work), values)
        values -= self._base
        values /= nudge
        self._finish(values, along)

    def apply(self, _pc: Any, given: Any, result: Any) -> None:
        """PETSc's call of the preconditioner."""
        self._equations.precondition(self._shaped(given.array_r), self._shaped(result.array_w))

    def _size_after(self, change: Array, residual: Array) -> float:
        self._equations.residual(change, residual)
        self._work[...] = residual
        self._equations.weigh(self._work)
        return self._norm(self._work)

    def residuals(self, damped_start: bool = False) -> Iterator[float]:
        """Yields the size of the residual, first as it is and then after each step."""
        equations, is_stale, fresh_iterations = self._equations, True, 0
        growth = 1.0
        while True:
            rate = equations.measure()
            self._solution.zeroEntries()
            size = self._size_after(self._shaped(self._solution.array_r), self._base)
            yield size

            if damped_start:
                self._sigma, damped_start = rate * min(10 * size, 1.0), False
            if not growth < 1:  # a longer step would lead to the unstable state behind it
                self._sigma = max(self._sigma, 2 * equations.growth_rate())
            self._sigma = max(self._sigma, equations.least_damping * rate * min(size, 1.0))
            is_fresh = is_stale or not equations.is_costly_to_prepare
            if is_fresh:
                equations.prepare(self._sigma)
            self._snes.solve(None, self._solution)
            iterations = self._snes.getKSP().getIterationNumber()
            change = self._shaped(self._solution.array_r.copy())
            growth = self._size_after(change, self._work) / size
            fresh_iterations = iterations if is_fresh else fresh_iterations
            if growth < (equations.tolerated_rise if self._sigma else 1):
                equations.move(change)
                self._sigma *= min(growth, 1) / 1.5
            else:
                self._sigma = max(4 * self._sigma, 0.3 * rate)
            is_stale = not growth < 0.9 or iterations > fresh_iterations + _STALE_ITERATIONS

    def close(self) -> None:
        self._snes.destroy()
        self._solution.destroy()
