"""A table as one array, and its value inside a kernel."""

from functools import lru_cache

import numpy as np

from parpde.arrays import Array
from parpde.case.table_function import TableFunction
from parpde.compiled import exact_inline

# The array starts with these. Then come each row's x, y and slope, and each bucket's first row.
_FIRST, _LAST, _SCALE, _BUCKETS_AT, _LOWEST, _HIGHEST, _WRAPS_FROM, _HEAD = range(8)
_BUCKETS_A_ROW = 4
_FAR = 1e300
_NO_PIECE = (np.inf, -np.inf, 0.0, 0.0, 0.0)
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
def _row_of(table: Array, at: float) -> int:
    """Where in the array the last row at or below a value in the range is."""
    bucket = np.int64(table[_BUCKETS_AT]) + np.int64((at - table[_FIRST]) * table[_SCALE])
    row, last = np.int64(table[np.uint64(bucket)]), np.int64(table[np.uint64(bucket + 1)])
    while row < last:
        middle = row + 3 * ((last - row + 3) // 6)
        if table[middle] <= at:
            row = middle
        else:
            last = middle - 3
    return row  # type: ignore[return-value]


@exact_inline
def _within(table: Array, argument: float, repeats: bool) -> float:
    """The argument in the range that has the same value. NaN stays so."""
    first, end = table[_FIRST], table[_WRAPS_FROM if repeats else _LAST]
    if repeats and not first <= argument <= end:
        argument = first + np.mod(argument - first, table[_LAST] - first)
    argument = first if argument < first else argument
    return end if argument > end else argument


@exact_inline
def look_up(table: Array, argument: float, repeats: bool) -> float:
    at = _within(table, argument, repeats)
    if at != at:
        return at
    row = _row_of(table, at)
    x, y, slope = table[np.uint64(row)], table[np.uint64(row + 1)], table[np.uint64(row + 2)]
    return slope * (at - x) + y


@exact_inline
def _piece_at(table: Array, argument: float, repeats: bool) -> tuple[float, ...]:
    """The range of arguments around this one in which the table is one line; its x, y and slope."""
    if not abs(argument) < _FAR or (repeats and not table[_FIRST] <= argument < table[_LAST]):
        return _NO_PIECE
    at = _within(table, argument, False)
    row = _row_of(table, at)
    x, y, slope = table[np.uint64(row)], table[np.uint64(row + 1)], table[np.uint64(row + 2)]
    if argument < at:
        return -_FAR, x, x, y, 0.0
    return x, table[np.uint64(row + 3)] if x < table[_LAST] else _FAR, x, y, slope


@exact_inline
def look_up_all(table: Array, values: Array, repeats: bool) -> None:
    """Replace each argument by its value. Most lie between the same rows as their neighbours."""
    low, high, x, y, slope = _piece_at(table, values[0], repeats)
    inside = 0
    for k in range(len(values)):
        inside += (values[k] >= low) & (values[k] < high)
    if inside == len(values):
        for k in range(len(values)):
            values[k] = slope * (values[k] - x) + y
        return
    for k in range(len(values)):
        argument = values[k]
        if not low <= argument < high:
            low, high, x, y, slope = _piece_at(table, argument, repeats)
            if not low < high:
                values[k] = look_up(table, argument, repeats)
                continue
        values[k] = slope * (argument - x) + y


@exact_inline
def is_outside(table: Array, argument: float) -> bool:
    return (argument < table[_LOWEST]) | (argument > table[_HIGHEST])
