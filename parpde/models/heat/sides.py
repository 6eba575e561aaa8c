"""The sides of the domain that let in a flux."""

from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.errors import InputError
from parpde.grid.grid import Side
from parpde.models.heat.balance import Patch, Transport
from parpde.models.heat.bodies import Bodies
from parpde.models.heat.exchange import exchange, value_of
from parpde.models.heat.mesh import Mesh, Nodal, girth
from parpde.models.heat.settings import HeatSide, Oblique


class FluxSide:
    """A side that this rank touches, and whose temperature is not given."""

    def __init__(self, mesh: Mesh, side: Side, keys: HeatSide, bodies: Bodies | None) -> None:
        self._mesh, self._side, self._keys = mesh, side, keys
        self._index = index = mesh.face(side)
        self._volumes = mesh.volumes(index)
        dual = mesh.axes[side.axis]
        area = girth(dual.curvature, dual.nodes[-side.end]) / dual.sizes[-side.end]
        self._area = mesh.spread(area)  # per unit volume
        if bodies:
            self._area = self._area * (bodies.held[index] == 0)
            if bodies.cuts:
                self._area *= mesh.average(bodies.cuts.ends[side.axis][side.end], side.axis)

    def patch(self, time: float, temperature: Nodal, transport: Transport) -> Patch:
        variables = self._mesh.positions(self._index) | {"t": time}
        if self._keys.oblique:
            return self._oblique(self._keys.oblique, variables, transport)
        load, loss = exchange(self._keys, variables, temperature.values[self._index])
        return self._patch(self._side.axis, load, loss)

    def _patch(self, axis: int, *per_area: Array) -> Patch:
        load, loss, *links = (self._area * part for part in per_area)
        return Patch(self._side.name, self._index, self._volumes, axis, load, loss, tuple(links))

    def _oblique(self, keys: Oblique, variables: dict[str, Any], transport: Transport) -> Patch:
        """k ∂T/∂n = (k/normal) (equals − value T − tangential ∂T/∂s)."""
        mesh, tangent = self._mesh, 1 - self._side.axis
        normal = keys.normal.evaluate(variables)
        if not normal.all():
            raise InputError(f"{keys.normal.key}: must not be 0 anywhere on the side.")
        scale = mesh.average(transport.conductivity)[self._index] / normal
        load, loss, slope = (
            scale * value_of(given, variables)
            for given in (keys.equals, keys.value, keys.tangential)
        )
        if not keys.tangential:
            return self._patch(self._side.axis, load, loss)
        # The slope of the parabola through three nodes; at a corner, of the line through two.
        dual = mesh.axes[tangent]
        below, above = dual.widths[:-1], dual.widths[1:]
        weight = np.where(
            dual.exists[:-1] & dual.exists[1:], above / (below + above), dual.exists[:-1]
        )
        lower, upper = (mesh.along(w, tangent) for w in (weight / below, (weight - 1) / above))
        return self._patch(tangent, load, loss, slope * lower, slope * upper)
