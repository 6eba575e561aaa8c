"""The surfaces of a 3D run's bodies as quadrilaterals, with a field's value on each.

It is a surface net: each lattice edge that the surface crosses gives one quadrilateral, whose
corners lie in the four cells around that edge, at the mean of each cell's own crossings.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt, maximum_filter

from parpde.analysis.bodies import bodies_of
from parpde.arrays import Array, Box, layer, slabs
from parpde.geometry.shapes import label
from parpde.grid.interpolation import resample
from parpde.storage.snapshot import Snapshot

_MOST_POINTS, _FEWEST_POINTS = 160, 70  # of the lattice, along the axis that has most
_MOST_READ = 2e7  # values of a field; past that, every other one is taken
_ENCLOSING = 0.5  # of the sides' area: bodies that cover more would hide what they leave
_CUT_AWAY = 0.1  # the same in `heat`, where what they leave is the solid


@dataclass(frozen=True)
class Facets:
    corners: Array  # [facet, corner, axis]
    points: Array  # [facet, axis], on the surface itself
    normals: Array  # unit, and outward


class Skin:
    """Of the bodies, but for a vessel around others. If they `enclose` the domain and have no
    others in it, or carve a solid, it is of what they leave.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, self._bodies = snapshot, bodies_of(snapshot)
        self._axes, self._vessels = list(snapshot.coordinates.values()), list[int]()
        self.enclose, sides = True, [np.zeros(1)] * 6
        if "body" in snapshot.names:
            body = snapshot.field("body")
            ends = [(axis, end) for axis in range(3) for end in (0, body.shape[axis] - 1)]
            sides = [body.read(layer(axis, end, body.box)) for axis, end in ends]
            numbers = range(1, len(self._bodies.names) + 1)
            shares = {n: np.mean([np.mean(side == n) for side in sides]) for n in numbers}
            is_heat, covered = snapshot.model == "heat", np.mean([np.mean(s != 0) for s in sides])
            self.enclose = bool(covered > (_CUT_AWAY if is_heat else _ENCLOSING))
            if self.enclose and not is_heat and min(shares.values(), default=1) < _CUT_AWAY:
                self.enclose, self._vessels = False, [n for n in shares if shares[n] >= _CUT_AWAY]
        # The share of each side that what is drawn touches, as [axis, end].
        self.footprints = np.reshape([np.mean(self._is_drawn(side)) for side in sides], (3, 2))

    def _is_drawn(self, labels: Any) -> Any:
        return ((labels != 0) & ~np.isin(labels, self._vessels)) != self.enclose

    @cached_property
    def _box(self) -> Box:
        """The mesh points around what is drawn."""
        whole = self._snapshot.field(self._snapshot.names[0]).box
        seen = [np.zeros(len(points), bool) for points in self._axes]
        for part in slabs(whole):
            drawn = self._is_drawn(self._labels(part))
            for axis, span in enumerate(part):
                seen[axis][span] |= drawn.any(axis=tuple({0, 1, 2} - {axis}))
        if not seen[0].any():
            return whole
        spans = [np.flatnonzero(marks)[[0, -1]] for marks in seen]
        pairs = zip(spans, self._axes, strict=True)
        return tuple(slice(max(a - 4, 0), min(b + 5, len(points))) for (a, b), points in pairs)

    def _labels(self, box: Box) -> Array:
        if "body" in self._snapshot.names:
            return self._snapshot.field("body").read(box)
        return np.zeros([len(range(part.start, part.stop)[:: part.step]) for part in box])

    @cached_property
    def facets(self) -> Facets:
        meshes = [points[part] for points, part in zip(self._axes, self._box, strict=True)]
        most = max(map(len, meshes))
        stride = most / np.clip(most, _FEWEST_POINTS, _MOST_POINTS)
        lattice = []
        for points in meshes:
            places = np.linspace(0, len(points) - 1, max(round(len(points) / stride), 3))
            inner = np.interp(places, range(len(points)), points)
            inner[[0, -1]] += 1e-6 * np.ptp(points) * np.array([1, -1])  # off any face on a side
            lattice.append(np.pad(inner, 1, "edge"))  # a ring of outside points closes the net
        is_drawn = np.pad(self._contains(np.ix_(*(points[1:-1] for points in lattice))), 1)
        return _net(is_drawn, lattice, self._fractions)

    def _contains(self, points: Any) -> Any:
        if shapes := self._bodies.shapes:
            return self._is_drawn(label(shapes.at(self._snapshot.time).solids, points))
        return self._interpolated(1.0 * self._is_drawn(self._read(None)), points) > 0.5

    def _fractions(self, outside: Array, inside: Array) -> Array:
        low = np.zeros(outside.shape[1])
        for level in range(1, 8):
            low += 0.5**level * ~self._contains(outside + (low + 0.5**level) * (inside - outside))
        return low + 0.5**8

    @cached_property
    def _read_box(self) -> Box:
        count = np.prod([part.stop - part.start for part in self._box], dtype=float)
        stride = int(np.ceil((count / _MOST_READ) ** (1 / 3)))
        return tuple(slice(part.start, part.stop, stride) for part in self._box)

    def _read(self, name: str | None) -> Array:
        return (
            self._snapshot.field(name).read(self._read_box)
            if name
            else self._labels(self._read_box)
        )

    def _interpolated(self, values: Array, points: Any) -> Array:
        pairs = zip(self._snapshot.coordinates.items(), self._read_box, strict=True)
        axes = {name: mesh[part] for (name, mesh), part in pairs}
        whole = tuple(slice(0, len(mesh)) for mesh in axes.values())
        return resample(axes, whole, values, dict(zip(axes, points, strict=True)))

    def values(self, name: str) -> Array:
        """From within a body that has the field; else extended from the points that do."""
        field, labels, facets = self._read(name), self._read(None), self.facets
        points, inward = facets.points.T, -facets.normals.T * (1 - 2 * self.enclose)
        cell = np.sqrt(
            sum(
                (np.interp(at, mesh, np.gradient(mesh)) * along) ** 2
                for at, mesh, along in zip(points, self._axes, inward, strict=True)
            )
        )

        def spread(known: Any) -> Array:
            if known.all():
                return field
            nearest = distance_transform_edt(~known, return_distances=False, return_indices=True)
            return field[tuple(nearest)]

        found = np.full(len(cell), np.nan)
        if (fluid := labels == 0).any():
            outer = spread(fluid)
            found = self._interpolated(outer, points)
            if not self.enclose:  # along the normal, as the nearest values are up to a cell away
                near, far = (self._interpolated(outer, points - n * cell * inward) for n in (1, 2))
                found = np.clip(2 * near - far, *_widened(field[fluid]))
        owners = self._interpolated(maximum_filter(labels, 3), points).round()
        if shapes := self._bodies.shapes:
            owners = shapes.at(self._snapshot.time).label(points + 0.05 * cell * inward)
        for number in self._bodies.with_values(name):
            if (own := labels == number).any():
                on_it = owners == number
                found[on_it] = self._interpolated(spread(own), points[:, on_it])
        for number, temperature in self._bodies.temperatures.items() if name == "T" else ():
            found[owners == number] = temperature
        return found


def _widened(values: Array) -> tuple[float, float]:
    margin = 0.2 * np.ptp(values)
    return values.min() - margin, values.max() + margin


def _net(is_drawn: Any, lattice: list[Array], fractions: Any) -> Facets:
    shape, cells, crossings, signs = is_drawn.shape, [], [], []
    for axis in range(3):
        low = np.array(np.nonzero(np.diff(is_drawn, axis=axis)))
        steps = np.eye(3, dtype=int)[:, :, None]
        ends = [
            np.array([m[i] for m, i in zip(lattice, at, strict=True)])
            for at in (low, low + steps[axis])
        ]
        is_low_in = is_drawn[tuple(low)]
        inside, outside = np.where(is_low_in, *ends), np.where(is_low_in, *ends[::-1])
        crossings.append((outside + fractions(outside, inside) * (inside - outside)).T)
        first, second = steps[(axis + 1) % 3], steps[(axis + 2) % 3]
        around = (low - first - second, low - second, low, low - first)
        cells.append(np.stack([np.ravel_multi_index(tuple(at), shape) for at in around], axis=1))
        signs.append(np.where(is_low_in, 1.0, -1.0))
    points, (_, corners) = (
        np.concatenate(crossings),
        np.unique(np.concatenate(cells), return_inverse=True),
    )
    corners = corners.reshape(-1, 4)
    sums = [np.bincount(corners.ravel(), np.repeat(along, 4)) for along in points.T]
    vertices = (np.array(sums) / np.bincount(corners.ravel())).T[corners]
    normals = np.cross(vertices[:, 2] - vertices[:, 0], vertices[:, 3] - vertices[:, 1])
    normals *= (np.concatenate(signs) / (np.linalg.norm(normals, axis=1) + 1e-300))[:, None]
    return Facets(vertices, points, normals)
