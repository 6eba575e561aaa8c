"""Forward Euler steps on a box, which sum what the history needs as they go.

Fields are flat, with a halo, and `form` is as in box_kernels. A line is taken a vector at a time;
its last vector overlaps the one before. `slots` has the last axis's ROWS for each vector.

`sums[step, plane]` has a vector for each of Σ V T, Σ V ΔT, Σ V |ΔT|, the least T and the greatest.
Lines are added to it in order, so the result does not depend on how steps are paired or tiled.
"""

from typing import Any

from numba import uint64

from parpde.arrays import Array
from parpde.compiled import inline, kernel
from parpde.lanes import LANES, broadcast, greatest, least, load, magnitude, prefetch, store

ROWS = 7
LOWER, UPPER, LOSS, FREE, SIZE, IS_FIRST, IS_LAST = range(0, ROWS * LANES, LANES)


@inline
def _gain(old: Array, at: int, reach: Any, across: Any, along: Any) -> Any:
    """Σ link (T_neighbour − T)."""
    here = load(old, at)
    gain = across[0] * (load(old, at - reach[0]) - here)
    gain = gain + across[1] * (load(old, at + reach[0]) - here)
    gain = gain + across[2] * (load(old, at - reach[1]) - here)
    rest = across[3] * (load(old, at + reach[1]) - here)
    rest = rest + along[0] * (load(old, at - 1) - here)
    return gain + (rest + along[1] * (load(old, at + 1) - here))


@inline
def _tallied(tally: Any, here: Any, value: Any, weights: Any) -> Any:
    heat, stored, moved, low, high = tally
    change = weights * (value - here)
    sums = heat + weights * value, stored + change, moved + magnitude(change)
    return sums[0], sums[1], sums[2], least(low, value), greatest(high, value)


@inline
def _plain_part(old: Array, new: Array, span: Any, reach: Any, stencil: Any, tally: Any) -> Any:
    """As a weighted sum of T, which is a third faster than one of differences."""
    west, east, south, north, back, front, loss, supply = stencil
    kept = 1 - loss - ((west + east) + (south + north) + (back + front))
    for at in range(span[0], span[1], LANES):
        prefetch(old, at + 2 * reach[0])  # in a pair, either step so fetches for the next first one
        here = load(old, at)
        value = supply + west * load(old, at - reach[0]) + east * load(old, at + reach[0])
        value = value + south * load(old, at - reach[1]) + north * load(old, at + reach[1])
        value = value + back * load(old, at - 1) + front * load(old, at + 1) + kept * here
        store(new, at, value)
        tally = _tallied(tally, here, value, 1.0)
    return tally


@inline
def _supply(form: Any, i: int, j: int, row: Array) -> None:
    """The source of a line, with the loads of the sides that it lies in."""
    x, y, _, source, x_faces, y_faces, _, scale, _, _ = form
    for k in range(len(row)):
        row[k] = source[min(i, source.shape[0] - 1), min(j, source.shape[1] - 1), k]
        for end in range(2):
            row[k] += x_faces[end, j, k] / scale if i == end * (x.shape[1] - 1) else 0.0
            row[k] += y_faces[end, i, k] / scale if j == end * (y.shape[1] - 1) else 0.0


@inline
def _lines(fields: Any, form: Any, tables: Any, plane: int, lines: Any, sums: Array) -> None:
    (old, new, ends), (slots, sizes, reach, row) = fields, tables
    x, y, z, source, _, _, z_faces, scale, plain, loaded = form
    i, count, vectors = uint64(plane), z.shape[1], (z.shape[1] + LANES - 1) // LANES
    sources, is_outer = source[min(plane, len(source) - 1)], plane in (0, x.shape[1] - 1)
    low, high, zero = load(sums, 3 * LANES), load(sums, 4 * LANES), broadcast(0.0)
    for line in range(lines[0], lines[1]):
        j, start = uint64(line), (plane + 1) * reach[0] + (line + 1) * reach[1] + 1
        made, inner = sources[j * uint64(len(sources) > 1)], max(vectors - 2, 0) * plain
        if loaded and ((is_outer and reach[0] > 0) or line in (0, y.shape[1] - 1)):
            _supply(form, plane, line, row)
            made, inner = row[:], 0
        factor = scale * x[3, i] * y[3, j]
        across = factor * x[0, i], factor * x[1, i], factor * y[0, j], factor * y[1, j]
        loss, tally = x[2, i] + y[2, j], (zero, zero, zero, low, high)
        if inner:
            rest = factor * z[0, 1], factor * z[1, 1], factor * (loss + z[2, 1]), factor * made[1]
            span = start + LANES, start + (inner + 1) * LANES
            heat, stored, moved, low, high = _plain_part(
                old, new, span, reach, across + rest, tally
            )
            size = slots[SIZE + 1]
            tally = size * heat, size * stored, size * moved, low, high
        vector = 0
        while vector < vectors:
            k, slot = min(vector * LANES, count - LANES), vector * ROWS * LANES
            along = factor * load(slots, slot + LOWER), factor * load(slots, slot + UPPER)
            here, gain = load(old, start + k), _gain(old, start + k, reach, across, along)
            gain = gain + factor * (load(made, k) - (loss + load(slots, slot + LOSS)) * here)
            value = here + load(slots, slot + FREE) * gain
            if loaded:
                value = value + z_faces[0, i, j] * load(slots, slot + IS_FIRST)
                value = value + z_faces[1, i, j] * load(slots, slot + IS_LAST)
            store(new, start + k, value)
            tally = _tallied(tally, here, value, load(slots, slot + SIZE))
            vector += inner + 1
        for layer in range(2):
            ends[i, j, layer] = new[uint64(start + layer)]
            ends[i, j, 2 + layer] = new[uint64(start + count - 2 + layer)]
        heat, stored, moved, low, high = tally
        store(sums, 0, load(sums, 0) + sizes[j] * heat)
        store(sums, LANES, load(sums, LANES) + sizes[j] * stored)
        store(sums, 2 * LANES, load(sums, 2 * LANES) + sizes[j] * moved)
    store(sums, 3 * LANES, low)
    store(sums, 4 * LANES, high)


@kernel
def euler_steps(
    levels: Any, ends: Any, form: Any, tables: Any, planes: Any, lines: Any, tile: int, sums: Array
) -> None:
    """One step for each row of `sums`: from the first of two `levels` to the other, and back.

    A second step trails the first by a plane and a line, within a `tile` of lines, and so finds it
    in the cache. It needs the first's halo beforehand. Each level's `ends` get its END_LAYERS.
    """
    steps = len(sums)
    for first in range(lines[0], lines[1] + steps - 1, tile):
        for plane in range(planes[0], planes[1] + steps - 1):
            for step in range(steps):
                i = plane - step
                if planes[0] <= i < planes[1]:
                    part = max(first - step, lines[0]), min(first + tile - step, lines[1])
                    fields = levels[step], levels[1 - step], ends[1 - step]
                    _lines(fields, form, tables, i, part, sums[step, i])
