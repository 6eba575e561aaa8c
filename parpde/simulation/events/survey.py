"""How long a step each stretch of time allows, for one signal between its switches.

A stretch is halved until samples show the signal to be nearly straight over it, and bounds show
that nothing hides between the samples. Its fate depends on itself and its ancestors alone, so
stretches can be judged lazily and in batches.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from math import ceil, inf, log2, sqrt, ulp
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from parpde.arrays import Array
from parpde.errors import warn
from parpde.simulation.events.signal import Signal
from parpde.simulation.events.switches import EARLIEST, Switch

# As shares of how much the signal varies around the stretch.
_BEND, _MOVING_BEND, _HIDDEN, _FIRST_ORDER_CHANGE, _PASSING_CREST = 1e-3, 4e-3, 0.02, 6e-3, 0.1
_EDGE_ENERGY, _SINGULAR, _ROUNDING = 1e-4, 1e-2, 1e-11

_SLACK = 3  # a model's step that is at most this many times too long is left alone

_SHARES = np.array([0, 0.1193, 0.2571, 0.3819, 0.5, 0.6303, 0.7477, 0.8719, 1])  # never in tune
_CELLS, _BATCH, _MOST_CUTS, _FEWEST_ULPS = 32, 32, 64, 32
_SHRINKING_DOUBTS, _MOST_DOUBTS = 4, 10

SwitchFinder = Callable[[float, float], Iterator[Switch]]


@dataclass(slots=True)
class _Stretch:
    start: float
    stop: float
    is_cut: bool = False  # at the switches
    is_final: bool = False
    step: float = inf
    first_order_step: float = inf
    is_pulsed: bool = False  # whether switches are near
    scale: float = 0.0  # the largest variation around it or an ancestor
    energy: float = 0.0  # the largest variation × length of those
    edge_energy: float = 0.0  # the same, back to the last that both rises and falls
    hidden: float = inf  # how far its parent's bounds passed the samples
    doubts: int = 0  # the ancestors that were doubtful nearly throughout


class _Findings(NamedTuple):
    """Of a batch of stretches."""

    scale: Array
    bend: Array
    change: Array
    hidden: Array
    size: Array
    is_monotone: NDArray[np.bool_]
    is_doubtful_throughout: NDArray[np.bool_]


class Survey:
    """`is_alone` says that no other term of the datum can cancel this one."""

    def __init__(
        self, signal: Signal, switches: SwitchFinder, end: float, first_order: bool, is_alone: bool
    ) -> None:
        self.signal, self._switches, self._end = signal, switches, end
        self._first_order, self._is_alone = first_order, is_alone
        self._ahead: dict[float, list[_Stretch]] = {}  # by the length of a cell
        self._time, self._bend = 0.0, _MOVING_BEND if signal.moves else _BEND
        self._sharpest = cache(self._sharpest_bend)

    def limit(self, time: float, step: float, reach: float) -> float:
        """`step`, or less. Nothing past `time` + `reach` counts."""
        allowed = step
        sharpest = self._sharpest(self._cell(time, step)) if self._first_order else inf
        for stretch in self.stretches(time, step):
            is_fast = stretch.is_pulsed or _SLACK * min(stretch.step, sharpest) < step
            own = stretch.step if _SLACK * stretch.step < step else inf
            if self._first_order and is_fast:
                own = stretch.first_order_step
            if stretch.start - time < reach:
                allowed = min(allowed, max(own, stretch.start - time))
            if stretch.stop - time >= min(allowed, reach):
                break
        return allowed

    def _cell(self, time: float, step: float) -> float:
        """Cells grow with the time, so few are ever needed."""
        return 2.0 ** ceil(log2(max(min(step, self._end), time / _CELLS, EARLIEST)) - 1e-6)

    def _sharpest_bend(self, cell: float) -> float:
        """The step that the sharpest bend so far allows, roughly.

        A first-order scheme's errors cancel only over equal steps. So if it takes short steps
        through the start of a pulse, it must keep them short through the tail.
        """
        gap, span = cell / 8, (np.zeros(1), np.array([_CELLS * cell]))
        with np.errstate(all="ignore"):
            times = np.linspace(0, _CELLS * cell, 8 * _CELLS + 1)[None]
            values = self.signal.values(times, self.signal.points(*span))
            bend = _peak(np.abs(np.diff(values, 2, axis=1)))[0] / 8
            scale = _peak(np.abs(values - values[:, :1]))[0]
        is_bent = bend > _ROUNDING * _peak(np.abs(values))[0]
        return gap * sqrt(self._bend * scale / bend) if is_bent else inf

    def stretches(self, time: float, step: float) -> Iterator[_Stretch]:
        """From `time` on, for a step or more."""
        cell = self._cell(time, step)
        if time < self._time:
            self._ahead.clear()
        self._time = time
        if (ahead := self._ahead.get(cell)) is None:
            self._ahead = {c: a for c, a in self._ahead.items() if c * (_CELLS + 1) > time}
            cells = [n for n in range(_CELLS + 2) if n * cell < self._end]
            ahead = self._ahead[cell] = [_Stretch(n * cell, (n + 1) * cell) for n in cells]
        index = 0
        while index < len(ahead):
            if ahead[index].stop <= time:
                del ahead[index]
            elif ahead[index].is_final:
                yield ahead[index]
                index += 1
            else:
                window = slice(index, index + 4 * _BATCH)
                ahead[window] = self._refined([s for s in ahead[window] if s.stop > time])

    def _refined(self, stretches: list[_Stretch]) -> list[_Stretch]:
        """With the first few that are open taken one level further."""
        ready: list[_Stretch] = []
        batch: list[_Stretch] = []
        for stretch in stretches:
            is_taken = len(batch) < _BATCH and not stretch.is_final
            pieces = self._cut(stretch) if is_taken and not stretch.is_cut else [stretch]
            ready += pieces
            batch += [piece for piece in pieces if is_taken and piece.is_cut]
            if is_taken and pieces and not pieces[0].is_cut:  # dense switches: go no further yet
                ready += stretches[stretches.index(stretch) + 1 :]
                break
        if not batch:
            return ready
        with np.errstate(all="ignore"):
            findings = zip(*(column.tolist() for column in self._examine(batch)), strict=True)
        fates = {id(s): self._fate(s, *found) for s, found in zip(batch, findings, strict=True)}
        return [part for stretch in ready for part in fates.get(id(stretch), [stretch])]

    def _cut(self, cell: _Stretch) -> list[_Stretch]:
        start, stop = cell.start, min(cell.stop, self.signal.last_time)
        switches = list(islice(self._switches(start, stop), _MOST_CUTS + 1))
        if len(switches) > _MOST_CUTS and stop - start > _FEWEST_ULPS * ulp(stop):
            return [_Stretch(start, (start + stop) / 2), _Stretch((start + stop) / 2, stop)]
        is_pulsed = False
        if self._first_order:
            reach = _CELLS / 2 * (stop - start)
            is_pulsed = len(list(islice(self._switches(start - reach, stop + reach), 2))) == 2
        starts = [max(start, EARLIEST), *(switch.after for switch in switches)]
        stops = [*(switch.before for switch in switches), stop]
        return [
            _Stretch(a, b, is_cut=True, is_pulsed=is_pulsed)
            for a, b in zip(starts, stops, strict=True)
            if b - a > _FEWEST_ULPS * ulp(b)
        ]

    def _examine(self, batch: list[_Stretch]) -> _Findings:
        signal = self.signal
        starts, stops, scale = np.array([(s.start, s.stop, s.scale) for s in batch]).T
        lengths, points = stops - starts, signal.points(starts, stops)
        times = starts[:, None] + lengths[:, None] * _SHARES
        times[:, -1] = stops
        values = signal.values(times, points)
        scale = np.maximum(scale, signal.variation(starts + lengths / 2, lengths, points))
        first, last = values[:, :1], values[:, -1:]
        least, most = (f.reduce(values, 1, keepdims=True) for f in (np.fmin, np.fmax))
        shares = ((times - starts[:, None]) / lengths[:, None])[..., None]
        bend = np.abs(values - first - (last - first) * shares)
        change = most - least
        bend = np.where(np.isnan(values).any(1, keepdims=True), change, bend)  # as at a pole
        crest = change - np.abs(last - first)
        if signal.moves:  # what moves less than half a cell is as smooth as the grid can show
            floor, ceiling = signal.nearby(starts, points)
            slack = _MOVING_BEND * scale[:, None, None]
            is_near = (least >= floor - slack) & (most <= ceiling + slack)
            is_near &= np.isfinite(ceiling - floor)
            is_near &= crest <= _PASSING_CREST * scale[:, None, None]
            bend, change = bend * ~is_near, change * ~is_near
            least, most = np.where(is_near, floor, least), np.where(is_near, ceiling, most)
        hidden = np.zeros((len(batch), 1))
        if signal.has_bounds:
            low, high = signal.bounds(times, points)
            beyond = np.maximum(high - most, least - low)
            hidden = np.where(np.isnan(values[:, 1:] + values[:, :-1]), 0, beyond).max(axis=2)
        size = _peak(np.abs(values))
        return _Findings(
            scale,
            _peak(bend),
            _peak(change),
            hidden.max(axis=1),
            size,
            _peak(crest) <= _ROUNDING * size,
            (hidden > (_HIDDEN * scale + _ROUNDING * size)[:, None]).sum(axis=1) > len(_SHARES) / 2,
        )

    def _fate(
        self,
        stretch: _Stretch,
        scale: float,
        bend: float,
        change: float,
        hidden: float,
        size: float,
        is_monotone: bool,
        is_doubtful_throughout: bool,
    ) -> list[_Stretch]:
        """The stretch, now final, or its halves."""
        length, noise = stretch.stop - stretch.start, _ROUNDING * size + 1e-290
        energy, edge_energy = (
            max(e, scale * length) for e in (stretch.energy, stretch.edge_energy)
        )
        edge_energy *= is_monotone and self._is_alone
        # An edge that is as good as a jump needs only to be placed.
        is_placed = max(bend, change) * length <= _EDGE_ENERGY * edge_energy
        is_bent = bend > self._bend * scale + noise and not is_placed
        is_steep = change > _FIRST_ORDER_CHANGE * max(scale, size) + noise and not is_placed
        is_steep &= self._first_order
        if self.signal.has_bounds:
            is_doubtful = hidden > _HIDDEN * scale + noise and self._may_hide(stretch, hidden)
        else:
            is_doubtful = is_doubtful_throughout = stretch.doubts < (2 if self.signal.moves else 4)
        is_short = length <= max(_FEWEST_ULPS * ulp(stretch.stop), 4 * EARLIEST)
        if is_short or not (is_bent or is_steep or is_doubtful):
            stretch.is_final = True
            if is_bent and bend * length > _SINGULAR * energy:  # time is too coarse to follow it
                stretch.step = stretch.first_order_step = 0.0
            return [stretch]
        doubts = stretch.doubts + (is_doubtful_throughout and not is_bent)
        half = replace(stretch, scale=scale, hidden=hidden, doubts=doubts)
        half.energy, half.edge_energy = energy, edge_energy
        if is_bent:
            half.step = length / 2
        if is_bent or is_steep:
            half.first_order_step = length / 2
        middle = stretch.start + length / 2
        return [replace(half, stop=middle), replace(half, start=middle)]

    def _may_hide(self, stretch: _Stretch, hidden: float) -> bool:
        """Bounds that are only loose, as for t·exp(−t), tighten everywhere with each halving."""
        if stretch.doubts >= _SHRINKING_DOUBTS and hidden < 0.7 * stretch.hidden:
            return False
        if stretch.doubts >= _MOST_DOUBTS and hidden < inf:
            warn(
                f"{self.signal.key}: may have very many short pulses that cannot be located, so "
                "steps may pass over them. Write a train with mod(t, period), or give time.step."
            )
        return stretch.doubts < _MOST_DOUBTS


def _peak(values: Array) -> Array:
    return np.fmax.reduce(values, axis=(1, 2), initial=0)
