"""Bodies cut out of the grid.

A body of given temperature holds the nodes inside it, and its neighbours use the true distance to
its surface (Shortley–Weller). Any other body cuts the control volumes that it passes through.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.errors import InputError
from parpde.grid.shapes import Solid, label
from parpde.models.heat.balance import Patch, Transport
from parpde.models.heat.cut_cells import CutCells
from parpde.models.heat.exchange import exchange, value_of
from parpde.models.heat.mesh import Index, Mesh, Nodal
from parpde.models.heat.settings import HeatBody, HeatSettings
from parpde.models.solids import solids_of
from parpde.parallel.failure import together
from parpde.parallel.processes import total

_ON_SURFACE = 1e-6  # of a cell: a node this near counts as lying on the surface
_LEAST_DIVISOR = 0.5


@dataclass
class _Crossings:
    """The nodes with a held body's surface on their link to one side along an axis."""

    body: HeatBody
    axis: int
    end: int
    index: Index
    points: dict[str, Array]
    reach: Array  # to the surface, as a fraction of the link
    stretch: Array  # the node's width along the axis over what the surfaces leave of it
    sole: Array  # whether the link to the other side is whole


class Bodies:
    """`held` and `inside` number, at each node, the body that fixes it or that hides it."""

    def __init__(self, settings: HeatSettings, mesh: Mesh) -> None:
        self._mesh, self.tables = mesh, dict(enumerate(settings.body, 1))
        with together(mesh.comm):
            solids = solids_of(settings.body, mesh.names)
            holding = {n: solid for n, solid in solids.items() if self.tables[n].temperature}
            cutting = {n: solid for n, solid in solids.items() if n not in holding}
            self.whole = CutCells(mesh, solids)
            self.cuts = (
                CutCells(mesh, cutting) if holding and cutting else self.whole if cutting else None
            )
            self.held = np.max(list(self._around_nodes(holding, axial=True)), axis=0)
            self.inside = np.min(list(self._around_nodes(solids)), axis=0)
        marks = Nodal(mesh)
        marks.values[...] = self.held
        marks.refresh()
        with together(mesh.comm):
            self._crossings = [
                crossing
                for axis in range(mesh.ndim)
                for crossing in self._cross(axis, marks, holding)
            ]
        self.dead = np.zeros(mesh.shape, bool)
        if self.cuts:
            self.dead = (mesh.average(self.cuts.volume) == 0) & (self.held == 0)
        marks.values[...] = ~self.dead & (self.held == 0)
        marks.refresh()
        self.used = marks.in_cells() > 0
        self._require_resolved()

    def _around_nodes(self, solids: dict[int, Solid], axial: bool = False) -> Any:
        """The labels just beside each node: towards each cell, and if `axial` along each link."""
        mesh = self._mesh
        beside = [
            (
                np.where(a.exists[:-1], a.ends[:-1], a.nodes + 2 * shift[:-1]) - shift[:-1],
                np.where(a.exists[1:], a.starts[1:], a.nodes - 2 * shift[1:]) + shift[1:],
            )
            for a in mesh.axes
            for shift in [_ON_SURFACE * a.widths]
        ]
        choices, nodes = list(product(*beside)), [dual.nodes for dual in mesh.axes]
        for axis, end in product(range(mesh.ndim * axial), (0, 1)):
            choices.append((*nodes[:axis], beside[axis][end], *nodes[axis + 1 :]))
        for choice in choices:
            yield label(solids, [mesh.along(at, axis) for axis, at in enumerate(choice)])

    def _require_resolved(self) -> None:
        surfaces = self.cuts.elements.bodies if self.cuts else ()
        seen = [n in self.held or n in surfaces or n in self.inside for n in self.tables]
        left, *counts = total(self._mesh.comm, [bool(self.used.any()), *seen])
        if not left:
            raise InputError("body: nothing of the domain is left. A body is what is cut out.")
        for index, count in enumerate(counts):
            if not count:
                raise InputError(
                    f"body[{index}]: the grid does not see it. Check its shape and units, "
                    "or refine the grid until nodes fall inside it."
                )

    def _cross(self, axis: int, marks: Nodal, solids: dict[int, Solid]) -> list[_Crossings]:
        mesh, dual = self._mesh, self._mesh.axes[axis]
        lengths = [mesh.along(w, axis) for w in (dual.widths[:-1], dual.widths[1:])]
        exists = [mesh.along(e, axis) for e in (dual.exists[:-1], dual.exists[1:])]
        reaches, found = np.ones((2, *mesh.shape)), []
        for end, (number, solid) in product((0, 1), solids.items()):
            index = np.nonzero((self.held == 0) & (marks.neighbours[axis][end] == number))
            near = np.array(list(mesh.positions(index).values()))
            far, ends = near.copy(), (dual.starts, dual.ends)
            near[axis], far[axis] = ends[1 - end][index[axis] + end], ends[end][index[axis] + end]
            reach = np.maximum(solid.crossing(near, far), _ON_SURFACE)
            reaches[end][index] = reach
            points = dict(zip(mesh.names, near + reach * (far - near), strict=True))
            found.append((number, end, index, points, reach))
        below, above = (length * there for length, there in zip(lengths, exists, strict=True))
        stretch = (below + above) / (below * reaches[0] + above * reaches[1])
        return [
            _Crossings(
                self.tables[number],
                axis,
                end,
                index,
                points,
                reach,
                stretch[index],
                marks.neighbours[axis][1 - end][index] == 0,
            )
            for number, end, index, points, reach in found
        ]

    def surface_temperatures(self, time: float) -> list[Array]:
        """Where links meet the held bodies, in the order of those links' patches."""
        return [
            value_of(c.body.temperature, c.points | {"t": time}) + 0 * c.reach
            for c in self._crossings
        ]

    def patches(
        self, time: float, temperature: Nodal, transport: Transport, conduction: Any
    ) -> list[Patch]:
        """`conduction` holds the links as they would be without advection."""
        patches = [self._shortened(c, time, transport, conduction) for c in self._crossings]
        for number, body in self.tables.items():
            if body.thermal_keys and not body.temperature:
                patches.append(self._exchanging(number, time, temperature, transport))
        return patches

    def _shortened(
        self, crossing: _Crossings, time: float, transport: Transport, conduction: Any
    ) -> Patch:
        """Replace the link into the body by one to its surface."""
        mesh, index, end = self._mesh, crossing.index, crossing.end
        cut, other = (mesh.at(transport.links[crossing.axis][e], index) for e in (end, 1 - end))
        plain = mesh.at(conduction[crossing.axis][end], index)
        loss = crossing.stretch * (cut + plain * (1 / crossing.reach - 1))
        links = (-cut, other * (crossing.stretch - 1) * crossing.sole)
        load = loss * value_of(crossing.body.temperature, crossing.points | {"t": time})
        return Patch(
            crossing.body.name,
            index,
            mesh.volumes(index),
            crossing.axis,
            load,
            loss,
            links[::-1] if end else links,
        )

    def _exchanging(
        self, number: int, time: float, temperature: Nodal, transport: Transport
    ) -> Patch:
        """The surface's temperature is the node's plus distance × flux / conductivity."""
        assert self.cuts
        mesh, body, elements = self._mesh, self.tables[number], self.cuts.elements
        mine = (elements.bodies == number) & (self.held[tuple(elements.half_cells // 2)] == 0)
        halves = elements.half_cells[:, mine]
        nodes, cells = tuple(halves // 2), tuple((halves + 1) // 2)
        points = dict(zip(mesh.names, elements.points[:, mine], strict=True))
        load, loss = exchange(body, points | {"t": time}, temperature.values[nodes])
        conductivity = np.broadcast_to(transport.conductivity, np.add(mesh.shape, 1))[cells]
        divisor = np.maximum(1 + loss * elements.distances[mine] / conductivity, _LEAST_DIVISOR)
        distinct, which = np.unique(np.ravel_multi_index(nodes, mesh.shape), return_inverse=True)
        index = np.unravel_index(distinct, mesh.shape)
        volumes = mesh.volumes(index)
        load, loss = (
            np.bincount(which, elements.areas[mine] * part / divisor) / volumes
            for part in (load, loss)
        )
        return Patch(body.name, index, volumes, mesh.ndim - 1, load, loss)
