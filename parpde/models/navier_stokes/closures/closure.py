"""The momentum equation's terms for what the grid does not resolve, gathered in one place."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parpde.arrays import Array, as_3d, layer
from parpde.grid.grid import Side, with_halo
from parpde.models.navier_stokes.bodies.immersed import Bodies
from parpde.models.navier_stokes.boundaries.patched_side import PatchedSide
from parpde.models.navier_stokes.closures import dissipation, subgrid, wall_cells
from parpde.models.navier_stokes.closures.wall_shear import WallShear
from parpde.models.navier_stokes.discretisation.level import Level
from parpde.models.navier_stokes.discretisation.staggered import Staggered
from parpde.models.navier_stokes.discretisation.stress import add_stress
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.parallel.halo import Halo, OuterHalo
from parpde.parallel.processes import largest


def is_needed(settings: FlowSettings, bodies: Bodies | None) -> bool:
    physics = settings.physics
    return (
        physics.turbulence == "les"
        or physics.advection == "bounded"
        or bool(bodies and bodies.is_staircase)
    )


class Closure:
    """`update` takes the subgrid stress and the wall's conductance from the flow at the start of a
    step, and they stay as they are through it. Bounded advection is found anew at each stage.

    `diffusive_rate` is the largest eigenvalue of the eddy viscosity's term.
    """

    def __init__(
        self,
        settings: FlowSettings,
        layout: Staggered,
        patched: Mapping[Side, PatchedSide],
        bodies: Bodies | None,
    ) -> None:
        grid, physics = layout.grid, settings.physics
        self._layout, self._bodies = layout, bodies
        staircase, les = bool(bodies and bodies.is_staircase), physics.turbulence == "les"
        self._kind = None
        if physics.advection == "bounded":
            self._kind = dissipation.SMOOTH if settings.time.steady else dissipation.BOUNDED
        elif staircase and not settings.time.steady:
            # A staircase sheds wiggles, which central advection would carry upstream for ever.
            self._kind = dissipation.FILTER
        self.each_stage = physics.advection == "bounded"
        self.least_difference = 1e-100  # for the SMOOTH limiter, which is 0/0 in still fluid
        self.rates = None
        if les or self._kind is not None:
            self.rates = with_halo(grid.cells, len(layout.components))
        if self._kind is not None:
            self._outer, self._wide = (
                OuterHalo(grid.processes, layout.shape),
                np.zeros(np.add(layout.shape, 2)),
            )
        self.eddy_viscosity, self.diffusive_rate = with_halo(grid.cells) if les else None, 0.0
        if self.eddy_viscosity is not None:
            self._halo = Halo(grid.processes, self.eddy_viscosity)
            self._solid = np.flatnonzero(~bodies.active_padded) if bodies else slice(0)
        owners = wall_cells.owners_on_sides(settings, grid, patched) if les else {}
        self._walls = {side: numbers >= 0 for side, numbers in owners.items()}
        has_walls = staircase or (les and bool(self._walls or bodies))
        self.wall_shear = WallShear(settings, layout, owners, bodies) if has_walls else None
        self._scratch = np.zeros((2, layout.shape[-1]))

    def update(self, level: Level, viscosity: Any, time: float, compact: bool = False) -> None:
        """The level's halo and ghost cells must be set. The viscosity is one number, or one for
        each padded cell. Collective.
        """
        comm = self._layout.grid.comm
        self._viscosity = (
            -float(largest(comm, -viscosity.min())) if np.ndim(viscosity) else viscosity
        )
        if self.eddy_viscosity is not None:
            self._find_eddy_viscosity(level, self.eddy_viscosity)
        if self.wall_shear:
            self.wall_shear.update(level.velocity, self.eddy_viscosity, viscosity, time)
        self._find_rates(level, compact)
        self._found_for = level

    def rates_for(self, level: Level) -> Array | None:
        """The accelerations, apart from the walls', as the momentum kernel takes them."""
        if self.each_stage and level is not self._found_for:
            self._find_rates(level, compact=False)
            self._found_for = level
        ndim = self._layout.grid.ndim
        return None if self.rates is None else as_3d(self.rates[:ndim], ndim)

    def _find_eddy_viscosity(self, level: Level, eddy: Array) -> None:
        layout, grid, peaks = self._layout, self._layout.grid, self._scratch[0]
        peaks.fill(0)
        subgrid.eddy_viscosity(level.velocity_3d, layout.metrics, as_3d(eddy), peaks)
        self.diffusive_rate = float(largest(grid.comm, peaks.max()))
        eddy.reshape(-1)[self._solid] = subgrid.WALL
        self._halo.exchange()
        for side in filter(grid.touches, grid.sides):
            is_wall, first = self._walls.get(side, False), eddy[layout.first_cells(side)]
            eddy[layout.ghost_cells(side)] = np.where(is_wall, subgrid.WALL, first)

    def _find_rates(self, level: Level, compact: bool) -> None:
        if self.rates is None:
            return
        layout, grid = self._layout, self._layout.grid
        rates = as_3d(self.rates, grid.ndim)
        if self.eddy_viscosity is None:
            rates.fill(0)
        else:
            eddy = as_3d(self.eddy_viscosity)
            add_stress(level.velocity_3d, eddy, None, layout.metrics, (0.0, 1.0), rates)
        scheme = (
            dissipation.UPWIND if compact else self._kind,
            self._viscosity,
            self.least_difference**2,
        )
        for axis, values in enumerate(level.momentum):
            on_side = axis < grid.ndim and grid.processes.on_side(axis, 0)
            if self._kind is not None:
                if on_side:  # the layer beyond the side's faces is otherwise unused
                    ghost, face, inner = (values[layer(axis, n, layout.whole)] for n in range(3))
                    ghost[...] = 2 * face - inner
                wide = as_3d(self._outer.widened(values, self._wide))
                numbered = axis + 3 - grid.ndim
                dissipation.add_dissipation(
                    wide,
                    level.velocity_3d,
                    numbered,
                    layout.metrics,
                    scheme,
                    self._scratch,
                    rates[axis],
                )
            if on_side:
                self.rates[axis][layer(axis, 1, layout.whole)] = 0
