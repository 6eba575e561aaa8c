"""Velocity conditions on the sides of the box."""

from functools import lru_cache
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.geometry.shapes import Shapes
from parpde.grid.grid import Side
from parpde.models.navier_stokes.boundaries.inflow_balance import require_balance
from parpde.models.navier_stokes.boundaries.patched_side import PatchedSide
from parpde.models.navier_stokes.discretisation.level import Level
from parpde.models.navier_stokes.discretisation.staggered import PER_WIDTH, Prescribed, Staggered
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.parallel.processes import total

# The given velocity components on the sides that this rank touches, with the halo.
WallValues = dict[tuple[Side, int], Array]

_SUSPECT_IMBALANCE = 0.05


class Boundaries:
    """A given tangential velocity g holds through the ghost value 2g − u; a free one, through u.

    Where a body covers a side, the side is at rest. What enters through an opening comes from
    still surroundings, so it brings no tangential momentum: u_n u_t = ν ∂u_t/∂n there.

    The `patched` sides are left to a subclass. Those of them that are among the `open_sides` are
    also in `vents`, with a mask of their open faces.
    """

    def __init__(
        self,
        settings: FlowSettings,
        layout: Staggered,
        shapes: Shapes,
        patched: dict[Side, PatchedSide] | None = None,
    ) -> None:
        self._settings, self._layout, self._shapes = settings, layout, shapes
        grid, self.patched = layout.grid, patched or {}
        whole = {s: settings.side(s.name) for s in grid.sides if s not in self.patched}
        self.vents = {side: p.open for side, p in self.patched.items() if p.has_open_faces}
        self.open_sides = [
            s for s in grid.sides if (whole[s].is_open if s in whole else s in self.vents)
        ]
        self.local_sides = [side for side in grid.sides if grid.touches(side)]
        self._given = {}
        for side in filter(grid.touches, whole):
            for axis, expression in enumerate(
                whole[side].velocity or [None for _ in layout.components]
            ):
                if self.is_given(side, axis):
                    given = Prescribed(expression, grid, layout.on_side(side, axis))
                    self._given[side, axis] = given, self.uncovered(side, axis)
        self._tangential = [
            (s, a) for s in self.local_sides for a in layout.components if a != s.axis
        ]
        self._at_rest = {
            key
            for key, (given, _) in self._given.items()
            if not (given.varies or given.at(0.0).any())
        }
        self._normal = [key for key in self._given if key[0].axis == key[1]]
        expressions = [e for table in settings.conditions for e in table.velocity or ()]
        self.varies = any("t" in expression.names for expression in expressions)
        self._pressures = {
            side: Prescribed(pressure, grid, layout.on_side(side, None))
            for side in filter(grid.touches, whole)
            if (pressure := whole[side].pressure)
        }
        pressures = filter(None, (table.pressure for table in settings.conditions))
        self.pressures_vary = any("t" in pressure.names for pressure in pressures)
        self._cached = lru_cache(maxsize=4)(self._evaluate)

    def is_given(self, side: Side, axis: int) -> bool:
        """Whether a velocity component is given on a side, rather than free."""
        return self._settings.side(side.name).fixes(normal=axis == side.axis)

    def given_share(self, side: Side, axis: int) -> Any:
        """The same, as the share of each padded value on the side, or one for them all."""
        return np.array(self.is_given(side, axis))

    def uncovered(self, side: Side, axis: int) -> Any:
        """Where no body covers a component's values on a side."""
        points = self._layout.grid.coordinates(self._layout.on_side(side, axis))
        return self._shapes.label(list(points.values())) == 0

    def at(self, time: float) -> WallValues:
        """Collective."""
        return self._cached(time if self.varies else 0.0)

    def pressures(self, time: float) -> dict[Side, Array]:
        """At the openings that this rank touches, over the density."""
        density = self._settings.physics.density
        return {side: pressure.at(time) / density for side, pressure in self._pressures.items()}

    def _sample(self, time: float) -> WallValues:
        return {
            key: self._layout.continued(given.at(time) * uncovered, *key)
            for key, (given, uncovered) in self._given.items()
        }

    def _evaluate(self, time: float) -> WallValues:
        values = self._sample(time)
        if not self.open_sides:
            self._balance(values, time)
        return values

    def _balance(self, values: WallValues, time: float) -> None:
        """Sampling a balanced inflow at face centres leaves a net flux of O(h²). Scale it away."""
        sums = np.zeros(2)
        for side in self.local_sides:
            flux = values[side, side.axis] * self._layout.areas(side)
            sums += (2 * side.end - 1) * flux.sum(), np.abs(flux).sum()
        net, gross = total(self._layout.grid.comm, sums)
        if abs(net) <= 1e-14 * gross:
            return
        if abs(net) > _SUSPECT_IMBALANCE * gross:
            require_balance(self._settings, self._shapes, time)
        for side in self.local_sides:
            normal = values[side, side.axis]
            values[side, side.axis] = normal - (2 * side.end - 1) * net / gross * np.abs(normal)

    def set_normal(self, level: Level, values: WallValues) -> None:
        """Call this before the halo exchange: a wall's faces may be in a neighbour's halo."""
        for key in self._normal:
            level.layers[key][2][...] = values[key]

    def set_ghosts(self, level: Level, values: WallValues) -> None:
        for key in self._tangential:
            ghost, first, _ = level.layers[key]
            if key in self._at_rest:
                np.negative(first, ghost)
            elif key[0] in self._pressures:
                np.multiply(first, self._mirror_at_opening(level, *key), ghost)
            elif (given := values.get(key)) is None:
                np.multiply(first, self.free_mirror(*key), ghost)
            else:
                np.subtract(given + given, first, ghost)

    def free_mirror(self, side: Side, axis: int) -> float:
        """The ghost value over the first, with no shear. A swirl then has no gradient of w/r."""
        if side.axis or axis < self._layout.grid.ndim:
            return 1.0
        radii = self._layout.grid.axes[0].padded_centres
        return float(radii[-1] / radii[-2] if side.end else radii[0] / radii[1])

    def _mirror_at_opening(self, level: Level, side: Side, axis: int) -> Array:
        """The ghost value over the first: 1 where fluid leaves, and towards −1 where it enters."""
        layout = self._layout
        inflow = (1 - 2 * side.end) * level.layers[side, side.axis][2]
        for edge in self.local_sides:
            if edge.axis != side.axis:  # these ghost cells may not be set yet
                inflow[layout.ghost_cells(edge)] = inflow[layout.first_cells(edge)]
        below = inflow if layout.faces[axis] is None else np.roll(inflow, 1, axis)
        inflow = np.maximum(inflow + below, 0) / 2
        conductance = (
            2 * self._settings.typical.viscosity * layout.metric(side.axis, PER_WIDTH)[-side.end]
        )
        return (self.free_mirror(side, axis) * conductance - inflow) / (conductance + inflow)
