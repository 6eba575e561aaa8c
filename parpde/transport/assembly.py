"""Build the nodes' balance from a case. Whatever depends on neither t nor T is built once."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from parpde.arrays import Array, quotient
from parpde.grid.grid import Side
from parpde.parallel.failure import together
from parpde.parallel.processes import largest
from parpde.transport.advection.along_links import AlongLinks, Sections
from parpde.transport.advection.fitted import Coupling, couple
from parpde.transport.balance import Balance, Patch, Transport
from parpde.transport.bodies import Bodies
from parpde.transport.enthalpy import Enthalpy
from parpde.transport.equation import Equation
from parpde.transport.face_links import FaceLinks, Links, links_through
from parpde.transport.materials import NO_DIFFUSION, Materials
from parpde.transport.mesh import Mesh, Nodal, Weights
from parpde.transport.settings import MATERIAL, NONLINEAR, SURFACE, Advection
from parpde.transport.sides import flux_sides
from parpde.transport.sources import Sources

_TRANSPORT = (*MATERIAL, "velocity", "reaction")


class Assembler:
    """`sources` and `enthalpy` exist if they depend on the solution; the second only once a balance
    has been built. `free` gives the mask of the unknowns.
    """

    def __init__(
        self, equation: Equation, mesh: Mesh, bodies: Bodies | None, free: Callable[[], Any]
    ) -> None:
        self._equation, self._mesh, self._bodies, self._free = equation, mesh, bodies, free
        self._cuts = bodies.cuts if bodies else None
        used = bodies.used if bodies else mesh.spread(1) > 0
        self.materials = Materials(equation, mesh, used, bodies.true_volumes if bodies else None)
        self._is_prepared = False
        self.sides = flux_sides(equation, mesh, bodies)
        self._moving, self._reacting = equation.has("velocity"), equation.has("reaction")
        self.enthalpy: Enthalpy | None = None
        self.sources: Sources | None = None
        if equation.uses_fields("source", "reaction"):
            self.sources = Sources(equation, self.materials)
        surface = (*SURFACE, "temperature") if bodies or mesh.centred else SURFACE
        own_keys = {"transport": (), "volumetric": ("source",), "patches": surface}
        is_nonlinear = equation.uses_fields(*MATERIAL, "velocity")
        self._changing = {
            part: is_nonlinear or equation.varies("t", *_TRANSPORT, *own)
            for part, own in own_keys.items()
        }
        self._changing["patches"] |= equation.has(*NONLINEAR)
        self._changing["balance"] = any(self._changing.values()) or bool(
            self.sources and not equation.is_coupled
        )
        self._uses_time = equation.varies("t", *_TRANSPORT, "source", *surface)
        self._kept: dict[str, Any] = {}
        self.along_links: AlongLinks | None = None
        self.advect_by(equation.advection)

    def advect_by(self, scheme: Advection) -> None:
        """Choose the scheme. Any balance that was built before is then out of date. Collective."""
        equation, self._scheme = self._equation, scheme
        self.is_limited = self._moving and scheme == "bounded"
        is_pure = any(given.constant == 0 for given in equation.properties("conductivity"))
        if self.is_limited or (self._moving and (equation.has_enthalpy or is_pure)):
            self.along_links = AlongLinks(self._mesh, scheme, self._free())
            self._changing["balance"] |= self.is_limited or equation.has_enthalpy
            self._kept.clear()

    def cell_peclet(self, time: float, temperature: Nodal) -> float:
        """The largest ρc |u| Δx/k of a link that has an unknown, once a balance has been built."""
        mesh, peak = self._mesh, 0.0
        with together(mesh.comm):
            conductivities = self._conductivities(time, temperature)
            for axis, dual in enumerate(mesh.axes):
                found = self._along(axis, time, temperature, *conductivities)
                drift = np.abs(found.flow) * mesh.along(dual.widths * dual.exists, axis)
                numbers = quotient(drift, found.conductivity)
                numbers = np.maximum(*mesh.faces_either_side(numbers, axis)) * self._free()
                peak = max(peak, numbers.max())
        return float(largest(mesh.comm, peak))

    def through_flow(self, balance: Balance) -> Array:
        """The volume that flows through each control volume in unit time, over its own."""
        assert self.along_links
        pairs = enumerate(balance.transport.derived["sections"])
        return sum((self.along_links.inflow(*pair) for pair in pairs), self._mesh.spread(0))

    def at(self, time: float, temperature: Nodal) -> Balance:
        """The balance, linearised about `temperature`."""
        if not self._changing["balance"]:
            return self._part("balance", self._balance, time, temperature)
        when, balance = temperature.derived.get("balance", (None, None))
        if balance is None or (self._uses_time and when != time):
            balance = self._balance(time, temperature)
            temperature.derived["balance"] = (time, balance)
        return balance

    def release_geometry(self) -> None:
        """Once the first balance is built, free what no later one needs."""
        if self._cuts and not (self._changing["transport"] or self._moving):
            self._cuts.release(with_surface=not self._changing["patches"])

    def forget_surfaces(self) -> None:
        """Build the patches again when they are next needed: a wall model has changed them."""
        self._kept.pop("patches", None)
        self._kept.pop("balance", None)

    def _part(self, name: str, build: Callable[..., Any], *arguments: Any) -> Any:
        if self._changing[name]:
            return build(*arguments)
        if name not in self._kept:
            self._kept[name] = build(*arguments)
        return self._kept[name]

    def _prepare(self, temperature: Nodal) -> None:
        bodies, self._is_prepared = self._bodies, True
        self.materials.prepare(
            temperature, bodies.fixed == 0 if bodies and self._mesh.centred else 1
        )
        if self._equation.has_enthalpy:
            self.enthalpy = Enthalpy(self.materials, self._cuts.volume if self._cuts else None)

    def _balance(self, time: float, temperature: Nodal) -> Balance:
        if not self._is_prepared:
            self._prepare(temperature)
        with together(self._mesh.comm):
            transport = self._part("transport", self._transport, time, temperature)
            sink, source = self._part("volumetric", self._volumetric, time, temperature, transport)
            given = source
            if self.sources and not self._equation.is_coupled:
                sink, source = self._with_sources(time, temperature, sink, source)
            patches = self._part("patches", self._patches, time, temperature, transport)
        if self.along_links and (self.is_limited or self.enthalpy):
            others = self.materials.other_fields(*MATERIAL[1:])
            patches = patches + [
                self.along_links.patch(axis, sections, time, temperature, others, given)
                for axis, sections in enumerate(transport.derived["sections"])
            ]
        return Balance(self._mesh, transport, sink, source, patches)

    def _sections(self, axis: int, cells: Array, lines: Any, apertures: Weights) -> Array:
        """The mean over each face along an axis, from values of cells and of lines."""
        mesh, mixed = self._mesh, self.materials.mixed
        values = cells * mixed.pure if mixed else cells
        values = mesh.average(values, axis, apertures)
        return values + mixed.over_faces(axis, lines, apertures) if mixed else values

    def _links(
        self, axis: int, cells: Sequence[Array], lines: Sequence[Any]
    ) -> tuple[Array, Array]:
        """From the conductivities towards the node below, and towards the node above."""
        apertures = self._cuts.apertures[axis] if self._cuts else None
        faces = [self._sections(axis, *pair, apertures) for pair in zip(cells, lines, strict=True)]
        return links_through(self._mesh, axis, faces)

    def _conduction(self, cells: Array, lines: list[Any], is_all: bool) -> Links:
        """The links without advection, which may be all that there are."""
        mesh, equation = self._mesh, self._equation
        faces = [
            self._sections(axis, cells, along, self._cuts.apertures[axis] if self._cuts else None)
            for axis, along in enumerate(lines)
        ]
        if is_all and not mesh.centred and FaceLinks.suit(mesh, faces):
            is_asked_often = self._changing["patches"] or equation.operator_varies
            return FaceLinks(mesh, faces, keeps=is_asked_often or equation.is_coupled)
        return [links_through(mesh, axis, [values] * 2) for axis, values in enumerate(faces)]

    def _conductivities(self, time: float, temperature: Nodal) -> tuple[Array, list[Any]]:
        """Of the cells, and by axis of the lines through mixed cells."""
        mesh, materials = self._mesh, self.materials
        cells = np.maximum(materials.in_cells("conductivity", time, temperature), NO_DIFFUSION)
        if not (mixed := materials.mixed):
            return cells, [None] * mesh.ndim
        segments = np.maximum(
            materials.in_segments("conductivity", time, temperature), NO_DIFFUSION
        )
        return cells, [mixed.conductivities(axis, segments) for axis in range(mesh.ndim)]

    def _along(
        self, axis: int, time: float, temperature: Nodal, conductivity: Array, in_lines: list[Any]
    ) -> Sections:
        materials, mixed = self.materials, self.materials.mixed
        apertures = self._cuts.apertures[axis] if self._cuts else None

        def factors(evaluate: Callable[..., Array]) -> list[Array]:
            return [evaluate(key, time, temperature, axis) for key in ("velocity", *MATERIAL[1:])]

        def mean(cells: Array, segments: Any) -> Array:
            return self._sections(axis, cells, mixed and mixed.means(axis, segments), apertures)

        cells, segments = (
            factors(materials.in_cells),
            factors(materials.in_segments) if mixed else [0],
        )
        return Sections(
            self._sections(axis, conductivity, in_lines[axis], apertures),
            mean(reduce(np.multiply, cells), reduce(np.multiply, segments)),
            [
                (substance, mean(cells[0] * masks[0], segments[0] * masks[1]))
                for substance, masks in (self.enthalpy.extents if self.enthalpy else ())
            ],
        )

    def _transport(self, time: float, temperature: Nodal) -> Transport:
        mesh, materials = self._mesh, self.materials
        conductivity, in_lines = self._conductivities(time, temperature)
        weights: Weights = self._cuts.volume if self._cuts else None
        is_fitted = self._moving or self._reacting
        if self._bodies or not is_fitted:
            links = self._conduction(conductivity, in_lines, not is_fitted)
        derived: dict[str, Any] = {"conduction": links} if self._bodies else {}
        if self.along_links:
            derived["sections"] = sections = [
                self._along(a, time, temperature, conductivity, in_lines) for a in range(mesh.ndim)
            ]
            links = [self.along_links.links(*pair) for pair in enumerate(sections)]
        elif is_fitted:
            links, shares = self._fitted_links(time, temperature, conductivity, in_lines)
            weights = weights if shares is None else mesh.product(shares, weights)
        if self.sources:
            self.sources.weigh(weights)
        capacity = content = materials.mean(MATERIAL[1:], time, temperature, weights)
        true_weights = self._bodies.true_volumes if self._bodies else None
        if true_weights is not weights:
            content = materials.mean(MATERIAL[1:], time, temperature, true_weights)
        transport = Transport(capacity, content, links, conductivity, weights, derived=derived)
        if mesh.centred:
            to_sides = [self._sections(a, conductivity, k, None) for a, k in enumerate(in_lines)]
            transport = replace(
                transport,
                at_nodes=materials.at_nodes("conductivity", time, temperature),
                to_sides=[
                    [k[mesh.face(Side("", a, e))].copy() for e in (0, 1)]
                    for a, k in enumerate(to_sides)
                ],
            )
        return self._bodies.adapted(transport) if self._bodies else transport

    def _fitted_links(
        self, time: float, temperature: Nodal, conductivity: Array, in_lines: list[Any]
    ) -> tuple[list[tuple[Array, Array]], Array | None]:
        """The links with advection and reaction; in 1D, also the weights that make them exact."""
        mesh, materials, mixed = self._mesh, self.materials, self.materials.mixed

        def terms(evaluate: Callable[..., Array], axis: int) -> tuple[Array, Array]:
            """ρc u, and the reaction."""
            keys = ("reaction", *(("density", "specific_heat", "velocity") * self._moving))
            reaction, *factors = (evaluate(key, time, temperature, axis) for key in keys)
            return reduce(np.multiply, factors) if factors else 0 * reaction, reaction

        def fitted(*arguments: Array) -> Coupling:
            down, up, lower, upper = coupling = couple(self._scheme, *arguments)
            if lower is None or upper is None or (mesh.ndim == 1 and not self.enthalpy):
                return coupling
            # The axes must share one volume, so the links are scaled instead.
            return Coupling(2 * down / (lower + upper), 2 * up / (lower + upper))

        links, shares = [], None
        for axis, dual in enumerate(mesh.axes):
            width = mesh.along(dual.widths, axis)
            down, up, lower, upper = fitted(conductivity, *terms(materials.in_cells, axis), width)
            if lower is not None and upper is not None:
                shares = np.stack([upper[:-1], lower[1:]], axis=1).ravel()
            lines: Sequence[Any] = (None, None)
            if mixed:
                means = (mixed.means(axis, term) for term in terms(materials.in_segments, axis))
                lines = fitted(in_lines[axis], *means, mixed.line_lengths(axis))[:2]
            links.append(self._links(axis, (down, up), lines))
        return links, shares

    def _volumetric(
        self, time: float, temperature: Nodal, transport: Transport
    ) -> tuple[Array, Array]:
        mean, weights = self.materials.mean, transport.weights
        return mean(["reaction"], time, temperature, weights), mean(
            ["source"], time, temperature, weights
        )

    def _with_sources(
        self, time: float, temperature: Nodal, sink: Array, source: Array
    ) -> tuple[Array, Array]:
        """With Newton's tangent, where it makes the matrix more dominant."""
        assert self.sources
        name, here = self._equation.name, temperature.values
        rate, (slope,) = self.sources.linearised(time, {name: here.ravel()}, [name])
        loss = np.maximum(-slope, 0).reshape(here.shape)
        return sink + loss, source + (rate.reshape(here.shape) + loss * here)

    def _patches(self, time: float, temperature: Nodal, transport: Transport) -> list[Patch]:
        patches = [side.patch(time, temperature, transport) for side in self.sides]
        if self._bodies:
            conduction = transport.derived["conduction"]
            patches += self._bodies.patches(time, temperature, transport, conduction)
        return patches
