"""The rows of a table that matter: straight lines between them stay near all the others."""

import numpy as np
from numpy.typing import NDArray

from parpde.arrays import Array
from parpde.case.table_function import TableFunction

_TOLERANCE = 1.5e-4
_ROUNDING = 1e-13
_LOPSIDED_PASSES = 12


def rows_that_matter(table: TableFunction) -> Array:
    """Their arguments. A step table counts as the outline of its stairs."""
    x, y = table.x, table.y
    if table.between == "step":
        x = np.column_stack([np.nextafter(x, -np.inf), x]).ravel()[1:]
        y = np.repeat(y, 2)[:-1]
        return table.x[np.unique((_simplified(x, y) + 1) // 2)]
    return x[_simplified(x, y)]


def _allowances(x: Array, y: Array) -> Array:
    """How far each row may be from its line. Their integral is a share of that of |y − median|,
    so a long quiet stretch is held as tightly as the energy of a short pulse needs.
    """
    weights, order = np.gradient(x), np.argsort(y)
    shares = np.cumsum(weights[order]) / weights.sum()
    low, median, high = y[order[np.minimum(shares.searchsorted([0.01, 0.5, 0.99]), len(y) - 1)]]
    sizes = np.abs(y - median)
    mean = np.average(sizes, weights=weights)
    # One huge row must not hide the rest.
    least = np.clip(high - low, 1e-3 * mean, mean)
    return _TOLERANCE * np.maximum(sizes, least) + _ROUNDING * np.abs(y) + 1e-300


def _simplified(x: Array, y: Array) -> NDArray[np.intp]:
    """Douglas and Peucker's method, on all stretches at once: keep the worst row of each."""
    if len(x) < 3:
        return np.arange(len(x))
    allowances, kept = _allowances(x, y), np.ones(len(x), bool)
    chords = y[:-2] + (y[2:] - y[:-2]) * ((x[1:-1] - x[:-2]) / (x[2:] - x[:-2]))
    kept[1:-1] = np.abs(y[1:-1] - chords) > 2 * allowances[1:-1]  # spikes and noise, in one pass
    rows, passes = np.flatnonzero(~kept), 0
    while len(rows):
        corners, passes = np.flatnonzero(kept), passes + 1
        misses = np.abs(y[rows] - np.interp(x[rows], x[corners], y[corners]))
        stretches = corners.searchsorted(rows)
        firsts = np.flatnonzero(np.diff(stretches, prepend=-1))
        counts = np.diff(firsts, append=len(rows))
        fails = np.logical_or.reduceat(misses > allowances[rows], firsts)
        is_worst = misses == np.repeat(np.maximum.reduceat(misses, firsts), counts)
        kept[np.maximum.reduceat(rows * is_worst, firsts)[fails]] = True
        if passes > _LOPSIDED_PASSES:  # equal teeth would otherwise come off one a pass
            kept[rows[firsts + counts // 2][fails]] = True
        rows = rows[np.repeat(fails, counts) & ~kept[rows]]
    return np.flatnonzero(kept)
