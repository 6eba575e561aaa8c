"""A function of one argument that is given by a table's rows."""

import hashlib
from functools import cached_property
from typing import Any, Literal

import numpy as np

from parpde.arrays import Array
from parpde.case.sheets.sheet import Sheet
from parpde.errors import InputError

Between = Literal["linear", "step"]
Outside = Literal["hold", "repeat", "error"]

_ROUNDING = 1e-9  # of the range: how far past an end an argument is still inside


class TableFunction:
    """`x` increases. A step holds each row's value from that row up to the next.

    Calling it never complains, as callers probe arguments that a run may not reach. Those that
    the run does use go to `note_use`, or to `trials` if they depend on a solution that may change.
    """

    def __init__(
        self,
        name: str,
        x: Any,
        y: Any,
        between: Between = "linear",
        outside: Outside = "hold",
        sheet: Sheet | None = None,
        columns: str = "",
    ) -> None:
        self.name, self.between, self.outside = name, between, outside
        self.sheet, self._columns = sheet, columns
        self.x: Array = np.ascontiguousarray(x, dtype=float)
        self.y: Array = np.ascontiguousarray(y, dtype=float)
        self.stray: float | None = None  # the first argument outside that this process has used
        self.trials: dict[Any, float | None] = {}  # by caller: its latest argument, if outside

    def __repr__(self) -> str:
        return f"TableFunction({self.name!r}, {len(self.x)} rows)"

    def describe(self) -> str:
        """What was read, so that a wrong column or unit shows."""
        origin = f" of {self.sheet.path}, {self._columns}" if self.sheet else ""
        return (
            f"Table {self.name}: {len(self.x):,} rows{origin}, from {self.x[0]:.10g} to "
            f"{self.x[-1]:.10g}, with values from {self.y.min():.6g} to {self.y.max():.6g}"
        )

    def __call__(self, argument: Any) -> Array:
        argument = np.asarray(argument, dtype=float)
        return self._held(self._wrapped(argument)[1] if self.outside == "repeat" else argument)

    def bounds(self, low: Any, high: Any) -> tuple[Array, Array]:
        """The least and greatest value for arguments between `low` and `high`."""
        low, high = np.broadcast_arrays(np.asarray(low, float), np.asarray(high, float))
        if self.outside != "repeat":
            return self._held_bounds(low, high)
        (first_turn, start), (last_turn, stop) = self._wrapped(low), self._wrapped(high)
        whole = np.isinf(low) | np.isinf(high) | (last_turn > first_turn + 1)
        seam = whole | (last_turn > first_turn)
        if not seam.any():
            return self._held_bounds(start, stop)
        # A repeated step never takes its last row's value: the next period has begun.
        end = self.x[-1] if self.between == "linear" else np.nextafter(self.x[-1], -np.inf)
        start, stop = np.where(whole, self.x[0], start), np.where(whole, end, stop)
        before = self._held_bounds(start, np.where(seam, end, stop))
        after = self._held_bounds(np.where(seam, self.x[0], start), stop)
        return np.minimum(before[0], after[0]), np.maximum(before[1], after[1])

    @cached_property
    def digest(self) -> str:
        """Changes when the function does, however its file is laid out."""
        content = hashlib.sha256(f"{self.between} {self.outside == 'repeat'}".encode())
        content.update(self.x.data)
        content.update(self.y.data)
        return content.hexdigest()[:12]

    @property
    def is_watched(self) -> bool:
        """Whether an argument outside the range would be news."""
        return self.outside == "error" or (self.outside == "hold" and self.stray is None)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The least and greatest argument that count as inside."""
        first, last = float(self.x[0]), float(self.x[-1])
        slack = _ROUNDING * (last - first) + 1e-15 * max(abs(first), abs(last))
        return first - slack, last + slack

    def is_outside(self, argument: Any) -> Any:
        return (argument < self.limits[0]) | (argument > self.limits[1])

    def furthest(self, arguments: Any) -> float | None:
        distances = np.abs(np.asarray(arguments) - (self.x[0] + self.x[-1]) / 2)
        return float(arguments[distances.argmax()]) if len(arguments) else None

    def note_use(self, argument: float) -> None:
        """An argument outside the range has been used."""
        if self.outside == "error":
            raise InputError(self.complaint(argument))
        self.stray = argument

    def accept_trials(self) -> None:
        """The solution at which the callers last tried the table has been accepted."""
        if self.stray is None:
            self.stray = self.furthest([a for a in self.trials.values() if a is not None])
        self.trials.clear()

    def complaint(self, argument: float) -> str:
        facts = (
            f"tables.{self.name} covers {self.x[0]:.10g} to {self.x[-1]:.10g}, "
            f"but is needed at {argument:.10g}"
        )
        if self.outside == "error":
            return f'{facts}. Add rows, or set its outside to "hold" or "repeat".'
        return (
            f"{facts}, so its end value is held. Check the argument's unit; then add rows, "
            'or set outside = "repeat" if the table is one period.'
        )

    def _wrapped(self, argument: Array) -> tuple[Array, Array]:
        """The number of whole periods, and the argument without them."""
        first, last = self.x[0], self.x[-1]
        with np.errstate(invalid="ignore"):
            turns, rest = np.divmod(argument - first, last - first)
        linear = self.between == "linear"
        inside = (argument >= first) & (argument <= last if linear else argument < last)
        rest = np.minimum(first + rest, last if linear else np.nextafter(last, -np.inf))
        return np.where(inside, 0.0, turns), np.where(inside, argument, rest)

    def _held(self, argument: Array) -> Array:
        if self.between == "linear":
            return np.interp(argument, self.x, self.y)
        row = np.maximum(self.x.searchsorted(argument, "right") - 1, 0)
        return np.where(np.isnan(argument), np.nan, self.y[row])

    def _held_bounds(self, low: Array, high: Array) -> tuple[Array, Array]:
        ends = self._held(low), self._held(high)
        rows = self.x.searchsorted(low, "right"), self.x.searchsorted(high, "right")
        least, greatest = self._extremes(*rows)
        return np.minimum(np.minimum(*ends), least), np.maximum(np.maximum(*ends), greatest)

    def _extremes(self, start: Any, stop: Any) -> tuple[Any, Any]:
        """Of y[start:stop], for arrays of both, in as many passes as the longest has bits."""
        if np.ndim(start) == 0:
            rows = self.y[start:stop]
            return rows.min(initial=np.inf), rows.max(initial=-np.inf)
        least, greatest = np.full(start.shape, np.inf), np.full(start.shape, -np.inf)
        for lows, highs in self._pyramid:
            if not (left := start < stop).any():
                break
            for row in (np.where(left, start, 0), np.where(left, stop - 1, 0)):
                np.minimum(least, lows[row], out=least, where=left)
                np.maximum(greatest, highs[row], out=greatest, where=left)
            start, stop = (start + 1) // 2, stop // 2
        return least, greatest

    @cached_property
    def _pyramid(self) -> list[tuple[Array, Array]]:
        """The least and greatest of each run of 1, 2, 4, ... rows."""
        levels = [(self.y, self.y)]
        while len(levels[-1][0]) > 1:
            lows, highs = levels[-1]
            levels.append(
                (np.minimum(lows[:-1:2], lows[1::2]), np.maximum(highs[:-1:2], highs[1::2]))
            )
        return levels
