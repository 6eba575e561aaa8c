"""Values of a snapshot at points, on lines and on planes. Only those parts are read."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from parpde.arrays import Array, along
from parpde.errors import InputError, suggest
from parpde.grid.interpolation import sample, stencil
from parpde.storage.snapshot import Snapshot

Cuts = Mapping[str, float]  # the axes that a slice fixes, and where


def at_points(snapshot: Snapshot, name: str, points: ArrayLike) -> Array:
    """A field at each row of `points`."""
    body = snapshot.field("body") if "body" in snapshot.names else None
    return sample(snapshot.field(name), points, body)


@dataclass(frozen=True)
class Section:
    """What is left of a snapshot's mesh when some axes are fixed: all of it, with no cuts."""

    snapshot: Snapshot
    cuts: Cuts

    def __post_init__(self) -> None:
        coordinates = self.snapshot.coordinates
        for axis in self.cuts:
            if axis not in coordinates:
                raise InputError(f"the run has no axis '{axis}'. {suggest(axis, coordinates)}")
            stencil({axis: coordinates[axis]}, [self.cuts[axis]])

    @property
    def axes(self) -> dict[str, Array]:
        """The points along each axis that is left."""
        return {a: p for a, p in self.snapshot.coordinates.items() if a not in self.cuts}

    def points(self) -> Array:
        """Every point's full coordinates, indexed [..., axis]."""
        mesh = dict(zip(self.axes, np.meshgrid(*self.axes.values(), indexing="ij"), strict=True))
        place = mesh | dict(self.cuts)
        return np.stack(np.broadcast_arrays(*(place[a] for a in self.snapshot.coordinates)), -1)

    def values(self, name: str) -> Array:
        """A field, as `at_points` would give it."""
        if name == "body":
            return self.bodies()
        layers, weights = self._layers(name)
        values = np.array((layers * weights).sum(axis=self._cut_axes))
        if weights.size > 1 and "body" in self.snapshot.names:
            inside = self._layers("body")[0] != 0
            crossing = inside.any(axis=self._cut_axes) & ~inside.all(axis=self._cut_axes)
            values[crossing] = at_points(self.snapshot, name, self.points()[crossing])
        return values

    def bodies(self) -> Array:
        """The number of the body at the nearest mesh point; 0 outside them all."""
        if "body" not in self.snapshot.names:
            return np.zeros([len(points) for points in self.axes.values()])
        layers, weights = self._layers("body")
        return (layers * (np.arange(weights.size) == weights.argmax()).reshape(weights.shape)).sum(
            axis=self._cut_axes
        )

    @property
    def _cut_axes(self) -> tuple[int, ...]:
        return tuple(i for i, axis in enumerate(self.snapshot.coordinates) if axis in self.cuts)

    def _layers(self, name: str) -> tuple[Array, Array]:
        """The few layers of the mesh around the cuts, and the weight of each."""
        field = self.snapshot.field(name)
        box, weights = list(field.box), np.ones([1] * len(field.box))
        for index, (axis, points) in enumerate(field.coordinates.items()):
            if axis in self.cuts:
                (box[index],), shares = stencil({axis: points}, [self.cuts[axis]])
                weights = weights * along(shares, index, len(box))
        return field.read(tuple(box)), weights
