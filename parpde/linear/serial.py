"""What `krylov.py` does on one rank without PETSc: SciPy's GMRES, with LU or PyAMG."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres, splu

from parpde.arrays import Array
from parpde.errors import SolverError
from parpde.linear import petsc
from parpde.linear.ksp import Product

Map = Callable[[Array], Array]

_RESTART = 30
_MOST_CYCLES = 10
_CHEAP_FRONT = 1500  # unknowns in a cut across the grid, up to which LU beats multigrid
_LARGEST_FRONT = 12000  # past which LU needs tens of gigabytes


class Serial:
    """A matrix's preconditioner is kept for the next, until one cycle of GMRES is not enough.

    `front` is the number of unknowns in a cut across the grid's longest axis.
    """

    def __init__(self, name: str, front: int, preconditioner: Any) -> None:
        petsc.say_it_is_faster()
        self._name, self._front, self._given = name, front, preconditioner
        self._precondition: Map | None = None
        self._method = getattr(preconditioner, "name", "separable") if preconditioner else "Jacobi"
        self._is_fresh, self.iterations = False, 0

    @property
    def description(self) -> str:
        return f"SciPy gmres + {self._method}, without PETSc"

    def set_rows(self, rows: Any, is_singular: bool) -> None:
        self._matrix, self._multiply, self._is_fresh = rows, rows.__matmul__, False
        self._is_singular = is_singular

    def set_product(self, multiply: Product | None) -> None:
        def product(values: Array) -> Array:
            assert multiply
            multiply(values, out := np.empty(len(values)))
            return out

        self._multiply = product

    def set_diagonal(self, values: Array) -> None:
        self._matrix.setdiag(values.ravel())
        self._is_fresh = False

    def solve(self, rhs: Array, solution: Array, relative: float, absolute: float) -> None:
        self.iterations, arguments = 0, (rhs.ravel(), solution.reshape(-1), relative, absolute)
        if not np.isfinite(rhs).all():
            raise SolverError(f"the {self._name} solve failed: its data are not finite.")
        if self._given:
            is_solved = self._iterate(self._apply_given, _MOST_CYCLES, *arguments)
        else:
            is_solved = self._solve_assembled(*arguments)
        if not is_solved:
            raise SolverError(
                f"the {self._name} solve ({self.description}) did not converge. Run "
                "'parpde setup-petsc' for sturdier methods, or raise solver.tolerance."
            )

    def _apply_given(self, values: Array) -> Array:
        out = np.empty(len(values))
        self._given.apply(None, SimpleNamespace(array_r=values), SimpleNamespace(array_w=out))
        return out

    def _solve_assembled(self, *arguments: Any) -> bool:
        if self._method == "Jacobi":
            diagonal = self._matrix.diagonal()
            self._precondition = lambda values: values / diagonal
        assert self._precondition
        if self._iterate(self._precondition, _MOST_CYCLES if self._is_fresh else 1, *arguments):
            return True
        may_try_multigrid = self._front > _CHEAP_FRONT and self._method != "LU"
        builders = [("PyAMG", self._multigrid)] * may_try_multigrid
        for method, build in builders + [("LU", self._lu)] * (self._front < _LARGEST_FRONT):
            self._method = method
            try:
                self._precondition, self._is_fresh = build(), True
            except (RuntimeError, ValueError):  # a zero pivot
                continue
            if self._iterate(self._precondition, _MOST_CYCLES, *arguments):
                return True
        return False

    def _lu(self) -> Map:
        matrix = self._matrix.tocsc()
        if self._is_singular:
            matrix[0, 0] *= 2
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve

    def _multigrid(self) -> Map:
        from pyamg import ruge_stuben_solver

        matrix = self._matrix.copy()
        matrix.eliminate_zeros()
        matrix.indices, matrix.indptr = (
            a.astype(np.int32) for a in (matrix.indices, matrix.indptr)
        )
        solver = ruge_stuben_solver(matrix, max_coarse=500, coarse_solver="splu")
        return solver.aspreconditioner().matvec

    def _iterate(
        self,
        precondition: Map,
        cycles: int,
        rhs: Array,
        solution: Array,
        relative: float,
        absolute: float,
    ) -> bool:
        """On the left-preconditioned system, whose residual is near the error, as PETSc does."""
        operator = LinearOperator(
            (len(rhs),) * 2, lambda values: precondition(self._multiply(values)), dtype=float
        )
        residual, solution[:] = precondition(rhs), 0
        wanted = max(relative * np.linalg.norm(residual), absolute)
        for _ in range(cycles):
            size, shares = np.linalg.norm(residual), [1.0]
            if not 0 < size < np.inf:
                return bool(size == 0)
            change, _ = gmres(
                operator,
                residual,
                rtol=min(wanted / size, 0.99),
                restart=_RESTART,
                maxiter=1,
                callback=shares.append,
                callback_type="pr_norm",
            )
            solution += change
            self.iterations += len(shares) - 1
            if shares[-1] * size <= wanted:
                return True
            residual = precondition(rhs - self._multiply(solution))
        return False
