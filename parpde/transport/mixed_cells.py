"""Cells that hold more than one material.

Along a line from node to node, resistances add in series:  r = Σ l/k + Σ R/|n·e|,  over its
segments and its contact resistances. Across a cell, the lines' conductances add in parallel.

A piece's source and capacity go to the nodes at either end of a line in inverse proportion to the
resistances between. That makes a layered wall exact at its nodes, and keeps the heat of a good
conductor out of a node in the air beside it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.geometry.borders import FLAT, Borders
from parpde.geometry.control_volumes import section_area
from parpde.parallel.processes import total
from parpde.transport.mesh import Mesh, Weights

_LEAST_COSINE = 1e-3
_GRAZING = 2.0  # nₐ², in units of h/ρ


@dataclass
class Shares:
    """Amounts of some items, given to nodes. Those given to other ranks' nodes are left out."""

    item: Any
    node: Any  # indices by axis; along a line's own axis, of its cell
    half: Any  # the same, of the half cell
    amount: Array


class MixedCells:
    """The segments of all axes are numbered together. `resistivity` is 1/k for each of them, and
    `contact` the contact resistance at its low end; they fix the shares once and for all.

    `volumes` shares out the segments' volumes, per unit volume of the nodes.
    """

    def __init__(self, mesh: Mesh, borders: Borders, resistivity: Array, contact: Array) -> None:
        self._mesh, self._borders = mesh, borders
        self.pure = np.ones(np.add(mesh.shape, 1), bool)
        self.pure[tuple(borders.cells)] = False
        self._first = np.cumsum([0, *(len(lines.segments.owner) for lines in borders.lines)])
        self._widths = [self._measure(a, d.low, d.high) for a, d in enumerate(borders.divisions)]
        self._lengths, self._jumps, self._positions = [], [], []
        for axis, lines in enumerate(borders.lines):
            segments, mine = lines.segments, self.along(axis)
            middles = (segments.low + segments.high) / 2
            self._lengths.append(segments.lengths / self._area(axis, middles))
            jumps = contact[mine].copy()
            jumps[segments.first[:-1]] = 0
            areas = self._area(axis, segments.low) * np.maximum(segments.cosine, _LEAST_COSINE)
            self._jumps.append(np.divide(jumps, areas, out=0 * jumps, where=jumps > 0))
            self._positions.append(self._position(axis, resistivity[mine] * self._lengths[axis]))
        uppers = np.array([self._upper_share(axis) for axis in range(mesh.ndim)])
        volumes, coatings = self._true_volumes()
        self.volumes = self._volume_shares(uppers, volumes, coatings)
        self._sections = [self._section_shares(a, uppers, volumes) for a in range(mesh.ndim)]

    def along(self, axis: int) -> slice:
        """The numbers of the segments along an axis."""
        return slice(self._first[axis], self._first[axis + 1])

    def crossed(self, axis: int) -> Any:
        """For each layer of cells across an axis, whether a border crosses any line in it."""
        lines = self._borders.lines[axis]
        layers = self._borders.cells[axis, lines.cell[lines.segments.counts > 1]]
        return np.bincount(layers, minlength=self._mesh.shape[axis] + 1) > 0

    def _area(self, axis: int, position: Array) -> Array:
        return section_area(self._mesh.axes[axis].curvature, position)

    def _measure(self, axis: int, low: Array, high: Array) -> Array:
        areas = (self._area(axis, at) for at in (low, (low + high) / 2, high))
        return (high - low) * sum(w * a for w, a in zip((1, 4, 1), areas, strict=True)) / 6

    def _position(self, axis: int, resistances: Array) -> Array:
        """Of each segment's middle, as a share of its line's resistance."""
        segments = self._borders.lines[axis].segments
        steps = resistances + self._jumps[axis]
        steps = steps / np.bincount(segments.owner, steps)[segments.owner]
        reached, own = steps.copy(), steps * resistances / (resistances + self._jumps[axis])
        for nth in range(1, segments.counts.max(initial=0)):
            later = segments.first[:-1][segments.counts > nth] + nth
            reached[later] += reached[later - 1]
        return reached - own / 2

    def _upper_share(self, axis: int) -> Array:
        """Of each piece, for the node at the high end. Uniform lines keep their control volumes."""
        borders = self._borders
        parts, segments = borders.divisions[axis], borders.lines[axis].segments
        part, segment = borders.piece_divisions[axis], borders.piece_segments[axis]
        cell, ends = borders.piece_cell, parts.ends[part]
        start, end = borders.starts[axis, cell], borders.ends[axis, cell]
        middle = ((parts.low + parts.high)[part] / 2 - start) / (end - start)
        is_crossed = segments.counts[segments.owner[segment]] > 1
        return np.where(
            is_crossed, self._positions[axis][segment], np.where(ends < 0, middle, ends)
        )

    def _line_areas(self, axis: int) -> Array:
        lines = self._borders.lines[axis]
        areas = np.ones(len(lines.cell))
        for other, chosen in lines.across.items():
            areas *= self._widths[other][chosen]
        return areas

    def _true_volumes(self) -> tuple[Array, list[Array]]:
        """Of the pieces; and by axis, of the segments that hold none, as in a curved coating.

        A curved border moves volume between the pieces on a line. The axes each see all of that,
        so they are weighted by the squares of the normal's components.
        """
        borders, coatings = self._borders, []
        widths = [self._widths[axis][part] for axis, part in borders.piece_divisions.items()]
        volumes = np.prod(widths, axis=0)
        for axis, (lines, segment) in enumerate(
            zip(borders.lines, borders.piece_segments, strict=True)
        ):
            segments, count = lines.segments, len(lines.segments.owner)
            is_curved = segments.cosine < FLAT
            weights = np.bincount(segments.owner, is_curved * segments.cosine**2)
            weights = np.divide(weights, np.maximum(np.bincount(segments.owner, is_curved), 1))
            covered = np.bincount(segment, widths[axis], count)
            moved = self._measure(axis, segments.low, segments.high) - covered
            moved *= (weights * self._line_areas(axis))[segments.owner]
            volumes = volumes + moved[segment] * widths[axis] / covered[segment]
            coatings.append(moved * (covered == 0))
        return np.maximum(volumes, 0), coatings

    def _shared(self, cell: Any, uppers: Array, amounts: Array, skip: int | None = None) -> Shares:
        """Among the corners of cells, by the share of the high end along each axis."""
        mesh, item = self._mesh, np.flatnonzero(amounts)
        node, half = (self._borders.cells[:, cell[item]] for _ in range(2))
        amounts = amounts[item]
        for axis in set(range(mesh.ndim)) - {skip}:
            upper, real = uppers[axis, item], mesh.axes[axis].half_exists.reshape(-1, 2)[node[axis]]
            upper = np.where(real.all(axis=1), upper, real[:, 1])  # a side has no node
            end, which = np.nonzero(np.array([1 - upper, upper]) > 0)
            amounts = amounts[which] * np.where(end, upper[which], 1 - upper[which])
            item, node, half = item[which], node[:, which], half[:, which]
            node[axis] += end - 1
            half[axis] = 2 * half[axis] + end - 1
            mine = (node[axis] >= 0) & (node[axis] < mesh.shape[axis])
            item, node, half, amounts = item[mine], node[:, mine], half[:, mine], amounts[mine]
            amounts = amounts / mesh.sizes[axis][node[axis]]
        return Shares(item, node, half, amounts)

    def _line_uppers(self, axis: int, uppers: Array) -> Array:
        """An outer line belongs to its edge, and an inner one goes where its pieces go."""
        borders, lines = self._borders, self._borders.lines[axis]
        line = lines.segments.owner[borders.piece_segments[axis]]
        lengths = self._widths[axis][borders.piece_divisions[axis]]
        result = np.zeros((self._mesh.ndim, len(lines.cell)))
        for other, chosen in lines.across.items():
            ends = borders.divisions[other].ends[chosen]
            means = np.bincount(line, lengths * uppers[other]) / np.bincount(line, lengths)
            result[other] = np.where(ends < 0, means, ends)
        return result

    def _volume_shares(self, uppers: Array, volumes: Array, coatings: list[Array]) -> Shares:
        borders = self._borders
        parts = [(borders.piece_segments[0], borders.piece_cell, uppers, volumes)]
        for axis, (lines, coating) in enumerate(zip(borders.lines, coatings, strict=True)):
            (segment,) = np.nonzero(coating)
            line = lines.segments.owner[segment]
            shares = self._line_uppers(axis, uppers)[:, line]
            shares[axis] = self._positions[axis][segment]
            parts.append((segment + self._first[axis], lines.cell[line], shares, coating[segment]))
        segment, cell, uppers, volumes = (np.concatenate(p, -1) for p in zip(*parts, strict=True))
        shared = self._shared(cell, uppers, volumes)
        shared.item = segment[shared.item]
        return shared

    def _section_shares(self, axis: int, uppers: Array, volumes: Array) -> Shares:
        """Along a prism, such as a round pin, the lines take its true section."""
        borders, lines = self._borders, self._borders.lines[axis]
        line, areas = lines.segments.owner[borders.piece_segments[axis]], self._line_areas(axis)
        sections = volumes / self._widths[axis][borders.piece_divisions[axis]]
        means = np.bincount(line, sections) / np.maximum(np.bincount(line), 1)
        tapers = np.bincount(line, np.abs(sections - means[line])) > 1e-4 * areas
        tapers |= np.bincount(lines.segments.owner, lines.segments.cosine < FLAT) > 0
        is_prism = np.bincount(lines.cell, tapers)[lines.cell] == 0
        areas = np.where(is_prism, means, areas)
        return self._shared(lines.cell, self._line_uppers(axis, uppers), areas, axis)

    def conductivities(self, axis: int, of_segments: Array) -> Array:
        """For each line along an axis, that of a uniform one with the same resistance."""
        borders, lines = self._borders, self._borders.lines[axis]
        resistances = self._lengths[axis] / of_segments[self.along(axis)] + self._jumps[axis]
        area = self._area(axis, self._mesh.axes[axis].faces[borders.cells[axis, lines.cell]])
        return self.line_lengths(axis) / area / np.bincount(lines.segments.owner, resistances)

    def line_lengths(self, axis: int) -> Array:
        borders = self._borders
        return (borders.ends - borders.starts)[axis, borders.lines[axis].cell]

    def means(self, axis: int, of_segments: Array) -> Array:
        """Over each line along an axis."""
        segments = self._borders.lines[axis].segments
        integrals = np.bincount(segments.owner, of_segments[self.along(axis)] * segments.lengths)
        return integrals / self.line_lengths(axis)

    def over_faces(self, axis: int, of_lines: Array, apertures: Weights) -> Array:
        """The lines' part of the mean over each face between the nodes along an axis."""
        shares, shape = self._sections[axis], list(self._mesh.shape)
        shape[axis] += 1
        return _summed(shares, of_lines[shares.item], apertures, shape)

    def over_volumes(self, of_shares: Array, weights: Weights) -> Array:
        """The pieces' part of the mean over each control volume; `weights` are of half cells."""
        if isinstance(weights, np.ndarray):
            weights = np.broadcast_to(weights, np.multiply(self._mesh.shape, 2))
        return _summed(self.volumes, of_shares, weights, self._mesh.shape)


def contact_factors(mesh: Mesh, borders: Borders, begins: Any) -> Array:
    """On a contact resistance, for the segments that `begin` at its border. Collective.

    A line's crossing stands for the share nₐ² of the border's area. Lines that graze a border of
    radius ρ are too few to sum that to better than O(h^1.5). So below about nₐ = √(h/ρ), their
    share is passed smoothly to the other axes.
    """
    on_low_side = [mesh.grid.processes.on_side(axis, 0) for axis in range(mesh.ndim)]
    is_own = ((borders.cells > 0) | np.array(on_low_side)[:, None]).all(axis=0)
    factors, first, area, curved = 1.0 * begins, 0, 0.0, []
    for lines in borders.lines:
        mine = slice(first, first := first + len(lines.segments.owner))
        (segments,) = np.nonzero(begins[mine] & (lines.segments.cosine < FLAT))
        line = lines.segments.owner[segments]
        widths = [borders.divisions[a].lengths[chosen[line]] for a, chosen in lines.across.items()]
        area += np.sum(
            np.prod(widths, axis=0) * lines.segments.cosine[segments] * is_own[lines.cell[line]]
        )
        curved.append((factors[mine], segments, lines.cell[line]))
    if not (area := float(total(mesh.comm, area))):
        return factors
    radius = (area / (2 * np.pi * (mesh.ndim - 1))) ** (1 / (mesh.ndim - 1))
    for axis, (own, segments, cells) in enumerate(curved):
        squares = borders.normals(axis, segments) ** 2
        grazing = _GRAZING * (borders.ends - borders.starts)[:, cells].mean(axis=0) / radius
        kept = squares**2 / (squares**2 + grazing**2) + 1e-12
        own[segments] = (squares * kept).sum(axis=0) / (squares.sum(axis=0) * kept[axis])
    return factors


def _summed(shares: Shares, values: Array, weights: Weights, shape: Any) -> Array:
    values = values * shares.amount * (1 if weights is None else weights[tuple(shares.half)])
    flat = np.ravel_multi_index(tuple(shares.node), shape)
    return np.bincount(flat, values, np.prod(shape)).astype(float, copy=False).reshape(shape)
