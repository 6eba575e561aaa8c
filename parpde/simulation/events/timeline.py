"""All that a case's data do in time: where steps must land, and how long they may be."""

import heapq
from collections.abc import Iterator
from functools import cache
from itertools import islice, pairwise
from math import inf, ulp
from typing import NamedTuple

import numpy as np

from parpde.case.schema import Settings
from parpde.errors import InputError, warn
from parpde.simulation.events.data import Datum, data_of
from parpde.simulation.events.rows import rows_that_matter
from parpde.simulation.events.signal import Signal
from parpde.simulation.events.survey import Survey
from parpde.simulation.events.switches import EARLIEST, Switch, Switches
from parpde.simulation.events.terms import CURVED, Term, terms_of
from parpde.simulation.events.triggers import Rows, triggers_of

NEAR_ULPS = 32  # times as close as this differ only by how they were computed
_COARSE_ULPS = 2000  # a pulse of fewer loses over 0.1% to the margins at its ends
_STANDING_OUT = 0.9  # of the range that the steps do see
_MOST_SEEN = 64


class Passage(NamedTuple):
    """From the clock's time to the next switch."""

    start: float  # the model's: just past any switch that the clock is on
    has_jumped: bool
    has_switched: bool  # by a jump or a kink
    switch: Switch | None


class Track:
    """One datum in time."""

    def __init__(self, datum: Datum, rows: Rows, end: float, first_order: bool) -> None:
        self.key = datum.key
        try:
            triggers, terms = triggers_of(datum, rows), terms_of(datum)
        except InputError:  # a branch, written out, is past the parser's limits: survey the whole
            triggers, terms = [], [Term(datum.expression, CURVED)]
        self.finders = [Switches(trigger) for trigger in triggers]
        signals = [Signal(datum, term, end) for term in terms]
        self._surveys = [
            Survey(signal, self.switches, end, first_order, len(signals) == 1) for signal in signals
        ]
        least = 1 if first_order else CURVED
        self.limiting = [survey for survey in self._surveys if survey.signal.degree >= least]

    def switches(self, start: float, stop: float) -> Iterator[Switch]:
        return heapq.merge(*(finder.between(start, stop) for finder in self.finders))

    def pulse_within(self, start: float, stop: float) -> float | None:
        """The time of a pulse of which these two times see nothing: one that stands out from
        the values at both, and from what other steps of this length would see.
        """
        step, ends = stop - start, (np.array([start]), np.array([stop]))
        switches = [switch.after for switch in islice(self.switches(start, stop), _MOST_SEEN)]
        inner = [*switches, *((a + b) / 2 for a, b in pairwise(switches))]
        for survey in self._surveys:
            signal, times = survey.signal, list(inner)
            if signal.degree == CURVED:
                for stretch in islice(survey.stretches(start, step), 16 * _MOST_SEEN):
                    if stretch.start >= stop:
                        break
                    times += [stretch.start] * (stretch.step < step / 4 and stretch.start > start)
            if not times:
                continue
            with np.errstate(all="ignore"):
                points = signal.points(*ends)
                values = signal.values(np.array([[start, stop, *times]]), points)[0]
                seen = signal.variation(ends[0], ends[1] - ends[0], points)[0]
            beyond = np.maximum(values - values[:2].max(axis=0), values[:2].min(axis=0) - values)
            heights = np.nan_to_num(beyond - 1e-9 * np.abs(values)).max(axis=1)[2:]
            if heights.max() > _STANDING_OUT * seen:
                return times[int(heights.argmax())]
        return None


class Timeline:
    """`first_order` is for a scheme that takes the data at one end of each step."""

    def __init__(self, settings: Settings, first_order: bool) -> None:
        self._end, rows = settings.time.end or inf, cache(rows_that_matter)
        self._data = [] if settings.time.is_steady else data_of(settings)
        self._build = lambda datum: Track(datum, rows, self._end, first_order)
        self._tracks = [self._build(datum) for datum in self._data]
        self._finders = [finder for track in self._tracks for finder in track.finders]
        self._surveys = [survey for track in self._tracks for survey in track.limiting]
        self._unreported = list(self._tracks)
        self._quiet: tuple[float, float, Switch | None] = (inf, inf, None)
        self.is_driven = bool(self._data)
        self.calls_functions = any(datum.expression.tree is None for datum in self._data)

    def passage(self, time: float) -> Passage:
        since, until, switch = self._quiet
        if since < time < until:
            return Passage(time, False, False, switch)
        start, has_jumped, passed = time, False, None
        if not time and any(finder.jumps_at_zero for finder in self._finders):
            start, has_jumped = EARLIEST, True
        switch = self._first_from(time - NEAR_ULPS * ulp(time))
        for _ in range(_MOST_SEEN):
            if switch is None or switch.before > start + NEAR_ULPS * ulp(start):
                break
            start, has_jumped, passed = (
                max(start, switch.after),
                has_jumped or switch.is_jump,
                switch,
            )
            switch = self._first_from(switch.after)
        if passed and switch and switch.before - time < _COARSE_ULPS * ulp(time):
            self._warn_if_too_short(time, switch.after)
        elif passed and passed.after - time > 4 * ulp(time):
            self._warn_if_too_short(time, passed.after)
        until = switch.before - 2 * NEAR_ULPS * ulp(switch.before) if switch else inf
        self._quiet = (start + 2 * NEAR_ULPS * ulp(start), until, switch)
        return Passage(start, has_jumped, passed is not None, switch)

    @property
    def _horizon(self) -> float:
        return self._end + NEAR_ULPS * ulp(self._end)

    def _first_from(self, time: float) -> Switch | None:
        """Of those at one time, a jump."""
        found = (finder.first(time, self._horizon) for finder in self._finders)
        return min(filter(None, found), key=lambda s: (s.before, not s.is_jump), default=None)

    def _warn_if_too_short(self, start: float, stop: float) -> None:
        margin = NEAR_ULPS * ulp(stop)
        for key, time in self._pulses(start - margin, stop + margin):
            warn(
                f"{key}: its pulse at t = {time:.6g} is too short for the precision of so late a "
                "time, and its energy may be wrong. Move it nearer to t = 0, or make it longer "
                "and weaker."
            )

    def _pulses(self, start: float, stop: float) -> Iterator[tuple[str, float]]:
        """Once for each key."""
        for track in self._unreported:
            if track in self._unreported and (time := track.pulse_within(start, stop)) is not None:
                self._unreported = [t for t in self._unreported if t.key != track.key]
                yield track.key, time

    def warn_if_passed_over(self, time: float, step: float) -> None:
        """For a step that the user gave."""
        for key, when in self._pulses(time, time + step):
            warn(
                f"time.step: a step of {step:g} passes over a pulse of {key} at t = {when:.6g}, "
                "which is lost. Remove time.step, so that steps follow the data, or lower it."
            )

    def limit(self, time: float, step: float, reach: float) -> tuple[float, str | None]:
        """`step`, shortened to resolve the data up to `time` + `reach`; and the key that did so."""
        allowed, key = step, None
        for survey in self._surveys:
            if (own := survey.limit(time, step, reach)) < allowed:
                allowed, key = own, survey.signal.key
        return allowed, key

    def is_busy(self, time: float, step: float) -> bool:
        """Whether the data alone would keep steps shorter than this."""
        return any(self.pace(track.key, time) < step for track in self._tracks)

    def pace(self, key: str, time: float) -> float:
        """The mean of the next few steps that one key alone would allow, from any time."""
        paces = [inf]
        for track in (self._build(datum) for datum in self._data if datum.key == key):
            now, span = time, self._end
            for count in range(1, _MOST_SEEN + 1):  # noqa: B007
                switch = next(track.switches(now, now + span), None)
                reach = switch.after - now if switch else span
                now += min([reach, *(survey.limit(now, span, reach) for survey in track.limiting)])
                if now >= self._end:
                    break
            paces.append(max(now - time, ulp(time)) / count)
        return min(paces)
