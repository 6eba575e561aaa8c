"""Passes over the nodes for any material.

Arrays are 3D. A coefficient may have size 1 along its first two axes, and a field may have a halo.
"""

from typing import Any

import numpy as np
from numba import njit

from parpde.arrays import Array, Shape
from parpde.compiled import kernel, reducing_kernel

# A compiled helper cannot return a view, so these are pasted into their callers instead.
_pasted = njit(inline="always")


@_pasted
def _row(coefficient: Array, i: int, j: int) -> Array:
    return coefficient[min(i, coefficient.shape[0] - 1), min(j, coefficient.shape[1] - 1)]


@_pasted
def _line(field: Array, shape: Shape, i: int, j: int, shift: int) -> Array:
    """A line of nodes, moved by `shift`."""
    halo = (field.shape[2] - shape[2]) // 2
    return field[i + (field.shape[0] > shape[0]), j + (field.shape[1] > shape[1]), halo + shift :]


@kernel
def gain(field: Array, links: Any, sink: Array, source: Array, out: Array) -> None:
    """out = source − sink T + Σ link (T_neighbour − T), with the links in the order x−, x+, ..."""
    shape = out.shape
    for i in range(shape[0]):
        for j in range(shape[1]):
            centre, result = _line(field, shape, i, j, 0), out[i, j]
            loss, made = _row(sink, i, j), _row(source, i, j)
            for k in range(shape[2]):
                result[k] = made[k] - loss[k] * centre[k]
            for axis in range(3 - len(links) // 2, 3):
                di, dj, dk = int(axis == 0), int(axis == 1), int(axis == 2)
                first = 2 * axis - 6 + len(links)
                lower, upper = _row(links[first], i, j), _row(links[first + 1], i, j)
                below = _line(field, shape, i - di, j - dj, -dk)
                above = _line(field, shape, i + di, j + dj, dk)
                for k in range(shape[2]):
                    here = centre[k]
                    result[k] += lower[k] * (below[k] - here) + upper[k] * (above[k] - here)


@reducing_kernel
def integrate(
    sizes: Any, density: Array, field: Array, base: Array, base_weight: float
) -> tuple[float, float]:
    """The sums of V density (field − base_weight base) and of its magnitude."""
    shape, last = (len(sizes[0]), len(sizes[1]), len(sizes[2])), sizes[2]
    total = magnitude = 0.0
    for i in range(shape[0]):
        for j in range(shape[1]):
            values, others = _line(field, shape, i, j, 0), _line(base, shape, i, j, 0)
            weights = _row(density, i, j)
            line_total = line_magnitude = 0.0
            for k in range(shape[2]):
                term = last[k] * weights[k] * (values[k] - base_weight * others[k])
                line_total += term
                line_magnitude += abs(term)
            total += sizes[0][i] * sizes[1][j] * line_total
            magnitude += sizes[0][i] * sizes[1][j] * line_magnitude
    return total, magnitude


@kernel
def extremes(field: Array, shape: Shape, lowest: Array, highest: Array) -> None:
    """The least and greatest value at each position along the last axis."""
    for k in range(shape[2]):
        lowest[k], highest[k] = np.inf, -np.inf
    for i in range(shape[0]):
        for j in range(shape[1]):
            values = _line(field, shape, i, j, 0)
            for k in range(shape[2]):
                lowest[k] = values[k] if values[k] < lowest[k] else lowest[k]
                highest[k] = values[k] if values[k] > highest[k] else highest[k]
