"""This rank's nodes and their control volumes.

Along an axis, n nodes lie between n + 1 cells and own 2n half cells. An array here has one of
those sizes along each axis, or size 1 if it does not vary along it, which keeps it small.
"""

from functools import reduce
from typing import Any

import numpy as np

from parpde.arrays import Array, along, as_3d, layer
from parpde.grid.axis import Axis
from parpde.grid.field import Block
from parpde.grid.grid import Grid, Side, with_halo
from parpde.models.heat import kernels
from parpde.parallel.halo import Halo

Index = tuple[Any, ...]  # picks nodes: slices, or an array of positions for each axis

CURVATURE = {"cartesian": 0, "cylindrical": 1, "spherical": 2}


def girth(curvature: int, position: Any) -> Any:
    """The area of the surface at a position: 1, 2πr or 4πr²."""
    return (2 * np.pi * curvature or 1.0) * position**curvature


class DualAxis:
    """One axis. A cell beyond an end of the domain repeats the last one, with no volume."""

    def __init__(self, axis: Axis, part: slice, curvature: int) -> None:
        wanted = np.arange(part.start - 1, part.stop)
        cells = wanted % axis.cells if axis.periodic else wanted.clip(0, axis.cells - 1)
        self.curvature = curvature
        self.exists = (cells == wanted) | axis.periodic
        self.nodes = axis.nodes[part]
        self.starts, self.ends = axis.nodes[cells], axis.nodes[cells + 1]
        self.centres, self.widths = axis.centres[cells], axis.widths[cells]
        # Where each cell's lower node is in an array with a halo.
        self.first_nodes = np.arange(len(cells)) + (0 if axis.periodic else cells - wanted)
        below = self._half(self.centres, self.ends)[:-1]
        above = self._half(self.starts, self.centres)[1:]
        self.sizes = below + above
        self.shares = (below / self.sizes, above / self.sizes)
        links = girth(curvature, self.centres) * self.exists / self.widths
        self.links = (links[:-1] / self.sizes, links[1:] / self.sizes)

    def _half(self, low: Array, high: Array) -> Array:
        first, middle, last = (girth(self.curvature, at) for at in (low, (low + high) / 2, high))
        return self.exists * self.widths / 2 * ((first + 4 * middle + last) / 6)


class Mesh:
    def __init__(self, grid: Grid, coordinates: str) -> None:
        self.grid, self.comm, self.ndim = grid, grid.comm, grid.ndim
        self.partition = grid.nodes
        self.shape = self.partition.local_shape
        self.axes = [
            DualAxis(axis, part, CURVATURE[coordinates] * (axis.name == "r"))
            for axis, part in zip(grid.axes, self.partition.box, strict=True)
        ]
        self.names = [axis.name for axis in grid.axes]
        self.nodes = grid.coordinates([axis.nodes for axis in self.axes])
        self.centres = grid.coordinates([axis.centres for axis in self.axes])
        self.sizes = [axis.sizes for axis in self.axes]
        self.everywhere = (slice(None),) * self.ndim

    def spread(self, values: Any) -> Array:
        """A number or an array, with one dimension for each axis."""
        values = np.asarray(values, dtype=float)
        return values.reshape((1,) * (self.ndim - values.ndim) + values.shape)

    def along(self, values: Any, axis: int) -> Any:
        return along(values, axis, self.ndim)

    def block(self, nodal: "Nodal") -> Block:
        return Block(self.partition.shape, self.partition.box, nodal.values)

    def face(self, side: Side) -> Index:
        return layer(side.axis, -side.end, self.everywhere)

    def at(self, values: Any, index: Index) -> Any:
        """A nodal array's values at some nodes; on a face it stays as small as it was."""
        if isinstance(index[0], slice):
            return values[index]
        return np.broadcast_to(values, self.shape)[index]

    def positions(self, index: Index) -> dict[str, Array]:
        return {name: self.at(values, index) for name, values in self.nodes.items()}

    def volumes(self, index: Index) -> Array:
        sizes = (self.at(self.along(s, axis), index) for axis, s in enumerate(self.sizes))
        return reduce(np.multiply, sizes)

    def either_side(self, values: Array, axis: int) -> tuple[Array, Array]:
        """The values of the cells, or half cells, below and above each node."""
        if values.shape[axis] == 1:
            return values, values
        halves = values.shape[axis] == 2 * self.shape[axis]
        parts = (slice(0, None, 2), slice(1, None, 2)) if halves else (slice(-1), slice(1, None))
        below, above = (values[layer(axis, part, self.everywhere)] for part in parts)
        return below, above

    def average(self, values: Array, skip: int | None = None) -> Array:
        """The mean over each control volume, or over its section across the axis `skip`."""
        for axis, dual in enumerate(self.axes):
            if axis != skip and values.shape[axis] > 1:
                below, above = self.either_side(values, axis)
                values = below * self.along(dual.shares[0], axis)
                values += above * self.along(dual.shares[1], axis)
        return values

    def halved(self, values: Any, skip: int | None = None) -> Any:
        """Values of cells, repeated for each half cell."""
        for axis, count in enumerate(self.shape):
            if axis != skip and values.shape[axis] not in (1, 2 * count):
                values = values.take(np.arange(1, 2 * count + 1) // 2, axis)
        return values

    def rows(self, values: Array) -> Array:
        """As the kernels take a nodal array: 3D, and whole along the last axis."""
        whole = np.broadcast_to(values, (*values.shape[:-1], self.shape[-1]))
        return as_3d(
            np.require(whole if whole.shape != values.shape else values, float, ["C", "W"])
        )

    def total(self, values: Array) -> float:
        """This rank's Σ V values, without expanding an array that is small."""
        for sizes in reversed(self.sizes):
            values = values @ sizes if values.shape[-1] > 1 else values[..., 0] * sizes.sum()
        return float(values)

    def integrate(
        self, density: Array, values: Array, base: Array | None = None
    ) -> tuple[float, float]:
        """This rank's Σ V density (values − base), and the same of magnitudes.

        `values` and `base` are C-ordered, with a halo or without.
        """
        weights = (np.ones(1),) * (3 - self.ndim) + tuple(self.sizes)
        other = as_3d(values if base is None else base)
        return kernels.integrate(
            weights,
            as_3d(np.ascontiguousarray(density)),
            as_3d(values),
            other,
            float(base is not None),
        )


class Nodal:
    """A value at every node, with a halo. Call `refresh` after changing it."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self.padded = with_halo(mesh.partition)
        self.values = self.padded[mesh.grid.interior]
        self._halo = Halo(mesh.grid.processes, self.padded)
        self.neighbours = [
            tuple(
                self.padded[layer(axis, part, mesh.grid.interior)]
                for part in (slice(-2), slice(2, None))
            )
            for axis in range(mesh.ndim)
        ]
        self.derived: dict[str, Any] = {}  # results that hold until the values change

    def refresh(self) -> None:
        self._halo.exchange()
        self.derived.clear()

    def copy_from(self, other: "Nodal") -> None:
        self.padded[...] = other.padded
        self.derived = dict(other.derived)

    def set_to_sum(self, other: "Nodal", change: Array) -> None:
        kernels.add(as_3d(other.padded), as_3d(change), as_3d(self.padded))

    def in_cells(self) -> Array:
        """The mean of each cell's corners."""
        values = self.padded
        for axis, dual in enumerate(self._mesh.axes):
            first = dual.first_nodes
            values = (values.take(first, axis) + values.take(first + 1, axis)) / 2
        return values

    def in_half_cells(self) -> Array:
        values = self.values
        for axis in range(values.ndim):
            values = values.repeat(2, axis)
        return values
