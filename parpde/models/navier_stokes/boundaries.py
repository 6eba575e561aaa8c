"""Velocity conditions on the sides of the box."""

from functools import lru_cache

import numpy as np

from parpde.arrays import Array, Box, outer
from parpde.grid.grid import Side
from parpde.models.navier_stokes.inflow_balance import require_balance
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.models.navier_stokes.staggered import WIDTH, Prescribed, Staggered
from parpde.parallel.processes import total

# The given velocity components on the sides that this rank touches, with the halo.
WallValues = dict[tuple[Side, int], Array]

_SUSPECT_IMBALANCE = 0.05


class Boundaries:
    """A given tangential velocity g holds through the ghost value 2g − u; a free one, through u."""

    def __init__(self, settings: FlowSettings, layout: Staggered) -> None:
        self._settings, self._layout = settings, layout
        grid = layout.grid
        self._types = {side: settings.side(side.name).type for side in grid.sides}
        self.outflows = [side for side, kind in self._types.items() if kind == "outflow"]
        self.local_sides = [side for side in grid.sides if grid.touches(side)]
        self._given = {}
        for side in self.local_sides:
            vector = settings.side(side.name).velocity or [None] * grid.ndim
            for axis, expression in enumerate(vector):
                if self.is_given(side, axis):
                    self._given[side, axis] = Prescribed(
                        expression, grid, layout.on_side(side, axis)
                    )
        self.expressions = [e for s in grid.sides for e in settings.side(s.name).velocity or ()]
        self.varies = any("t" in expression.names for expression in self.expressions)
        self._cached = lru_cache(maxsize=4)(self._evaluate)

    def is_given(self, side: Side, axis: int) -> bool:
        """Whether a velocity component is given on a side, rather than free."""
        return self._types[side] is None or (self._types[side] == "slip" and axis == side.axis)

    def ends_given(self, across: int, axis: int) -> tuple[bool, bool]:
        """The same, for both sides of the axis `across`."""
        given = [self.is_given(side, axis) for side in self._types if side.axis == across]
        return (given[0], given[1]) if given else (False, False)

    def at(self, time: float) -> WallValues:
        """Collective."""
        return self._cached(time if self.varies else 0.0)

    def _evaluate(self, time: float) -> WallValues:
        values = {key: given.at(time) for key, given in self._given.items()}
        if not self.outflows:
            self._balance(values, time)
        return values

    def _balance(self, values: WallValues, time: float) -> None:
        """Sampling a balanced inflow at face centres leaves a net flux of O(h²). Scale it away."""
        sums = np.zeros(2)
        for side in self.local_sides:
            flux = (values[side, side.axis] * self.areas(side))[self.owned_on(side)]
            sums += (2 * side.end - 1) * flux.sum(), np.abs(flux).sum()
        net, gross = total(self._layout.grid.comm, sums)
        if abs(net) <= 1e-14 * gross:
            return
        if abs(net) > _SUSPECT_IMBALANCE * gross:
            require_balance(self._settings, time)
        for side in self.local_sides:
            normal = values[side, side.axis]
            values[side, side.axis] = normal - (2 * side.end - 1) * net / gross * np.abs(normal)

    def areas(self, side: Side) -> Array:
        widths = [self._layout.metric(axis, WIDTH) for axis in range(self._layout.grid.ndim)]
        widths[side.axis] = np.ones(1)
        return outer(widths)

    def owned_on(self, side: Side) -> Box:
        """Drops the halo from a layer of values on a side."""
        return tuple(
            slice(None) if axis == side.axis else part
            for axis, part in enumerate(self._layout.grid.interior)
        )

    def set_normal(self, velocity: Array, values: WallValues) -> None:
        """Call this before the halo exchange: a wall's faces may be in a neighbour's halo."""
        for side in self.local_sides:
            if (given := values.get((side, side.axis))) is not None:
                velocity[side.axis][self._layout.wall_faces(side)] = given

    def set_ghosts(self, velocity: Array, values: WallValues) -> None:
        for side in self.local_sides:
            ghost, first = self._layout.ghost_cells(side), self._layout.first_cells(side)
            for axis, component in enumerate(velocity):
                if (given := values.get((side, axis))) is None:
                    if axis != side.axis:
                        component[ghost] = component[first]
                elif axis != side.axis:
                    np.subtract(2 * given, component[first], out=component[ghost])
