"""Fused steps for constant coefficients. Fields are 3D and have a halo.

`form` is (x, y, z, source, x faces, y faces, z faces, Δt/ρc, plain). An axis has the rows lower,
upper, loss and free (0 at a held end). A face holds what is added to the change at its nodes.
If `plain`, nothing varies between the ends of the last axis, which saves a third of the loads.
`factors` of an axis has the rows m, m lower and m upper, with m the reciprocal pivots.
"""

from typing import Any

from numba import uint64

from parpde.arrays import Array
from parpde.compiled import inline, kernel

LINES_TOGETHER = 4


@inline
def _gain(lines: Any, across: Any, k: int, back: float, front: float, loss: float) -> float:
    """What the links bring to node k, less its loss. `lines` start one node before the first."""
    centre, west, east, south, north = lines
    at = uint64(k + 1)
    here = centre[at]
    gain = back * (centre[uint64(k)] - here) + front * (centre[uint64(k + 2)] - here) - loss * here
    gain += across[0] * (west[at] - here) + across[1] * (east[at] - here)
    return gain + across[2] * (south[at] - here) + across[3] * (north[at] - here)


@inline
def _change(field: Array, form: Any, i: int, j: int, keep: float, out: Array) -> None:
    """out = keep T + Δt R/ρc, along one line."""
    x, y, z, source, x_faces, y_faces, z_faces, scale, plain = form
    count, deep = z.shape[1], int(field.shape[0] > 1)
    plane = field[i + deep]
    centre = plane[j + 1, 1:]
    if x[3, i] * y[3, j] == 0:
        for k in range(count):
            out[k] = keep * centre[k]
    else:
        lines = (plane[j + 1], field[i, j + 1], field[i + 2 * deep, j + 1], plane[j], plane[j + 2])
        across, cross_loss = (x[0, i], x[1, i], y[0, j], y[1, j]), x[2, i] + y[2, j]
        made = source[min(i, source.shape[0] - 1), min(j, source.shape[1] - 1)]
        if plain:
            back, front, loss, supply = z[0, 1], z[1, 1], cross_loss + z[2, 1], made[1]
            for k in range(count):
                out[k] = keep * centre[k] + scale * (
                    supply + _gain(lines, across, k, back, front, loss)
                )
        else:
            for k in range(count):
                gain = _gain(lines, across, k, z[0, k], z[1, k], cross_loss + z[2, k])
                out[k] = keep * centre[k] + scale * (made[k] + gain)
        for k in (0, count - 1):
            gain = _gain(lines, across, k, z[0, k], z[1, k], cross_loss + z[2, k])
            out[k] = keep * centre[k] + z[3, k] * scale * (made[k] + gain)
    for end in range(2):
        out[end * (count - 1)] += z_faces[end, i, j]
        if deep and i == end * (x.shape[1] - 1):
            _add(x_faces[end, j], out)
        if j == end * (y.shape[1] - 1):
            _add(y_faces[end, i], out)


@inline
def _add(values: Array, out: Array) -> None:
    for k in range(len(values)):
        out[k] += values[k]


@kernel
def euler_step(old: Array, form: Any, new: Array) -> None:
    deep = int(old.shape[0] > 1)
    for i in range(form[0].shape[1]):
        for j in range(form[1].shape[1]):
            _change(old, form, i, j, 1.0, new[i + deep, j + 1, 1:])


@kernel
def eliminate(
    old: Array, form: Any, factors: Array, firsts: Array, first: Array, line: Array, new: Array
) -> None:
    """The first half of an ADI step: the right-hand side, eliminated up the first axis.

    `first` gets Σ firsts × eliminated: the first plane's solution if other ranks' were zero.
    """
    planes, lines, count = form[0].shape[1], form[1].shape[1], form[2].shape[1]
    for i in range(planes):
        pivot, lower, weight = factors[0, i], factors[1, i], firsts[i]
        for j in range(lines):
            _change(old, form, i, j, 0.0, line)
            out, below, sums = new[i + 1, j + 1, 1:], new[i, j + 1, 1:], first[j]
            if i == 0:
                for k in range(count):
                    sums[k] = out[k] = pivot * line[k]
            else:
                for k in range(count):
                    out[k] = pivot * line[k] - lower * below[k]
                if weight != 0:
                    for k in range(count):
                        sums[k] += weight * out[k]


@inline
def _dot(first: Array, second: Array) -> float:
    result = 0.0
    for k in range(len(first)):
        result += first[k] * second[k]
    return result


@inline
def _solve_lines(block: Array, factors: Array) -> None:
    """Four recurrences side by side hide each other's latency."""
    first, second, third, fourth = block[0], block[1], block[2], block[3]
    pivots, lower, upper = factors[0], factors[1], factors[2]
    count = len(pivots)
    a = b = c = d = 0.0
    for k in range(count):
        pivot, ratio = pivots[k], lower[k]
        a, b = pivot * first[k] - ratio * a, pivot * second[k] - ratio * b
        c, d = pivot * third[k] - ratio * c, pivot * fourth[k] - ratio * d
        first[k], second[k], third[k], fourth[k] = a, b, c, d
    a = b = c = d = 0.0
    for back in range(count):
        k = uint64(count - 1 - back)
        ratio = upper[k]
        a, b = first[k] - ratio * a, second[k] - ratio * b
        c, d = third[k] - ratio * c, fourth[k] - ratio * d
        first[k], second[k], third[k], fourth[k] = a, b, c, d


@kernel
def finish(
    old: Array,
    factors: Any,
    spikes: Array,
    edges: Array,
    weights: Any,
    scratch: Array,
    new: Array,
) -> float:
    """The second half: plane by plane, substitute back, solve the other two axes and add.

    `edges` holds the solution just below and above this rank, and is spoilt. `weights` are the
    unknowns' sizes along each axis, then the leaks of the first two; the leaked sum is returned.
    """
    x, y, z = factors
    sizes_x, sizes_y, sizes_z, leak_x, leak_y = weights
    lines, count = y.shape[1], z.shape[1]
    carried, leaked = scratch[LINES_TOGETHER], 0.0
    for i in range(x.shape[1] - 1, -1, -1):
        plane, spike, ratio = new[i + 1], spikes[i], x[2, i]
        for j in range(lines):
            out, previous, below, above = plane[j + 1, 1:], plane[j, 1:], edges[0, j], edges[1, j]
            if spike != 0:
                for k in range(count):
                    out[k] += spike * below[k]
            if j == 0:
                previous = carried
            pivot, lower = y[0, j], y[1, j]
            for k in range(count):
                value = out[k] - ratio * above[k]
                above[k] = value
                out[k] = pivot * value - lower * previous[k]
            if leak_x[i] != 0:
                leaked += leak_x[i] * sizes_y[j] * _dot(sizes_z, above)
        for top in range(lines, 0, -LINES_TOGETHER):
            together = min(top, LINES_TOGETHER)
            for n in range(together):
                j = top - 1 - n
                given, line, upper = plane[j + 1, 1:], scratch[n], y[2, j]
                for k in range(count):
                    line[k] = carried[k] = given[k] - upper * carried[k]
                if leak_y[j] != 0:
                    leaked += leak_y[j] * sizes_x[i] * _dot(sizes_z, carried)
            _solve_lines(scratch, z)
            for n in range(together):
                out, before, line = plane[top - n, 1:], old[i + 1, top - n, 1:], scratch[n]
                for k in range(count):
                    out[k] = before[k] + line[k]
    return leaked
