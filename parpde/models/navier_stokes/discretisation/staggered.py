"""Where the unknowns of the staggered grid lie.

Every array has the cells' shape plus a halo. A velocity component sits on the low face of its
cell, so a block's high face is in its halo, and a wall's faces are at index 1 and −1.
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from parpde.arrays import Array, Box, box_shape, layer, outer, quotient
from parpde.case.expression import Expression
from parpde.grid.axis import Axis
from parpde.grid.field import Block
from parpde.grid.grid import Grid, Side
from parpde.parallel.processes import Partition
from parpde.transport.mesh import Mesh

# The rows of an axis's metrics. The gap and the share belong to a cell's low face.
WIDTH, PER_WIDTH, PER_GAP, LOW_SHARE = range(4)
# The rows of a 2D grid's depth, along its first axis: at a cell's centre and low face; one over
# each; and 1/r at the centre, or 0 in a plane.
DEPTH, FACE_DEPTH, PER_DEPTH, PER_FACE_DEPTH, PER_RADIUS = range(5)


def domain_size(grid: Grid) -> float:
    """The shortest distance between two sides; with no sides, the longest period."""
    walled = [axis.length for axis in grid.axes if not axis.periodic]
    return min(walled, default=max(axis.length for axis in grid.axes))


def _depths(axis: Axis) -> Array:
    centres, faces = axis.depth(axis.padded_centres), axis.depth(np.pad(axis.nodes, (1, 0), "edge"))
    per_radius = quotient(1, axis.padded_centres) * (axis.name == "r")
    return np.array([centres, faces, quotient(1, centres), quotient(1, faces), per_radius])


class Staggered:
    """In these methods `faces` is the axis whose faces hold the values, or None for centres.

    An axisymmetric flow's swirl is a third component, at the centres. `faces` lists where each
    component lies. In 2D, the `metrics` of the three axes are followed by the depth.
    """

    def __init__(self, grid: Grid, has_swirl: bool = False) -> None:
        self.grid, self.is_axisymmetric = grid, grid.axes[0].name == "r"
        self.faces: list[int | None] = [*range(grid.ndim), *[None] * has_swirl]
        self.components = range(len(self.faces))
        self.padded = tuple(slice(part.start, part.stop + 2) for part in grid.cells.box)
        self.whole = (slice(None),) * grid.ndim
        self.shape = box_shape(self.padded)
        tables = []
        for axis, part in zip(grid.axes, self.padded, strict=True):
            widths = axis.padded_widths
            below = np.concatenate([widths[:1], widths[:-1]])
            rows = [widths, 1 / widths, 2 / (below + widths), below / (below + widths)]
            tables.append(np.ascontiguousarray(np.array(rows)[:, part]))
        self.depths = np.ascontiguousarray(_depths(grid.axes[0])[:, self.padded[0]])
        self.metrics = (*tables,) if grid.ndim == 3 else (np.ones((4, 1)), *tables, self.depths)
        self.volume = prod(float(a.depth(a.nodes[0] + a.length / 2)) * a.length for a in grid.axes)

    @cached_property
    def mesh(self) -> Mesh:
        """The cells, as the control volumes of the scalars. Only an axis named r is curved."""
        return Mesh(self.grid, "cylindrical", centred=True)

    @cached_property
    def strides(self) -> list[int]:
        """From a padded value to the next along each axis, in flat indices."""
        return [prod(self.shape[axis + 1 :]) for axis in range(self.grid.ndim)]

    def metric(self, axis: int, row: int) -> Array:
        return self.metrics[axis + 3 - self.grid.ndim][row]

    def positions(self, faces: int | None) -> list[Array]:
        """Coordinates along each axis, with the halo: wrapped if periodic, else on the wall."""
        positions = []
        for index, (axis, part) in enumerate(zip(self.grid.axes, self.padded, strict=True)):
            if axis.periodic:
                points = np.pad(axis.nodes[:-1] if index == faces else axis.centres, 1, "wrap")
            else:
                points = (
                    np.pad(axis.nodes, (1, 0), "edge") if index == faces else axis.centres_and_ends
                )
            positions.append(points[part])
        return positions

    def on_side(self, side: Side, faces: int | None) -> list[Array]:
        """The same, for the layer of points on a side."""
        positions = self.positions(faces)
        positions[side.axis] = self.grid.axes[side.axis].nodes[[-side.end]]
        return positions

    def continued(self, values: Any, side: Side, faces: int | None) -> Any:
        """Values taken `on_side`, with those on the side's edges turned into ghost values."""
        for edge in filter(self.grid.touches, self.grid.sides):
            if (
                edge.axis not in (side.axis, faces)
                and np.ndim(values)
                and values.shape[edge.axis] > 1
            ):
                values, ghost = values.copy(), self.ghost_cells(edge)
                values[ghost] = 2 * values[ghost] - values[self.first_cells(edge)]
        return values

    def partition(self, faces: int | None) -> Partition:
        cells = self.grid.cells
        if faces is None or self.grid.axes[faces].periodic:
            return cells
        return cells.resized(faces, high=1)

    def owned(self, faces: int | None) -> Box:
        """The part of a padded array that this rank owns."""
        return tuple(slice(1, 1 + size) for size in self.partition(faces).local_shape)

    def block(self, values: Array, faces: int | None) -> Block:
        partition = self.partition(faces)
        return Block(partition.shape, partition.box, values[self.owned(faces)])

    def lengths(self, faces: int | None) -> list[Array]:
        """Of each control volume along each axis, with the halo."""
        return [
            1 / self.metric(axis, PER_GAP) if axis == faces else self.metric(axis, WIDTH)
            for axis in range(self.grid.ndim)
        ]

    def volumes(self, faces: int | None) -> list[Array]:
        """The same, with the depth in the first, so that their product is the volume."""
        first, *rest = self.lengths(faces)
        return [first * self.depths[FACE_DEPTH if faces == 0 else DEPTH], *rest]

    @cached_property
    def own_volumes(self) -> dict[int | None, list[Array]]:
        """Those of this rank's cells or their low faces, with 0 in the halo."""
        places = (None, *range(self.grid.ndim))
        return {faces: [np.pad(at[1:-1], 1) for at in self.volumes(faces)] for faces in places}

    @cached_property
    def cell_volumes(self) -> Array:
        """Without the halo."""
        return outer(self.volumes(None))[self.grid.interior]

    def link_lengths(self, faces: int | None) -> list[Array]:
        """Along each whole axis, from each value to the one below; 0 if there is none."""
        lengths = []
        for index, axis in enumerate(self.grid.axes):
            found = (
                axis.padded_widths[: axis.cells + (not axis.periodic)]
                if index == faces
                else axis.gaps[:-1]
            )
            lengths.append(np.concatenate([found[:1] * axis.periodic, found[1:]]))
        return lengths

    def sections(self, axis: int) -> Array:
        """The area of each padded cell's low face across an axis."""
        widths = self.volumes(None)
        widths[axis] = np.ones_like(widths[axis]) if axis else self.depths[FACE_DEPTH]
        return outer(widths)

    def integral(self, values: Any, faces: int | None = None) -> float:
        """Of padded values, over this rank's cells or their low faces."""
        values = values[self.grid.interior]
        for sizes in reversed(self.volumes(faces)):
            values = values @ sizes[1:-1]
        return float(values)

    def areas(self, side: Side) -> Array:
        """Of a side's faces, and 0 in the halo."""
        widths = [np.pad(sizes[1:-1], 1) for sizes in self.volumes(None)]
        axis = self.grid.axes[side.axis]
        widths[side.axis] = axis.depth(axis.nodes[[-side.end]])
        return outer(widths)

    def wall_faces(self, side: Side) -> Box:
        return layer(side.axis, -1 if side.end else 1, self.whole)

    def ghost_cells(self, side: Side) -> Box:
        return layer(side.axis, -side.end, self.whole)

    def first_cells(self, side: Side) -> Box:
        return layer(side.axis, -2 if side.end else 1, self.whole)


class Prescribed:
    """An expression at fixed points. It is evaluated once, unless it depends on time."""

    def __init__(
        self, expression: Expression | None, grid: Grid, positions: Sequence[Array]
    ) -> None:
        self._expression = expression
        self._variables = grid.coordinates(positions)
        self.varies = expression is not None and "t" in expression.names
        self.moves = self.varies and expression is not None and len(expression.names) > 1
        self._values = expression(**self._variables, t=0.0) if expression else np.zeros(())
        self._time = 0.0

    def at(self, time: float) -> Array:
        """Values that broadcast to the points; they are shared, so do not change them."""
        if self._expression and self.varies and time != self._time:
            self._time, self._values = time, self._expression(**self._variables, t=time)
        return self._values

    def add_to(self, target: Array, weight: float, time: float) -> None:
        """For values that vary, without keeping them."""
        assert self._expression
        self._expression.add_to(target, weight, self._variables | {"t": time})
