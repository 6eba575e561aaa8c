"""Roots of many functions of one variable at once, where they may be as steep as a jump."""

from collections.abc import Callable

import numpy as np

from parpde.arrays import Array

_VALUES_AT_ONCE = 2048  # below this, a NumPy call costs the same whatever its size
_MOST_BITS = 70


def narrow(
    function: Callable[[Array], Array], ends: Array, values: Array, enough: Array
) -> tuple[Array, Array]:
    """Narrow each bracket until the function at its second end is no more than `enough`.

    `ends` has two rows, at which `values` are at most 0, and above 0. They are returned likewise.
    Each bracket is halved by its own values alone, so the result does not depend on the others.
    """
    count = ends.shape[1]
    bits = int(np.clip(np.log2(_VALUES_AT_ONCE / count), 1, 6))
    shares, columns = np.linspace(0, 1, 2**bits + 1)[1:-1, None], np.arange(count)
    for _ in range(0, _MOST_BITS, bits):
        if not (values[1] > enough).any():
            break
        inner = ends[0] + shares * (ends[1] - ends[0])
        points = np.vstack([ends[:1], inner, ends[1:]])
        found = np.vstack([values[:1], function(inner), values[1:]])
        rows = np.array([[0], [2**bits]]).repeat(count, axis=1)
        for _ in range(bits):
            middle, goes_on = rows.sum(axis=0) // 2, found[rows[1], columns] > enough
            side = (found[middle, columns] > 0).astype(int)
            rows[side, columns] = np.where(goes_on, middle, rows[side, columns])
        ends, values = points[rows, columns], found[rows, columns]
    return ends, values
