"""The shape of a body: which points are inside it, and where a line crosses its surface.

Points are arrays shaped (axis, ...).
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parpde.arrays import Array

Mask = NDArray[np.bool_]

_BISECTIONS = 48


class Solid:
    def __init__(self, contains: Callable[[Sequence[Array]], Mask]) -> None:
        self._contains = contains

    def contains(self, points: Sequence[Array] | Array) -> Mask:
        """The coordinates need only broadcast together."""
        shape = np.broadcast_shapes(*(np.shape(values) for values in points))
        return np.broadcast_to(self._contains(list(points)), shape)

    def crossing(self, outside: Array, inside: Array) -> Array:
        """How far from each outside point the surface lies, as a fraction of the way inside."""
        low, high = np.zeros(outside.shape[1:]), np.ones(outside.shape[1:])
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            within = self.contains(outside + middle * (inside - outside))
            low, high = np.where(within, low, middle), np.where(within, middle, high)
        return (low + high) / 2

    def normal(self, outside: Array, inside: Array) -> Array:
        """The unit normal, pointing out of the body, where grid lines cross the surface.

        Each pair of points differs along one axis. The crossings of parallel lines close by give
        the surface's slope.
        """
        link = inside - outside
        length = np.abs(link).sum(axis=0)
        surface = outside + self.crossing(outside, inside) * link
        reach = 1e-2 * link
        normal = -link / length
        for axis in range(len(link)):
            shift = np.zeros_like(link)
            shift[axis] = np.where(link[axis] == 0, 1e-5 * length, 0)
            ahead, behind = (
                self.crossing(surface + side - reach, surface + side + reach)
                for side in (shift, -shift)
            )
            normal[axis] += (ahead - behind) * 1e-2 / 1e-5
        return normal / np.linalg.norm(normal, axis=0)


def label(solids: Mapping[int, Solid], points: Sequence[Array] | Array) -> Any:
    """The number of the last solid that holds each point, or 0."""
    labels = np.zeros(np.broadcast_shapes(*map(np.shape, points)), np.int16)
    for number, solid in solids.items():
        labels[solid.contains(points)] = number
    return labels
