"""Where the unknowns of the staggered grid lie.

Every array has the cells' shape plus a halo. A velocity component sits on the low face of its
cell, so a block's high face is in its halo, and a wall's faces are at index 1 and −1.
"""

from collections.abc import Sequence

import numpy as np

from parpde.arrays import Array, Box, layer
from parpde.case.expression import Expression
from parpde.grid.field import Block
from parpde.grid.grid import Grid, Side
from parpde.parallel.processes import Partition

# The rows of an axis's metrics. The gap and the share belong to a cell's low face.
WIDTH, PER_WIDTH, PER_GAP, LOW_SHARE = range(4)


class Staggered:
    """In these methods `faces` is the axis whose faces hold the values, or None for centres."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.padded = tuple(slice(part.start, part.stop + 2) for part in grid.cells.box)
        self.whole = (slice(None),) * grid.ndim
        tables = []
        for axis, part in zip(grid.axes, self.padded, strict=True):
            widths = axis.padded_widths
            below = np.concatenate([widths[:1], widths[:-1]])
            rows = [widths, 1 / widths, 2 / (below + widths), below / (below + widths)]
            tables.append(np.ascontiguousarray(np.array(rows)[:, part]))
        self.metrics = (np.ones((4, 1)),) * (3 - grid.ndim) + tuple(tables)

    def metric(self, axis: int, row: int) -> Array:
        return self.metrics[axis - self.grid.ndim][row]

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
        self._values = expression(**self._variables, t=0.0) if expression else np.zeros(())
        self._time = 0.0

    def at(self, time: float) -> Array:
        """Values that broadcast to the points; they are shared, so do not change them."""
        if self._expression and self.varies and time != self._time:
            self._time, self._values = time, self._expression(**self._variables, t=time)
        return self._values
