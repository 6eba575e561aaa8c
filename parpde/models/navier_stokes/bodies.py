"""Bodies as a sharp immersed boundary, on which the pressure solve stays that of the whole box.

Momentum is solved on free faces, and mass is conserved in the cells that have one: the active
cells. The faces around those are forced, and the net flux through each body's rim is made zero,
which is all that the pressure equation of the active cells needs in order to have a solution.
"""

from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.case.expression import Expression
from parpde.errors import InputError, warn
from parpde.grid.grid import Side
from parpde.models.navier_stokes.forcing import Forcing
from parpde.models.navier_stokes.lattice import Lattice, Shapes
from parpde.models.navier_stokes.level import Level
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.models.navier_stokes.staggered import Staggered
from parpde.parallel.processes import total

_THIN_SHARE = 0.1
_SOURCE_SHARE = 0.1


class Bodies:
    def __init__(
        self, settings: FlowSettings, layout: Staggered, shapes: Shapes, outflows: list[Side]
    ) -> None:
        grid, bodies = layout.grid, settings.body
        self._layout, self._count = layout, len(bodies)
        self.names = [body.name for body in bodies]
        self.faces = [
            Lattice(
                grid,
                axis,
                shapes,
                [True] * len(bodies),
                [s.end for s in outflows if s.axis == axis],
            )
            for axis in range(grid.ndim)
        ]
        self.centres = Lattice(grid, None, shapes, [bool(body.temperature) for body in bodies])
        self.fluid = self.centres.body[self.centres.padded] == 0
        self.lattices = self.faces + [self.centres] * bool(settings.physics.diffusivity)

        around = [(f, shift, axis) for axis, f in enumerate(self.faces) for shift in (0, -1)]
        has_free = np.any([np.roll(f.free, shift, axis) for f, shift, axis in around], axis=0)
        holders = [np.roll(np.maximum(f.body, f.forced), shift, axis) for f, shift, axis in around]
        self.active = has_free & self.centres.unknown
        # The body that each inactive cell belongs to.
        self.cell_body = np.where(self.active, 0, np.max(holders, axis=0)) * self.centres.unknown
        self.active_padded = np.ascontiguousarray(self.active[self.centres.padded])
        self.inactive_cells = np.flatnonzero(~self.active_padded[grid.interior])
        self._require_resolved(
            np.min([np.roll(f.body, shift, axis) for f, shift, axis in around], axis=0)
        )

        given = [
            [body.velocity[axis] if body.velocity else None for body in bodies]
            for axis in range(grid.ndim)
        ]
        self.forcing = Forcing(
            layout, self.lattices, [*given, [body.temperature for body in bodies]]
        )
        self._find_rims()
        self._require_no_sources(given)

    def sums(self, bodies: Any, values: Any) -> Array:
        """Over all ranks, for each body, from values labelled with its number."""
        return total(self._layout.grid.comm, np.bincount(bodies, values, self._count + 1)[1:])

    def _require_resolved(self, enclosed: Any) -> None:
        centres = self.centres
        solid = centres.body > 0
        fluid_sides = [
            np.roll(~solid, 1, a) * 1 + np.roll(~solid, -1, a) for a in range(solid.ndim)
        ]
        most = np.max(fluid_sides, axis=0)
        whole, skin, thin = (
            self.sums(centres.body[centres.owned & chosen], None)
            for chosen in (enclosed > 0, most > 0, most > 1)
        )
        touched = self.sums(
            np.concatenate([lattice.body[lattice.owned] for lattice in (*self.faces, centres)]),
            None,
        )
        for index, name in enumerate(self.names):
            if not touched[index]:
                raise InputError(
                    f"body[{index}]: no grid point is inside '{name}': it lies outside the grid, "
                    "or is too thin for it. Check its position and units, or refine the grid."
                )
            if not whole[index]:
                raise InputError(
                    f"body[{index}]: '{name}' is too thin for the grid: no whole cell fits inside "
                    "it. Refine the grid until it is at least two cells thick."
                )
            if thin[index] > _THIN_SHARE * skin[index]:
                warn(f"body[{index}]: parts of '{name}' are one cell thick; refine the grid.")
        if not total(self._layout.grid.comm, np.count_nonzero(self.active & centres.owned)):
            raise InputError("body: the bodies leave no fluid. 'where' is true inside a body.")

    def _find_rims(self) -> None:
        """The faces through which fluid leaves each body's inactive cells."""
        layout, parts = self._layout, []
        for axis, lattice in enumerate(self.faces):
            above, below = self.cell_body, np.roll(self.cell_body, 1, axis)
            rim = np.nonzero(lattice.owned & ((above > 0) != (below > 0)))
            at = lattice.in_padded(rim)
            outwards = np.where(below[rim] > 0, 1.0, -1.0)
            between_cells = (self.active | np.roll(self.active, 1, axis))[rim]
            index = np.ravel_multi_index((axis, *at), (len(self.faces), *layout.shape))
            parts.append(
                (
                    index,
                    (above + below)[rim],
                    outwards * layout.sections(axis)[at],
                    outwards * between_cells,
                )
            )
        self._rim, self._rim_body, self._rim_area, nudge = map(
            np.concatenate, zip(*parts, strict=True)
        )
        areas = self.sums(self._rim_body, self._rim_area * nudge)
        self._rim_nudge = nudge / np.where(areas > 0, areas, 1)[self._rim_body - 1]

    def _require_no_sources(self, velocities: list[list[Expression | None]]) -> None:
        """`balance` would silently cancel a surface's net blowing or suction."""
        layout, fluxes = self._layout, np.zeros(len(self._rim))
        axes, *places = np.unravel_index(self._rim, (len(self.faces), *layout.shape))
        for axis, components in enumerate(velocities):
            for number, expression in enumerate(components, 1):
                chosen = (axes == axis) & (self._rim_body == number)
                where = zip(layout.grid.axes, layout.positions(axis), places, strict=True)
                points = {a.name: positions[at[chosen]] for a, positions, at in where}
                fluxes[chosen] = expression.unchecked(points | {"t": 0.0}) if expression else 0
        fluxes *= self._rim_area
        net, gross = (self.sums(self._rim_body, values) for values in (fluxes, np.abs(fluxes)))
        for index in np.flatnonzero(np.abs(net) > _SOURCE_SHARE * gross + 1e-12):
            raise InputError(
                f"body[{index}].velocity: '{self.names[index]}' would be a net source or sink of "
                "fluid. Make it slide or turn, and let fluid in through a side of the box."
            )

    def balance(self, level: Level) -> None:
        """Interpolation leaves a net flux of O(h²) through each rim. Spread it back evenly."""
        net = self.sums(self._rim_body, self._rim_area * level.flat[self._rim])
        level.flat[self._rim] -= self._rim_nudge * net[self._rim_body - 1]

    def held(self, field: int) -> Any:
        """Which values of a padded field the bodies fix."""
        lattice = self.lattices[field]
        return lattice.held[lattice.padded] > 0
