"""This rank's nodes and their control volumes.

The nodes hold the unknowns. They are the grid's own, or if `centred` its cell centres. Along an
axis, n nodes lie between n + 1 cells and own 2n half cells. An array here has one of those sizes
along each axis, or size 1 if it does not vary along it, which keeps it small.
"""

from functools import cached_property, reduce
from operator import le
from typing import Any

import numpy as np

from parpde.arrays import Array, along, as_3d, layer
from parpde.geometry.control_volumes import CURVATURE, ControlVolumes
from parpde.geometry.fractions import Fractions
from parpde.grid.field import Block
from parpde.grid.grid import Grid, Side, with_halo
from parpde.linear.implicit_lines import ImplicitLines
from parpde.linear.tridiagonal import Tridiagonal
from parpde.parallel.halo import Halo
from parpde.parallel.processes import total
from parpde.transport import kernels

Index = tuple[Any, ...]  # picks nodes: slices, or an array of positions for each axis
Weights = Array | Fractions | None  # of half cells, or of their faces; None if all are 1

_UNCUT, _ALONE = np.zeros((0, 0, 0), bool), np.ones((1, 1))


class Mesh:
    def __init__(self, grid: Grid, coordinates: str, centred: bool = False) -> None:
        self.grid, self.comm, self.ndim = grid, grid.comm, grid.ndim
        self.centred, self.partition = centred, grid.cells if centred else grid.nodes
        self.shape = self.partition.local_shape
        self.axes = [
            ControlVolumes(axis, part, CURVATURE[coordinates] * (axis.name == "r"), centred)
            for axis, part in zip(grid.axes, self.partition.box, strict=True)
        ]
        self.names = [axis.name for axis in grid.axes]
        self.nodes = grid.coordinates([axis.nodes for axis in self.axes])
        self.centres = grid.coordinates([axis.faces for axis in self.axes])
        self.sizes = [axis.sizes for axis in self.axes]
        self.halves = [np.full((2, count + 1), 0.5) for count in self.shape]
        self.everywhere = (slice(None),) * self.ndim

    def spread(self, values: Any) -> Array:
        """A number or an array, with one dimension for each axis."""
        values = np.asarray(values, dtype=float)
        return values.reshape((1,) * (self.ndim - values.ndim) + values.shape)

    def along(self, values: Any, axis: int) -> Any:
        return along(values, axis, self.ndim)

    def block(self, nodal: "Nodal") -> Block:
        return Block(self.partition.shape, self.partition.box, nodal.values)

    def nodal(self, values: Any) -> "Nodal":
        """A copy of nodal values, with its halo filled. Collective."""
        nodal = Nodal(self)
        nodal.values[...] = values
        nodal.refresh()
        return nodal

    def beside(self, values: Any) -> list[tuple[Any, ...]]:
        """By axis, the values of the nodes below and above, in their own type. Collective."""
        return self.neighbours(self.nodal(values).padded.astype(values.dtype))

    def neighbours(self, padded: Any) -> list[tuple[Any, ...]]:
        """The same, as views of an array with a halo."""
        parts, interior = (slice(-2), slice(2, None)), self.grid.interior
        return [tuple(padded[layer(a, part, interior)] for part in parts) for a in range(self.ndim)]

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

    def faces_either_side(self, values: Array, axis: int) -> tuple[Array, Array]:
        """The same, of values on the n + 1 faces along an axis."""
        below, above = (layer(axis, part, self.everywhere) for part in (slice(-1), slice(1, None)))
        return values[below], values[above]

    def flat_index(self, index: Index) -> Any:
        """Where some nodes lie in a flattened array with a halo."""
        if isinstance(index[0], slice):
            index = np.ix_(*(np.arange(n)[part] for n, part in zip(self.shape, index, strict=True)))
        return np.ravel_multi_index(tuple(at + 1 for at in index), np.add(self.shape, 2))

    def average(self, values: Any, skip: int | None = None, cut: Weights = None) -> Array:
        """The mean over each control volume, or over its section across the axis `skip`, of values
        times what is `cut` of each half cell or of its face.
        """
        if isinstance(values, Fractions):
            values, cut = self.spread(1), values
        cells = tuple(count + 1 for count in self.shape)
        if self.ndim > 1 and (cut is None and values.shape == cells):
            return self._average_of_cells(values, skip, None)
        if isinstance(cut, Fractions) and self.ndim > 1 and all(map(le, values.shape, cells)):
            return self._average_of_cells(values, skip, cut)
        if cut is not None:
            values = self.halved(values, skip) * np.asarray(cut)
        for axis, dual in enumerate(self.axes):
            if axis != skip and values.shape[axis] > 1:
                below, above = self.either_side(values, axis)
                values = below * self.along(dual.shares[0], axis)
                values += above * self.along(dual.shares[1], axis)
        return values

    @cached_property
    def _shares(self) -> dict[int | None, list[Array]]:
        """By the axis that is skipped, those of each axis's two sides."""
        return {
            skip: [
                np.outer([1.0, 0.0], np.ones(len(dual.widths)))
                if axis == skip
                else np.array(dual.shares)
                for axis, dual in enumerate(self.axes)
            ]
            for skip in (None, *range(self.ndim))
        }

    def weighted_sums(
        self, values: Array, shares: list[Array], skip: int | None = None, whole: Any = _UNCUT
    ) -> Array:
        """See `kernels.average`."""
        out, absent = np.empty([pair.shape[1] for pair in shares]), 3 - self.ndim
        steps = (0,) * absent + tuple(int(axis != skip) for axis in range(self.ndim))
        if values.shape[-1] == 1:
            values = values.repeat(out.shape[-1] + steps[-1], -1)
        rows, sides = as_3d(np.require(values, float, ["C", "W"])), (*[_ALONE] * absent, *shares)
        kernels.average(rows, sides, steps, whole, as_3d(out))
        return out

    def _average_of_cells(self, values: Array, skip: int | None, cut: Fractions | None) -> Array:
        shares = self._shares[skip]
        out = self.weighted_sums(values, shares, skip, _UNCUT if cut is None else as_3d(cut.whole))
        if cut is not None and len(cut.partial):
            nodes, cells, amounts = [], [], cut.values
            for axis, at in enumerate(cut.positions):
                node, side = (at, 0) if axis == skip else np.divmod(at, 2)
                amounts = amounts * shares[axis][side, node]
                nodes.append(node)
                cells.append(np.minimum(node + side, values.shape[axis] - 1))
            flat = np.ravel_multi_index(nodes, out.shape)
            np.add.at(out.reshape(-1), flat, amounts * values[tuple(cells)])
        return out

    def halved(self, values: Any, skip: int | None = None) -> Any:
        """Values of cells, repeated for each half cell."""
        for axis, count in enumerate(self.shape):
            if axis != skip and values.shape[axis] not in (1, 2 * count):
                values = values.take(np.arange(1, 2 * count + 1) // 2, axis)
        return values

    def product(self, *factors: Weights) -> Array:
        """Of values of cells and of half cells."""
        given = [np.asarray(factor) for factor in factors if factor is not None]
        if any(np.greater(factor.shape, np.add(self.shape, 1)).any() for factor in given):
            given = [self.halved(factor) for factor in given]
        return reduce(np.multiply, given)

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

    def sum_over_volume(self, values: Array) -> float:
        """Σ V values over all ranks."""
        return float(total(self.comm, self.total(values)))

    def line_solver(self, axis: int, coefficients: list[Array]) -> Tridiagonal:
        """For the (lower, diagonal, upper) coefficients along an axis, however they vary."""
        return Tridiagonal(*self._lines(axis, coefficients))

    def implicit_lines(self, axis: int, coefficients: list[Array]) -> ImplicitLines:
        """The same for 1 + a A, with any a."""
        return ImplicitLines(*self._lines(axis, coefficients))

    def _lines(self, axis: int, coefficients: list[Array]) -> tuple[Any, ...]:
        count = self.shape[axis]
        lower, diagonal, upper = (
            np.broadcast_to(c.ravel(), count) if c.size == c.shape[axis] else c
            for c in coefficients
        )
        group, periodic = self.grid.processes.group(axis), self.grid.axes[axis].periodic
        return group, self.shape, axis, (lower, diagonal, upper), periodic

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

    def __init__(self, mesh: Mesh, padded: Array | None = None) -> None:
        self._mesh = mesh
        self.padded = with_halo(mesh.partition) if padded is None else padded
        self.values = self.padded[mesh.grid.interior]
        self.neighbours = mesh.neighbours(self.padded)
        self.derived: dict[str, Any] = {}  # results that hold until the values change

    @cached_property
    def _halo(self) -> Halo:
        return Halo(self._mesh.grid.processes, self.padded)

    def refresh(self) -> None:
        self._halo.exchange()
        self.derived.clear()

    def copy_from(self, other: "Nodal") -> None:
        self.padded[...] = other.padded
        self.derived = dict(other.derived)

    def set_to_sum(self, other: "Nodal", change: Array) -> None:
        kernels.add(as_3d(other.padded), as_3d(change), as_3d(self.padded))

    def in_cells(self, pick: Any = None) -> Array:
        """The mean of each cell's corners, or the one that is left by a `pick` from each pair."""
        values, mesh = self.padded, self._mesh
        if not (pick or mesh.centred) and mesh.ndim > 1:
            values = mesh.weighted_sums(values, mesh.halves)
            for side in filter(mesh.grid.touches, mesh.grid.sides):  # past it, the last cell again
                inner = layer(side.axis, 1 - 3 * side.end, mesh.everywhere)
                values[mesh.face(side)] = values[inner]
            return values
        for axis, dual in enumerate(mesh.axes):
            low, high = (values.take(ends, axis) for ends in dual.end_nodes)
            values = pick(low, high) if pick else (low + high) / 2
        return values
