"""This rank's share of a grid's nodes: their spacing, and their values as output sees them."""

from functools import cached_property

import numpy as np

from parpde.arrays import Array, Box
from parpde.grid.field import Block, Field
from parpde.grid.grid import Grid
from parpde.parallel.processes import Partition


class NodeBlock:
    """Each list has one array for each axis, with one entry for each node that this rank owns."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.partition = grid.nodes
        self.positions: list[Array] = []
        self.below: list[Array] = []  # the distance to the neighbour; past an end, its mirror image
        self.above: list[Array] = []
        self.weights: list[Array] = []  # of the trapezoidal rule
        for axis, part in zip(grid.axes, self.partition.box, strict=True):
            weights = axis.gaps.copy()
            if not axis.periodic:
                weights[[0, -1]] /= 2
            self.positions.append(axis.nodes[part])
            self.below.append(axis.padded_widths[:-1][part])
            self.above.append(axis.padded_widths[1:][part])
            self.weights.append(weights[part])

    def differences(self, axis: int) -> Array:
        """Rows a, b, c, d of f′ ≈ a(f₋ − f) + b(f₊ − f) and f″ ≈ c(f₋ − f) + d(f₊ − f)."""
        below, above = self.below[axis], self.above[axis]
        return np.array([-above / below, below / above, 2 / below, 2 / above]) / (below + above)

    def block(self, padded: Array) -> Block:
        return Block(self.partition.shape, self.partition.box, padded[self.grid.interior])

    def field(self, padded: Array) -> Field:
        """The last node of a periodic axis is read from the halo, which must be up to date."""
        mesh, part = self._shown
        coordinates = {axis.name: axis.nodes for axis in self.grid.axes}
        return Field(coordinates, mesh.box, Block(mesh.shape, mesh.box, padded[part]).read)

    @cached_property
    def _shown(self) -> tuple[Partition, Box]:
        mesh = self.partition
        for index, axis in enumerate(self.grid.axes):
            mesh = mesh.resized(index, high=int(axis.periodic))
        return mesh, tuple(slice(1, 1 + size) for size in mesh.local_shape)
