"""Tridiagonal systems along the lines of a distributed array, periodic or not.

Each rank eliminates its own piece, which leaves its first and last unknowns in terms of its
neighbours' facing ones. Those two rows a rank form a small system for each line; the lines are
shared out among the ranks, solved and returned. Each rank then substitutes back. Only faces travel.
"""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.lib.stride_tricks import as_strided

from parpde.arrays import Array, Shape, as_3d
from parpde.lanes import LANES
from parpde.linear import tridiagonal_kernels as kernels
from parpde.profile import timed

_LINES_SECOND = ((1, 0, 2), (0, 1, 2), (0, 2, 1))
_BELOW_ROUNDING = 1e-19


class Lines:
    """This rank's pieces of the lines along one axis, and the small systems that join them.

    `comm` holds the ranks along `axis` in order, and `shape` is this rank's block, which may be
    empty. The kernels see it as (outer, row, lane).
    """

    def __init__(self, comm: MPI.Intracomm, shape: Shape, axis: int, periodic: bool) -> None:
        self._comm, self._block, self._periodic = comm, shape, periodic
        self._order = _LINES_SECOND[axis + 3 - len(shape)]
        outer, rows, lanes = self._shape = tuple(((1, 1, *shape)[-3:])[a] for a in self._order)
        self._coupled = periodic or comm.size > 1
        self._lines = outer * lanes
        self.edges = np.zeros((2, outer, lanes))
        self._ends = tuple(self.edges)
        self._turned = np.empty(rows * (min(lanes, kernels.ADJACENT_LANES) | LANES))
        if self._coupled:
            share = -(-self._lines // comm.size)
            self._outgoing = np.zeros((comm.size, share, 2))
            self._incoming = np.zeros_like(self._outgoing)
            self._products = np.empty(lanes)
            self._scratch = np.empty((comm.size, 6))
            self._spikes = np.empty((comm.size, share, 4))

    def _arrange(self, coefficient: Array, kind: type = np.float64) -> Array:
        """A private copy, in the order in which the kernels read it."""
        if coefficient.ndim > 1:
            coefficient = as_3d(np.broadcast_to(coefficient, self._block)).transpose(self._order)
        return np.array(coefficient, dtype=kind, order="C")

    def _share_spikes(self, spikes: Array) -> None:
        """Send each line's, as `factor` gives them, to the rank that joins its pieces."""
        mine = np.zeros_like(self._spikes)
        mine.reshape(-1, 4)[: self._lines] = spikes.reshape(4, -1).T
        self._comm.Alltoall(mine, self._spikes)

    def prepare(self, values: Array) -> tuple[Any, ...]:
        """For a caller that solves in the same array again and again."""
        lines = as_3d(values).transpose(self._order)
        if lines.shape != self._shape or values.dtype != np.float64 or min(values.strides) < 0:
            raise ValueError(f"cannot solve along an array of shape {values.shape}")
        strides = tuple(stride // values.itemsize for stride in lines.strides)
        if values.size and not any(
            s == 1 or n == 1 for s, n in zip(strides[1:], self._shape[1:], strict=True)
        ):
            raise ValueError("cannot solve along an array whose last axis has gaps")
        return _flat(values), self._shape, strides

    def join(self) -> None:
        """Turn the provisional first and last values in `edges` into the neighbours' true ones."""
        if not self._coupled:
            self.edges.fill(0)
            return
        by_line = self._outgoing.reshape(-1, 2)[: self._lines].T
        edges = self.edges.reshape(2, -1)
        by_line[...] = edges
        self._comm.Alltoall(self._outgoing, self._incoming)
        kernels.join_pieces(self._spikes, self._incoming, self._periodic, self._scratch)
        self._comm.Alltoall(self._incoming, self._outgoing)
        edges[...] = by_line


class Tridiagonal(Lines):
    """Factors lowerᵢ xᵢ₋₁ + diagonalᵢ xᵢ + upperᵢ xᵢ₊₁ = bᵢ once, without pivoting.

    A coefficient is this rank's piece: 1D if all lines share it, or else an array that broadcasts
    to `shape`. Unless `periodic`, the two that reach past the ends are ignored.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        shape: Shape,
        axis: int,
        coefficients: tuple[Array, Array, Array],
        periodic: bool = False,
    ) -> None:
        super().__init__(comm, shape, axis, periodic)
        outer, _, lanes = self._shape
        lower, diagonal, upper = coefficients
        shared = all(array.ndim == 1 for array in coefficients)
        self._lower, self._upper = self._arrange(lower), self._arrange(upper)
        pivots = self._arrange(diagonal)
        if shared or pivots.ndim == 3:
            pivots = pivots.reshape(1, -1, 1) if shared else pivots
        else:
            pivots = np.tile(pivots[:, None], (outer, 1, lanes))
        spikes = np.empty((4, pivots.shape[0], pivots.shape[2]))
        kernels.factor(self._lower, pivots, self._upper, spikes)
        self._pivots = pivots.ravel() if shared else pivots
        if self._coupled:
            self._share_spikes(spikes)
            self._gap = far_rows(self._lower, self._pivots, self._upper) if shared else (0, 0)

    def solve(self, values: Array) -> None:
        """Replace right-hand sides by solutions. `values` may be the interior of a larger array."""
        self.solve_prepared(self.prepare(values))

    @timed("solves")
    def solve_prepared(self, lines: tuple[Any, ...]) -> None:
        system = (*lines, self._lower, self._pivots, self._upper, self._ends, self._turned)
        if self._coupled:
            kernels.find_edges(*system, self._products, self._gap)
        self.join()
        kernels.substitute(*system)

    def shared_factors(self) -> Array:
        """For a kernel that fuses the solve with other work, if all lines share coefficients.

        The rows are m, m lower and m upper, with m the reciprocal pivots.
        """
        return self._pivots * np.array([np.ones_like(self._lower), self._lower, self._upper])

    def shared_spikes(self) -> tuple[Array, Array]:
        """For such a kernel: the weight of each eliminated value in the piece's first unknown,
        and the weight in each of the value below the piece.
        """
        _, lower, upper = self.shared_factors() * self._coupled
        weights = np.cumprod([np.append(1.0, -upper[:-1]), -lower], axis=1)
        weights[np.abs(weights) < _BELOW_ROUNDING] = 0
        return weights[0], weights[1]


def far_rows(lower: Array, pivots: Array, upper: Array) -> tuple[int, int]:
    """The range of a piece's rows that change neither of its ends by as much as rounding does."""
    reaches = []
    for ratios in (upper * pivots, (lower * pivots)[::-1]):
        felt = np.flatnonzero(np.cumprod(np.abs(ratios)) >= _BELOW_ROUNDING)
        reaches.append(int(felt.max(initial=-1)) + 2)
    return reaches[0], len(pivots) - reaches[1]


def running_sum(comm: MPI.Intracomm, shape: Shape, axis: int) -> Tridiagonal:
    """The system sᵢ − sᵢ₋₁ = bᵢ."""
    ones = np.ones(shape[axis])
    return Tridiagonal(comm, shape, axis, (-ones, ones, 0 * ones))


def _flat(values: Array) -> Array:
    """The memory from a view's first element to its last."""
    if values.flags.c_contiguous:
        return values.reshape(-1)
    span = sum((size - 1) * step for size, step in zip(values.shape, values.strides, strict=True))
    return as_strided(values, (span // values.itemsize + 1,), (values.itemsize,))
