"""Passes over values of T, for an integral that `quadrature.py` has tabulated.

A `table` is (edges, terms, octaves, across). On each panel, `terms` has the powers of the share of
the panel that give the integral from the start of its octave; `across` adds whole octaves.
"""

from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.compiled import inline, kernel

_MOST_ITERATIONS = 6


@inline
def _panel(edges: Array, at: float, hint: int) -> int:
    """Neighbouring nodes are mostly on the same one."""
    if edges[hint] <= at < edges[hint + 1]:
        return hint
    low, high = 0, len(edges) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if edges[middle] <= at else (low, middle)
    return low


@inline
def _integral_and_slope(table: Any, panel: int, at: float) -> tuple[float, float]:
    edges, c = table[0], table[1][panel]
    per_width = 1 / (edges[panel + 1] - edges[panel])
    s = (at - edges[panel]) * per_width
    slope = (c[1] + s * (2 * c[2] + s * (3 * c[3] + s * 4 * c[4]))) * per_width
    return c[0] + s * (c[1] + s * (c[2] + s * (c[3] + s * c[4]))), slope


@kernel
def integrals(table: Any, start: Array, end: Array, out: Array) -> None:
    edges, _, octaves, across = table
    first = 0
    for n in range(len(out)):
        first = _panel(edges, start[n], first)
        last = _panel(edges, end[n], first)
        lower, _ = _integral_and_slope(table, first, start[n])
        upper, _ = _integral_and_slope(table, last, end[n])
        out[n] = (
            0.0 if start[n] == end[n] else across[octaves[first], octaves[last]] + upper - lower
        )


@kernel
def upper_limits(table: Any, start: Array, area: Array, out: Array) -> None:
    """Where each integral from `start` reaches `area`, by Newton's method; NaN if that fails."""
    edges, _, octaves, across = table
    first = 0
    for n in range(len(out)):
        at, missing, out[n] = start[n], area[n], np.nan
        last = first = _panel(edges, at, first)
        lower, slope = _integral_and_slope(table, first, at)
        for _ in range(_MOST_ITERATIONS):
            if abs(missing) <= 1e-12 * abs(area[n]) + 1e-15 * slope * abs(at):
                out[n] = at
                break
            at += missing / slope
            if not edges[0] <= at < edges[-1]:
                break
            last = _panel(edges, at, last)
            upper, slope = _integral_and_slope(table, last, at)
            missing = area[n] - (across[octaves[first], octaves[last]] + upper - lower)
