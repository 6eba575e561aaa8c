"""How much of each half cell, and of its faces, bodies leave open; and the surface inside it.

The surface is taken as flat within a half cell, through the points where it crosses the edges.
Half cells are probed from just inside, so a surface that lies on grid lines is exact.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from math import prod
from typing import Any

import numpy as np

from parpde.arrays import Array, along, layer
from parpde.geometry.control_volumes import ControlVolumes, section_area
from parpde.geometry.fractions import Fractions
from parpde.geometry.shapes import Solid, Union, label

_INSET = 1e-9
_SLIVER = 1e-7  # a half cell that is less open than this is closed
_MISMATCH = 1e-4  # more than this between the two sides of a face is a surface lying on it
_BATCH = 1 << 13  # half cells that are cut at a time, each with a kilobyte of scratch

Corner = tuple[int, ...]


@dataclass
class Elements:
    """Pieces of surface. The last dimension of every array runs over them."""

    half_cells: Any  # positions among this rank's half cells, by axis
    bodies: Any
    points: Array
    areas: Array
    distances: Array  # from the node to the piece's plane; negative for a node inside the body


class _Cuts:
    """The open measure of the edges, faces and volume of unit cubes."""

    def __init__(self, solids: Mapping[int, Solid], starts: Array, sizes: Array) -> None:
        self.ndim = len(starts)
        union = Union(solids)
        corners = {
            corner: starts + sizes * np.clip(corner, _INSET, 1 - _INSET)[:, None]
            for corner in product((0, 1), repeat=self.ndim)
        }
        labels = {corner: label(solids, points) for corner, points in corners.items()}
        self.bodies = np.max(list(labels.values()), axis=0)
        self._open = {corner: bodies == 0 for corner, bodies in labels.items()}
        self._edges = []
        for corner, axis in product(corners, range(self.ndim)):
            if corner[axis] == 0:
                far = _moved(corner, axis)
                cut = self._open[corner] != self._open[far]
                rising, low, high = self._open[corner][cut], corners[corner], corners[far]
                low, high = low[:, cut], high[:, cut]
                reach = union.entry(np.where(rising, low, high), np.where(rising, high, low))
                place = np.outer(corner, cut).astype(float)
                place[axis, cut] = np.where(rising, reach, 1 - reach)
                self._edges.append((corner, axis, cut, place))

    def centre(self, axes: tuple[int, ...], corner: Corner) -> Array:
        """The mean of the crossings on the face that spans `axes` from a corner."""
        others = [a for a in range(self.ndim) if a not in axes]
        edges = [
            (cut, place)
            for start, axis, cut, place in self._edges
            if axis in axes and all(start[a] == corner[a] for a in others)
        ]
        count = np.sum([cut for cut, _ in edges], axis=0)
        return np.sum([place for _, place in edges], axis=0) / np.maximum(count, 1)

    def measure(self, axes: tuple[int, ...], corner: Corner) -> Array:
        """A sum of pyramids with their apex on the surface, one on each bounding face."""
        if not axes:
            return self._open[corner].astype(float)
        apex, result = self.centre(axes, corner), np.zeros(len(self._open[corner]))
        for axis in axes:
            rest = tuple(a for a in axes if a != axis)
            result += self.measure(rest, corner) * apex[axis]
            result += self.measure(rest, _moved(corner, axis)) * (1 - apex[axis])
        return result / len(axes)


def _moved(corner: Corner, axis: int) -> Corner:
    return (*corner[:axis], 1, *corner[axis + 1 :])


class CutCells:
    """Open fractions: `volume` of half cells, `apertures` of the faces between control volumes,
    and `ends` of the two sides of the domain, by axis. `bodies` numbers the body nearby.
    """

    def __init__(self, volumes: Sequence[ControlVolumes], solids: Mapping[int, Solid]) -> None:
        self._axes, ndim = volumes, len(volumes)
        # One more half cell at each end than this rank's nodes own.
        self._starts = [axis.half_starts for axis in volumes]
        self._sizes = [axis.half_widths for axis in volumes]
        self._owned = (slice(1, -1),) * ndim
        self._bodies, closed = self._classify(solids)
        mixed = np.flatnonzero((self._bodies > 0) & ~closed)
        batches = np.split(mixed, range(_BATCH, len(mixed), _BATCH))
        self._pieces: list[tuple[Any, ...]] = []
        measures = np.concatenate([self._cut(solids, batch) for batch in batches], axis=1)
        inside, self._pieces = self._pieces, []
        self.volume = Fractions(~closed, mixed, measures[0]).part(self._owned)
        self.bodies = self._bodies[self._owned]
        self.apertures: list[Fractions] = []
        self.ends: list[tuple[Array, Array]] = []
        for axis in range(ndim):
            low, high = (Fractions(~closed, mixed, measures[1 + 2 * axis + e]) for e in (0, 1))
            self._add_faces(axis, low, high)
        del measures, closed, low, high
        self._pieces += inside
        self.elements = Elements(
            *(np.concatenate(arrays, axis=-1) for arrays in zip(*self._pieces, strict=True))
        )
        del self._pieces

    def release(self, with_surface: bool) -> None:
        """Keep only the open volumes; and unless told otherwise, the surface."""
        del self.apertures, self.bodies, self._bodies
        if with_surface:
            del self.elements

    def _classify(self, solids: Mapping[int, Solid]) -> tuple[Any, Any]:
        """For each half cell, the last body that any of its corners touches, and whether all of
        them are in the interior.
        """
        shape = tuple(len(starts) for starts in self._starts)
        bodies, closed = np.zeros(shape, np.min_scalar_type(max(solids))), np.zeros(shape, bool)
        thickness = max(8, 16 * _BATCH // prod(shape[1:]))
        for start in range(0, shape[0], thickness):
            slab = slice(start, start + thickness)
            bodies[slab], closed[slab] = self._classify_slab(solids, slab)
        return bodies, closed

    def _classify_slab(self, solids: Mapping[int, Solid], slab: slice) -> tuple[Any, Any]:
        points, corners = [], []
        for axis, line in enumerate(self._axes):
            ends = np.array([line.half_starts, line.half_ends])[:, slice(None) if axis else slab]
            distinct, where = np.unique(ends, return_inverse=True)
            points.append(along(distinct, axis, len(self._axes)))
            corners.append(where.reshape(2, -1))
        bodies = np.zeros([at.size for at in points], np.int16)
        closed = np.zeros(bodies.shape, bool)
        for number, solid in solids.items():
            closure, interior = solid.closure_and_interior(points)
            bodies[closure] = number
            closed |= interior
        for axis, (low, high) in enumerate(corners):
            bodies = np.maximum(bodies.take(low, axis), bodies.take(high, axis))
            closed = closed.take(low, axis) & closed.take(high, axis)
        return bodies, closed

    def _cut(self, solids: Mapping[int, Solid], mixed: Any) -> Array:
        """Add the surface inside some half cells. Returns their open volumes, then their faces."""
        index = np.unravel_index(mixed, self._bodies.shape)
        cuts = _Cuts(solids, _pick(self._starts, index), _pick(self._sizes, index))
        self._bodies[index] = cuts.bodies
        axes, origin = tuple(range(len(index))), (0,) * len(index)
        faces = [
            cuts.measure(tuple(a for a in axes if a != axis), corner)
            for axis in axes
            for corner in (origin, _moved(origin, axis))
        ]
        measures = np.array([cuts.measure(axes, origin), *faces])
        measures *= measures[0] > _SLIVER
        shadows = measures[1::2] - measures[2::2]
        self._add_surface(index, cuts.bodies, cuts.centre(axes, origin), shadows)
        return measures

    def _add_faces(self, axis: int, low: Fractions, high: Fractions) -> None:
        def part(fractions: Fractions, index: Any) -> Fractions:
            return fractions.part(layer(axis, index, self._owned))

        self.apertures.append(part(high, slice(0, None, 2)).minimum(part(low, slice(1, None, 2))))
        exists, ndim = self._axes[axis].half_exists, len(self._axes)
        first, last = np.flatnonzero(exists)[[0, -1]].tolist()
        self.ends.append((np.asarray(part(low, first)), np.asarray(part(high, last))))
        for step, own, facing in ((-1, low, high), (1, high, low)):
            may_be_covered = np.roll(facing.whole, -step, axis)
            np.greater(own.whole, may_be_covered, out=may_be_covered)
            may_be_covered.reshape(-1)[own.partial] = True
            index = np.array(np.nonzero(may_be_covered))
            beside = index.copy()
            beside[axis] = (index[axis] + step) % len(exists)
            covered = (own[tuple(index)] - facing[tuple(beside)]) * exists[beside[axis]]
            index, beside = (at[:, covered > _MISMATCH] for at in (index, beside))
            bodies = np.maximum(self._bodies[tuple(index)], self._bodies[tuple(beside)])
            places, shadows = np.full((ndim, len(bodies)), 0.5), np.zeros((ndim, len(bodies)))
            places[axis], shadows[axis] = step > 0, step * covered[covered > _MISMATCH]
            self._add_surface(index, bodies, places, shadows)

    def _add_surface(self, index: Any, bodies: Any, places: Array, shadows: Array) -> None:
        """`places` are shares of the half cells, and `shadows` of their faces, by axis."""
        keep = shadows.any(axis=0)
        for at, axis in zip(index, self._axes, strict=True):
            keep &= (at > 0) & (at <= 2 * len(axis.nodes)) & axis.half_exists[at]
        index, places, shadows = (
            np.array(index, np.int32)[:, keep],
            places[:, keep],
            shadows[:, keep],
        )
        sizes = _pick(self._sizes, index)
        normals = shadows * reduce(np.multiply, sizes) / sizes
        areas = np.linalg.norm(normals, axis=0)
        points = _pick(self._starts, index) + places * sizes
        distances = ((places - index % 2) * sizes * normals).sum(axis=0) / areas
        areas *= section_area(self._axes[0].curvature, points[0])
        self._pieces.append((index - 1, bodies[keep].astype(np.int16), points, areas, distances))


def _pick(by_axis: list[Array], index: Any) -> Array:
    return np.array([values[at] for values, at in zip(by_axis, index, strict=True)])
