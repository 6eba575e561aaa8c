"""The solid in which a condition on the coordinates holds."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from parpde.arrays import Array
from parpde.case.expression import Expression
from parpde.geometry.placement import Placement
from parpde.geometry.solid import Changes, Mask, Solid

_THINNEST = 1e-7  # of a segment: a layer that is thinner may be missed
_MOST_SPANS = 256  # of one segment at a time. One that lies in the surface would have no end
_FAR = 1e30


def _together(parts: Sequence[Changes]) -> Changes:
    return Changes._make(map(np.concatenate, zip(*parts, strict=True)))


class Condition(Solid):
    """Any `where`, be it a Python function."""

    def __init__(self, where: Expression, placement: Placement, names: Sequence[str]) -> None:
        super().__init__(
            lambda points: (
                where.evaluate(dict(zip(names, placement.backward(points), strict=True))) != 0
            )
        )
        self._where, self._placement, self._names = where, placement, names


class Formula(Condition):
    """One that was parsed, so that interval arithmetic can rule the surface out of a box."""

    is_exact = True

    def _truth(self, lows: Sequence[Array], highs: Sequence[Array]) -> tuple[Mask, Mask]:
        """Whether all of a box in the shape's own frame is inside, and whether any may be."""
        ranges = dict(zip(self._names, zip(lows, highs, strict=True), strict=True))
        low, high = self._where.bounds(ranges)
        return (low > 0) | (high < 0), (low != 0) | (high != 0)

    def may_cross(self, lows: Sequence[Array], highs: Sequence[Array]) -> Mask:
        surely, possibly = self._truth(*self._placement.backward_box(lows, highs))
        shape = np.broadcast_shapes(*map(np.shape, (*lows, *highs)))
        return np.broadcast_to(possibly & ~surely, shape)

    def _changes(self, starts: Array, axis: int, lengths: Array) -> Changes:
        """A span whose ends differ is split at a crossing, and any other in the middle, until
        the intervals show that no surface is left in it.
        """
        ends = starts[axis], starts[axis] + lengths
        spans = Changes(np.arange(len(lengths)), *ends, self._at(starts, axis, ends[0]))
        found = [spans.taken(slice(0))]
        while len(spans.segment):
            points = starts[:, spans.segment]
            lows, highs = ([*points[:axis], end, *points[axis + 1 :]] for end in spans[1:3])
            differs = self.contains(highs) != spans.inside
            doubtful = spans.taken(self.may_cross(lows, highs) & ~differs)

            crossed = spans.taken(differs)
            found.append(root := self._narrowed(starts, axis, crossed))
            segment, low, high, _ = doubtful
            is_few = np.bincount(segment)[segment] <= _MOST_SPANS
            halved = doubtful.taken(is_few & (high - low > _THINNEST * lengths[segment]))
            middle = (halved.low + halved.high) / 2
            halved = halved.taken(has_room := (halved.low < middle) & (middle < halved.high))
            middle = middle[has_room]
            at_middle = self._at(starts[:, halved.segment], axis, middle)
            parts = (
                crossed._replace(high=root.low),
                crossed._replace(low=root.high, inside=~crossed.inside),
                halved._replace(high=middle),
                halved._replace(low=middle, inside=at_middle),
            )
            spans = _together(parts)
        return _together(found)

    def extent(self) -> tuple[Array, Array] | None:
        """A box around it, with infinite ends where none is found. None if it is surely empty."""
        ndim = len(self._names)
        ends = np.empty((2, ndim))
        for axis, end in product(range(ndim), (0, 1)):
            # Bisect for the largest half space that is outside, on a scale of many decades.
            clear, doubtful = np.arcsinh(_FAR**2) * np.array([2 * end - 1, 1 - 2 * end])
            for _ in range(64):
                box, middle = np.outer([-_FAR, _FAR], np.ones(ndim)), (clear + doubtful) / 2
                box[1 - end, axis] = np.sinh(middle) / _FAR
                clear, doubtful = (clear, middle) if self._truth(*box)[1] else (middle, doubtful)
            ends[end, axis] = np.sinh(clear) / _FAR
        if np.any(ends[0] > ends[1]):
            return None
        corners = self._placement.forward(np.array(list(product(*ends.T))).T)[:ndim]
        corners[np.abs(corners) < 1e3 / _FAR] = 0
        corners = np.where(np.abs(corners) > _FAR**0.5, np.copysign(np.inf, corners), corners)
        return corners.min(axis=1), corners.max(axis=1)
