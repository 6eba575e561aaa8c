"""A shape on a grid: perhaps inverted, repeated along periodic axes, and with a surface that is
known as such in spite of rounding.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.geometry.solid import Hits, Mask, Solid, joined
from parpde.grid.axis import Axis

_ON_SURFACE, _MOST_NOISE = 1e-9, 1e-4  # of the smallest cell
_GRAZING = 1e-3  # of a way: one that is on the surface so far before it enters runs along it
_AT_THE_END = 1e-6  # of a way
_BATCH = 1 << 13  # points, each with all those around it


def wrapped(axis: Axis, at: Array) -> Array:
    """Brought into the first period. What is in it already is not rounded again."""
    if not axis.periodic:
        return at
    first, last = axis.nodes[[0, -1]]
    return np.where((at >= first) & (at < last), at, first + (at - first) % axis.length)


def around(axes: Sequence[Axis], points: Any, reach: Any) -> Iterator[list[Array]]:
    """The 3ⁿ points around each. Those of a point on a side are all just inside the domain, so a
    shape that only touches the side from without does not count.
    """
    choices = []
    for axis, at, step in zip(axes, points, reach, strict=True):
        shifted = [at + sign * step for sign in (-1, 0, 1)]
        if not axis.periodic:
            first, last = axis.nodes[[0, -1]]
            within = (at > first - step) & (at < last + step)
            inner = first + step / 16, last - step / 16
            shifted = [np.where(within, np.clip(moved, *inner), moved) for moved in shifted]
        choices.append(shifted)
    return map(list, product(*choices))


class Part(Solid):
    def __init__(self, shape: Solid, axes: Sequence[Axis], invert: bool, noise: float = 0) -> None:
        """`noise` is how far rounding may have moved the shape's surface."""
        super().__init__(lambda points: shape.contains(list(map(wrapped, axes, points))) != invert)
        self._shape, self._axes = shape, axes
        self._noiseless = Part(shape, axes, invert) if noise else None
        self._reach = [
            max(
                np.clip(noise, *axis.widths.min() * np.array([_ON_SURFACE, _MOST_NOISE])),
                1e-13 * np.abs(axis.nodes).max(),
            )
            for axis in axes
        ]

    def _near_surface(self, points: Sequence[Array] | Array) -> Mask:
        lows, highs = (
            [at + sign * step for at, step in zip(points, self._reach, strict=True)]
            for sign in (-1, 1)
        )
        return self.may_cross(lows, highs)

    def _around(self, points: Any) -> Array:
        """As [axis, point, neighbour], in which order a solid can test several on one line."""
        return np.stack([np.array(at) for at in around(self._axes, points, self._reach)], axis=-1)

    def _states_around(self, points: Array) -> Mask:
        """As [point, neighbour]."""
        batches = np.split(points, range(_BATCH, points.shape[1], _BATCH), axis=1)
        return np.concatenate([self.contains(self._around(batch)) for batch in batches])

    def closure(self, points: Sequence[Array] | Array) -> Mask:
        closure = self.contains(points).copy()
        if (doubtful := self._near_surface(points)).any():
            chosen = np.array([at[doubtful] for at in np.broadcast_arrays(*points)])
            nearby, held = (
                list(around(self._axes, chosen, self._reach)),
                np.zeros(chosen.shape[1], bool),
            )
            # The middle one, or one of two opposite corners, settles a point on a face.
            for at in (nearby[len(nearby) // 2], nearby[-1], nearby[0]):
                if (left := ~held).any():
                    held[left] = self.contains([along[left] for along in at])
            if (left := ~held).any():
                held[left] = self._states_around(chosen[:, left]).any(axis=1)
            closure[doubtful] = held
        return closure

    def closure_and_interior(self, points: Sequence[Array] | Array) -> tuple[Mask, Mask]:
        closure = self.contains(points).copy()
        interior = closure.copy()
        if (near := self._near_surface(points)).any():
            states = self._states_around(
                np.array([at[near] for at in np.broadcast_arrays(*points)])
            )
            closure[near], interior[near] = states.any(axis=1), states.all(axis=1)
        return closure, interior

    def _periods(self, points: Any) -> list[Any]:
        """What to subtract, to bring each coordinate into the first period."""
        return [
            axis.length * np.floor((at - axis.nodes[0]) / axis.length) if axis.periodic else 0 * at
            for axis, at in zip(self._axes, points, strict=True)
        ]

    def entry(self, outside: Array, inside: Array) -> Array:
        if not self._shape.has_direct_entry:
            return super().entry(outside, inside)
        periods = np.array(self._periods(outside))
        direct = (periods == self._periods(inside)).all(axis=0)
        fractions = np.empty(len(direct))
        fractions[direct] = self._shape.entry(
            *((at - periods)[:, direct] for at in (outside, inside))
        )
        fractions[~direct] = super().entry(outside[:, ~direct], inside[:, ~direct])
        return fractions

    def crossing(self, outside: Array, inside: Array) -> Array:
        steps = inside - outside
        fractions = self.entry(outside, inside)
        slack = 4 * max(self._reach) / np.maximum(np.linalg.norm(steps, axis=0), 1e-300)
        fractions[fractions > 1 - np.maximum(slack, _AT_THE_END)] = 1
        # A face that is exactly on the way's line ends where it says, with no allowance for noise.
        for part in filter(None, (self._noiseless, self)):
            fractions = earlier(part, part._grazing, outside, steps, fractions, closed=True)
        return fractions

    def _grazing(self, outside: Array, inside: Array) -> Array:
        """The first entry of any way that runs just beside each one."""
        fractions = np.where(self.closure(outside), 0.0, 1.0)
        ways = np.flatnonzero(fractions)
        for first in range(0, len(ways), _BATCH):
            batch = ways[first : first + _BATCH]
            starts, ends = self._around(outside[:, batch]), self._around(inside[:, batch])
            held = self.contains(ends)
            entries = np.ones(held.shape)
            entries[held] = self.entry(starts[:, held], ends[:, held])
            fractions[batch] = entries.min(axis=1)
        return fractions

    def may_cross(self, lows: Sequence[Array], highs: Sequence[Array]) -> Mask:
        """A box across a seam is in two pieces, and the seam is a surface if they differ."""
        choices = []
        for axis, low, high in zip(self._axes, lows, highs, strict=True):
            pieces = [(low, high)]
            if axis.periodic:
                (first, last), start = axis.nodes[[0, -1]], wrapped(axis, low)
                end = np.where(start == low, high, start + (high - low))
                pieces = [(start, np.minimum(end, last))]
                if np.any(over := end > last):
                    rest = np.minimum(end - axis.length, last)
                    pieces.append((np.where(over, first, start), np.where(over, rest, end)))
            choices.append(pieces)
        boxes = [tuple(zip(*choice, strict=True)) for choice in product(*choices)]
        crossed = np.any([self._shape.may_cross(*box) for box in boxes], axis=0)
        if len(boxes) > 1:
            middles = ([(a + b) / 2 for a, b in zip(*box, strict=True)] for box in boxes)
            states = [self._shape.contains(middle) for middle in middles]
            crossed |= np.any(states, axis=0) & ~np.all(states, axis=0)
        return np.asarray(crossed)

    def hits(self, starts: Array, axis: int, lengths: Array) -> Hits:
        """A periodic seam itself is not listed, even where the shape ends on it."""
        line = self._axes[axis]
        starts = np.array(list(map(wrapped, self._axes, starts)), dtype=float)
        lengths = np.broadcast_to(lengths, starts.shape[1:])
        if not line.periodic:
            return self._shape.hits(starts, axis, lengths)
        first, last = line.nodes[[0, -1]]
        segment, done, parts = np.arange(len(lengths)), np.zeros(len(lengths)), []
        while len(segment):
            left = lengths[segment] - done
            spans = np.minimum(left, last - starts[axis])
            piece, fraction, cosine = self._shape.hits(starts, axis, spans)
            reach, whole = fraction * spans[piece], segment[piece]
            from_seam = np.abs(starts[axis, piece] + reach - [[first], [last]]).min(axis=0)
            kept = from_seam > 1e-13 * max(abs(first), abs(last))
            fraction = ((done[piece] + reach) / lengths[whole]).clip(0, 1)
            parts.append(Hits(whole[kept], fraction[kept], cosine[kept]))
            goes_on = left > spans
            segment, done, starts = segment[goes_on], (done + spans)[goes_on], starts[:, goes_on]
            starts[axis] = first
        return joined(parts)


def earlier(
    solid: Solid,
    find: Callable[[Array, Array], Array],
    outside: Array,
    steps: Array,
    fractions: Array,
    closed: bool,
) -> Array:
    """Correct the fractions of those ways that are in the solid already a little before them.
    `find` gives the fraction of such a shortened way.
    """
    before = fractions - (_GRAZING if closed else _AT_THE_END)
    points = outside + before.clip(0) * steps
    inside = solid.closure(points) if closed else solid.contains(points)
    if (early := (before > 0) & inside).any():
        fractions[early] = before[early] * find(outside[:, early], points[:, early])
    return fractions
