"""Passes over one level. Its arrays all have a halo and the same shape, and are flattened, so that
the loops are long whatever that shape is. `colours` is 1 or 2 at the unknowns, and otherwise 0.

An `operator` is (diagonal, links by axis, strides by axis, colours). In 2D the first stride is 0.
"""

from typing import Any

from parpde.arrays import Array
from parpde.compiled import inline, kernel

CHUNK = 512  # values that are worked out before any is stored


@inline
def _from_neighbours(operator: Any, x: Array, first: int, out: Array) -> None:
    """Σ g x of each neighbour, for the nodes from `first`."""
    _, links, (deep, wide), _ = operator
    back, front, south, north = x[first - 1 :], x[first + 1 :], x[first - wide :], x[first + wide :]
    to_back, to_front = links[2][first:], links[2][first + 1 :]
    to_south, to_north = links[1][first:], links[1][first + wide :]
    if not deep:
        for k in range(len(out)):
            out[k] = (to_back[k] * back[k] + to_front[k] * front[k]) + (
                to_south[k] * south[k] + to_north[k] * north[k]
            )
        return
    west, east = x[first - deep :], x[first + deep :]
    to_west, to_east = links[0][first:], links[0][first + deep :]
    for k in range(len(out)):
        out[k] = (
            (to_back[k] * back[k] + to_front[k] * front[k])
            + (to_south[k] * south[k] + to_north[k] * north[k])
            + (to_west[k] * west[k] + to_east[k] * east[k])
        )


@kernel
def multiply(operator: Any, x: Array, out: Array) -> None:
    """out = A x at the unknowns."""
    margin = max(operator[2])
    for first in range(margin, len(x) - margin, CHUNK):
        result = out[first : min(first + CHUNK, len(x) - margin)]
        own, centre = operator[0][first:], x[first:]
        _from_neighbours(operator, x, first, result)
        for k in range(len(result)):
            result[k] = own[k] * centre[k] - result[k]


@kernel
def start(operator: Any, rhs: Array, x: Array, colour: int, weight: float) -> None:
    """As `relax`, from x = 0."""
    diagonal, _, _, colours = operator
    for k in range(len(x)):
        found = weight * rhs[k] / diagonal[k]
        x[k] = found if colours[k] == colour else 0.0


@kernel
def relax(operator: Any, rhs: Array, x: Array, colour: int, weight: float, chunk: Array) -> None:
    """Over-relax the nodes of one colour. Both are worked out, to use vector registers."""
    margin = max(operator[2])
    for first in range(margin, len(x) - margin, CHUNK):
        sums = chunk[: min(CHUNK, len(x) - margin - first)]
        own, colours, given, centre = (
            operator[0][first:],
            operator[3][first:],
            rhs[first:],
            x[first:],
        )
        _from_neighbours(operator, x, first, sums)
        for k in range(len(sums)):
            change = weight * ((given[k] + sums[k]) / own[k] - centre[k])
            centre[k] += change if colours[k] == colour else 0.0


@kernel
def restrict(operator: Any, rhs: Array, x: Array, parents: Any, coarse: Array, rows: Array) -> None:
    """Add each node's residual to its parent's entry. `parents` has their positions by axis, and
    `rows` is scratch for two rows along the last.
    """
    (deep, wide), last = operator[2], parents[2]
    planes = range(1, len(parents[0]) - 1) if deep else range(1)
    for i in planes:
        j = 1
        while j < len(parents[1]) - 1:
            count = 1 + (j + 2 < len(parents[1]) and parents[1][j + 1] == parents[1][j])
            first, sums = i * deep + j * wide, rows[: count * wide]
            own, colours, given = operator[0][first:], operator[3][first:], rhs[first:]
            centre, second = x[first:], sums[(count - 1) * wide :]
            _from_neighbours(operator, x, first, sums)
            for k in range(len(sums)):
                residual = given[k] + sums[k] - own[k] * centre[k]
                sums[k] = residual if colours[k] else 0.0
            target = coarse[parents[0][i], parents[1][j]]
            for k in range(wide):
                target[last[k]] += sums[k] + (count - 1) * second[k]
            j += count


@kernel
def prolong(diagonal: Array, coarse: Array, parents: Any, x: Array, line: Array) -> None:
    """Add to each unknown its parent's value, in the halo too. These arrays are 3D."""
    last = parents[2]
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            if j == 0 or parents[1][j] != parents[1][j - 1]:
                source = coarse[parents[0][i], parents[1][j]]
                for k in range(len(line)):
                    line[k] = source[last[k]]
            centre, own = x[i, j], diagonal[i, j]
            for k in range(len(line)):
                centre[k] += line[k] if own[k] != 0 else 0.0


@kernel
def join(
    fine: Array, strongest: Array, coarse: Array, planes: Any, stretch: Array, along: int
) -> None:
    """Coarsen a network's coefficients along their last axis but one, whose links are `along`.

    For each coarse plane, `planes` has its first fine one, whether it is a pair, and whether the
    one below is. Links across the axis add, in parallel. Along it, half of each pair's own link is
    in series with the link between two pairs; but a weak one must not cut its pair off, so that
    resistance grows by no more than the length does, its `stretch`. A loss that one node has and
    not the other, as to a wall, acts through half of its `strongest` link.
    """
    for i in range(coarse.shape[1]):
        for j in range(planes.shape[1]):
            first, is_pair, follows_pair = planes[0, j], planes[1, j], planes[2, j]
            second = first + is_pair
            for k in range(coarse.shape[3]):
                for n in range(1, coarse.shape[0]):
                    coarse[n, i, j + 1, k] = fine[n, i, first, k] + is_pair * fine[n, i, second, k]
                between, resistance = fine[along, i, first, k], 1.0
                if between > 0:
                    if is_pair:
                        resistance += between / (2 * fine[along, i, second, k])
                    if follows_pair:
                        resistance += between / (2 * fine[along, i, first - 1, k])
                coarse[along, i, j + 1, k] = between / min(resistance, stretch[j])
                one, two = fine[0, i, first, k], is_pair * fine[0, i, second, k]
                link, excess = strongest[i, first if one > two else second, k], abs(one - two)
                if is_pair and link > 0:
                    excess /= 1 + excess / (2 * link)
                coarse[0, i, j + 1, k] = 2 * min(one, two) + excess
