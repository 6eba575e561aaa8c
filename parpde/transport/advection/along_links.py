"""Advection by a given velocity, link by link: limited, or of an enthalpy that is not ρc T.

Along a link of length h, the flow U carries the difference Δ between its nodes. The upstream node
loses U δ and the downstream one U (Δ − δ), where δ is how far the value between them is from the
upstream one. The central share of δ that conduction keeps monotone, min(1, 2/Pe) Δ/2, acts as less
conduction. The bounded scheme limits the rest, as a flow's scalars do.

A balance's own links hold what is linear in T. The remainder is a patch along each axis.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parpde.arrays import Array, layer
from parpde.transport.advection import limited
from parpde.transport.advection.fitted import couple
from parpde.transport.balance import ADVECTED, Patch
from parpde.transport.enthalpy import Substance, beside_a_peak
from parpde.transport.mesh import Mesh, Nodal
from parpde.transport.settings import Advection

_TOO_SMALL_TO_LIMIT = 1e-3  # of the range, in a steady solve


@dataclass(frozen=True)
class Sections:
    """Means over each face between the nodes along one axis."""

    conductivity: Array
    flow: Array  # ρc u, without latent heat
    velocities: list[tuple[Substance, Array]]  # of each substance, if the enthalpy is not linear


class AlongLinks:
    """`bounds` are the least and greatest value that a smooth extremum may reach. In a steady
    solve the limiter `is_smooth`, and they give it a scale. `free` marks the unknowns.
    """

    def __init__(self, mesh: Mesh, scheme: Advection, free: Any) -> None:
        self._mesh, self._scheme = mesh, scheme
        self.bounds, self.is_smooth = (-np.inf, np.inf), False
        self._volumes, self._passed = mesh.volumes(mesh.everywhere), Nodal(mesh)
        self._is_fixed = [self._ends(mesh.nodal(~free), axis) for axis in range(mesh.ndim)]
        self._behind_weights = []
        for axis, (line, part) in enumerate(zip(mesh.grid.axes, mesh.partition.box, strict=True)):
            cells = np.arange(part.start - 2, part.stop + 1)
            widths = line.widths.take(cells, mode="wrap" if line.periodic else "clip")
            pair = (widths[1:-1] / (6 * behind) for behind in (widths[:-2], widths[2:]))
            self._behind_weights.append([mesh.along(weights, axis) for weights in pair])

    def _ends(self, values: Nodal, axis: int) -> tuple[Array, Array]:
        """At the two ends of each link. Past a side, both are the node on it."""
        inner = self._mesh.grid.interior
        line = values.padded[layer(axis, slice(None), inner)]
        low, high = (line.take(ends, axis) for ends in self._mesh.axes[axis].end_nodes)
        return low, high

    def _conduction(self, axis: int, conductivity: Array, flow: Array) -> Array:
        """What is left of the conductivity when advection is written as upwind differences."""
        width = self._mesh.along(self._mesh.axes[axis].widths, axis)
        if self._scheme == "bounded":
            return np.maximum(conductivity - np.abs(flow) * width / 2, 0)
        is_open = conductivity > 0
        down, up, *_ = couple(
            self._scheme, np.where(is_open, conductivity, 1), flow, 0 * width, width
        )
        return np.minimum(down, up) * is_open

    def _to_nodes(self, axis: int, for_upper: Array, for_lower: Array) -> tuple[Array, Array]:
        """From values per unit area for the upper and the lower node of each link: those of each
        node's link below, and of its link above, per unit volume.
        """
        mesh, dual = self._mesh, self._mesh.axes[axis]
        below = mesh.faces_either_side(for_upper, axis)[0]
        above = mesh.faces_either_side(for_lower, axis)[1]
        areas = dual.links[0] * dual.widths[:-1], dual.links[1] * dual.widths[1:]
        return below * mesh.along(areas[0], axis), above * mesh.along(areas[1], axis)

    def links(self, axis: int, sections: Sections) -> tuple[Array, Array]:
        return self._to_nodes(axis, *self._linear(axis, sections))

    def inflow(self, axis: int, sections: Sections) -> Array:
        """Of volume, per unit volume."""
        velocity = sum(part for _, part in sections.velocities) + 0 * self._behind_weights[axis][0]
        below, above = self._to_nodes(axis, np.maximum(velocity, 0), np.maximum(-velocity, 0))
        return below + above

    def _linear(self, axis: int, sections: Sections) -> tuple[Array, Array]:
        flow, width = sections.flow, self._mesh.along(self._mesh.axes[axis].widths, axis)
        conductance = self._conduction(axis, sections.conductivity, flow) / width
        return conductance + np.maximum(flow, 0), conductance - np.minimum(flow, 0)

    def patch(
        self,
        axis: int,
        sections: Sections,
        time: float,
        values: Nodal,
        others: dict[str, Nodal],
        source: Array,
    ) -> Patch:
        """`others` are the other fields that the enthalpy depends on. Collective."""
        if sections.velocities:
            return self._enthalpy_patch(axis, sections, time, values, others, source)
        low, high = self._ends(values, axis)
        upwind = np.where(sections.flow > 0, low, high)
        slack = np.minimum(self.bounds[1] - upwind, upwind - self.bounds[0])
        flux = self._limited_flux(axis, sections, sections.flow, high - low, slack)
        entering, leaving = self._to_nodes(axis, *[sections.flow * flux] * 2)
        return self._as_patch(axis, entering - leaving, self._mesh.spread(0), ())

    def _as_patch(self, axis: int, load: Array, loss: Array, links: tuple[Array, ...]) -> Patch:
        return Patch(ADVECTED, self._mesh.everywhere, self._volumes, axis, load, loss, links)

    def _enthalpy_patch(
        self,
        axis: int,
        sections: Sections,
        time: float,
        values: Nodal,
        others: dict[str, Nodal],
        source: Array,
    ) -> Patch:
        """The whole flux and Newton's tangent of its upwind part, less what the links have."""
        mesh, name = self._mesh, self._mesh.names[axis]
        width = mesh.along(mesh.axes[axis].widths, axis)
        variables = mesh.nodes | {name: mesh.centres[name], "t": time}
        variables |= {other: sum(self._ends(nodal, axis)) / 2 for other, nodal in others.items()}
        low, high = self._ends(values, axis)
        change = high - low
        # By direction of flow: the enthalpy's difference, and its slope at the low and high ends.
        forwards, backwards = np.zeros((2, 3, *change.shape))
        gains = [substance.gained(variables, low, high) for substance, _ in sections.velocities]
        for (substance, velocity), gain in zip(sections.velocities, gains, strict=True):
            parts = np.array([gain, *(substance.capacity(variables, at) for at in (low, high))])
            parts = np.nan_to_num(parts, copy=False, posinf=0, neginf=0)
            forwards += np.maximum(velocity, 0) * parts
            backwards -= np.minimum(velocity, 0) * parts
        net = forwards - backwards
        is_level = np.abs(change) <= 1e-13 * np.abs(high)
        flow = np.where(is_level, net[1], net[0] / np.where(is_level, 1, change))
        conductance = self._conduction(axis, sections.conductivity, flow) / width
        flux = -conductance * change
        if mesh.ndim == 1 and self._scheme == "exponential":
            # A peak is left out of this: it would turn on and off as the iteration goes.
            at = beside_a_peak(low)
            most = np.abs(sum(v * s.capacity(variables, at) for s, v in sections.velocities))
            flux += self._swept(sections, np.where(most > 0, flow.clip(-most, most), flow), source)
        for (_, velocity), gain in zip(sections.velocities, gains, strict=True):
            if self._scheme == "bounded":
                flux = flux + velocity * self._limited_flux(
                    axis, sections, flow, gain, 0.0, velocity
                )
        down, up = self._linear(axis, sections)
        rests = self._to_nodes(
            axis, flux - forwards[0] + down * change, backwards[0] - flux - up * change
        )
        links = self._to_nodes(
            axis, conductance + forwards[1] - down, conductance + backwards[2] - up
        )
        loss = np.add(*self._to_nodes(axis, forwards[2] - forwards[1], backwards[1] - backwards[2]))
        tangent = self._as_patch(axis, mesh.spread(0), loss, links)
        return self._as_patch(axis, np.add(*rests) - tangent.gain(values), loss, links)

    def _swept(self, sections: Sections, flow: Array, source: Array) -> Array:
        """In 1D: the flux of the source that the exact solution on a link takes downstream."""
        width = self._mesh.axes[0].widths
        peclet = np.maximum(np.abs(flow) * width / np.maximum(sections.conductivity, 1e-200), 1e-4)
        upstream = np.where(flow > 0, *self._ends(self._mesh.nodal(source), 0))
        return np.sign(flow) * (1 / np.tanh(peclet / 2) - 2 / peclet) * upstream * width / 2

    def _limited_flux(
        self, axis: int, sections: Sections, flow: Array, across: Array, slack: Any, way: Any = None
    ) -> Array:
        """The limited share of δ, for a `flow` of ρc u whose sign is that of `way`, if given."""
        forwards, share = (
            (flow if way is None else way) > 0,
            self._limited_share(axis, sections, flow),
        )
        across = across * (sections.conductivity > 0)
        before, after = (self._next_link(axis, across, end) for end in (0, 1))
        # Behind a Dirichlet node the profile goes on straight, or an inflow would be early.
        before = np.where(self._is_fixed[axis][0], across, before)
        after = np.where(self._is_fixed[axis][1], across, after)
        behind = np.where(forwards, before, after)
        increment = across / 3 + np.where(forwards, *self._behind_weights[axis]) * behind
        rows = np.array(np.broadcast_arrays(behind, across, across - before, after - across, slack))
        small = _TOO_SMALL_TO_LIMIT * np.ptp(self.bounds) if self.is_smooth and way is None else 0.0
        epsilon = (small**2 + 1e-200) * self.is_smooth
        limited.limit_increments(increment.reshape(-1), rows.reshape(5, -1), epsilon)
        return share * np.where(forwards, increment, -increment)

    def truncation_error(self, axis: int, sections: Sections, values: Nodal) -> Array:
        """About that of the limited share of ρc u·∇T: from its leading term, h³ T⁗/12."""
        across = np.subtract(*self._ends(values, axis)) * (sections.conductivity > 0)
        third = sum(self._next_link(axis, across, end) for end in (0, 1)) - 2 * across
        flux = self._limited_share(axis, sections, sections.flow) * sections.flow * third / 12
        return np.subtract(*self._to_nodes(axis, flux, flux))

    def _limited_share(self, axis: int, sections: Sections, flow: Array) -> Array:
        drift = np.abs(flow) * self._mesh.along(self._mesh.axes[axis].widths / 2, axis)
        return np.maximum(drift - sections.conductivity, 0) / np.maximum(drift, 1e-300)

    def _next_link(self, axis: int, of_links: Array, end: int) -> Array:
        """The value on the link below (0) or above (1) each link; 0 past a side."""
        passed, inner = self._passed, self._mesh.grid.interior
        passed.padded.fill(0)
        passed.values[...] = self._mesh.faces_either_side(of_links, axis)[end]
        passed.refresh()
        return passed.padded[layer(axis, slice(1, None) if end else slice(-1), inner)].copy()
