"""Where bodies cross the grid lines that join the points of one staggered field."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from parpde.arrays import Array, along
from parpde.geometry.shapes import Shapes
from parpde.grid.axis import Axis
from parpde.grid.grid import Grid

MARGIN = 5  # points around the block whose state a stencil may depend on


@dataclass(frozen=True)
class Links:
    """Steps from a fluid point to a solid one. Arrays end with an axis over the links."""

    point: Any  # indices into the lattice
    step: Any
    share: Array  # of the step that lies in the fluid
    body: Any
    outside: Array  # the coordinates of the two points
    inside: Array

    def __getitem__(self, chosen: Any) -> "Links":
        return Links(*(values[..., chosen] for values in vars(self).values()))

    @property
    def surface(self) -> Array:
        return self.outside + self.share * (self.inside - self.outside)


class Lattice:
    """This rank's points of a field, with a margin: on the faces of one axis, or on centres.

    `body` numbers the body at each point, and `links` are the steps from the fluid into one.
    """

    def __init__(
        self, grid: Grid, faces: int | None, shapes: Shapes, open_ends: Sequence[int] = ()
    ) -> None:
        """Faces on the `open_ends` of their axis are unknowns."""
        self.shapes, ndim = shapes, grid.ndim
        self.first = np.array([part.start - MARGIN for part in grid.cells.box])[:, None]
        self.positions: list[Array] = []
        unknown: Any = True
        owned: Any = True
        for index, (axis, part) in enumerate(zip(grid.axes, grid.cells.box, strict=True)):
            numbers = np.arange(part.start - MARGIN, part.stop + MARGIN)
            self.positions.append(_positions(axis, numbers, index == faces))
            low, high, stop = 0, axis.cells, part.stop
            if index == faces and not axis.periodic:
                low, high, stop = (
                    int(0 not in open_ends),
                    high + (1 in open_ends),
                    stop + (stop == high),
                )
            unknown = unknown & along(
                axis.periodic | ((numbers >= low) & (numbers < high)), index, ndim
            )
            owned = owned & along((numbers >= part.start) & (numbers < stop), index, ndim)
        self.unknown, self.owned = unknown, owned
        self.body = shapes.label(list(grid.coordinates(self.positions).values()))
        self.padded = (slice(MARGIN - 1, 1 - MARGIN),) * ndim

        self.fluid = unknown & (self.body == 0)

    @cached_property
    def links(self) -> Links:
        ndim = self.fluid.ndim
        inner = np.pad(self.fluid[(slice(1, -1),) * ndim], 1)
        steps = [sign * step for step in np.eye(ndim, dtype=int) for sign in (-1, 1)]
        return self.links_of(*self.steps_into_bodies(inner, steps))

    def steps_into_bodies(self, fluid: Any, steps: Sequence[Any]) -> tuple[Any, Any]:
        """Each of the `fluid` points, with each of the `steps` that takes it into a body."""
        solid, axes = self.body > 0, tuple(range(fluid.ndim))
        found = [np.array(np.nonzero(fluid & np.roll(solid, -step, axes))) for step in steps]
        point = np.concatenate(found, axis=1)
        return point, np.repeat(steps, [points.shape[1] for points in found], axis=0).T

    def links_of(self, point: Any, step: Any) -> Links:
        outside, inside = self.coordinates(point), self.coordinates(point + step)
        share = self.shapes.union.crossing(outside, inside)
        return Links(point, step, share, self.body[tuple(point + step)], outside, inside)

    def coordinates(self, points: Any) -> Array:
        return np.array([values[at] for values, at in zip(self.positions, points, strict=True)])

    def in_padded(self, points: Any) -> tuple[Any, ...]:
        """Lattice indices as an index into an array with a halo."""
        return tuple(np.asarray(points) - (MARGIN - 1))


def _positions(axis: Axis, numbers: Any, on_faces: bool) -> Array:
    """Continued past the ends of a periodic axis; otherwise points past an end lie on it."""
    if axis.periodic:
        turns, numbers = np.divmod(numbers, axis.cells)
        return (axis.nodes if on_faces else axis.centres)[numbers] + turns * axis.length
    if on_faces:
        return axis.nodes.take(numbers, mode="clip")
    return axis.centres_and_ends.take(numbers + 1, mode="clip")
