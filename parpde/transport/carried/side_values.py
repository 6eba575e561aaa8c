"""The scalar's value on each side of the box, which its halo holds there."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parpde.arrays import Array, layer, outer
from parpde.case.expression import Expression
from parpde.grid.grid import Side
from parpde.transport.mesh import Mesh
from parpde.transport.settings import NONLINEAR, ThermalKeys
from parpde.transport.wall_law import temperature_range, wall_law

NO_DIFFUSION = 1e-30  # stands for a diffusivity of 0, so that the links still show the geometry


class SideValues:
    """For a side that this rank touches. It has the thermal `keys`, or else is an opening, through
    which fluid comes in at the value `entering`, if that is given, and nothing is conducted.
    A side with a flux may have both: that flux is then added to what the fluid brings.
    A piece of a side has its own `points` in the padded faces.
    """

    def __init__(
        self,
        mesh: Mesh,
        side: Side,
        keys: ThermalKeys | None,
        entering: Expression | None,
        conductivity: Array,
        diffusivity: float,
        points: dict[str, Array] | None = None,
    ) -> None:
        grid, axis = mesh.grid, mesh.grid.axes[side.axis]
        self.side, self._keys, self._entering = (
            side,
            keys if keys and keys.thermal_keys else None,
            entering,
        )
        positions = [
            (np.pad(a.centres, 1, "wrap") if a.periodic else a.centres_and_ends)[
                part.start : part.stop + 2
            ]
            for a, part in zip(grid.axes, grid.cells.box, strict=True)
        ]
        positions[side.axis] = axis.nodes[[-side.end]]
        self._points = points or grid.coordinates(positions)
        self.ghost, self.first, self._face = (
            layer(side.axis, index, mesh.everywhere)
            for index in ((-1, -2, -1) if side.end else (0, 1, 1))
        )
        self.own = layer(side.axis, slice(None), grid.interior)
        across = mesh.axes[side.axis].areas[[-side.end]]
        self.areas = outer([across if a == side.axis else s for a, s in enumerate(mesh.sizes)])
        halos = [(int(size > 1),) * 2 for size in conductivity.shape]
        padded = np.pad(conductivity, halos, "edge")
        self._resistance = self._molecular = axis.widths[-side.end] / 2 / padded
        self._diffuses = padded > 2 * NO_DIFFUSION
        self._peclet_per_speed = axis.widths[-side.end] / 2 / diffusivity
        given = [getattr(keys, key) for key in keys.thermal_keys] if keys else []
        self._is_constant = not (keys and keys.has(*NONLINEAR)) and not any(
            "t" in e.names for e in given
        )
        self._line: tuple[Any, Any] | None = None

    def enhance(self, ratio: Array) -> None:
        """Multiply the molecular conductance to each cell, as a wall model says."""
        self._resistance, self._line = self._molecular / ratio, None

    def inflow(self, velocity: Array) -> Array:
        return velocity[self.side.axis][self._face] * (1 - 2 * self.side.end)

    def fill(self, values: Array, velocity: Array, time: float) -> None:
        first, keys = values[self.first], self._keys
        if keys is None:
            values[self.ghost] = first
        else:
            if self._line is None or not self._is_constant:
                self._line = self._offset_and_slope(keys, self._points | {"t": time}, first)
            offset, slope = self._line
            values[self.ghost] = offset if slope is None else offset + slope * first
        if self._entering:
            entering, inflow = self._entering(**self._points, t=time), self.inflow(velocity)
            inside = np.where(inflow < 0, first, values[self.ghost]) if keys else first
            values[self.ghost] = np.where(inflow > 0, entering, inside)

    def _offset_and_slope(
        self, keys: ThermalKeys, variables: Mapping[str, Any], first: Array
    ) -> tuple[Any, Any]:
        if keys.temperature:
            return keys.temperature.evaluate(variables), None
        load, loss = wall_law(keys, variables, first, self._resistance)
        return self._resistance * load * self._diffuses, 1 - self._resistance * loss

    def driven_range(self, time: float) -> tuple[float, float]:
        """See `temperature_range`."""
        variables = self._points | {"t": time}
        low, high = temperature_range(self._keys, variables) if self._keys else (np.inf, -np.inf)
        if self._entering:
            values = self._entering.evaluate(variables)
            return values.min(initial=low), values.max(initial=high)
        return low, high

    def sums(self, values: Array, velocity: Array, wetted: Any, of_flow: Any = 1.0) -> list[Any]:
        """Pairs of ∫ weight T dA and ∫ weight dA, for the weights u·n, |u·n| and 1. A piece of a
        side has only a share `of_flow` through each face.
        """
        inflow, first, wall = (
            a[self.own] for a in (self.inflow(velocity), values[self.first], values[self.ghost])
        )
        areas = self.areas * wetted
        if not inflow.any():
            return [0.0] * 4 + [np.vdot(areas, wall), areas.sum()]
        # What leaves takes the side's value only as far as conduction reaches upstream.
        carried = first + (wall - first) / np.maximum(-inflow * self._peclet_per_speed, 1)
        flows = inflow * self.areas * of_flow
        terms = ((flows, carried), (np.abs(flows), carried), (areas, wall))
        return [part for weights, at in terms for part in (np.vdot(weights, at), weights.sum())]
