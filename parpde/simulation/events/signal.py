"""A term of a datum, seen at the nodes that feel it most.

Arrays are indexed [interval, time, point].
"""

from itertools import product
from math import inf, prod
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.simulation.events.data import Datum
from parpde.simulation.events.terms import Term

Points = dict[str, Any]  # the numbers of nodes along each axis, indexed [interval, point]

_FEW_NODES, _LATTICE, _BLIND_LATTICE = 48, 8, 256
_FIRST_BOXES, _KEPT_BOXES = 216, 8
_IRRATIONALS = (0.6180339887498949, 0.41421356237309515, 0.7320508075688772)


class Signal:
    def __init__(self, datum: Datum, term: Term, end: float) -> None:
        self.key, self.degree = datum.key, term.degree
        self._expression = term.expression
        self.has_bounds = term.expression.has_bounds
        self._constants = {**datum.fixed, **datum.typical}
        self._nodes = {n: at for n, at in datum.nodes.items() if n in term.expression.names}
        self.moves = bool(self._nodes)
        self._cells = {}  # the ends of each node's own cell
        for name, at in self._nodes.items():
            middles = (at[1:] + at[:-1]) / 2
            self._cells[name] = np.append(at[0], middles), np.append(middles, at[-1])
        counts = [len(at) for at in self._nodes.values()]
        self._sees_all = prod(counts) <= (_FEW_NODES if self.has_bounds else _BLIND_LATTICE)
        if self._sees_all:
            lattice = [axis.ravel() for axis in np.indices(counts)]
        else:
            serial = np.arange(_LATTICE if self.has_bounds else _BLIND_LATTICE)
            pairs = zip(counts, _IRRATIONALS, strict=False)
            lattice = [(serial * number % 1 * count).astype(int) for count, number in pairs]
        self._lattice = dict(zip(self._nodes, lattice, strict=True))
        self.last_time = inf  # at which it has values: a Python function's may end with the run
        if not self.has_bounds:
            later = end * np.array([[1.001, 2, 30]])
            if np.isnan(self.values(later, self.points(later[:, 0], later[:, 1]))).any():
                self.last_time = end

    def points(self, starts: Array, stops: Array) -> Points:
        """A lattice, and the nodes at which the most happens in each interval."""
        points = {n: np.tile(at, (len(starts), 1)) for n, at in self._lattice.items()}
        if self._sees_all or not self.has_bounds:
            return points
        found = self._liveliest(starts[:, None, None], stops[:, None, None])
        return {name: np.hstack([at, found[name]]) for name, at in points.items()}

    def _liveliest(self, starts: Array, stops: Array) -> Points:
        """Divide the boxes of nodes whose bounds are widest or highest, down to single nodes."""
        names, rows = list(self._nodes), np.arange(len(starts))[:, None]
        firsts = {name: np.zeros_like(rows) for name in names}
        counts = {name: np.full_like(rows, len(at)) for name, at in self._nodes.items()}
        parts = round(_FIRST_BOXES ** (1 / len(names)))
        while any(count.max() > 1 for count in counts.values()):
            is_new = np.ones((), bool)
            for name, share in zip(names, np.indices([parts] * len(names)), strict=True):
                first, count, share = (
                    firsts[name][..., None],
                    counts[name][..., None],
                    share.ravel(),
                )
                low, high = (first + count * s // parts for s in (share, share + 1))
                firsts[name] = low.reshape(len(rows), -1)
                counts[name] = np.maximum(high - low, 1).reshape(len(rows), -1)
                is_new = is_new & (high > low).reshape(len(rows), -1)
            lasts = {name: firsts[name] + counts[name] - 1 for name in names}
            middles = {name: firsts[name] + counts[name] // 2 for name in names}
            low, high = self._bounds(starts, stops, self._places(firsts), self._places(lasts))
            # An edge makes bounds wide even where it does not move, so a sample breaks the tie.
            change = np.abs(np.diff(self.values(np.hstack([starts, stops])[..., 0], middles), 1, 1))
            scores = (high - low + np.nan_to_num(change), np.maximum(high, -low) * (high > low))
            ranks = (
                np.argsort(np.where(is_new, -np.nan_to_num(score[:, 0]), 1), kind="stable")
                for score in scores
            )
            best = rows, np.hstack([rank[:, :_KEPT_BOXES] for rank in ranks])
            firsts, counts = ({n: at[best] for n, at in box.items()} for box in (firsts, counts))
            parts = (8, 4, 2)[len(names) - 1]
        return firsts

    def _places(self, points: Points) -> dict[str, Array]:
        return {name: self._nodes[name][at][:, None] for name, at in points.items()}

    def values(self, times: Array, points: Points) -> Array:
        """NaN where there is none."""
        return self._values(times[..., None], self._places(points))

    def _values(self, times: Array, places: dict[str, Array]) -> Array:
        shape = np.broadcast_shapes(times.shape, *(at.shape for at in places.values()))
        is_known = times >= 0
        if self.has_bounds:
            values = self._expression.unchecked({**self._constants, **places, "t": times})
        else:
            is_known &= times <= self.last_time
            values = self._called(np.clip(times, 0, self.last_time), places, shape)
        return np.broadcast_to(np.where(is_known & np.isfinite(values), values, np.nan), shape)

    def _called(self, times: Array, places: dict[str, Array], shape: tuple[int, ...]) -> Array:
        """A Python function may take one time only, or fail where the run will never call it."""
        function, values = self._expression.unchecked, np.full(shape, np.nan)
        try:
            values[...] = function({**self._constants, **places, "t": times})
        except Exception:
            for row, column in np.ndindex(times.shape[:2]):
                here = {name: at[row, 0] for name, at in places.items()}
                try:
                    time = float(times[row, column, 0])
                    values[row, column] = function({**self._constants, **here, "t": time})
                except Exception:  # the model reports it, if it is met
                    continue
        return values

    def bounds(self, times: Array, points: Points) -> tuple[Array, Array]:
        """Between each time and the next."""
        places = self._places(points)
        return self._bounds(times[:, :-1, None], times[:, 1:, None], places, places)

    def _bounds(self, starts: Array, stops: Array, lows: Points, highs: Points) -> Any:
        ranges: dict[str, Any] = {name: (value, value) for name, value in self._constants.items()}
        ranges |= {name: (lows[name], highs[name]) for name in lows}
        return self._expression.bounds(ranges | {"t": (starts, stops)})

    def nearby(self, times: Array, points: Points) -> tuple[Array, Array]:
        """The least and greatest value within half a cell of each point, at one time each."""
        times = times[:, None, None]
        lows, highs = (
            {name: self._cells[name][end][at][:, None] for name, at in points.items()}
            for end in (0, 1)
        )
        if self.has_bounds:
            return self._bounds(times, times, lows, highs)
        choices = product(
            *zip(lows.values(), self._places(points).values(), highs.values(), strict=True)
        )
        values = [self._values(times, dict(zip(points, at, strict=True))) for at in choices]
        return np.fmin.reduce(values), np.fmax.reduce(values)

    def variation(self, middles: Array, lengths: Array, points: Points) -> Array:
        """The range of values over 20 lengths each way, less what only one sample sees."""
        offsets = 2 * np.arange(-10, 11) + np.arange(21) * _IRRATIONALS[0] % 1 - 0.5
        values = np.sort(self.values(middles[:, None] + lengths[:, None] * offsets, points), axis=1)
        last = np.maximum(np.isfinite(values).sum(axis=1, keepdims=True) - 2, 1)
        ranges = np.take_along_axis(values, last, 1)[:, 0] - values[:, 1]
        return np.nan_to_num(ranges).max(axis=1)
