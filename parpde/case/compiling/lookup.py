"""A table as one array, and its value inside a kernel."""

from functools import lru_cache

import numpy as np

from parpde.arrays import Array
from parpde.case.table_function import TableFunction
from parpde.compiled import exact_inline

# The array starts with these. Then come each row's x, y and slope, and each bucket's first row.
_FIRST, _LAST, _SCALE, _BUCKETS_AT, _LOWEST, _HIGHEST, _WRAPS_FROM, _HEAD = range(8)
_BUCKETS_A_ROW = 4
_MOST_BUCKETS = 1 << 16


@lru_cache(maxsize=32)
def packed(table: TableFunction) -> Array:
    """Buckets of equal width divide the range, so that few rows are searched."""
    x, y = table.x, table.y
    buckets = min(max(_BUCKETS_A_ROW * len(x), 256), _MOST_BUCKETS)
    scale = buckets / (x[-1] - x[0])
    slopes = np.zeros(len(x))
    if table.between == "linear":
        slopes[:-1] = np.diff(y) / np.diff(x)
    # By the same arithmetic as a lookup, so that rounding cannot put a row in another bucket.
    below = np.searchsorted(((x - x[0]) * scale).astype(int), np.arange(buckets + 2)) - 1
    end = x[-1] if table.between == "linear" else np.nextafter(x[-1], -np.inf)
    head = [x[0], x[-1], scale, _HEAD + 3 * len(x), *table.limits, end]
    starts = (_HEAD + 3 * np.maximum(below, 0)).astype(float)
    return np.concatenate([head, np.column_stack([x, y, slopes]).ravel(), starts])


@exact_inline
def held(table: Array, argument: float) -> float:
    at = argument if argument > table[_FIRST] else table[_FIRST]
    at = at if at < table[_LAST] else table[_LAST]
    bucket = np.uint64(
        np.int64(table[_BUCKETS_AT]) + np.int64((at - table[_FIRST]) * table[_SCALE])
    )
    row, last = np.int64(table[bucket]), np.int64(table[bucket + np.uint64(1)])
    while row < last:
        middle = row + 3 * ((last - row + 3) // 6)
        if table[middle] <= at:
            row = middle
        else:
            last = middle - 3
    x, y, slope = table[np.uint64(row)], table[np.uint64(row + 1)], table[np.uint64(row + 2)]
    return slope * (at - x) + y if argument == argument else argument


@exact_inline
def repeated(table: Array, argument: float) -> float:
    first, end = table[_FIRST], table[_WRAPS_FROM]
    if not first <= argument <= end:
        argument = first + np.mod(argument - first, table[_LAST] - first)
        argument = end if argument > end else argument
    return held(table, argument)


@exact_inline
def is_outside(table: Array, argument: float) -> bool:
    return (argument < table[_LOWEST]) | (argument > table[_HIGHEST])
