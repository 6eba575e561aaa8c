"""The rightmost eigenvalues of M ẋ = −J x, by Arnoldi's method with a real shift.

The operator (J + σM)⁻¹M has the eigenvalue 1/(σ − λ) for each mode exp(λt). Its Krylov space is
that of the Cayley transform, which puts the growing modes outside the unit circle; they separate
best if σ is near |λ|. So the shift starts at the fastest rate at which anything might grow, and
then follows the leading mode. Between such moves, restarts keep the rightmost Ritz vectors.
"""

from collections.abc import Callable
from math import sqrt
from typing import Any, NamedTuple, Protocol

import numpy as np
from mpi4py import MPI

from parpde.arrays import Array
from parpde.parallel.processes import total

_VECTORS, _KEPT = 60, 24
_FEWEST = 30  # solves before any answer
_PATIENCE = 240  # and for which it waits for the modes that may yet overtake the first
_REACH = 30.0  # in shifts: beyond, Ritz values are the constraints' infinite ones
_MEANINGFUL = 0.1  # of its distance from the shift, for a Ritz value's error
_TOLERANCE = 1e-5
_MISMATCH = 3.0  # a factor, past which the shift moves


class Shifted(Protocol):
    """Arrays are flat. `weights` give the inner product, and are 0 wherever M is."""

    weights: Array

    def set_shift(self, shift: float) -> None: ...
    def solve(self, vector: Array) -> Array:
        """(J + σM)⁻¹M vector."""


class Modes(NamedTuple):
    """Rightmost first, with one of each complex pair. `vector` is the first one's."""

    values: Any
    errors: Array  # the residuals, as changes of λ
    vector: Any
    solves: int
    is_converged: bool


class _Basis:
    """Orthonormal rows V and a matrix H, with A Vᵀ = Vᵀ H but for the last row."""

    def __init__(self, comm: MPI.Comm, problem: Shifted, shift: float, start: Array) -> None:
        self._comm, self._problem, self._shift = comm, problem, shift
        problem.set_shift(shift)
        self._rows = np.zeros((_VECTORS + 1, len(start)))
        self._matrix, self.size = np.zeros((_VECTORS + 1, _VECTORS)), 0
        start = problem.solve(problem.solve(start))  # which makes it obey the constraints
        self._rows[0] = start / (self._norm(start) or 1.0)
        self.is_exhausted = False

    def _norm(self, vector: Array) -> float:
        return sqrt(total(self._comm, np.vdot(vector, self._problem.weights * vector)))

    def extend(self) -> None:
        self.size = size = self.size + 1
        rows, column = self._rows[:size], self._matrix[:, size - 1]
        vector = self._problem.solve(rows[-1]) * (self._problem.weights > 0)
        before = self._norm(vector)
        for _ in range(2):  # once leaves it short of orthogonal
            parts = total(self._comm, rows @ (self._problem.weights * vector))
            vector -= parts @ rows
            column[:size] += parts
        column[size] = self._norm(vector)
        self.is_exhausted = not column[size] > 1e-9 * before
        self._rows[size] = vector / (column[size] or 1.0)

    def ritz(self) -> tuple[Any, Array, Any]:
        """The λ that mean something, rightmost first; their errors; and their vectors in V."""
        size, shift = self.size, self._shift
        # From one rank, as the ranks must agree on every decision and sign.
        found = np.linalg.eig(self._matrix[:size, :size]) if self._comm.rank == 0 else None
        inverses, vectors = self._comm.bcast(found)
        residuals = np.abs(self._matrix[size, :size] @ vectors)
        kept = (np.abs(inverses) * shift * _REACH > 1) & (inverses.imag >= 0)
        kept &= residuals < _MEANINGFUL * np.abs(inverses)
        values = shift - 1 / inverses[kept].astype(complex)
        order = np.argsort(-values.real)
        errors = residuals[kept] / np.abs(inverses[kept]) ** 2
        return values[order], errors[order], vectors[:, kept][:, order]

    def combine(self, coefficients: Any) -> Any:
        rows = self._rows[: self.size]
        return coefficients.real @ rows + 1j * (coefficients.imag @ rows)

    def restart(self, vectors: Any) -> None:
        """Keep the space of the first of these."""
        parts = [p for v in vectors.T for p in (v.real, v.imag)[: 1 + bool(v.imag.any())]]
        counts = np.cumsum([1 + bool(v.imag.any()) for v in vectors.T])
        size, kept = self.size, int(counts[counts <= _KEPT][-1])
        space = self._comm.bcast(np.linalg.qr(np.transpose(parts[:kept]))[0])
        for start in range(0, self._rows.shape[1], 1 << 16):  # in place, a piece at a time
            piece = self._rows[:, start : start + (1 << 16)]
            piece[:kept], piece[kept] = space.T @ piece[:size], piece[size]
        inner, last = space.T @ self._matrix[:size, :size] @ space, self._matrix[size] @ space
        self._matrix.fill(0)
        self._matrix[:kept, :kept], self._matrix[kept, :kept], self.size = inner, last, kept


def rightmost(
    comm: MPI.Comm,
    problem: Shifted,
    start: Array,
    rates: tuple[float, float],
    most: int,
    progress: Callable[[int, complex], None],
) -> Modes:
    """In about `most` solves at most. `rates` are the slowest that matters and the first shift."""
    slowest, shift = rates
    basis, solves = _Basis(comm, problem, shift, start), 0
    while True:
        basis.extend()
        solves += 1
        values, errors, vectors = basis.ritz()
        leader = complex(values[0]) if len(values) else 10 * shift
        is_converged = bool(len(values)) and errors[0] <= _TOLERANCE * max(abs(leader), slowest)
        # A fast mode shows later than a slow one, which may well have converged by then.
        rivals = values[1:][(values.real + errors > leader.real)[1:] & (solves < _PATIENCE)]
        rivals = rivals[np.abs(rivals - leader) > 10 * _TOLERANCE * abs(leader)]
        is_done = is_converged and solves >= _FEWEST and not len(rivals)
        if is_done or basis.is_exhausted or solves >= most:
            vector = basis.combine(vectors[:, 0]) if len(values) else start + 0j
            return Modes(values, errors, vector, solves, is_converged)
        if len(values):
            progress(solves, leader)
        if basis.size < _VECTORS:
            continue
        size = (
            np.median(np.abs(rivals)) if len(rivals) and abs(leader) < shift / 10 else abs(leader)
        )
        wanted = max(float(size), slowest) + max(leader.real, 0)
        if len(values) and 1 / _MISMATCH < wanted / shift < _MISMATCH:
            basis.restart(vectors)
        else:
            mixture = basis.combine(vectors[:, :_KEPT].sum(axis=1)).real if len(values) else start
            shift = max(wanted, shift / 30)
            del basis
            basis = _Basis(comm, problem, shift, mixture)
