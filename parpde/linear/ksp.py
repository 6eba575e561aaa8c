"""PETSc's KSP, for `krylov.py`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.errors import InputError, SolverError
from parpde.linear import petsc
from parpde.linear.petsc_options import Given

Product = Callable[[Array, Array], None]  # writes the second flat array from the first


class _Shell:
    def __init__(self, multiply: Product) -> None:
        self._multiply = multiply

    def mult(self, _matrix: Any, values: Any, out: Any) -> None:
        self._multiply(values.array_r, out.array_w)


class Ksp:
    """`sizes` count the unknowns of this rank and of all. `options` are the user's, and ours."""

    def __init__(
        self,
        name: str,
        comm: Any,
        sizes: tuple[int, int],
        options: tuple[str, str],
        preconditioner: object,
        symmetric: bool,
    ) -> None:
        self._name, self._comm, self._sizes, self._symmetric = name, comm, sizes, symmetric
        text, defaults = options
        given = Given.of(text)
        self._petsc = PETSc = petsc.require(
            "solver.petsc" if given.meant_for_us else f"the {name} system, on several ranks,", text
        )
        petsc.require_indices(sizes[1], f"unknowns of the {name} system")
        PETSc.garbage_cleanup(comm)  # earlier runs' objects can only be freed collectively
        # These only ever wrap the caller's arrays, so their own pages are never touched.
        self._rhs, self._solution = (
            PETSc.Vec().createWithArray(np.empty(sizes[0]), sizes, comm=comm) for _ in range(2)
        )
        self._options = petsc.Options(PETSc, given, defaults)
        self._ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(self._options.prefix)
        ksp.setType("cg" if symmetric else "gmres")
        ksp.setTolerances(atol=1e-290, max_it=2000)
        ksp.getPC().setType("python" if preconditioner else "gamg")
        if preconditioner:
            ksp.getPC().setPythonContext(preconditioner)
        self._own_name = getattr(preconditioner, "name", "separable")
        try:
            ksp.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"solver.petsc: {petsc.reason(error)}") from None
        ksp.setInitialGuessNonzero(False)  # the caller's array holds nothing useful
        self._applied_once = ksp.getType() == "preonly"
        self._has_own_tolerance = "-ksp_rtol" in (
            *defaults.split(),
            *(o.name for o in given.options),
        )
        self._least = ksp.getTolerances()[1]
        self._tolerances: tuple[float, float] | None = None
        self._matrix: Any = None
        self._can_multiply = False

    @property
    def description(self) -> str:
        preconditioner = self._ksp.getPC().getType().replace("python", self._own_name)
        return f"PETSc KSP {self._ksp.getType()} + {preconditioner}"

    @property
    def iterations(self) -> int:
        return self._ksp.getIterationNumber()

    def set_rows(self, rows: Any, is_singular: bool) -> None:
        PETSc = self._petsc
        csr = (*petsc.indices_of(rows), rows.data)
        matrix = PETSc.Mat().createAIJ((self._sizes,) * 2, csr=csr, comm=self._comm)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        if is_singular:
            matrix.setNullSpace(PETSc.NullSpace().create(constant=True, comm=self._comm))
        self._use(matrix, True)

    def set_product(self, multiply: Product | None) -> None:
        context = _Shell(multiply) if multiply else object()
        matrix = self._petsc.Mat().createPython((self._sizes,) * 2, context, comm=self._comm)
        matrix.setUp()
        self._use(matrix, bool(multiply))

    def _use(self, matrix: Any, can_multiply: bool) -> None:
        old, self._matrix, self._can_multiply = self._matrix, matrix, can_multiply
        self._ksp.setOperators(matrix)
        if old is not None:
            old.destroy()

    def set_diagonal(self, values: Array) -> None:
        self._rhs.placeArray(values)
        self._matrix.setDiagonal(self._rhs)
        self._rhs.resetArray()

    def solve(self, rhs: Array, solution: Array, relative: float, absolute: float) -> None:
        if (relative, absolute) != self._tolerances and not self._has_own_tolerance:
            self._tolerances = relative, absolute
            self._ksp.setTolerances(rtol=relative, atol=max(absolute, self._least))
        self._rhs.placeArray(rhs)
        self._solution.placeArray(solution)
        try:
            self._ksp.solve(self._rhs, self._solution)
            self._require_convergence()
        except self._petsc.Error as error:
            raise SolverError(f"the {self._name} solve failed: {petsc.reason(error)}") from None
        finally:
            self._rhs.resetArray()
            self._solution.resetArray()
        self._options.warn_of_unused()

    def _require_convergence(self) -> None:
        code, reason = self._ksp.getConvergedReason(), ""
        if code < 0:
            names = vars(self._petsc.KSP.ConvergedReason)
            reason = next((name for name, value in names.items() if value == code), str(code))
            reason += f" after {self.iterations} iterations"
        elif self._applied_once and self._can_multiply:  # it reports success whatever the residual
            residual = self._rhs.duplicate()
            self._matrix.mult(self._solution, residual)
            residual.axpy(-1, self._rhs)
            if residual.norm() > max(self._ksp.getTolerances()[0], 1e-8) * self._rhs.norm():
                reason = "one application of an inexact preconditioner is not enough"
            residual.destroy()
        if reason:
            raise SolverError(
                f"the {self._name} solve ({self.description}) did not converge: {reason}. Choose "
                "another method or a higher -ksp_max_it in solver.petsc, or raise solver.tolerance."
            )
