"""The two columns of a sheet that make a function: its argument and its value."""

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from parpde.arrays import Array
from parpde.case.sheets.cells import VALUES
from parpde.case.sheets.moments import DateOrder
from parpde.case.sheets.numbers import Decimal
from parpde.case.sheets.sheet import Sheet
from parpde.errors import InputError

_MOST_NAMED = 12  # columns, in a message
_TIME = re.compile(r"t|(?i:(?:elapsed_?)?time(?:_s)?|t_s|elapsed|secs?|seconds)")
_INDEX = re.compile(r"|id|index|n|no|nr|record|row|sample|scan", re.IGNORECASE)


class Curve(NamedTuple):
    x: Array
    y: Array
    description: str


@lru_cache(maxsize=16)
def curve_of(
    sheet: Sheet,
    x: str | int | None = None,
    y: str | int | None = None,
    decimal: Decimal | None = None,
    date_order: DateOrder | None = None,
) -> Curve:
    across, up = _choose(sheet, *(None if key is None else sheet.column(key) for key in (x, y)))
    if dated := sheet.kinds[across] == "moment":
        arguments = sheet.seconds(across, date_order)
    else:
        arguments = sheet.numbers(across, decimal=decimal)
    values = sheet.numbers(up, decimal=decimal)
    if len(values) < 2:
        raise InputError(f"{sheet.path} has one row, on line {sheet.lines[0]}. Give two or more.")
    if (late := np.diff(arguments) <= 0).any():
        row = int(late.argmax())
        cure = 'Sort the rows and remove repeats; for a jump, use between = "step".'
        if dated:
            cure = "Sort the rows; past midnight give dates, and past a change of clocks, zones."
        raise sheet.fault(
            across,
            row + 1,
            f"after '{sheet.texts(across)[row]}' on line {sheet.lines[row]}, but the argument "
            f"must increase. {cure}",
        )
    unit = " in seconds from the first row" if dated else ""
    return Curve(arguments, values, f"{sheet.label(up)} against {sheet.label(across)}{unit}")


def _choose(sheet: Sheet, x: int | None, y: int | None) -> tuple[int, int]:
    """What the case leaves unsaid must be the only choice."""
    if x is not None and x == y:
        raise InputError(f"x and y are both {sheet.label(x)} of {sheet.path}. Change one.")
    if x is not None and y is not None:
        return x, y
    left = [column for column in _candidates(sheet) if column not in (x, y)]
    if x is not None:
        left = [column for column in left if sheet.kinds[column] != "moment"]
    for column in left[:_MOST_NAMED]:
        sheet.find(sheet.heading(column))  # a repeat is the likelier mistake
    if len(left) != (x, y).count(None):
        if len(left) < (x, y).count(None):
            raise InputError(
                f"{sheet.path}, line {sheet.lines[0]}: a table needs two columns of numbers. "
                "Separate them by commas, semicolons, tabs or spaces."
            )
        raise InputError(
            f"{sheet.path}, line {sheet.lines[0]}: there are several columns to choose from: "
            f"{', '.join(map(sheet.label, left[:_MOST_NAMED]))}. Give the argument and the value "
            f'by name or number, as in {{ file = "{sheet.path.name}", x = 1, y = {left[-1] + 1} }}.'
        )
    if x is None and y is None:
        left.sort(key=lambda column: sheet.kinds[column] != "moment")
        if [sheet.name(column).lower() == "time" for column in left] == [False, True]:
            left = _time_second(sheet, left)
    return left[0] if x is None else x, left[-1] if y is None else y


def _time_second(sheet: Sheet, pair: list[int]) -> list[int]:
    """Under "power,time" the argument is the time, unless the power could be one too."""
    if sheet.kinds[pair[0]] == "moment":
        return pair
    if (np.diff(sheet.numbers(pair[0])) > 0).all():
        raise InputError(
            f"{sheet.path}, line {sheet.lines[0]}: the argument may be "
            f"{' or '.join(map(sheet.label, pair))}. Name it with x."
        )
    return pair[::-1]


def _candidates(sheet: Sheet) -> list[int]:
    numeric = [column for column, kind in enumerate(sheet.kinds) if kind == "number"]
    if len(numeric) > 2 and _numbers_the_rows(sheet, numeric[0]):
        del numeric[0]
    dated = [column for column, kind in enumerate(sheet.kinds) if kind == "moment"]
    dated = list(dict.fromkeys((sheet.date_and_clock(c) or (c,))[-1] for c in dated))
    if len(numeric) > 1 or len(dated) > 1:
        dated = [column for column in dated if not _is_a_remark(sheet, column, numeric)]
    found = sorted(numeric + dated)
    if len(found) > 1:
        # A column of n/a may be the one that was meant, unless it lies outside a plain pair.
        start = found[0] if _TIME.fullmatch(sheet.name(found[0])) else 0
        return sorted(found + [c for c in range(start, found[-1]) if sheet.kinds[c] == "faulty"])
    # The fault is then in a cell, which reading it will show.
    filled = [column for column, kind in enumerate(sheet.kinds) if kind not in (*VALUES, "empty")]
    return sorted(found + filled[:1])


def _numbers_the_rows(sheet: Sheet, column: int) -> bool:
    """As the index that pandas and R write, which alone has no name."""
    unnamed = not sheet.heading(column) and bool(sheet.names)
    return unnamed and sheet.texts(column)[:2] in (["0", "1"], ["1", "2"])


def _is_a_remark(sheet: Sheet, dates: int, numeric: list[int]) -> bool:
    """Whether a column of dates is plainly not the argument."""
    if len(set(sheet.texts(dates))) == 1:
        return True
    if len(numeric) < 2:
        return False
    first = sheet.name(numeric[0])
    return bool(_TIME.fullmatch(first)) or (dates > numeric[1] and not _INDEX.fullmatch(first))
