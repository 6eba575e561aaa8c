"""One sweep of implicit diffusion:  (1 + a A) x = b,  with A tridiagonal along an axis.

The weight a changes from stage to stage. Where the lines differ, as among bodies, their factors
would take more memory than the flow, and longer to read than to work out. So the Thomas algorithm
finds them as it goes: mᵢ = 1/(1 + a dᵢ − a lᵢ rᵢ₋₁), and rᵢ = a uᵢ mᵢ. The planes of lines on
either side of all that differ still share their factors.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from mpi4py import MPI
from numba import uint64

from parpde.arrays import Array, Shape
from parpde.compiled import inline, kernel
from parpde.linear import tridiagonal_kernels as kernels
from parpde.linear.tridiagonal import Lines, Tridiagonal, far_rows
from parpde.linear.tridiagonal_kernels import ADJACENT_LANES, cut, entry, turn_in, turn_out
from parpde.profile import timed

_STAGES = 3


class ImplicitLines(Lines):
    """`coefficients` are A's, as for `Tridiagonal`. Each row is multiplied by `free`, which is a
    mask or has weights: where it is 0, x = b.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        shape: Shape,
        axis: int,
        coefficients: tuple[Array, Array, Array],
        periodic: bool = False,
        free: Any = None,
    ) -> None:
        super().__init__(comm, shape, axis, periodic)
        lower, diagonal, upper = coefficients
        is_shared = free is None and all(array.ndim == 1 for array in coefficients)
        self._factored = None
        if comm.allreduce(is_shared, MPI.LAND):

            @lru_cache(_STAGES)
            def factored(a: float) -> Tridiagonal:
                scaled = (a * lower, 1 + a * diagonal, a * upper)
                return Tridiagonal(comm, shape, axis, scaled, periodic)

            self._factored = factored
            return
        outer, rows, lanes = self._shape
        mask = (
            np.ones(rows)
            if free is None
            else self._arrange(free, np.uint8 if free.dtype == bool else free.dtype)
        )
        matrix = (*map(self._arrange, coefficients), mask)
        self._common, self._varied = _common_line(matrix, self._shape)
        is_whole = self._varied == slice(0, outer)
        self._matrix = tuple(
            part if part.ndim == 1 or is_whole else part[self._varied].copy() for part in matrix
        )
        self._own_spikes = np.empty((4, outer, lanes))
        self._work = self._turned, np.empty((rows + 1, min(lanes, ADJACENT_LANES)))

    @timed("solves")
    def solve(self, values: Array, weight: float) -> None:
        """Replace b by x, for a = `weight`. `values` may be the interior of a larger array."""
        if self._factored:
            self._factored(weight).solve(values)
            return
        (flat, shape, strides), varied = self.prepare(values), self._varied

        def arguments(planes: slice, *matrix: Any) -> tuple[Any, ...]:
            block = (planes.stop - planes.start, *shape[1:])
            ends = tuple(self.edges[:, planes])
            return flat[planes.start * strides[0] :], block, strides, *matrix, ends

        lower, pivots, upper = weight * self._common
        pivots, spikes = pivots + 1, np.empty((4, 1, 1))
        kernels.factor(lower, pivots.reshape(1, -1, 1), upper, spikes)
        plain = [
            (*arguments(planes, lower, pivots, upper), self._turned)
            for planes in (slice(0, varied.start), slice(varied.stop, shape[0]))
            if planes.start < planes.stop
        ]
        own = (*arguments(varied, self._matrix, weight), self._work)
        if self._coupled:
            for system in plain:
                kernels.find_edges(*system, self._products, far_rows(lower, pivots, upper))
            self._own_spikes[...] = spikes
            _find_edges(*own, tuple(self._own_spikes[:, varied]))
            self._share_spikes(self._own_spikes)
        self.join()
        for system in plain:
            kernels.substitute(*system)
        _substitute(*own)


def _common_line(matrix: tuple[Array, ...], shape: Shape) -> tuple[Array, slice]:
    """The three diagonals of the first or last line, and the planes among which others differ."""
    best = np.zeros((3, shape[1])), slice(0, shape[0])
    for end in (0, -1) if all(shape) else ():
        line = [part[end, :, end] if part.ndim > 1 else part for part in matrix]
        differs = np.zeros(shape[0], bool)
        for part, common in zip(matrix, line, strict=True):
            if part.ndim > 1:
                differs |= (part != common[:, None]).any(axis=(1, 2))
        planes = np.flatnonzero(differs)
        varied = slice(int(planes[0]), int(planes[-1]) + 1) if len(planes) else slice(0, 0)
        if varied.stop - varied.start < best[1].stop - best[1].start:
            best = np.array(line[:3]) * line[3], varied
        if 2 * (varied.stop - varied.start) < shape[0]:
            break
    return best


@inline
def _row(matrix: Any, weight: float, o: int, i: int, lane: int) -> Any:
    lower, diagonal, upper, free = matrix
    a = weight * entry(free, o, i, lane)
    return (
        a * entry(lower, o, i, lane),
        1.0 + a * entry(diagonal, o, i, lane),
        a * entry(upper, o, i, lane),
    )


@inline
def _eliminate(
    values: Array, layout: Shape, tile: Shape, matrix: Any, weight: float, ends: Any
) -> None:
    (o, rows, start, stop), (edges, spikes) = tile, ends
    first, last = edges[0][o], edges[1][o]
    first_below, first_above = spikes[0][o], spikes[1][o]
    last_below, last_above = spikes[2][o], spikes[3][o]
    for n in range(start, stop):
        first[n], last[n] = 0.0, 0.0
        first_below[n], first_above[n], last_below[n], last_above[n] = 0.0, 1.0, 1.0, 0.0
    for i in range(rows):
        for lane in range(start, stop):
            n, (lower, diagonal, upper) = uint64(lane), _row(matrix, weight, o, i, lane)
            pivot, share = 1.0 / (diagonal + lower * last_above[n]), first_above[n]
            value = (values[uint64(layout[0] + i * layout[1] + lane)] - lower * last[n]) * pivot
            from_below, from_above = cut(-lower * pivot * last_below[n]), -upper * pivot
            last[n], last_below[n], last_above[n] = value, from_below, from_above
            first[n] += share * value
            first_below[n] += share * from_below
            first_above[n] = cut(share * from_above)


@kernel
def _find_edges(
    values: Array,
    shape: Shape,
    strides: Shape,
    matrix: Any,
    weight: float,
    edges: Any,
    work: Any,
    spikes: Any,
) -> None:
    """What `factor` and `find_edges` give for a stored matrix, in one read-only pass."""
    for o in range(shape[0]):
        for start in range(0, shape[2], ADJACENT_LANES):
            tile = (o, shape[1], start, min(start + ADJACENT_LANES, shape[2]))
            layout, source = (o * strides[0], strides[1], strides[2]), values
            if strides[2] != 1 and shape[2] > 1:
                layout, source = turn_in(values, layout, work[0], tile), work[0]
            _eliminate(source, layout, tile, matrix, weight, (edges, spikes))


@inline
def _sweep(
    values: Array, layout: Shape, tile: Shape, matrix: Any, weight: float, work: Any
) -> None:
    (o, rows, start, stop), (edges, ratios) = tile, work
    count, before = uint64(stop - start), edges[0][o][start:]
    for k in range(count):
        ratios[0, k] = 0.0
    for i in range(rows):
        row, last, ratio = values[layout[0] + i * layout[1] + start :], ratios[i], ratios[i + 1]
        for k in range(count):
            lower, diagonal, upper = _row(matrix, weight, o, i, uint64(start) + k)
            pivot = 1.0 / (diagonal - lower * last[k])
            row[k], ratio[k] = (row[k] - lower * before[k]) * pivot, upper * pivot
        before = row
    after = edges[1][o][start:]
    for i in range(rows - 1, -1, -1):
        row, ratio = values[layout[0] + i * layout[1] + start :], ratios[i + 1]
        for k in range(count):
            row[k] -= ratio[k] * after[k]
        after = row


@kernel
def _substitute(
    values: Array, shape: Shape, strides: Shape, matrix: Any, weight: float, edges: Any, work: Any
) -> None:
    """Solve each line in place, given the values just below and above it."""
    (turned, ratios), adjacent = work, strides[2] == 1 or shape[2] == 1
    for o in range(shape[0]):
        for start in range(0, shape[2], ADJACENT_LANES):
            tile = (o, shape[1], start, min(start + ADJACENT_LANES, shape[2]))
            layout = (o * strides[0], strides[1], strides[2])
            compact = layout if adjacent else turn_in(values, layout, turned, tile)
            _sweep(values if adjacent else turned, compact, tile, matrix, weight, (edges, ratios))
            if not adjacent:
                turn_out(turned, compact, values, layout, tile)
