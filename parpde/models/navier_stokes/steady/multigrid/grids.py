"""The grids of the multigrid cycle, and the transfers between them.

An axis with sides ends in one more cell, of no width, whose low face is the high side. So every
unknown is inside the halo, as on the grid's nodes.
"""

from collections.abc import Sequence
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI

from parpde.arrays import Array, along, as_3d, outer
from parpde.grid.grid import Grid
from parpde.models.navier_stokes.steady.multigrid import kernels
from parpde.parallel.halo import Halo
from parpde.parallel.processes import Partition, ProcessGrid
from parpde.profile import timed

_COARSEST_CELLS = {2: 1600, 3: 300}  # solved directly
_SHARED_CELLS = 4096  # up to which each rank has the whole of a coarse grid
# Of a grid's cells, by the next: two thirds along each axis. With fewer, flat cells stay flat.
_MOST_KEPT = {2: 0.45, 3: 0.3}
_WIDEST_PAIR = 5  # over the thinnest cell, unless that keeps more

# A 1D transfer, with at most three entries in a row, as their columns and weights: [entry, row].
Rows = tuple[Any, Array]


class Block:
    """This rank's part of a grid whose cells have these `widths` along each axis. If it is
    axisymmetric, it has an inner `radius`.
    """

    def __init__(self, partition: Partition, widths: Sequence[Array], radius: float | None) -> None:
        self.radius = radius
        self.partition, self.widths, self.ndim = partition, widths, len(widths)
        self.processes = partition.processes
        self.shape = tuple(size + 2 for size in partition.local_shape)
        self.interior = (slice(1, -1),) * self.ndim
        self.strides = np.array([prod(self.shape[axis + 1 :]) for axis in range(self.ndim)])
        self.counts = [int(np.count_nonzero(w)) for w in widths]
        self.padded_widths = [
            np.pad(w, 1, "wrap" if periodic else "constant")[part.start : part.stop + 2]
            for w, periodic, part in zip(
                widths, self.processes.periodic, partition.box, strict=True
            )
        ]

    @classmethod
    def of(cls, grid: Grid) -> "Block":
        return cls(
            grid.nodes,
            [np.pad(a.widths, (0, int(not a.periodic))) for a in grid.axes],
            grid.axes[0].nodes[0] if grid.axes[0].name == "r" else None,
        )

    @property
    def is_coarsest(self) -> bool:
        return prod(self.counts) <= _COARSEST_CELLS[self.ndim]

    def sizes(self, faces: int | None) -> list[Array]:
        """Of the control volumes around the faces of one axis, or of the cells."""
        return [
            (w + np.roll(w, 1)) / 2 if axis == faces else w
            for axis, w in enumerate(self.padded_widths)
        ]

    def radii(self, on_faces: bool) -> Array:
        """Of the padded cells' low faces, or of their centres."""
        faces = (self.radius or 0.0) + np.pad(np.cumsum(self.widths[0]), (2, 0))[
            self.partition.box[0].start :
        ]
        faces = faces[: self.shape[0]]
        return along(faces if on_faces else faces + self.padded_widths[0] / 2, 0, self.ndim)

    def _depths(self, on_faces: bool) -> Any:
        return 1.0 if self.radius is None else 2 * np.pi * self.radii(on_faces)

    def volumes(self, faces: int | None) -> Array:
        return outer(self.sizes(faces)) * self._depths(faces == 0)

    def sections(self, axis: int, faces: int | None = None) -> Array:
        """The areas of the low sides of those control volumes, across an axis."""
        areas = outer([np.ones(1) if a == axis else s for a, s in enumerate(self.sizes(faces))])
        if self.radius is not None and axis == faces == 0:
            return areas * np.roll(self._depths(False), 1, 0)
        return areas * self._depths(axis == 0 or faces == 0)

    def is_cell(self, axis: int) -> Any:
        """As against what lies beyond a side."""
        return along(self.padded_widths[axis] > 0, axis, self.ndim)

    def padded(self, values: Any) -> Array:
        """With a halo, from values whose last axes are the block's, less any cells of no width."""
        leading = np.shape(values)[: -self.ndim]
        result = np.zeros((*leading, *self.shape))
        window: Any = (..., *(slice(1, 1 + n) for n in np.shape(values)[-self.ndim :]))
        result[window] = values
        return self.filled(result)

    def filled(self, values: Array) -> Array:
        Halo(self.processes, values).exchange()
        return values


def _pairs(widths: Array, bounds: Sequence[int], widest: float) -> Any:
    """The first cell of each coarse one, and the end. No pair spans one of the `bounds`."""
    starts, sizes = [], widths.tolist()
    for cell, stop in pairwise(bounds):
        while cell < stop:
            starts.append(cell)
            joins = cell + 1 < stop and sizes[cell + 1] and sum(sizes[cell : cell + 2]) <= widest
            cell += 2 if joins else 1
    return np.array([*starts, len(widths)])


def _grouping(fine: Block, bounds: Sequence[Sequence[int]]) -> list[Any] | None:
    """Only the thinnest cells are joined, so flat ones become cubes before the rest coarsen. That
    keeps the smoother working on stretched grids. None if the `bounds` leave too few to join.
    """
    widest = _WIDEST_PAIR * min(w[w > 0].min() for w in fine.widths)
    while True:
        starts = [_pairs(w, b, widest) for w, b in zip(fine.widths, bounds, strict=True)]
        counts = [len(s) - 1 - (w[-1] == 0) for s, w in zip(starts, fine.widths, strict=True)]
        if prod(counts) <= max(_MOST_KEPT[fine.ndim] * prod(fine.counts), 1):
            return starts
        if widest > 2 * max(w.max() for w in fine.widths):
            return starts if prod(counts) <= 0.7 * prod(fine.counts) else None
        widest *= 1.2


class Coarsening:
    """A coarser grid, and the transfers to and from it. A grid that is small enough to be solved
    directly is only gathered.
    """

    def __init__(self, fine: Block) -> None:
        self.fine, processes, bounds = fine, fine.processes, fine.partition.bounds
        starts = None if fine.is_coarsest else _grouping(fine, bounds)
        is_small = starts is None or prod(len(s) - 1 for s in starts) <= _SHARED_CELLS
        self._gathers = is_small and processes.comm.size > 1
        if is_small:
            bounds = tuple((0, len(w)) for w in fine.widths)
            starts = None if fine.is_coarsest else _grouping(fine, bounds)
            processes = ProcessGrid(MPI.COMM_SELF, (1,) * fine.ndim, processes.periodic)
        self._starts = starts = starts or [np.arange(len(w) + 1) for w in fine.widths]
        bounds = tuple(
            tuple(np.searchsorted(s, b).tolist()) for s, b in zip(starts, bounds, strict=True)
        )
        widths = [np.add.reduceat(w, s[:-1]) for w, s in zip(fine.widths, starts, strict=True)]
        self.coarse = Block(Partition(processes, bounds), widths, fine.radius)
        self._rows = [self._rows_along(axis) for axis in range(fine.ndim)]
        self._tables: dict[tuple[str, ...], Rows] = {}
        self._line = np.zeros(max(fine.shape[-1], self.coarse.shape[-1]))

    def growth(self, axis: int) -> Array:
        """The width of each padded fine cell's coarse one, over its own."""
        fine, starts = self.fine, self._starts[axis]
        joined = np.repeat(self.coarse.widths[axis], np.diff(starts))
        ratios = np.divide(joined, fine.widths[axis], out=np.ones_like(joined), where=joined > 0)
        return along(np.pad(ratios[fine.partition.box[axis]], 1, "edge"), axis, fine.ndim)

    def _rows_along(self, axis: int) -> dict[str, Rows]:
        """The 1D transfers by name, between the padded blocks. Faces are interpolated linearly,
        and summed by the transpose of that. A link's conductance falls as its length grows.
        """
        starts, h, wide = self._starts[axis], self.fine.widths[axis], self.coarse.widths[axis]
        periodic = self.fine.processes.periodic[axis]
        mine, theirs = self.fine.partition.box[axis], self.coarse.partition.box[axis]
        first, is_pair = starts[:-1], np.diff(starts) == 2
        parent = np.repeat(np.arange(len(wide)), np.diff(starts))
        share = np.divide(h, wide[parent], out=np.ones_like(h), where=h > 0)
        second = is_pair * (1 - share[first])  # the share of the second of a pair

        def beside(values: Array, by: int) -> Array:
            return np.roll(values, -by) if periodic else np.pad(values, 1)[1 + by :][: len(values)]

        def down(*entries: tuple[int, Any]) -> Rows:
            columns = np.array([first + by for by, _ in entries])[:, theirs]
            weights = np.array([np.broadcast_to(w, first.shape) for _, w in entries], float)[
                :, theirs
            ]
            if self._gathers:  # each rank adds what it owns
                columns %= len(h)
                weights *= (columns >= mine.start) & (columns < mine.stop)
            return columns - mine.start + 1, weights

        def up(by: Any, weight: Any) -> Rows:
            columns = np.array([parent, parent + by])[:, mine]
            return columns - theirs.start + 1, np.array([1 - weight, weight])[:, mine]

        is_second = np.arange(len(h)) > first[parent]
        towards = np.where(is_second, beside(wide, 1)[parent], beside(wide, -1)[parent])
        slope = np.divide(wide[parent] - h, wide[parent] + towards, out=0 * h, where=towards > 0)
        gaps = (h + beside(h, -1))[first] / (wide + beside(wide, -1))
        return {
            "sum cells": down((0, 1), (1, is_pair)),
            "sum faces": down((-1, beside(is_pair - second, -1)), (0, 1), (1, second)),
            "pick faces": down((0, 1)),
            "link cells": down((0, gaps)),
            # The link below a face lies in the cell below it.
            "link faces": down(
                (0, beside(share, -1)[first] ** 2), (-1, beside(is_pair - second, -1) ** 2)
            ),
            "copy cells": up(0, 0 * h),
            "interpolate cells": up(2 * is_second - 1, slope),
            "interpolate faces": up(1, is_second * (1 - share)),
        }

    def _apply(self, names: tuple[str, ...], values: Array, result: Array) -> None:
        if names not in self._tables:
            indices = np.zeros((3, 3, max(result.shape)), np.uint32)
            weights = np.zeros(indices.shape)
            weights[: 3 - len(names), 0, 0] = 1
            for axis, name in enumerate(names):
                columns, entries = self._rows[axis][name]
                place = (axis - len(names), slice(len(columns)), slice(1, 1 + columns.shape[1]))
                indices[place], weights[place] = columns * (entries != 0), entries
            self._tables[names] = indices, weights
        kernels.transfer(as_3d(values), *self._tables[names], self._line, as_3d(result))

    def names(self, cells: str, faces: int | None = None, on_faces: str = "") -> tuple[str, ...]:
        """Of the transfer along each axis."""
        return tuple(on_faces if axis == faces else cells for axis in range(self.fine.ndim))

    def restrict(self, names: Sequence[tuple[str, ...]], values: Any, result: Array) -> None:
        """Each of several fields, whose halos must be set. The result's is not. Collective."""
        for own, fine, coarse in zip(names, values, result, strict=True):
            self._apply(own, fine, coarse)
        if self._gathers:
            self._add_up(result)

    @timed("reductions")
    def _add_up(self, values: Array) -> None:
        self.fine.processes.comm.Allreduce(MPI.IN_PLACE, values)

    def restricted(self, names: Sequence[tuple[str, ...]], values: Any) -> Array:
        """The same into a new array, with its halo."""
        result = np.empty((len(names), *self.coarse.shape))
        self.restrict(names, values, result)
        return self.coarse.filled(result)

    def prolong(self, names: Sequence[tuple[str, ...]], values: Array, result: Array) -> None:
        for own, coarse, fine in zip(names, values, result, strict=True):
            self._apply(own, coarse, fine)
