"""Passes over the nodes for any material.

Arrays are 3D. A coefficient may have size 1 along its first two axes, and a field may have a halo.
"""

from typing import Any

import numpy as np

from parpde.arrays import Array, Shape
from parpde.compiled import inline, kernel, pasted, reducing_kernel
from parpde.lanes import LANES, broadcast, chosen, greatest, least, load, unpack


@pasted
def row_of(coefficient: Array, i: int, j: int) -> Array:
    return coefficient[min(i, coefficient.shape[0] - 1), min(j, coefficient.shape[1] - 1)]


@pasted
def line_of(field: Array, shape: Shape, i: int, j: int, shift: int) -> Array:
    """A line of nodes, moved by `shift`."""
    halo = (field.shape[2] - shape[2]) // 2
    return field[i + (field.shape[0] > shape[0]), j + (field.shape[1] > shape[1]), halo + shift :]


@kernel
def gain(field: Array, links: Any, sink: Array, source: Array, scale: Array, out: Array) -> None:
    """out = scale (source − sink T + Σ link (T_neighbour − T)); the links are x−, x+, y−, ...

    `scale` may have size 1 along the last axis too.
    """
    shape = out.shape
    deep, wide = int(field.shape[0] > 1), int(field.shape[1] > 1)
    for i in range(shape[0]):
        for j in range(shape[1]):
            centre, result = line_of(field, shape, i, j, 0), out[i, j]
            west, east = (
                line_of(field, shape, i - deep, j, 0),
                line_of(field, shape, i + deep, j, 0),
            )
            south, north = (
                line_of(field, shape, i, j - wide, 0),
                line_of(field, shape, i, j + wide, 0),
            )
            back, front = line_of(field, shape, i, j, -1), line_of(field, shape, i, j, 1)
            to_west, to_east = row_of(links[0], i, j), row_of(links[1], i, j)
            to_south, to_north = row_of(links[2], i, j), row_of(links[3], i, j)
            to_back, to_front = row_of(links[4], i, j), row_of(links[5], i, j)
            loss, made, factor = row_of(sink, i, j), row_of(source, i, j), row_of(scale, i, j)
            varies, first = len(factor) > 1, factor[0]
            for k in range(shape[2]):
                here = centre[k]
                total = made[k] - loss[k] * here
                total += to_west[k] * (west[k] - here) + to_east[k] * (east[k] - here)
                total += to_south[k] * (south[k] - here) + to_north[k] * (north[k] - here)
                total += to_back[k] * (back[k] - here) + to_front[k] * (front[k] - here)
                result[k] = (factor[k] if varies else first) * total


@kernel
def add(field: Array, change: Array, out: Array) -> None:
    shape = change.shape
    for i in range(shape[0]):
        for j in range(shape[1]):
            values, result = line_of(field, shape, i, j, 0), line_of(out, shape, i, j, 0)
            for k in range(shape[2]):
                result[k] = values[k] + change[i, j, k]


@kernel
def average(cells: Array, shares: Any, steps: Shape, whole: Any, out: Array) -> None:
    """Σ share × value, over the cells either side of each node along the axes whose `steps` are 1.

    `shares[axis]` has a row for either side. Unless `whole` is empty, only its half cells count.
    """
    below, above, is_cut = shares[2][0], shares[2][1], whole.size > 0
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            result = out[i, j]
            for k in range(len(result)):
                result[k] = 0.0
            for di in range(1 + steps[0]):
                for dj in range(1 + steps[1]):
                    weight, low = shares[0][di, i] * shares[1][dj, j], row_of(cells, i + di, j + dj)
                    high = low[steps[2] :]
                    if not is_cut:
                        for k in range(len(result)):
                            result[k] += weight * (below[k] * low[k] + above[k] * high[k])
                        continue
                    counts = whole[(i << steps[0]) + di, (j << steps[1]) + dj]
                    if not steps[2]:
                        for k in range(len(result)):
                            result[k] += weight * low[k] * counts[k]
                        continue
                    for k in range(len(result)):
                        lower, upper = low[k] * counts[2 * k], high[k] * counts[2 * k + 1]
                        result[k] += weight * (below[k] * lower + above[k] * upper)


@reducing_kernel
def integrate(
    sizes: Any, density: Array, field: Array, base: Array, base_weight: float
) -> tuple[float, float]:
    """The sums of V density (field − base_weight base) and of its magnitude.

    `density` may have size 1 along the last axis too.
    """
    shape, last = (len(sizes[0]), len(sizes[1]), len(sizes[2])), sizes[2]
    total = magnitude = 0.0
    for i in range(shape[0]):
        for j in range(shape[1]):
            values, others = line_of(field, shape, i, j, 0), line_of(base, shape, i, j, 0)
            weights = row_of(density, i, j)
            varies, first = len(weights) > 1, weights[0]
            line_total = line_magnitude = 0.0
            for k in range(shape[2]):
                term = last[k] * (values[k] - base_weight * others[k])
                term *= weights[k] if varies else first
                line_total += term
                line_magnitude += abs(term)
            total += sizes[0][i] * sizes[1][j] * line_total
            magnitude += sizes[0][i] * sizes[1][j] * line_magnitude
    return total, magnitude


@inline
def widened(low: Any, high: Any, counted: Any, start: int, values: Any) -> Any:
    """Vectors of the least and greatest so far, with the `counted` lanes of some more values."""
    low = least(chosen(counted, start, values, np.inf), low)
    return low, greatest(chosen(counted, start, values, -np.inf), high)


@kernel
def extremes(field: Array, shape: Shape, counted: Any) -> tuple[float, float]:
    """The least and greatest `counted` value. A line must fill a vector."""
    low, high = broadcast(np.inf), broadcast(-np.inf)
    for i in range(shape[0]):
        for j in range(shape[1]):
            values, seen = line_of(field, shape, i, j, 0), row_of(counted, i, j)
            for start in range(0, shape[2], LANES):
                k = min(start, shape[2] - LANES)
                low, high = widened(low, high, seen, k, load(values, k))
    return min(unpack(low)), max(unpack(high))
