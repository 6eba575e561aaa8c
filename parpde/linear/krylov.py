"""Solve a multi-dimensional system through PETSc KSP, so that any PETSc option applies to it."""

from collections.abc import Sequence
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from parpde.arrays import Array, outer
from parpde.case.schema import SolverTable
from parpde.linear import petsc
from parpde.linear.ksp import Ksp, Product
from parpde.linear.matrix import Stencil, local_rows
from parpde.linear.petsc_options import Given
from parpde.linear.separable import Separable, separable_stencil
from parpde.parallel.processes import Partition, total
from parpde.profile import timed

if TYPE_CHECKING:
    from parpde.linear.serial import Serial

ASSEMBLED_BYTES_PER_CELL = 480  # the matrix while it is built, and GAMG's hierarchy
# Each costs a separable solve to set up, and every rank holds their square. Past that, CG serves.
MOST_CAPACITANCE_ENTRIES = 1024


class KrylovSolver:
    """A KSP for the unknowns of a partition; call `set_matrix`, then `solve`.

    It runs CG, or GMRES unless `symmetric`, with GAMG or else with the `preconditioner`, whose
    `apply` PETSc calls. The PETSc options in `defaults` change that, and the user's options change
    those. Give `null_weights`, the cell sizes along each axis, if constants are the null space:
    means are then removed. With a mask of `unknowns`, the system and its vectors have only those.

    On one rank without PETSc, SciPy does the same.
    """

    def __init__(
        self,
        name: str,
        partition: Partition,
        settings: SolverTable,
        *,
        preconditioner: object = None,
        symmetric: bool = True,
        null_weights: Sequence[Array] | None = None,
        defaults: str = "",
        unknowns: Any = None,
    ) -> None:
        self._partition, self._unknowns = partition, unknowns
        self._comm, self._tolerance = partition.processes.comm, settings.tolerance
        sizes = (prod(partition.local_shape), prod(partition.shape))
        if unknowns is not None:
            count = int(np.count_nonzero(unknowns))
            sizes = (count, self._comm.allreduce(count))
        self._shares = None
        if null_weights is not None:
            pairs = zip(null_weights, partition.box, strict=True)
            self._shares = outer([weights[part] / weights.sum() for weights, part in pairs])
        self._method: Ksp | Serial
        if petsc.obstacle() and self._comm.size == 1 and not Given.of(settings.petsc).meant_for_us:
            from parpde.linear import serial  # SciPy's sparse solvers are slow to import

            self._method = serial.Serial(name, sizes[1] // max(partition.shape), preconditioner)
        else:
            self._method = Ksp(
                name, self._comm, sizes, (settings.petsc, defaults), preconditioner, symmetric
            )

    @property
    def description(self) -> str:
        return self._method.description

    @property
    def iterations(self) -> int:
        """Of the last solve."""
        return self._method.iterations

    @timed("solves")
    def set_matrix(self, stencil: Stencil | None) -> None:
        """Assemble the matrix. None does for an exact preconditioner that is applied once."""
        if stencil is None:
            self._method.set_product(None)
        else:
            rows = local_rows(self._partition, stencil, self._unknowns)
            self._method.set_rows(rows, self._shares is not None)

    def set_product(self, multiply: Product) -> None:
        """In place of a matrix. It needs a `preconditioner`."""
        self._method.set_product(multiply)

    @timed("solves")
    def set_diagonal(self, values: Array) -> None:
        """Replace that of the assembled matrix."""
        self._method.set_diagonal(values)

    @timed("solves")
    def solve(
        self, rhs: Array, solution: Array, relative: float = 0.0, absolute: float = 0.0
    ) -> None:
        """Two different C-ordered arrays. It may stop before the case's tolerance, once the 2-norm
        of the preconditioned residual is down to `relative` of its first value, or to `absolute`.
        """
        if self._shares is not None:
            rhs = rhs - self._shares * total(self._comm, rhs.sum())
        self._method.solve(rhs, solution, max(relative, self._tolerance), absolute)
        if self._shares is not None:
            solution -= total(self._comm, np.vdot(self._shares, solution))


class BoxSolver:
    """A system that the separable solver solves exactly.

    KSP applies it once and assembles nothing, unless the user's PETSc options need the matrix.
    Without PETSc, or with more unknowns than PETSc can number, it runs by itself.
    """

    def __init__(self, name: str, separable: Separable, settings: SolverTable) -> None:
        self._separable = separable
        given = Given.of(settings.petsc)
        self._is_assembled = given.need_products
        self._direct, self._krylov = _DirectSolve(separable), None
        self.description = "separable, without PETSc"
        is_wanted = self._is_assembled or (given.meant_for_us and petsc.obstacle())
        if is_wanted or (not petsc.obstacle() and petsc.can_index(prod(separable.partition.shape))):
            singular = self._is_assembled and separable.singular
            self._krylov = KrylovSolver(
                name,
                separable.partition,
                settings,
                preconditioner=_Preconditioner(separable) if self._is_assembled else self._direct,
                null_weights=[o.weights for o in separable.operators] if singular else None,
                defaults="" if given.choose_a_method else "-ksp_type preonly",
            )
            self.description = self._krylov.description
            self._krylov.set_matrix(self._stencil())

    def _stencil(self) -> Stencil | None:
        system = self._separable
        return (
            separable_stencil(system.partition, system.operators, system.shift)
            if self._is_assembled
            else None
        )

    def set_shift(self, shift: float) -> None:
        """Change the multiple of the cell volumes on the diagonal; it must not be or become 0."""
        self._separable.set_shift(shift)
        if self._krylov and self._is_assembled:
            self._krylov.set_matrix(self._stencil())

    def solve(self, rhs: Array, solution: Array, view: Array | None = None) -> None:
        """Two different C-ordered arrays of the partition's local shape. Given a `view` of that
        shape, the result goes there, and `solution` is room to work in.
        """
        self._direct.arrays = rhs, solution, view
        if self._krylov:
            self._krylov.solve(rhs, solution)
        else:
            self._direct.apply()
        if self._is_assembled and view is not None:
            view[...] = solution


class _Preconditioner:
    def __init__(self, separable: Separable) -> None:
        self._separable = separable

    def apply(self, _pc: Any, rhs: Any, solution: Any) -> None:
        shape = self._separable.partition.local_shape
        self._separable.solve(rhs.array_r.reshape(shape), solution.array_w.reshape(shape))


class _DirectSolve:
    """KSP's one application is to vectors that wrap the caller's `arrays`, so it needs no views."""

    arrays: tuple[Array, Array, Array | None]

    def __init__(self, separable: Separable) -> None:
        self._separable = separable

    def apply(self, *_from_petsc: Any) -> None:
        self._separable.solve(*self.arrays, reused=True)
