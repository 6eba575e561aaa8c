"""A set of points: which are inside it, and where lines cross its surface.

Points are arrays shaped (axis, ...).
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from parpde.arrays import Array

Mask = NDArray[np.bool_]
Test = Callable[[Any], Mask]

_BISECTIONS = 48
_SAMPLES = 8
_BATCH = 1 << 15  # segments, whose arrays then stay in the cache

_SHIFT = 1e-7  # of a segment: how far beside it the surface is found again, for its slope
_FLAT = 1e-4  # a slope that changes the cosine by under 1e-8
_SLOPES = (2.0, 64.0, 4096.0)  # tried in turn, as a wide search could step over a thin layer


class Hits(NamedTuple):
    """Where segments cross a surface, in any order."""

    segment: Any
    fraction: Array  # of its length
    cosine: Array  # |n·e|, of the surface's unit normal and the segment's direction


def joined(parts: Sequence[Hits]) -> Hits:
    none = Hits(np.empty(0, int), np.empty(0), np.empty(0))
    return Hits(*map(np.concatenate, zip(none, *parts, strict=True)))


def bisect(test: Test, outside: Array, inside: Array) -> Array:
    """Where a test turns true between two points, as a fraction of the way."""
    low, steps = np.zeros(outside.shape[1:]), inside - outside
    for level in range(1, _BISECTIONS + 1) if low.size else ():
        low += 0.5**level * ~test(outside + (low + 0.5**level) * steps)
    return low + 0.5 ** (_BISECTIONS + 1)


class Changes(NamedTuple):
    """Spans of segments, in the coordinate along them, and the state at the low end of each."""

    segment: Any
    low: Array
    high: Array
    inside: Mask

    def taken(self, chosen: Any) -> "Changes":
        return Changes(*(values[chosen] for values in self))


class Solid:
    """All is derived here from `contains`, by sampling, which can miss a thin layer. Formulas and
    STL surfaces know more, and are exact.
    """

    is_exact = False  # whether `may_cross` misses nothing
    has_direct_entry = False  # whether `entry` is the first crossing, be it inwards or outwards

    def __init__(self, contains: Callable[[Sequence[Array]], Mask]) -> None:
        self._contains = contains

    def contains(self, points: Sequence[Array] | Array) -> Mask:
        """The coordinates need only broadcast together. The surface itself may count either way."""
        shape = np.broadcast_shapes(*(np.shape(values) for values in points))
        return np.broadcast_to(self._contains(list(points)), shape)

    def closure(self, points: Sequence[Array] | Array) -> Mask:
        """Which points are inside, or on the surface."""
        return self.contains(points)

    def closure_and_interior(self, points: Sequence[Array] | Array) -> tuple[Mask, Mask]:
        """Which points are inside with the surface, and without it."""
        inside = self.contains(points)
        return inside, inside

    def entry(self, outside: Array, inside: Array) -> Array:
        """How far from each outside point `contains` turns true, as a fraction of the way."""
        return bisect(self.contains, outside, inside)

    def crossing(self, outside: Array, inside: Array) -> Array:
        """As `entry`, but a way that runs along the surface is inside."""
        return self.entry(outside, inside)

    def may_cross(self, lows: Sequence[Array], highs: Sequence[Array]) -> Mask:
        """For boxes whose corners broadcast together: false only if no surface is in the box."""
        middle = self.contains([(low + high) / 2 for low, high in zip(lows, highs, strict=True)])
        corners = product(*zip(lows, highs, strict=True))
        return np.any([self.contains(corner) != middle for corner in corners], axis=0)

    def hits(self, starts: Array, axis: int, lengths: Array) -> Hits:
        """Every crossing of the segments that run from `starts` along an axis."""
        parts = []
        for first in range(0, len(lengths), _BATCH):
            points, spans = starts[:, first : first + _BATCH], lengths[first : first + _BATCH]
            segment, low, high, inside = self._changes(points, axis, spans)
            surface, spans = points[:, segment], spans[segment]
            fraction = ((low + high) / 2 - surface[axis]) / spans
            surface[axis] = (low + high) / 2
            cosine = self._cosines(surface, axis, spans, inside)
            parts.append(Hits(segment + first, fraction.clip(0, 1), cosine))
        return joined(parts)

    def _at(self, points: Array, axis: int, along: Array) -> Mask:
        return self.contains([*points[:axis], along, *points[axis + 1 :]])

    def _changes(self, starts: Array, axis: int, lengths: Array) -> Changes:
        """The tiny spans in which `contains` changes."""
        along = starts[axis] + np.linspace(0, 1, _SAMPLES + 1)[:, None] * lengths
        inside = self._at(starts, axis, along)
        at = part, segment = np.nonzero(inside[1:] != inside[:-1])
        spans = Changes(segment, along[at], along[part + 1, segment], inside[at])
        return self._narrowed(starts, axis, spans)

    def _narrowed(
        self, starts: Array, axis: int, spans: Changes, bisections: int = _BISECTIONS
    ) -> Changes:
        points, (segment, low, high, inside) = starts[:, spans.segment], spans
        for _ in range(bisections if len(segment) else 0):
            middle = (low + high) / 2
            same = self._at(points, axis, middle) == inside
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        return Changes(segment, low, high, inside)

    def _cosines(self, surface: Array, axis: int, lengths: Array, inside: Mask) -> Array:
        """From how far the crossing moves when its segment is shifted sideways. Either side will
        do, so a face keeps its own normal right up to its edge.
        """
        shifts = np.maximum(_SHIFT * lengths, 1e-11 * np.abs(surface).max(axis=0))
        squares = np.ones(len(lengths))
        for other in set(range(len(surface))) - {axis}:
            slopes, left = np.full(len(lengths), _SLOPES[-1]), np.arange(len(lengths))
            for most, side in product((_FLAT, *_SLOPES), (1, -1)):
                if not len(left):
                    break
                points, reach = surface[:, left], most * shifts[left]
                points[other] += side * shifts[left]
                ends = points[axis] - reach, points[axis] + reach
                spans = Changes(np.arange(len(left)), *ends, inside[left])
                below, above = (self._at(points, axis, end) == spans.inside for end in ends)
                found = below & ~above
                spans = self._narrowed(points, axis, spans.taken(found), 24 * (most > _FLAT))
                moves = (spans.low + spans.high) / 2 - points[axis, found]
                slopes[left[found]] = moves / shifts[left[found]]
                left = left[~found]
            squares += slopes**2
        return 1 / np.sqrt(squares)
