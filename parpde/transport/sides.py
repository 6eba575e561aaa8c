"""The sides of the domain that let in a flux.

Nodes of the grid lie on a side, so a Dirichlet condition fixes them. Cell centres lie half a cell
from it, so there every condition is a flux, by the wall law.
"""

from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.errors import InputError
from parpde.geometry.control_volumes import section_area
from parpde.grid.grid import Side
from parpde.transport.balance import Patch, Transport
from parpde.transport.bodies import Bodies
from parpde.transport.coverage import Piece
from parpde.transport.equation import Equation
from parpde.transport.mesh import Mesh, Nodal
from parpde.transport.settings import FLUXES, Oblique
from parpde.transport.side_pieces import pieces_by_area
from parpde.transport.wall_law import value_of, wall_law


def flux_sides(equation: Equation, mesh: Mesh, bodies: Bodies | None) -> list["FluxSide"]:
    """Those that this rank touches, and that are not adiabatic; in pieces, if patched."""
    pieces = pieces_by_area(equation, mesh)
    return [
        FluxSide(mesh, side, piece, bodies)
        for side in filter(mesh.grid.touches, mesh.grid.sides)
        for piece in pieces.get(side) or [_whole(equation, mesh, side)]
        if (keys := piece.keys)
        and (
            getattr(keys, "oblique", None)
            or keys.ambient
            or keys.has(*FLUXES)
            or (keys.temperature and mesh.centred)
        )
    ]


def _whole(equation: Equation, mesh: Mesh, side: Side) -> Piece:
    axis = mesh.grid.axes[side.axis]
    points = mesh.positions(mesh.face(side)) | {axis.name: mesh.spread(axis.nodes[-side.end])}
    return Piece(side.name, equation.sides.get(side.name), mesh.spread(1), points)


class FluxSide:
    """A wall model may set the `enhancement` of the conductance between the side and its nodes."""

    def __init__(self, mesh: Mesh, side: Side, piece: Piece, bodies: Bodies | None) -> None:
        self._mesh, self.side, self._keys, self.name = mesh, side, piece.keys, piece.name
        self._index = index = mesh.face(side)
        self._volumes = mesh.volumes(index)
        dual, axis = mesh.axes[side.axis], mesh.grid.axes[side.axis]
        position = axis.nodes[-side.end]
        self._distance = axis.widths[-side.end] / 2
        self.enhancement: Any = 1.0
        self._points = piece.points
        area = section_area(dual.curvature, position) / dual.sizes[-side.end]
        self._area = area * piece.share  # per unit volume
        self._is_whole = piece.share > 0.999
        if bodies:
            self._area = self._area * (bodies.fixed[index] == 0)
            if bodies.cuts:
                self._area *= mesh.average(bodies.cuts.ends[side.axis][side.end], side.axis)

    @property
    def whole_areas(self) -> Array:
        """Of the nodes' faces that it covers whole."""
        return self._area * self._volumes * self._is_whole

    def patch(self, time: float, temperature: Nodal, transport: Transport) -> Patch:
        variables = self._points | {"t": time}
        if oblique := getattr(self._keys, "oblique", None):
            return self._oblique(oblique, variables, transport)
        resistance = 0.0
        if self._mesh.centred:
            conductivity = transport.to_sides[self.side.axis][self.side.end]
            resistance = self._distance / (conductivity * self.enhancement)
        law = wall_law(self._keys, variables, temperature.values[self._index], resistance)
        return self._patch(self.side.axis, *law)

    def _patch(self, axis: int, *per_area: Array) -> Patch:
        load, loss, *links = (self._area * part for part in per_area)
        return Patch(self.name, self._index, self._volumes, axis, load, loss, tuple(links))

    def _oblique(self, keys: Oblique, variables: dict[str, Any], transport: Transport) -> Patch:
        """k ∂T/∂n = (k/normal) (equals − value T − tangential ∂T/∂s)."""
        mesh, tangent = self._mesh, 1 - self.side.axis
        normal = keys.normal.evaluate(variables)
        if not normal.all():
            raise InputError(f"{keys.normal.key}: must not be 0 anywhere on the side.")
        scale = mesh.average(transport.conductivity)[self._index] / normal
        load, loss, slope = (
            scale * value_of(given, variables)
            for given in (keys.equals, keys.value, keys.tangential)
        )
        if not keys.tangential:
            return self._patch(self.side.axis, load, loss)
        # The slope of the parabola through three nodes; at a corner, of the line through two.
        dual = mesh.axes[tangent]
        below, above = dual.widths[:-1], dual.widths[1:]
        weight = np.where(
            dual.exists[:-1] & dual.exists[1:], above / (below + above), dual.exists[:-1]
        )
        lower, upper = (mesh.along(w, tangent) for w in (weight / below, (weight - 1) / above))
        return self._patch(tangent, load, loss, slope * lower, slope * upper)
