"""Values of a snapshot at points, on lines and on planes. Only those parts are read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parpde.analysis.bodies import bodies_of, holders, lacks_value
from parpde.arrays import Array, along
from parpde.errors import warn
from parpde.geometry.shapes import why_no_value
from parpde.grid.derived import has_velocity, within_bounds
from parpde.grid.interpolation import (
    axis_stencil,
    points_inside,
    require_inside,
    sample,
)
from parpde.storage.snapshot import Snapshot

Cuts = Mapping[str, float]  # the axes that a slice fixes, and where


def components(snapshot: Snapshot) -> dict[str, str]:
    """The field that holds the velocity along each axis; empty unless all axes have one."""
    if not has_velocity(snapshot.model):
        return {}
    names = dict(zip(snapshot.coordinates, "uvw", strict=False))
    return names if len(names) > 1 and set(names.values()) <= set(snapshot.names) else {}


def field_or_speed(snapshot: Snapshot, name: str, read: Callable[[str], Array]) -> Array:
    """The speed comes from components that are already interpolated: it has a kink at rest."""
    if name == "speed" and (parts := components(snapshot)):
        swirl = ["w"] * ("r" in parts and "w" in snapshot.names)
        return np.linalg.norm([read(part) for part in (*parts.values(), *swirl)], axis=0)
    return read(name)


def at_points(snapshot: Snapshot, name: str, points: ArrayLike) -> Array:
    """A field at each row of `points`. Inside a body that has no value, it means nothing."""
    body = snapshot.field("body") if "body" in snapshot.names else None
    if body is None or not bodies_of(snapshot).with_values(name):
        values = field_or_speed(snapshot, name, lambda n: sample(snapshot.field(n), points, body))
        return within_bounds(name, values)
    places = _checked(snapshot, points)
    return sample(snapshot.field(name), places, body, holders(snapshot, name, places))


def _checked(snapshot: Snapshot, points: ArrayLike) -> Array:
    return points_inside(snapshot.field(snapshot.names[0]), points)


def sampled(snapshot: Snapshot, name: str, points: ArrayLike) -> Array:
    """As `at_points`, but NaN with a warning inside a body that has no value."""
    values = at_points(snapshot, name, points)
    if "body" in snapshot.names and name != "body":
        _blank(snapshot, name, _checked(snapshot, points), values)
    return values


def _blank(snapshot: Snapshot, name: str, points: Array, values: Array, marked: Any = ...) -> None:
    held_by = holders(snapshot, name, points, marked)
    if np.any(held_by < 0):
        values[held_by < 0] = np.nan
        warn(why_no_value(snapshot.model, bodies_of(snapshot).names, name, held_by))


@dataclass(frozen=True)
class Section:
    """What is left of a snapshot's mesh when some axes are fixed: all of it, with no cuts."""

    snapshot: Snapshot
    cuts: Cuts

    def __post_init__(self) -> None:
        require_inside(self.snapshot.coordinates, self.cuts)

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
        return (
            self.bodies() if name == "body" else field_or_speed(self.snapshot, name, self._values)
        )

    def _values(self, name: str) -> Array:
        layers, weights = self._layers(name)
        values = np.array((layers * weights).sum(axis=self._cut_axes))
        if weights.size > 1 and "body" in self.snapshot.names:
            labels = self._layers("body")[0]
            crossing = np.array(np.ptp(labels, axis=self._cut_axes) > 0)
            values[crossing] = at_points(self.snapshot, name, self.points()[crossing])
        return within_bounds(name, values)

    def sampled(self, name: str) -> Array:
        """As `sampled` would give it at every point, in one row."""
        values = self.values(name).ravel()
        points = self.points().reshape(len(values), -1)
        if "body" in self.snapshot.names and name != "body":
            marked = self.hidden(name).ravel()
            _blank(self.snapshot, name, points, values, marked)
            on_surface = marked & ~np.isnan(values)
            values[on_surface] = at_points(self.snapshot, name, points[on_surface])
        return values

    def hidden(self, name: str) -> Any:
        """Whether the nearest mesh point is in a body where the field has no value."""
        return lacks_value(self.snapshot, name, self.bodies())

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
        for index, axis in enumerate(field.coordinates):
            if axis in self.cuts:
                box[index], shares = axis_stencil(field, axis, self.cuts[axis])
                weights = weights * along(shares, index, len(box))
        return field.read(tuple(box)), weights
