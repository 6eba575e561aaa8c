"""The solid that an STL surface encloses, placed on a grid: where its winding number is not 0."""

from collections.abc import Sequence
from hashlib import sha256
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from parpde.arrays import Array
from parpde.geometry.placement import Placement
from parpde.geometry.solid import Hits, Mask, Solid
from parpde.geometry.stl.surface import Surface
from parpde.geometry.stl.topology import distinct_rows
from parpde.geometry.stl.tree import Crossings, Tree
from parpde.grid.axis import Axis

_MOST_SNAP = 1e-3  # of the smallest cell
_ABOVE_MIDDLE = 0.5 + 1.2345e-9  # keeps a section out of the plane of a face
_GRAZING = 0.01  # the least cosine that widens the tolerance of coincident faces
_BATCH = 1 << 17

_trees: WeakValueDictionary[tuple[Surface, bytes], Tree] = WeakValueDictionary()


class _Boundary(NamedTuple):
    """Where lines enter and leave the solid, in order along each."""

    places: Any  # line + i depth, as complex numbers sort by line and then by depth
    cosine: Array

    def before(self, line: Any, depth: Array) -> Any:
        """How many of the crossings come before each place, or at it."""
        return np.searchsorted(self.places, line + 1j * depth, side="right")


class Polyhedron(Solid):
    """A grid of fewer than three axes takes the section through its middle."""

    has_direct_entry = is_exact = True

    def __init__(self, surface: Surface, placement: Placement, axes: Sequence[Axis]) -> None:
        super().__init__(self._encloses)
        self._ndim, self.noise = len(axes), surface.noise * placement.magnification
        vertices = placement.forward(surface.vertices.T).T
        for index, axis in enumerate(axes):
            rounding = min(
                surface.rounding * placement.magnification, _MOST_SNAP * axis.widths.min()
            )
            _snap(vertices[:, index], surface.faces, axis, rounding, self.noise)
        self.low, self.high = vertices.min(axis=0), vertices.max(axis=0)
        self._section = (self.low + _ABOVE_MIDDLE * (self.high - self.low))[self._ndim :]
        key = (surface, sha256(vertices.tobytes()).digest())
        self._tree = _trees[key] = _trees.get(key) or Tree(vertices, surface.faces)

    def _in_space(self, points: Any, rest: Any) -> Array:
        return np.array(np.broadcast_arrays(*points, *rest), dtype=float)

    def _boundary(self, points: Array, directions: Array) -> _Boundary:
        """Faces inside other shells are left out, and so are those that lie on each other."""
        directions = self._in_space(directions, 0 * self._section)
        found = self._tree.crossings(self._in_space(points, self._section), directions)
        order = np.lexsort((found.depth, found.line))
        line, depth, face, sense = Crossings._make(values[order] for values in found)
        normals = self._tree.area_vectors[: self._ndim, face]
        ways = directions[: self._ndim, line]
        sizes = np.linalg.norm(normals, axis=0) * np.linalg.norm(ways, axis=0)
        cosine = np.minimum(np.abs((normals * ways).sum(axis=0)) / np.maximum(sizes, 1e-300), 1)

        is_first = np.diff(line, prepend=-1) != 0
        winding = np.cumsum(sense, dtype=int)
        winding -= (winding - sense)[is_first][np.cumsum(is_first) - 1]
        is_last, is_apart = np.roll(is_first, -1), np.roll(is_first, -1)
        steepness = np.maximum(np.maximum(cosine[1:], cosine[:-1]), _GRAZING)
        is_apart[:-1] |= np.diff(depth) * steepness > self.noise
        inside = ((winding != 0) & ~is_last)[is_apart]
        changes = np.diff(inside, prepend=False)
        kept = np.flatnonzero(is_apart)[changes]
        return _Boundary(line[kept] + 1j * depth[kept], cosine[kept])

    def _along(self, points: Array, axis: int) -> _Boundary:
        unit = np.arange(self._ndim)[:, None] == axis
        return self._boundary(np.where(unit, self.low[axis], points), unit + 0 * points)

    def _encloses(self, points: Sequence[Array]) -> Mask:
        """One line serves a run of points that differ only in their last coordinate."""
        shape = np.broadcast_shapes(*map(np.shape, points))
        inside = np.ones(shape, bool)
        for at, least, most in zip(points, self.low, self.high, strict=False):
            inside &= (at >= least - self.noise) & (at <= most + self.noise)
        near = np.flatnonzero(inside)
        for start in range(0, len(near), 4 * _BATCH):
            batch = near[start : start + 4 * _BATCH]
            chosen = np.array([np.broadcast_to(at, shape).flat[batch] for at in points], float)
            is_new = np.ones(len(batch), bool)
            is_new[1:] = (chosen[:-1, 1:] != chosen[:-1, :-1]).any(axis=0)
            boundary = self._along(chosen[:, is_new], self._ndim - 1)
            # Every line leaves as often as it enters.
            inside.reshape(-1)[batch] = boundary.before(np.cumsum(is_new) - 1, chosen[-1]) % 2
        return inside

    def entry(self, outside: Array, inside: Array) -> Array:
        fractions = np.ones(outside.shape[1])
        moving = np.flatnonzero((outside != inside).any(axis=0))
        for start in range(0, len(moving), _BATCH):
            batch = moving[start : start + _BATCH]
            steps = inside[:, batch] - outside[:, batch]
            boundary = self._boundary(outside[:, batch], steps)
            line = boundary.places.real.astype(int)
            axis = np.abs(steps).argmax(axis=0)[line]
            reach = (boundary.places.imag - outside[axis, batch[line]]) / steps[axis, line]
            ahead = reach > -1e-12
            np.minimum.at(fractions, batch[line[ahead]], reach[ahead].clip(0))
        return fractions

    def may_cross(self, lows: Sequence[Array], highs: Sequence[Array]) -> Mask:
        ends = np.broadcast_arrays(*lows, *highs)
        met = np.ones(ends[0].shape, bool)
        for low, high, least, most in zip(lows, highs, self.low, self.high, strict=False):
            met &= (high >= least) & (low <= most)
        near = np.flatnonzero(met)
        for start in range(0, len(near), _BATCH):
            batch = near[start : start + _BATCH]
            corners = [end.flat[batch] for end in ends]
            met.flat[batch] = self._tree.meets(
                self._in_space(corners[: self._ndim], self._section),
                self._in_space(corners[self._ndim :], self._section),
            )
        return met

    def hits(self, starts: Array, axis: int, lengths: Array) -> Hits:
        first, line = distinct_rows(np.where(np.arange(self._ndim) == axis, 0.0, starts.T))
        boundary = self._along(starts[:, first], axis)
        begin, end = (boundary.before(line, at) for at in (starts[axis], starts[axis] + lengths))
        counts = end - begin
        segment = np.repeat(np.arange(len(line)), counts)
        index = np.arange(len(segment)) + (end - np.cumsum(counts))[segment]
        fraction = (boundary.places.imag[index] - starts[axis, segment]) / lengths[segment]
        return Hits(segment, fraction.clip(0, 1), boundary.cosine[index])


def _snap(values: Array, faces: Any, axis: Axis, rounding: float, noise: float) -> None:
    """Put flat faces back on the grid lines that they were on before the file rounded them."""
    a, b, c = values[faces.T]
    flat = np.unique(faces[np.maximum(np.abs(a - b), np.abs(a - c)) <= noise])
    lines = np.sort(np.concatenate([axis.nodes, axis.centres]))
    nearest = np.searchsorted((lines[1:] + lines[:-1]) / 2, values[flat])
    offsets = np.abs(values[flat] - lines[nearest])
    # Of the two faces of a thin layer, only the nearer one moves.
    least = np.full(len(lines), np.inf)
    np.minimum.at(least, nearest, offsets)
    moved = offsets <= np.minimum(rounding, least[nearest] + noise)
    values[flat[moved]] = lines[nearest[moved]]
