"""A distributed array as output sees it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from parpde.arrays import Array, Box, Shape, within


@dataclass(frozen=True)
class Block:
    """This rank's `box` of a global array of `shape`. The boxes of all ranks tile it."""

    shape: Shape
    box: Box
    values: Array  # a view of the live data: a restart writes into it

    def read(self, part: Box) -> Array:
        return self.values[within(part, self.box)]


@dataclass(frozen=True)
class Field:
    """Values on a mesh that reaches the domain's ends, periodic ones included.

    `read` gives the present values in any part of `box`, without communicating. Probes ask for a
    few points, so a field that has to be computed should compute only that part.
    """

    coordinates: dict[str, Array]  # the whole mesh, by axis name
    box: Box  # the points that this rank owns; the boxes of all ranks tile the mesh
    read: Callable[[Box], Array]
    # By axis, the points at which the slope may jump. Interpolation does not reach across them.
    kinks: Mapping[str, Sequence[int]] = field(default_factory=dict)

    @property
    def shape(self) -> Shape:
        return tuple(len(points) for points in self.coordinates.values())
