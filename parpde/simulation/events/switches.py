"""Find the times at which a trigger switches, to the last bit, and only as they are needed.

The search divides the floating-point numbers themselves, which are ordered as their bits are.
Interval arithmetic clears most ranges, so a pulse cannot hide however short it is.
"""

from collections.abc import Iterator
from functools import lru_cache
from math import inf, ulp
from typing import Any, NamedTuple

import numpy as np

from parpde.arrays import Array
from parpde.simulation.events.triggers import Trigger

EARLIEST = 2.0**-100  # what happens before this happens at t = 0

_ALL_BITS, _OCTAVE_BITS, _SPLIT_BITS = 60, 52, 4
_MOST_RANGES, _TRIED_RANGES = 512, 32


class Switch(NamedTuple):
    before: float  # the last time with the old value
    after: float  # and the first with the new
    is_jump: bool
    key: str

    @property
    def time(self) -> float:
        """As a user would write it: the nearby number with the fewest digits."""
        rounded = float(f"{self.after:.15g}")
        return rounded if abs(rounded - self.after) <= 4 * ulp(self.after) else self.after


def _time(bits: Any) -> Any:
    return np.asarray(bits, np.int64).view(np.float64)


class Switches:
    def __init__(self, trigger: Trigger) -> None:
        self._trigger = trigger
        self._found = lru_cache(2048)(self._search)
        self._first: tuple[float, float, Switch | None] = (inf, inf, None)

    @property
    def jumps_at_zero(self) -> bool:
        ends = np.array([0.0, EARLIEST])
        trigger = self._trigger
        may_jump = trigger.is_jump and trigger.may_switch(ends[:1], ends[1:])[0]
        return bool(may_jump and np.ptp(trigger.at(ends)))

    def first(self, start: float, stop: float) -> Switch | None:
        """The first of `between`, remembered for as long as it stays so."""
        since, until, found = self._first
        if not (since <= start and until == stop and (found is None or start <= found.before)):
            self._first = (start, stop, found := next(self.between(start, stop), None))
        return found

    def between(self, start: float, stop: float) -> Iterator[Switch]:
        """Those with start ≤ before < stop, in order."""
        first, last = np.maximum([start, stop], EARLIEST).view(np.int64).tolist()
        origin = int(np.float64(EARLIEST).view(np.int64))
        is_jump, key = self._trigger.is_jump, self._trigger.datum.key
        for bits in self._walk(origin, _ALL_BITS, first, last):
            before, after = _time([bits, bits + 1]).tolist()
            yield Switch(before, after, is_jump, key)

    def _walk(self, low: int, size: int, first: int, last: int) -> Iterator[int]:
        if (found := self._found(low, size)) is not None:
            yield from found[found.searchsorted(first) : found.searchsorted(last)]
            return
        size -= _SPLIT_BITS
        skipped = max(first - low, 0) >> size << size
        for part in range(low + skipped, min(low + (1 << size + _SPLIT_BITS), last), 1 << size):
            yield from self._walk(part, size, first, last)

    def _search(self, low: int, size: int) -> Array | None:
        """The switches among 2^size numbers from `low`, or None if they are too many for now.

        Bounds can be too wide at every scale, as those of t − sin(t) > 0 are near 0. So where an
        octave is full of doubt but shows no switch, a few of its ranges decide for all.
        """
        lows, is_trial, may_try = np.array([low]), False, size <= _OCTAVE_BITS
        while True:
            lows = lows[self._trigger.may_switch(_time(lows), _time(lows + (1 << size)))]
            if not size or not len(lows):
                lows = lows[self._differ(lows, 0)]
                return None if is_trial and len(lows) else lows
            if len(lows) > (_TRIED_RANGES if is_trial else _MOST_RANGES):
                if not may_try or self._differ(lows, size).any():
                    return None
                lows, is_trial = lows[:: len(lows) // _TRIED_RANGES + 1], True
            size -= _SPLIT_BITS
            lows = (lows[:, None] + (np.arange(1 << _SPLIT_BITS) << size)).ravel()

    def _differ(self, lows: Array, size: int) -> Any:
        return self._trigger.at(_time(lows)) != self._trigger.at(_time(lows + (1 << size)))
