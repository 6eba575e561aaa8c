"""Fused ADI steps for constant coefficients. Fields are 3D and have a halo.

`form` is (x, y, z, source, x faces, y faces, z faces, Δt/ρc, plain, loaded). An axis has the rows
lower, upper, loss and free (0 at a Dirichlet end). A face holds what is added to the change at its
nodes, which is nothing unless `loaded`. If `plain`, nothing varies between the ends of the last
axis, which saves a third of the loads.

`factors` of an axis has the rows m, m lower and m upper, with m the reciprocal pivots.
"""

from typing import Any

from numba import uint64

from parpde.arrays import Array
from parpde.compiled import inline, kernel

LINES_TOGETHER = 4


@inline
def _updated(lines: Any, k: int, along: Any, across: Any, own: float, supply: float) -> float:
    """own T + supply + Σ link (T_neighbour − T) at node k; `lines` start a node before node 0."""
    centre, west, east, south, north = lines
    at = uint64(k + 1)
    here = centre[at]
    gain = supply + along[0] * (centre[uint64(k)] - here)
    gain += along[1] * (centre[uint64(k + 2)] - here)
    gain += across[0] * (west[at] - here)
    gain += across[1] * (east[at] - here)
    gain += across[2] * (south[at] - here)
    gain += across[3] * (north[at] - here)
    return gain + own * here


@inline
def _change(field: Array, form: Any, plane: int, line: int, out: Array) -> None:
    """out = Δt R/ρc, along one line."""
    x, y, z, source, x_faces, y_faces, z_faces, scale, plain, loaded = form
    i, j, one, last = uint64(plane), uint64(line), uint64(1), z.shape[1] - 1
    deep = uint64(field.shape[0] > 1)
    centre = field[i + deep, j + one]
    if x[3, i] * y[3, j] == 0:
        for k in range(last + 1):
            out[k] = 0.0
    else:
        lines = (
            centre,
            field[i, j + one],
            field[i + deep + deep, j + one],
            field[i + deep, j],
            field[i + deep, j + one + one],
        )
        across = (scale * x[0, i], scale * x[1, i], scale * y[0, j], scale * y[1, j])
        own = -scale * (x[2, i] + y[2, j])
        made = source[i * uint64(source.shape[0] > 1), j * uint64(source.shape[1] > 1)]
        if plain:
            along, inner = (scale * z[0, 1], scale * z[1, 1]), own - scale * z[2, 1]
            supply = scale * made[1]
            for k in range(last):
                out[k] = _updated(lines, k, along, across, inner, supply)
        else:
            for k in range(last):
                along, inner = (scale * z[0, k], scale * z[1, k]), own - scale * z[2, k]
                out[k] = _updated(lines, k, along, across, inner, scale * made[k])
        for end in range(2):
            k = end * last
            n = uint64(k)
            if z[3, n]:
                along, inner = (scale * z[0, n], scale * z[1, n]), own - scale * z[2, n]
                out[n] = _updated(lines, k, along, across, inner, scale * made[n])
            else:
                out[n] = 0.0
    for end in range(2 * loaded):
        out[uint64(end * last)] += z_faces[end, i, j]
        if deep and plane == end * (x.shape[1] - 1):
            _add(x_faces[end, j], out)
        if line == end * (y.shape[1] - 1):
            _add(y_faces[end, i], out)


@inline
def _add(values: Array, out: Array) -> None:
    for k in range(len(values)):
        out[k] += values[k]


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
            _change(old, form, i, j, line)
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
    """The lines come multiplied by m. Four recurrences side by side hide each other's latency."""
    first, second, third, fourth = block[0], block[1], block[2], block[3]
    lower, upper = factors[1], factors[2]
    count = len(lower)
    a = b = c = d = 0.0
    for k in range(count):
        ratio = lower[k]
        a, b = first[k] - ratio * a, second[k] - ratio * b
        c, d = third[k] - ratio * c, fourth[k] - ratio * d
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
                    carried[k] = value = given[k] - upper * carried[k]
                    line[k] = value * z[0, k]
                if leak_y[j] != 0:
                    leaked += leak_y[j] * sizes_x[i] * _dot(sizes_z, carried)
            _solve_lines(scratch, z)
            for n in range(together):
                out, before, line = plane[top - n, 1:], old[i + 1, top - n, 1:], scratch[n]
                for done in range(count):  # backwards, like the lines, or it is not prefetched
                    at = uint64(count - 1 - done)
                    out[at] = before[at] + line[at]
    return leaked
