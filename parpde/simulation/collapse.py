"""End a run whose automatic step has collapsed, and spare one whose steps are only short.

All rests on the counts and sizes of steps, and on global reductions, so ranks agree.
"""

from collections import Counter
from copy import deepcopy
from itertools import pairwise
from math import inf, log
from statistics import median
from typing import Any, NamedTuple, NoReturn

import numpy as np
from mpi4py import MPI

from parpde.arrays import Array
from parpde.case.schema import GridSettings, Settings
from parpde.errors import ParpdeError, SolverError, warn
from parpde.models.base import Model
from parpde.parallel.processes import largest
from parpde.simulation import health, suspects
from parpde.simulation.clock import Clock
from parpde.simulation.events.timeline import Timeline

_SHORTEST = 1e-15  # of the time
_DWINDLED = 1e-6  # of the longest step
_WINDOW = 50  # steps
_OFTEN_CUT, _OFTEN_LIMITED = 5, 2  # of a window's steps
_STILL = 5e-4  # of a field's range, in a window
_FALLING_STEPS, _FALLING_STEPS_PER_CELL = 3200, 50
# Steps left: too many for a run that chatters, for any that has slowed, and for any at all.
_CHATTERING, _HOPELESS, _ENDLESS = 3e5, 1e9, 1e10
_WORTH_A_WARNING = 1e7


class Collapse(health.BlowUp):
    """The solution is still finite, and worth keeping."""


class _Window(NamedTuple):
    time: float  # at its end
    pace: float  # its mean step


class CollapseWatch:
    def __init__(
        self, comm: MPI.Comm, settings: Settings, model: Model, timeline: Timeline
    ) -> None:
        self._comm, self._settings, self._model, self._timeline = comm, settings, model, timeline
        self._end = settings.time.end or inf
        axes = settings.grid.axes.values() if isinstance(settings, GridSettings) else ()
        cells = max((axis.size for axis in axes), default=0)
        # A flow that grows until it saturates crosses its box a few times.
        self._patience = max(_FALLING_STEPS, _FALLING_STEPS_PER_CELL * cells) // _WINDOW
        self._longest = _Window(0.0, 0.0)  # the longest single step
        self._count, self._elapsed, self._cuts = 0, 0.0, 0
        self._keys: Counter[str] = Counter()
        self._fall: list[_Window] = []  # since the pace was last at its fastest
        self._fastest, self._slowest = 0.0, inf  # of the paces since then
        self._stalled: list[float] = []  # the paces of the windows in which nothing moved
        self._fields: list[Array] = []  # at the last window's end, while a stall is suspected
        self._is_controlled = False  # whether error control has ever cut a step
        # The state, while the next step may be the one that breaks it.
        self._sound: tuple[dict[str, Array], dict[str, Any]] | None = None
        self._windows, self._next_probe = 0, 8

    def require_useful(self, time: float, step: float, key: str | None = None) -> None:
        if not step > _SHORTEST * time:
            cause = suspects.blame_data(key) if key else self._cause(self._longest.time, time)
            self._stop(time, f"it fell to {step:.3g}, too short to advance the time", cause)

    def explain(self, error: ParpdeError, clock: Clock) -> None:
        """Name the key if an automatic step fails: the solver is often only the messenger."""
        if isinstance(error, health.BlowUp) or self._settings.time.step:
            return
        if self._sound is not None:  # error control retries a failure, so all ranks have it
            arrays, scalars = self._sound
            for name, block in self._model.state().arrays.items():
                block.values[...] = arrays[name]
            self._model.restore(clock.time, scalars)
            facts = f"it fell to {clock.last_step:.3g}, and a shorter one failed too"
            facts += "" if isinstance(error, SolverError) else f" ({str(error).rstrip('.')})"
            self._stop(clock.time, facts, self._cause(self._longest.time, clock.time))
        cause = suspects.blame_solution(self._settings, "fall")
        if cause and isinstance(error, SolverError):
            error.args = (f"{error} {cause}",)

    def record(self, clock: Clock, was_cut: bool, key: str | None = None) -> None:
        """A step: whether error control cut it short, and the key whose data did."""
        self._count, self._cuts = self._count + 1, self._cuts + was_cut
        self._elapsed += clock.last_step
        if clock.last_step >= self._longest.pace:
            self._longest = _Window(clock.time, clock.last_step)
        self._is_controlled |= was_cut
        self._sound = None
        if self._is_controlled and clock.last_step < _DWINDLED * min(
            self._longest.pace, clock.time
        ):
            state = self._model.state()
            arrays = {name: block.values.copy() for name, block in state.arrays.items()}
            self._sound = arrays, deepcopy(state.scalars)
        if key:
            self._keys[key] += 1
        if self._count == _WINDOW:
            self._review(_Window(clock.time, self._elapsed / _WINDOW))
            self._count, self._elapsed, self._cuts = 0, 0.0, 0
            self._keys.clear()

    def _review(self, now: _Window) -> None:
        self._windows += 1
        if now.pace > 4 * self._slowest or now.pace > self._fastest:
            self._fastest, self._slowest = now.pace, now.pace
        if now.pace > self._fastest / 1.05:
            self._fall = []
        self._fall.append(now)
        self._slowest = min(self._slowest, now.pace)
        key = next((k for k, count in self._keys.most_common(1) if count >= _OFTEN_LIMITED), None)
        if key:
            self._require_feasible_data(now, key)
        self._require_no_stall(now)
        self._require_no_endless_fall(now, key)

    def _require_feasible_data(self, now: _Window, key: str) -> None:
        """A burst may soon be over, so the data are tried at later times."""
        left = self._end - now.time
        if left < _WORTH_A_WARNING * now.pace or self._windows < self._next_probe:
            return
        self._next_probe = 4 * self._windows
        paces = (self._timeline.pace(key, now.time + share * left) for share in (0.21, 0.47, 0.83))
        steps = left / median(paces)
        if steps > _ENDLESS:
            self._stop(now.time, self._outlook(now), suspects.blame_data(key))
        if steps > _WORTH_A_WARNING:
            warn(
                f"{key}: changes so fast that the run needs over 1e{int(log(steps, 10))} steps. "
                "If only its mean matters, give that."
            )

    def _require_no_stall(self, now: _Window) -> None:
        """Steps that are short for accuracy change the solution, and these do not."""
        slowing, is_cut = self._longest.pace / now.pace, self._cuts >= _OFTEN_CUT
        if is_cut:
            is_suspect = slowing > 30 and self._end - now.time > _CHATTERING * now.pace
        else:  # a limit of stability, which the next switch may lift
            switch = self._timeline.passage(now.time).switch
            left = (switch.before if switch else self._end) - now.time
            is_suspect = slowing > 1e4 and left > _HOPELESS * now.pace
        if not is_suspect:
            self._stalled, self._fields = [], []
            return
        self._stalled = [*self._stalled, now.pace] if self._is_still() else []
        if len(self._stalled) >= (3 if self._end - now.time > _HOPELESS * now.pace else 16):
            paces, half, self._stalled = self._stalled, len(self._stalled) // 2, []
            is_recovering = sum(paces[-half:]) > 1.3 * sum(paces[:half])
            if not is_recovering and not self._timeline.is_busy(now.time, 200 * now.pace):
                cause = self._cause(self._longest.time, now.time, "chatter" if is_cut else "limit")
                self._stop(now.time, self._outlook(now), cause)

    def _is_still(self) -> bool:
        """Whether no field has changed much since the last window."""
        before = self._fields
        self._fields = [block.values.copy() for block in self._model.state().arrays.values()]
        if not before:
            return False
        rows = [
            (np.abs(new - old).max(initial=0), new.max(initial=-inf), -new.min(initial=inf))
            for new, old in zip(self._fields, before, strict=True)
        ]
        change, high, low = largest(self._comm, np.real(rows)).T
        return bool(np.all(change <= _STILL * np.maximum(high + low, 0.01 * np.fmax(high, low))))

    def _require_no_endless_fall(self, now: _Window, key: str | None) -> None:
        """A step that falls as 1/n or faster, after n steps, takes the time nowhere.

        One that falls geometrically, as before an ignition, is left to recover or to vanish.
        """
        count = len(self._fall)
        if count < (_FALLING_STEPS // _WINDOW if key else self._patience):
            return
        marks = [self._mark(count // share) for share in (8, 4, 2, 1)]
        falls = [log(early.pace / late.pace) for early, late in pairwise(marks)]
        is_steady = log(1.7) < min(falls) and max(falls) < 2.5 * min(falls)
        if not is_steady or self._mark(count * 3 // 4).pace < 1.15 * marks[3].pace:
            return
        earlier, last = marks[2].time - marks[1].time, now.time - marks[2].time
        left, ratio = self._end - now.time, last / earlier
        to_limit = last * ratio / (1 - ratio) if ratio < 1 else inf  # of the times of doubling n
        facts = (
            f"it has fallen steadily from {self._longest.pace:.3g} to {now.pace:.3g}, "
            "and at this rate the run will never end"
        )
        if key:
            if self._windows % 16 == 0 and self._accumulates(now, key, to_limit):  # a dear test
                self._stop(now.time, facts, suspects.blame_data(key))
            return
        # The doublings of n that are left, if each takes `ratio` times as long as the last.
        doublings = left / last
        if ratio > 1.001:
            doublings = log(1 + doublings * (ratio - 1) / ratio) / log(ratio)
        steps = inf if to_limit < left else count * _WINDOW * 2 ** min(doublings, 100)
        if driver := suspects.growing(self._settings, marks[0].time, now.time):
            steps = min(steps, left / now.pace * driver[1])  # a ramp that levels off
        if steps > _HOPELESS:
            self._stop(now.time, facts, self._cause(marks[0].time, now.time))

    def _mark(self, count: int) -> _Window:
        """After so many windows of the fall, with the pace smoothed over the last eighth."""
        first, last = self._fall[count - 1 - count // 8], self._fall[count - 1]
        return _Window(last.time, (last.time - first.time) / (count // 8 * _WINDOW))

    def _accumulates(self, now: _Window, key: str, to_limit: float) -> bool:
        """Whether the data go on speeding up, to a limit before the end or at it."""
        if 1.2 * to_limit < self._end - now.time:
            return self._timeline.pace(key, now.time + to_limit) < now.pace / 30
        return self._timeline.pace(key, self._end * (1 - 1e-7)) < 1e-11 * self._end

    def _outlook(self, now: _Window) -> str:
        steps = (self._end - now.time) / now.pace
        return f"it is down to {now.pace:.3g}, at which the run needs {steps:.0e} more steps"

    def _cause(self, since: float, time: float, symptom: suspects.Symptom = "fall") -> str:
        driver = suspects.growing(self._settings, since, time)
        solution = suspects.blame_solution(self._settings, symptom)
        if driver and (not solution or driver[1] == inf):
            return suspects.blame_growth(driver[0])
        return solution or self._model.blow_up_cure

    def _stop(self, time: float, facts: str, cause: str) -> NoReturn:
        health.require_finite(self._comm, self._model, time)
        raise Collapse(f"the step collapsed at t = {time:.6g}: {facts}. {cause}")
