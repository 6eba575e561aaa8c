"""Bodies among the cell centres of a flow."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import reduce
from math import inf
from typing import Any

import numpy as np

from parpde.arrays import Array, layer
from parpde.geometry.cut_cells import CutCells
from parpde.geometry.lattice import MARGIN, Lattice
from parpde.geometry.shapes import Solid, label
from parpde.parallel.failure import together
from parpde.parallel.processes import total
from parpde.transport.balance import Patch, Transport
from parpde.transport.bodies import Bodies, Crossings
from parpde.transport.equation import Equation
from parpde.transport.mesh import Index, Mesh, Nodal
from parpde.transport.wall_law import temperature_range, wall_law

_LEAST_REACH = 0.2  # of a link: a nearer surface would shorten the explicit step
_WANTED_CAPACITY = 0.8  # of a cut cell, as a share of what its apertures call for
_MOST_LENT = 0.35  # of a cell's capacity


class CellBodies(Bodies):
    """A Dirichlet body is linked to across the true distance (Gibou et al. 2002), unless the flow
    interpolates a layer of `forced` cells around it. Other bodies cut cells, unless the flow sees
    them as a `staircase` of whole cells, or their numbers are among the `uncut`.

    `openings` is, by axis, the share of each face that the flow passes through. `enhancement`, if
    a wall model sets it, multiplies the conductance between each cell and a staircase.

    A body that is also one of the equation's regions conducts: its cells are `solid`, and stay
    unknowns. Their heat capacity is divided by `speedup`; an infinite one gives them the fluid's.
    """

    def __init__(
        self,
        equation: Equation,
        mesh: Mesh,
        centres: Lattice,
        forced: Any,
        staircase: bool,
        speedup: float,
        uncut: Collection[int] = (),
    ) -> None:
        super().__init__(equation, mesh, centres.shapes)
        own, solids, links = (
            (slice(MARGIN, -MARGIN),) * mesh.ndim,
            self.shapes.solids,
            centres.links,
        )
        self._speedup, conducting = speedup, {region.name for region in equation.regions}
        self._capacity = equation.constant("density") * equation.constant("specific_heat")
        parts = [n for n, body in self.tables.items() if body.name in conducting]
        solids = {
            n: self._uncovered(n) if max(parts, default=0) > n else solid
            for n, solid in solids.items()
            if n not in parts
        }
        whole = {
            n: solid
            for n, solid in solids.items()
            if staircase or n in uncut or self.tables[n].temperature
        }
        cutting = {n: solid for n, solid in solids.items() if n not in whole}
        self.inside, self.is_forced = centres.body[own], forced is not None
        self.solid: Any = np.isin(self.inside, parts) if parts else np.zeros((1,) * mesh.ndim, bool)
        self._contact = np.array(
            [0, *(getattr(b, "contact_resistance", 0) or 0 for b in self.tables.values())]
        )
        self.fixed = (
            forced[own] if self.is_forced else self.inside * np.isin(self.inside, list(whole))
        )
        self._surface_points = {
            n: self.shapes.variables(links.surface[:, links.body == n]) for n in solids
        }
        self.enhancement: Array | None = None
        with together(mesh.comm):
            self.cuts = CutCells(mesh.axes, cutting) if cutting else None
        self.true_volumes = self.cuts.volume if self.cuts else None
        linked = {n: s for n, s in whole.items() if self.tables[n].thermal_keys}
        self._find_links({} if self.is_forced else linked)
        self._joined = [self._joined_along(axis) for axis in range(mesh.ndim)]
        self.openings = [self._openings(axis) for axis in range(mesh.ndim)]
        if parts:
            for axis, (below, above) in enumerate(mesh.nodal(self.solid).neighbours):
                shut = np.concatenate([below[layer(axis, 0, mesh.everywhere)], self.solid], axis)
                shut = shut + np.concatenate(
                    [self.solid, above[layer(axis, -1, mesh.everywhere)]], axis
                )
                self.openings[axis] = self.openings[axis] * (shut == 0)
        self._wetted = {
            self.tables[n].name: self._wetted_share(n)
            for n in linked
            if not self.tables[n].temperature
        }

    @property
    def shown(self) -> Any:
        return (self.inside == 0) | self.solid

    def _uncovered(self, number: int) -> Solid:
        """What later bodies leave of one."""
        return Solid(lambda points: label(self.shapes.solids, points) == number)

    def _joined_along(self, axis: int) -> Any:
        """Whether each face joins two values that mean something, of which one is an unknown."""
        below, above = (marks > 0 for marks in self._fixed_beside[axis])
        first, last = (layer(axis, end, self._mesh.everywhere) for end in (0, -1))
        here, processes = self.fixed > 0, self._mesh.grid.processes
        for end, (beyond, edge) in enumerate([(below, first), (above, last)]):
            if processes.on_side(axis, end):
                beyond[edge] = here[edge]
        lower, upper = (
            np.concatenate([below[first], here], axis),
            np.concatenate([here, above[last]], axis),
        )
        return ~(lower & upper) if self.is_forced else ~(lower | upper)

    def _openings(self, axis: int) -> Array:
        if not self.cuts:
            return 1.0 * self._joined[axis]
        apertures = np.array(self.cuts.apertures[axis])
        for end, on_side in enumerate(self.cuts.ends[axis]):
            if self._mesh.grid.processes.on_side(axis, end):
                apertures[layer(axis, -end, self._mesh.everywhere)] = on_side
        return self._mesh.average(apertures, axis) * self._joined[axis]

    def _per_width(self, crossing: Crossings) -> Array:
        ratios = self._mesh.axes[crossing.axis].face_ratios[crossing.end]
        return ratios[crossing.index[crossing.axis]]

    def _wetted_share(self, number: int) -> float:
        """A body's true area over that of its staircase, so that it gives the right heat."""
        mesh, solids = self._mesh, self.shapes.solids
        with together(mesh.comm):
            elements = CutCells(mesh.axes, solids).elements
        steps = [c for c in self.crossings if c.body is self.tables[number]]
        areas = [float(mesh.volumes(c.index) @ self._per_width(c)) for c in steps]
        true, stepped = total(
            mesh.comm, [elements.areas[elements.bodies == number].sum(), sum(areas)]
        )
        return float(true / stepped) if stepped else 1.0

    def driven_ranges(self, time: float) -> list[tuple[float, float]]:
        """Of each body; see `temperature_range`."""
        points = self._surface_points
        return [temperature_range(self.tables[n], points[n] | {"t": time}) for n in points]

    def adapted(self, transport: Transport) -> Transport:
        mesh = self._mesh
        links = []
        for axis, (lower, upper) in enumerate(transport.links):
            below, above = mesh.faces_either_side(self._joined[axis], axis)
            links.append((lower * below, upper * above))
        capacity = transport.capacity
        if self._equation.regions:
            capacity = self._with_solids(capacity, transport)
        if self.cuts:
            is_fluid = (self.fixed == 0) & ~self.solid
            lent = self._lent_to_small_cells(capacity * is_fluid, links, transport.at_nodes)
            capacity = np.where(is_fluid, lent, capacity)
        content = capacity * ((self.fixed == 0) | (self.inside == 0))
        if self._equation.regions and self._speedup == inf:
            content = transport.capacity * (self.fixed == 0)
        return replace(transport, capacity=capacity, content=content, links=links)

    def _with_solids(self, capacity: Array, transport: Transport) -> Array:
        """No cell that the flow crosses may have so little capacity that it sets the step."""
        whole = self._capacity * self._mesh.average(self._mesh.spread(1), cut=transport.weights)
        if self._speedup == inf:
            return np.broadcast_to(whole, self._mesh.shape)
        fluid = np.where(self.solid, 0, np.clip(capacity, whole / 2, whole))
        return np.maximum(fluid + np.maximum(capacity - fluid, 0) / self._speedup, 1e-9 * whole)

    def _lent_to_small_cells(
        self, capacity: Array, links: list[tuple[Array, Array]], at_nodes: Array
    ) -> Array:
        """A small cut cell borrows capacity from its neighbours, so that it does not set the step.

        The total is kept, and capacity moves by one cell, so the error is of second order.
        """
        mesh = self._mesh
        uncut = sum(
            mesh.along((1 / dual.widths[:-1] + 1 / dual.widths[1:]) / dual.lengths, axis)
            for axis, dual in enumerate(mesh.axes)
        )
        strengths = [link for pair in links for link in pair]
        conductivity = self._equation.constant("conductivity") or at_nodes
        openness = np.minimum(sum(strengths) / (uncut * conductivity), 1)
        wanted = _WANTED_CAPACITY * self._capacity * openness * ~self.solid
        volumes = mesh.volumes(mesh.everywhere)
        need, spare = (
            volumes * np.maximum(wanted - capacity, 0),
            volumes * capacity * (capacity >= wanted),
        )

        def beside(values: Array) -> list[Array]:
            return [side for pair in mesh.nodal(values).neighbours for side in pair]

        # Each cell asks of its neighbours in proportion to their capacities and to the links.
        conductances = [link * volumes for link in strengths]
        offers = [g * theirs for g, theirs in zip(conductances, beside(spare), strict=True)]
        demand = need / np.maximum(sum(offers), 1e-300) * (sum(offers) > 0)
        asked = spare * sum(
            g * theirs for g, theirs in zip(conductances, beside(demand), strict=True)
        )
        granted = _MOST_LENT * spare / np.maximum(np.maximum(asked, _MOST_LENT * spare), 1e-300)
        received = demand * sum(
            o * theirs for o, theirs in zip(offers, beside(granted), strict=True)
        )
        return np.maximum(capacity + (received - asked * granted) / volumes, wanted / 2) * (
            capacity > 0
        )

    def _least_distance(self, nodes: Index) -> Any:
        lengths = (dual.lengths[at] for dual, at in zip(self._mesh.axes, nodes, strict=True))
        return reduce(np.minimum, lengths) / 2

    def _linked(
        self, time: float, temperature: Nodal, transport: Transport, conduction: Any
    ) -> Iterator[Patch]:
        mesh = self._mesh
        conductivity = transport.at_nodes
        for crossing in self.crossings:
            index, axis, body = crossing.index, crossing.axis, crossing.body
            gap = mesh.axes[axis].widths[index[axis] + crossing.end]
            resistance = (
                np.maximum(crossing.reach, _LEAST_REACH) * gap / mesh.at(conductivity, index)
            )
            if self.enhancement is not None:
                resistance /= self.enhancement[index]
            resistance += self._contact[self.inside[index]]
            law = wall_law(
                body, crossing.points | {"t": time}, temperature.values[index], resistance
            )
            area = self._wetted.get(body.name, 1.0) * self._per_width(crossing)
            yield Patch(body.name, index, mesh.volumes(index), axis, area * law[0], area * law[1])
