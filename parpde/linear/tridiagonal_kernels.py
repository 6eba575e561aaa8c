"""The Thomas algorithm, run across many lines at once so that it vectorises.

Lines are indexed (outer, row, lane). `values` is flat memory with a stride for each of the three.
A coefficient is indexed [row] if all lines share it, or else [outer, row, lane].
`edges` is a pair of arrays, for the low end and the high one, indexed [outer, lane].
"""

from typing import Any

from numba import uint64
from numba.extending import overload

from parpde.arrays import Array, Shape
from parpde.compiled import inline, kernel
from parpde.lanes import LANES, copy_turned

# Lanes swept together: few enough that the way back finds them in cache.
ADJACENT_LANES = 320
_TURNED_LANES = 32
# Products of decaying ratios are cut off before they become subnormal, which is slow.
_NEGLIGIBLE = 1e-150


def entry(coefficient: Array, outer: int, row: int, lane: int) -> float:
    return coefficient[row] if coefficient.ndim == 1 else coefficient[outer, row, lane]


@overload(entry, jit_options={"forceinline": True, "_nrt": False}, strict=False)
def _entry_by_type(coefficient: Any, outer: Any, row: Any, lane: Any) -> Any:
    if coefficient.ndim == 1:
        return lambda coefficient, outer, row, lane: coefficient[uint64(row)]
    return lambda coefficient, outer, row, lane: coefficient[
        uint64(outer), uint64(row), uint64(lane)
    ]


@inline
def cut(value: float) -> float:
    return value if abs(value) > _NEGLIGIBLE else 0.0


@inline
def _tile_width(adjacent: bool, pivots: Array) -> int:
    """Coefficients that differ between lines are read fastest in whole rows."""
    return ADJACENT_LANES if adjacent or pivots.ndim == 3 else _TURNED_LANES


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
                below = entry(lower, o, i, n)
                pivot = 1.0 / (pivots[o, i, n] + below * last_above[n])
                pivots[o, i, n] = pivot
                last_below[n] = cut(-below * pivot * last_below[n])
                last_above[n] = -entry(upper, o, i, n) * pivot
                first_below[n] += first_above[n] * last_below[n]
                first_above[n] = cut(first_above[n] * last_above[n])


@inline
def _edges(values: Array, layout: Shape, tile: Shape, factors: Any, ends: Any) -> None:
    (lower, pivots, upper), (o, rows, start, stop), (edges, products, gap) = factors, tile, ends
    first, last = edges[0][o], edges[1][o]
    for lane in range(start, stop):
        first[uint64(lane)], last[uint64(lane)], products[uint64(lane)] = 0.0, 0.0, 1.0
    for i in range(rows):
        row = layout[0] + i * layout[1]
        for lane in range(start, start if gap[0] <= i < gap[1] else stop):
            n, pivot = uint64(lane), entry(pivots, o, i, lane)
            eliminated = (values[uint64(row + lane)] - entry(lower, o, i, lane) * last[n]) * pivot
            product = products[n]
            last[n] = eliminated
            first[n] += product * eliminated
            products[n] = cut(-product * entry(upper, o, i, lane) * pivot)


@kernel
def find_edges(
    values: Array,
    shape: Shape,
    strides: Shape,
    lower: Array,
    pivots: Array,
    upper: Array,
    edges: Any,
    turned: Array,
    products: Array,
    gap: Shape,
) -> None:
    """Each line's first and last unknown if the neighbours' were zero, in one read-only pass.

    It skips the rows in the range `gap`.
    """
    (outers, rows, lanes), adjacent = shape, strides[2] == 1 or shape[2] == 1
    width = _tile_width(adjacent, pivots)
    for o in range(outers):
        for start in range(0, lanes, width):
            tile = (o, rows, start, min(start + width, lanes))
            layout = (o * strides[0], strides[1], strides[2])
            compact = layout if adjacent else turn_in(values, layout, turned, tile)
            source = values if adjacent else turned
            _edges(source, compact, tile, (lower, pivots, upper), (edges, products, gap))


@inline
def _sweep(values: Array, layout: Shape, tile: Shape, factors: Any, edges: Any) -> None:
    """`tile` is (outer, rows, first lane, last lane + 1), and `layout` (origin, row stride, 1)."""
    (lower, pivots, upper), (o, rows, start, stop) = factors, tile
    count, before = stop - start, edges[0][o][start:]
    for i in range(rows):
        row = values[layout[0] + i * layout[1] + start :]
        for k in range(uint64(count)):
            rest = row[k] - entry(lower, o, i, uint64(start) + k) * before[k]
            row[k] = rest * entry(pivots, o, i, uint64(start) + k)
        before = row
    after = edges[1][o][start:]
    for i in range(rows - 1, -1, -1):
        row = values[layout[0] + i * layout[1] + start :]
        # Lanes run backwards too: memory is prefetched only if it is read in one direction.
        for done in range(count):
            k, lane = uint64(count - 1 - done), stop - 1 - done
            row[k] -= entry(upper, o, i, lane) * entry(pivots, o, i, lane) * after[k]
        after = row


@inline
def turn_in(values: Array, layout: Shape, turned: Array, tile: Shape) -> Shape:
    """Copy a tile whose rows are adjacent, so that its lanes are. Returns the copy's layout."""
    lanes = tile[3] - tile[2]
    width = lanes | LANES  # not a power of two, to spread over the cache
    copy_turned(
        values, (layout[0] + tile[2] * layout[2], layout[2]), turned, (0, width), (lanes, tile[1])
    )
    return -tile[2], width, 1


@inline
def turn_out(turned: Array, compact: Shape, values: Array, layout: Shape, tile: Shape) -> None:
    write = (layout[0] + tile[2] * layout[2], layout[2])
    copy_turned(turned, (0, compact[1]), values, write, (tile[1], tile[3] - tile[2]))


@kernel
def substitute(
    values: Array,
    shape: Shape,
    strides: Shape,
    lower: Array,
    pivots: Array,
    upper: Array,
    edges: Any,
    turned: Array,
) -> None:
    """Solve each line in place, given the values just below and above it.

    Lanes that are not adjacent are made so in `turned`, which has room for a tile.
    """
    factors, (outers, rows, lanes) = (lower, pivots, upper), shape
    adjacent = strides[2] == 1 or lanes == 1
    width = _tile_width(adjacent, pivots)
    for o in range(outers):
        for start in range(0, lanes, width):
            tile = (o, rows, start, min(start + width, lanes))
            layout = (o * strides[0], strides[1], strides[2])
            compact = layout if adjacent else turn_in(values, layout, turned, tile)
            _sweep(values if adjacent else turned, compact, tile, factors, edges)
            if not adjacent:
                turn_out(turned, compact, values, layout, tile)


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
