"""Additive Schwarz: the LU factors of each rank's rows of a block matrix, with an overlap."""

from typing import Any

import numpy as np
from mpi4py import MPI

from parpde.arrays import Array
from parpde.linear import petsc
from parpde.linear.newton_step import does_without_petsc

_INEXACT_TOLERANCE, _INEXACT_ITERATIONS = 0.03, 30


class Schwarz:
    """Unless `is_exact`, the factors are incomplete, and a few iterations make up for that."""

    def __init__(self, comm: MPI.Intracomm, overlap: int, is_exact: bool = True) -> None:
        self._comm, self._overlap, self._is_exact = comm, overlap, is_exact
        self._is_serial = does_without_petsc(comm)
        self._objects: list[Any] = []

    def factorise(self, rows: Any) -> None:
        """This rank's, as a SciPy BSR array with global columns."""
        self.destroy()
        if self._is_serial:
            self._factorise_with_scipy(rows)
            return
        PETSc, comm, is_exact = petsc.require("time.steady"), self._comm, self._is_exact
        rows.sort_indices()
        csr = (*petsc.indices_of(rows), rows.data.ravel())
        size = (rows.shape[0], PETSc.DECIDE)
        matrix = PETSc.Mat().createBAIJ((size, size), rows.blocksize[0], csr=csr, comm=comm)
        solver = PETSc.KSP().create(comm)
        solver.setType("preonly" if is_exact else "gmres")
        solver.setTolerances(rtol=_INEXACT_TOLERANCE, max_it=_INEXACT_ITERATIONS)
        solver.getPC().setType("asm")
        solver.getPC().setASMOverlap(self._overlap)
        solver.setOperators(matrix)
        solver.setUp()
        for block in solver.getPC().getASMSubKSP():
            block.setType("preonly")
            block.getPC().setType("lu" if is_exact else "ilu")
            block.getPC().setFactorOrdering("nd" if is_exact else "natural")
        self._objects = [solver, *matrix.createVecs(), matrix]

    def _factorise_with_scipy(self, rows: Any) -> None:
        from scipy.sparse.linalg import LinearOperator, spilu, splu

        self._matrix = matrix = rows.tocsc()
        matrix.eliminate_zeros()
        factors = splu(matrix) if self._is_exact else spilu(matrix, 1e-2, 5, permc_spec="NATURAL")
        self._inverse = LinearOperator(matrix.shape, factors.solve, dtype=float)

    def solve(self, given: Array) -> Array:
        """Into a new array of the same shape."""
        if self._is_serial:
            return self._solve_with_scipy(given.ravel()).reshape(given.shape)
        solver, rhs, result, _ = self._objects
        rhs.array_w[:] = given.ravel()
        solver.solve(rhs, result)
        return np.array(result.array_r).reshape(given.shape)

    def _solve_with_scipy(self, given: Array) -> Array:
        from scipy.sparse.linalg import gmres

        if self._is_exact:
            return self._inverse @ given
        limits = {"rtol": _INEXACT_TOLERANCE, "restart": _INEXACT_ITERATIONS, "maxiter": 1}
        return gmres(self._matrix, given, M=self._inverse, **limits)[0]

    def destroy(self) -> None:
        while self._objects:
            self._objects.pop().destroy()
