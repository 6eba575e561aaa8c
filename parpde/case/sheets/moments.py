"""Read a column of dates, clock times or both, as seconds from the first."""

import re
from collections.abc import Callable
from datetime import date
from functools import partial
from typing import Literal

import numpy as np

from parpde.arrays import Array
from parpde.case.sheets.cells import BETWEEN_DATE_AND_CLOCK, CLOCK, COMPACT, DATE, BadCell

DateOrder = Literal["dmy", "mdy", "ymd"]

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PARTS = re.compile(rf"^(?:({DATE})(?:{BETWEEN_DATE_AND_CLOCK}|$))?(.*)$", re.I | re.MULTILINE)
_CLOCK = re.compile(CLOCK, re.IGNORECASE)
_EXAMPLE = "Write it as 2024-12-31 13:00:00."


def seconds(column: str, order: DateOrder | None = None) -> Array:
    if re.match(COMPACT, column):
        column = re.sub(COMPACT, r"\1-\2-\3T\4:\5:\6", column)
    parts = _PARTS.findall(column)
    dates, clocks = [part[0] for part in parts], [part[1] for part in parts]
    del parts
    dated = bool(dates[0])
    if not dated and (any(dates) or not all(clocks)):
        row = next(row for row, clock in enumerate(clocks) if dates[row] or not clock)
        raise BadCell(row, "but the first row has a time of day alone. Write all rows alike.")
    times = _each(clocks, _Clocks(dated))
    times -= times[0]
    return _with_days(dates, times, order) if dated else times


def _each(cells: list[str], read: Callable[[str], float]) -> Array:
    """Dates and clock times recur, so each is read once."""
    known = dict.fromkeys(cells, 0.0)
    for cell in known:
        try:
            known[cell] = read(cell)
        except ValueError as error:
            raise BadCell(cells.index(cell), str(error)) from None
    return np.fromiter(map(known.__getitem__, cells), float, len(cells))


class _Clocks:
    """Seconds since midnight, less the zone's offset. All name a zone as the first does."""

    def __init__(self, dated: bool) -> None:
        self._dated = dated
        self._zone: str | None = None

    def __call__(self, cell: str) -> float:
        if not (match := _CLOCK.fullmatch(cell or "0:00")):
            raise ValueError(f"which is not a date or a time. {_EXAMPLE}")
        hour, minute, second, fraction, half, name, sign, zone_hours, zone_minutes = match.groups()
        zone = "UTC" if sign or name in ("Z", "GMT") else name or ""
        self._zone = zone if self._zone is None else self._zone
        if zone != self._zone:
            raise ValueError("whose time zone is unlike the first row's. Give offsets, as +01:00.")
        if fraction and second is None and not self._dated:  # a stopwatch's 12:30.5
            hour, minute, second = "0", hour, minute
        hours, minutes, whole = int(hour), int(minute), int(second or 0)
        if hours > 24 and second is None and not self._dated:
            raise ValueError("which may be hours or minutes. Write hours:minutes:seconds.")
        late = hours > (12 if half else 24) and (self._dated or half)
        if late or minutes > 59 or whole > 60 or (fraction and second is None):
            raise ValueError(f"which is not a time of day. {_EXAMPLE}")
        if half:
            hours = hours % 12 + 12 * (half in "pP")
        if sign:
            minutes -= int(sign + "1") * (60 * int(zone_hours) + int(zone_minutes or 0))
        return 3600 * hours + 60 * minutes + whole + (float("." + fraction[1:]) if fraction else 0)


def _with_days(dates: list[str], times: Array, order: DateOrder | None) -> Array:
    """The order of day and month is the one in which all dates exist, and follow each other."""
    orders: list[DateOrder] = ["dmy", "mdy"]
    if re.fullmatch(r"\d\d-\d\d-\d\d", dates[0]):
        orders.append("ymd")
    if order or "." in dates[0]:  # nobody writes the month first with points
        orders = [order or "dmy"]
    readings, faults = [], []
    for each in orders:
        try:
            days = _each(dates, partial(_day, order=each))
            readings.append(86400 * (days - days[0]) + times)
        except BadCell as fault:
            faults.append(fault)
    if not readings:
        raise max(faults, key=lambda fault: fault.row)
    readings = [found for found in readings if (np.diff(found) > 0).all()] or readings
    if (unlike := np.ptp(readings, axis=0) > 0).any():
        raise BadCell(
            int(unlike.argmax()),
            "and no row tells whether the day or the month comes first. Write dates as 2024-12-31; "
            'or, in [tables], give date_order = "dmy" or "mdy".',
        )
    return readings[0]


def _day(cell: str, order: str) -> float:
    parts = re.findall(r"\d+|[a-z]+", cell.lower())
    try:
        if parts[0].isalpha() or parts[1].isalpha():
            order = "mdy" if parts[0].isalpha() else "dmy"
        elif len(parts[0]) == 4:
            order = "ymd"
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900  # as POSIX has it
        number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        return date(century + int(year), number, int(day)).toordinal()
    except (ValueError, IndexError):
        raise ValueError(f"which is not a date like those before it. {_EXAMPLE}") from None
