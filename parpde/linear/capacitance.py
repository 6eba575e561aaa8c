"""A separable system with a few entries added to its diagonal:  (A + U D Uᵀ) x = b.

U picks the cells and D has the entries. Given q = D Uᵀx, the system is A x = b − U q, and q solves
a small dense system, whose matrix is D⁻¹ + UᵀA⁻¹U. If A is singular, the constant in x is one more
unknown, and Σq = Σb one more equation.
"""

from typing import Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from parpde.arrays import Array
from parpde.case.schema import SolverTable
from parpde.linear.krylov import MOST_CAPACITANCE_ENTRIES, BoxSolver, KrylovSolver
from parpde.linear.petsc_options import Given
from parpde.linear.separable import Separable, separable_stencil
from parpde.parallel.processes import total


def solver_with_entries(
    name: str, separable: Separable, cells: Any, entries: Array, settings: SolverTable
) -> "BoxSolver | Capacitance | KrylovSolver":
    """`cells` are flat indices into this rank's block, and may repeat. Collective."""
    count = total(separable.partition.processes.comm, len(cells))
    if not count:
        return BoxSolver(name, separable, settings)
    if count <= MOST_CAPACITANCE_ENTRIES and not Given.of(settings.petsc).choose_a_method:
        return Capacitance(name, separable, cells, entries, settings)
    shape = separable.partition.local_shape
    stencil = separable_stencil(separable.partition, separable.operators, separable.shift)
    diagonal = np.broadcast_to(stencil[(0,) * len(shape)], shape).copy()
    np.add.at(diagonal.reshape(-1), cells, entries)
    preconditioner = _Preconditioner(separable, entries)
    solver = KrylovSolver(name, separable.partition, settings, preconditioner=preconditioner)
    solver.set_matrix({**stencil, (0,) * len(shape): diagonal})
    return solver


class Capacitance:
    """A direct solver, at the cost of two separable solves."""

    def __init__(
        self, name: str, separable: Separable, cells: Any, entries: Array, settings: SolverTable
    ) -> None:
        self._box, self._cells = BoxSolver(name, separable, settings), cells
        self._comm = comm = separable.partition.processes.comm
        self._is_singular = separable.singular
        self.description = f"{self._box.description} + capacitance matrix"
        counts = comm.allgather(len(cells))
        self._count, first = sum(counts), sum(counts[: comm.rank])
        self._mine = mine = slice(first, first + len(cells))
        matrix = np.zeros((self._count + self._is_singular,) * 2)
        unit, response = (np.zeros(separable.partition.local_shape) for _ in range(2))
        for column in range(self._count):
            unit.fill(0)
            if mine.start <= column < mine.stop:
                unit.flat[cells[column - first]] = 1
            separable.solve(unit, response, reused=column < self._count - 1)
            matrix[mine, column] = response.reshape(-1)[cells]
        matrix[mine, mine] += np.diag(1 / entries)
        matrix = total(comm, matrix)
        if self._is_singular:
            matrix[:-1, -1], matrix[-1, :-1] = -1, 1
        self._factors = lu_factor(matrix)

    def solve(self, rhs: Array, solution: Array) -> None:
        """Two different C-ordered arrays. It spoils `rhs`."""
        self._box.solve(rhs, solution)
        known = np.zeros(self._count + self._is_singular)
        known[self._mine] = solution.reshape(-1)[self._cells]
        if self._is_singular:
            known[-1] = rhs.sum()
        charges = lu_solve(self._factors, total(self._comm, known), check_finite=False)
        np.subtract.at(rhs.reshape(-1), self._cells, charges[self._mine])
        self._box.solve(rhs, solution)
        if self._is_singular:
            solution += charges[-1]


class _Preconditioner:
    """A⁻¹; and if A is singular, the exact response of the constant, which it leaves out."""

    def __init__(self, separable: Separable, entries: Array) -> None:
        self._separable, self._comm = separable, separable.partition.processes.comm
        self._stiffness = float(total(self._comm, entries.sum()))

    def apply(self, _pc: Any, rhs: Any, solution: Any) -> None:
        shape = self._separable.partition.local_shape
        given, result = rhs.array_r.reshape(shape), solution.array_w.reshape(shape)
        self._separable.solve(given, result)
        if self._separable.singular:
            result += total(self._comm, given.sum()) / self._stiffness
