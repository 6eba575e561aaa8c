"""The Thomas algorithm, run across many lines at once so that it vectorises.

Lines are indexed (outer, row, lane). `values` is flat memory with a stride for each of the three.
A coefficient is indexed [row] if all lines share it, or else [outer, row, lane].
"""

from typing import Any

from numba import uint64
from numba.extending import overload

from parpde.arrays import Array, Shape
from parpde.compiled import inline, kernel

# Lanes swept together: few enough that the way back finds them in cache.
ADJACENT_LANES = 320
_TURNED_LANES = 32
_SCATTERED_LANES = 8
# Products of decaying ratios are cut off before they become subnormal, which is slow.
_NEGLIGIBLE = 1e-150


def _entry(coefficient: Array, outer: int, row: int, lane: int) -> float:
    return coefficient[row] if coefficient.ndim == 1 else coefficient[outer, row, lane]


@overload(_entry, jit_options={"forceinline": True, "_nrt": False}, strict=False)
def _entry_by_type(coefficient: Any, outer: Any, row: Any, lane: Any) -> Any:
    if coefficient.ndim == 1:
        return lambda coefficient, outer, row, lane: coefficient[uint64(row)]
    return lambda coefficient, outer, row, lane: coefficient[
        uint64(outer), uint64(row), uint64(lane)
    ]


@inline
def _cut(value: float) -> float:
    return value if abs(value) > _NEGLIGIBLE else 0.0


@inline
def _scattered(shape: Shape, coefficient: Array) -> int:
    """Coefficients that differ between lines are read fastest in whole rows."""
    return _SCATTERED_LANES if coefficient.ndim == 1 else max(min(shape[2], ADJACENT_LANES), 1)


@kernel
def factor(lower: Array, pivots: Array, upper: Array, spikes: Array) -> None:
    """Turn the diagonal in `pivots` into mᵢ = 1/(diagonalᵢ − lowerᵢ mᵢ₋₁ upperᵢ₋₁).

    `spikes` gets the change in the piece's (first, first, last, last) unknown for a unit change
    in the neighbour's value (below, above, below, above).
    """
    outers, rows, lanes = pivots.shape
    for o in range(outers):
        first_below, first_above = spikes[0, o], spikes[1, o]
        last_below, last_above = spikes[2, o], spikes[3, o]
        for n in range(lanes):
            first_below[n], first_above[n], last_below[n], last_above[n] = 0.0, 1.0, 1.0, 0.0
        for i in range(rows):
            for n in range(lanes):
                below = _entry(lower, o, i, n)
                pivot = 1.0 / (pivots[o, i, n] + below * last_above[n])
                pivots[o, i, n] = pivot
                last_below[n] = _cut(-below * pivot * last_below[n])
                last_above[n] = -_entry(upper, o, i, n) * pivot
                first_below[n] += first_above[n] * last_below[n]
                first_above[n] = _cut(first_above[n] * last_above[n])


@inline
def _edges(
    values: Array,
    shape: Shape,
    strides: Shape,
    factors: Any,
    edges: Array,
    products: Array,
    tile: int,
) -> None:
    lower, pivots, upper = factors
    for o in range(shape[0]):
        first, last = edges[0, o], edges[1, o]
        for n in range(shape[2]):
            first[n], last[n], products[n] = 0.0, 0.0, 1.0
        for start in range(0, shape[2], tile):
            for i in range(shape[1]):
                row = o * strides[0] + i * strides[1]
                for lane in range(start, min(start + tile, shape[2])):
                    n, pivot = uint64(lane), _entry(pivots, o, i, lane)
                    given = values[uint64(row + lane * strides[2])]
                    eliminated = (given - _entry(lower, o, i, lane) * last[n]) * pivot
                    product = products[n]
                    last[n] = eliminated
                    first[n] += product * eliminated
                    products[n] = _cut(-product * _entry(upper, o, i, lane) * pivot)


@kernel
def find_edges(
    values: Array,
    shape: Shape,
    strides: Shape,
    lower: Array,
    pivots: Array,
    upper: Array,
    edges: Array,
    products: Array,
) -> None:
    """Each line's first and last unknown if the neighbours' were zero, in one read-only pass."""
    factors = (lower, pivots, upper)
    if strides[2] == 1:
        _edges(values, shape, (strides[0], strides[1], 1), factors, edges, products, ADJACENT_LANES)
    else:
        _edges(values, shape, strides, factors, edges, products, _scattered(shape, upper))


@inline
def _sweep(values: Array, layout: Shape, tile: Shape, factors: Any, edges: Array) -> None:
    """`tile` is (outer, rows, first lane, last lane + 1), and `layout` (origin, two strides)."""
    (lower, pivots, upper), (o, rows, start, stop) = factors, tile
    below, above = edges[0, o], edges[1, o]
    for i in range(rows):
        row = layout[0] + i * layout[1]
        for lane in range(start, stop):
            n, at = uint64(lane), uint64(row + lane * layout[2])
            rest = values[at] - _entry(lower, o, i, lane) * below[n]
            below[n] = values[at] = rest * _entry(pivots, o, i, lane)
    for i in range(rows - 1, -1, -1):
        row = layout[0] + i * layout[1]
        # Lanes run backwards too: memory is prefetched only if it is read in one direction.
        for done in range(stop - start):
            lane = stop - 1 - done
            n, at = uint64(lane), uint64(row + lane * layout[2])
            ratio = _entry(upper, o, i, lane) * _entry(pivots, o, i, lane)
            above[n] = values[at] = values[at] - ratio * above[n]


@inline
def _copy(source: Array, read: Shape, target: Array, written: Shape, tile: Shape) -> None:
    for lane in range(tile[2], tile[3]):
        start, to = read[0] + lane * read[2], written[0] + lane * written[2]
        for i in range(tile[1]):
            target[uint64(to + i * written[1])] = source[uint64(start + i * read[1])]


@kernel
def substitute(
    values: Array,
    shape: Shape,
    strides: Shape,
    lower: Array,
    pivots: Array,
    upper: Array,
    edges: Array,
    turned: Array,
) -> None:
    """Solve each line in place, given the values just below and above it. Spoils `edges`.

    Lanes that are not adjacent are made so in `turned`, which has room for a tile.
    """
    factors, (outers, rows, lanes) = (lower, pivots, upper), shape
    adjacent = strides[2] == 1 or lanes == 1
    width = ADJACENT_LANES if adjacent or pivots.ndim == 3 else _TURNED_LANES
    for o in range(outers):
        for start in range(0, lanes, width):
            tile = (o, rows, start, min(start + width, lanes))
            layout = (o * strides[0], strides[1], strides[2])
            if adjacent:
                _sweep(values, (layout[0], layout[1], 1), tile, factors, edges)
            else:
                compact = (-start, (tile[3] - start) | 1, 1)  # odd, to spread over the cache
                _copy(values, layout, turned, compact, tile)
                _sweep(turned, compact, tile, factors, edges)
                _copy(turned, compact, values, layout, tile)


@kernel
def join_pieces(spikes: Array, edges: Array, periodic: bool, scratch: Array) -> None:
    """Solve the small system of each line; edges[piece, line] becomes the values below and above.

    Pieces are merged from the low end. A value is carried as a triple (a, b, c), meaning
    a + b X + c R: X is the value below the whole line, and R the one above the pieces so far.
    """
    pieces, lines, _ = edges.shape
    for line in range(lines):
        last, very_first = (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
        for p in range(pieces):
            spike, edge = spikes[p, line], edges[p, line]
            scale = 1.0 / (1.0 - spike[0] * last[2])
            first = (
                (edge[0] + spike[0] * last[0]) * scale,
                spike[0] * last[1] * scale,
                spike[1] * scale,
            )
            below, very_first = _expand(last, first), _expand(very_first, first)
            last = (
                edge[1] + spike[2] * below[0],
                spike[2] * below[1],
                spike[2] * below[2] + spike[3],
            )
            for term in range(3):
                scratch[p, term], scratch[p, 3 + term] = below[term], first[term]
        wrapped = above = 0.0
        if periodic:
            scale = 1.0 / ((1.0 - last[1]) * (1.0 - very_first[2]) - last[2] * very_first[1])
            wrapped = (last[0] * (1.0 - very_first[2]) + last[2] * very_first[0]) * scale
            above = (very_first[0] * (1.0 - last[1]) + very_first[1] * last[0]) * scale
        for p in range(pieces - 1, -1, -1):
            terms = scratch[p]
            edges[p, line, 0] = terms[0] + terms[1] * wrapped + terms[2] * above
            edges[p, line, 1] = above
            above = terms[3] + terms[4] * wrapped + terms[5] * above


@inline
def _expand(value: Any, first: Any) -> Any:
    """Replace R in `value` by the next piece's first unknown."""
    return value[0] + value[2] * first[0], value[1] + value[2] * first[1], value[2] * first[2]
