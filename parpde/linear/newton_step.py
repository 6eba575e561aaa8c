"""The linear solve of one Newton step, by flexible GMRES: PETSc's, or on one rank SciPy's."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from mpi4py import MPI

from parpde.arrays import Array
from parpde.linear import petsc
from parpde.linear.petsc_options import Given


class KrylovLimits(NamedTuple):
    """Newton's method gives up if a solve leaves more than `most_left` of the residual."""

    tolerance: float
    restart: int
    most: int
    most_left: float = np.inf


class Step(NamedTuple):
    change: Array
    iterations: int
    remainder: float  # the norm of the linear residual


class Linearised(Protocol):
    """Each writes into its last argument. Arrays are flat."""

    def evaluate(self, change: Array, result: Array) -> None: ...
    def multiply(self, direction: Array, result: Array) -> None: ...
    def precondition(self, given: Array, result: Array) -> None: ...


def does_without_petsc(comm: MPI.Comm, options: str = "") -> bool:
    """Whether SciPy takes its place. If neither can serve, that is bad input."""
    is_asked_for = Given.of(options, with_newtons=True).meant_for_us
    if petsc.obstacle() and comm.size == 1 and not is_asked_for:
        return True
    petsc.require("solver.petsc" if is_asked_for else "time.steady on several ranks", options)
    return False


def step_solver(
    system: Linearised, comm: MPI.Intracomm, size: int, limits: KrylovLimits, options: str
) -> "PetscStep | ScipyStep":
    if does_without_petsc(comm, options):
        return ScipyStep(system, size, limits)
    return PetscStep(system, comm, size, limits, options)


class PetscStep:
    """SNES works on the change from the present iterate."""

    def __init__(
        self, system: Linearised, comm: MPI.Intracomm, size: int, limits: KrylovLimits, options: str
    ) -> None:
        PETSc, self._system = petsc.require("time.steady"), system
        sizes = (size, comm.allreduce(size))
        petsc.require_indices(sizes[1], "unknowns of the steady flow")
        self._solution = PETSc.Vec().createMPI(sizes, comm=comm)
        self._residual = self._solution.duplicate()
        self._jacobian = PETSc.Mat().createPython((sizes, sizes), self, comm=comm)
        self._snes = snes = PETSc.SNES().create(comm)
        # The user's options for other solves do not reach this one, unless named -steady_...
        self._options = petsc.Options(PETSc, Given.of(options, with_newtons=True))
        snes.setOptionsPrefix(self._options.prefix + "steady_")
        snes.setType("ksponly")
        snes.setFunction(lambda _, x, f: system.evaluate(x.array_r, f.array_w), self._residual)
        snes.setJacobian(lambda *_: None, self._jacobian)
        self._ksp = ksp = snes.getKSP()
        ksp.setType("fgmres")
        ksp.setGMRESRestart(limits.restart)
        ksp.setTolerances(rtol=limits.tolerance, max_it=limits.most)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)
        snes.setMaxKSPFailures(2**30)
        snes.setFromOptions()

    def mult(self, _matrix: Any, direction: Any, result: Any) -> None:
        self._system.multiply(direction.array_r, result.array_w)

    def apply(self, _pc: Any, given: Any, result: Any) -> None:
        self._system.precondition(given.array_r, result.array_w)

    def solve(self) -> Step:
        ksp = self._ksp
        self._solution.zeroEntries()
        self._snes.solve(None, self._solution)
        self._options.warn_of_unused("-steady_")
        return Step(self._solution.array_r.copy(), ksp.getIterationNumber(), ksp.getResidualNorm())

    def close(self) -> None:
        for item in (self._ksp, self._snes, self._jacobian, self._residual, self._solution):
            item.destroy()


class ScipyStep:
    """One cycle of GCROT is one of flexible GMRES."""

    def __init__(self, system: Linearised, size: int, limits: KrylovLimits) -> None:
        petsc.say_it_is_faster()
        self._system, self._size, self._limits = system, size, limits

    def solve(self) -> Step:
        from scipy.sparse.linalg import LinearOperator, gcrotmk

        system, size, limits, iterations = self._system, self._size, self._limits, 0

        def multiply(direction: Array) -> Array:
            system.multiply(direction, result := np.empty(size))
            return result

        def precondition(given: Array) -> Array:
            nonlocal iterations
            iterations += 1
            system.precondition(given, result := np.empty(size))
            return result

        matrix, inverse = (
            LinearOperator((size, size), action, dtype=float) for action in (multiply, precondition)
        )
        system.evaluate(change := np.zeros(size), first := np.empty(size))
        residual, wanted = first, limits.tolerance * float(np.linalg.norm(first))
        while (
            wanted < (left := float(np.linalg.norm(residual))) < np.inf and iterations < limits.most
        ):
            full = iterations + limits.restart
            change -= gcrotmk(
                matrix, residual, rtol=0, atol=wanted, maxiter=1, M=inverse, m=limits.restart, k=0
            )[0]
            if iterations < full:  # it has converged, which a difference at a kink would not show
                return Step(change, iterations, wanted if np.isfinite(change).all() else np.nan)
            residual = first + multiply(change)
        return Step(change, iterations, left)

    def close(self) -> None:
        """It holds nothing."""
