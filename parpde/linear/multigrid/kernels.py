"""Passes over one level. Arrays are 3D; `x`, `diagonal` and the `links` have a halo.

In 2D the first axis has size 1 and no halo, and its links are not read.
"""

from typing import Any

from parpde.arrays import Array
from parpde.compiled import inline, kernel


@inline
def _from_neighbours(links: Any, x: Array, i: int, j: int, out: Array) -> None:
    """Σ g x of each neighbour, along the line (i, j) of the padded arrays."""
    back, front, south, north = x[i, j], x[i, j, 2:], x[i, j - 1, 1:], x[i, j + 1, 1:]
    to_back, to_front = links[2][i, j, 1:], links[2][i, j, 2:]
    to_south, to_north = links[1][i, j, 1:], links[1][i, j + 1, 1:]
    if x.shape[0] == 1:
        for k in range(len(out)):
            out[k] = (to_back[k] * back[k] + to_front[k] * front[k]) + (
                to_south[k] * south[k] + to_north[k] * north[k]
            )
        return
    west, east = x[i - 1, j, 1:], x[i + 1, j, 1:]
    to_west, to_east = links[0][i, j, 1:], links[0][i + 1, j, 1:]
    for k in range(len(out)):
        out[k] = (
            (to_back[k] * back[k] + to_front[k] * front[k])
            + (to_south[k] * south[k] + to_north[k] * north[k])
            + (to_west[k] * west[k] + to_east[k] * east[k])
        )


@kernel
def multiply(diagonal: Array, links: Any, x: Array, out: Array) -> None:
    """out = A x."""
    deep = int(x.shape[0] > 1)
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            result, own, centre = out[i, j], diagonal[i + deep, j + 1, 1:], x[i + deep, j + 1, 1:]
            _from_neighbours(links, x, i + deep, j + 1, result)
            for k in range(len(result)):
                result[k] = own[k] * centre[k] - result[k]


@kernel
def start(diagonal: Array, rhs: Array, x: Array, colour: int, weight: float) -> None:
    """As `relax`, from x = 0."""
    deep = int(x.shape[0] > 1)
    for i in range(rhs.shape[0]):
        for j in range(rhs.shape[1]):
            given, own, centre = rhs[i, j], diagonal[i + deep, j + 1, 1:], x[i + deep, j + 1, 1:]
            parity = (i + j + colour) & 1
            for k in range(len(given)):
                is_due = ((k & 1) == parity) & (own[k] != 0)
                centre[k] = weight * given[k] / own[k] if is_due else 0.0


@kernel
def relax(
    diagonal: Array, links: Any, rhs: Array, x: Array, colour: int, weight: float, line: Array
) -> None:
    """Over-relax the nodes of one colour. Whole lines are worked out, to use vector registers."""
    deep = int(x.shape[0] > 1)
    for i in range(rhs.shape[0]):
        for j in range(rhs.shape[1]):
            given, own, centre = rhs[i, j], diagonal[i + deep, j + 1, 1:], x[i + deep, j + 1, 1:]
            _from_neighbours(links, x, i + deep, j + 1, line)
            parity = (i + j + colour) & 1
            for k in range(len(line)):
                change = weight * ((given[k] + line[k]) / own[k] - centre[k])
                centre[k] += change if ((k & 1) == parity) & (own[k] != 0) else 0.0


@kernel
def restrict(
    diagonal: Array, links: Any, rhs: Array, x: Array, parents: Any, coarse: Array, lines: Array
) -> None:
    """Add each node's residual to its parent's entry. `parents` index padded arrays, by axis."""
    deep, line, sums = int(x.shape[0] > 1), lines[0], lines[1]
    last = parents[2][1:]
    for k in range(len(sums)):
        sums[k] = 0.0
    for i in range(rhs.shape[0]):
        for j in range(rhs.shape[1]):
            given, own, centre = rhs[i, j], diagonal[i + deep, j + 1, 1:], x[i + deep, j + 1, 1:]
            _from_neighbours(links, x, i + deep, j + 1, line)
            for k in range(len(line)):
                sums[k] += given[k] + line[k] - own[k] * centre[k]
            if j + 1 == rhs.shape[1] or parents[1][j + 2] != parents[1][j + 1]:
                target = coarse[parents[0][i + deep], parents[1][j + 1]]
                for k in range(len(sums)):
                    target[last[k]] += sums[k]
                    sums[k] = 0.0


@kernel
def prolong(diagonal: Array, coarse: Array, parents: Any, x: Array, line: Array) -> None:
    """Add to each unknown its parent's value, in the halo too."""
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
