"""The shear on walls beyond what the momentum kernel gives: by a wall model, and by the true
distance to a staircase body.

The shear is τ = g (u − u_wall), with u that of the first cell. The conductance g is ν over the
distance, or more, so the wall only ever takes kinetic energy from the flow relative to it.
"""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from parpde.arrays import Array, outer
from parpde.grid.grid import Side
from parpde.models.navier_stokes.bodies.immersed import Bodies
from parpde.models.navier_stokes.closures import wall_cells, wall_laws
from parpde.models.navier_stokes.discretisation.staggered import Staggered
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.parallel.processes import largest, total
from parpde.parallel.remote import RemoteSums

# The wall model is phased in over these ranges: of the eddy viscosity above the wall, in units of
# ν, or else of the first cell's y⁺. Laminar flow keeps the no-slip shear, as does a resolved wall.
_TURBULENT, _PAST_THE_BUFFER_LAYER, _UNRESOLVED = (0.002, 0.02), (15.0, 30.0), (1.0, 3.0)
_LEAST_SPEED = 0.25  # of the first cell, as a share of the speed further out


def _ramp(values: Array, limits: tuple[float, float]) -> Array:
    return np.interp(values, limits, (0.0, 1.0))


class WallShear:
    """`owners` names the sides, the bodies and the patches. `walls` numbers them on the sides."""

    def __init__(
        self,
        settings: FlowSettings,
        layout: Staggered,
        walls: Mapping[Side, Any],
        bodies: Bodies | None,
    ) -> None:
        grid, self._layout, physics = layout.grid, layout, settings.physics
        self._is_les = physics.turbulence == "les"
        sides = [settings.side(side.name) for side in grid.sides]
        self._tables = [*sides, *settings.body, *settings.patch]
        self.owners = settings.surface_names
        parts = [wall_cells.beside_side(layout, *wall, bodies) for wall in walls.items()]
        on_sides = sum(len(part.owner) for part in parts)
        parts += [wall_cells.beside_bodies(layout, bodies)] if bodies else []
        self._cells = cells = wall_cells.WallCells.joined(parts)
        # An interpolated body is resolved, and has its true shear already.
        self._acts = (np.arange(len(cells.owner)) < on_sides) | bool(bodies and bodies.is_staircase)
        self._modelled: Any = self._acts & physics.has_wall_model
        self._find_faces(bodies)
        if self._is_les:
            self._find_samples()
        self._moves = any("t" in e.names for table in self._tables for e in table.velocity or ())
        self._wall_velocity = self._velocity_of_walls(0.0)
        self._extra = np.zeros(len(self._faces))
        self.y_plus: Array = np.zeros(len(cells.owner))
        self._weights = self.y_plus

    def _find_faces(self, bodies: Bodies | None) -> None:
        """Each tangential face of a wall cell takes half of that cell's shear."""
        layout, cells, parts = self._layout, self._cells, []
        ndim = layout.grid.ndim
        walls = np.minimum(cells.cell + (cells.outwards > 0), np.array(layout.shape)[:, None] - 1)
        sections = np.array([layout.sections(axis)[tuple(walls)] for axis in range(ndim)])
        areas = (sections * np.abs(cells.outwards)).sum(axis=0)
        for axis, end in product(range(ndim), (0, 1)):
            free = np.zeros(np.add(layout.shape, 1), bool)
            free[(slice(1, -2),) * ndim] = (
                ~bodies.fixed(axis)[layout.grid.interior] if bodies else True
            )
            if layout.grid.processes.on_side(axis, 0):
                free.swapaxes(0, axis)[1] = False
            faces = cells.cell + end * np.eye(ndim, dtype=int)[axis][:, None]
            (entry,) = np.nonzero(self._acts & (cells.outwards[axis] == 0) & free[tuple(faces)])
            index = np.ravel_multi_index((axis, *faces[:, entry]), (ndim, *layout.shape))
            volumes = outer(layout.volumes(axis))[tuple(faces[:, entry])]
            parts.append((index, entry, np.full(len(entry), axis), areas[entry] / 2, volumes))
        self._faces, self._entry, self._axis, self._areas, self._volumes = map(
            np.concatenate, zip(*parts, strict=True)
        )
        self._distinct, self._which = np.unique(self._faces, return_inverse=True)

    def _find_samples(self) -> None:
        """Rows run over the two heights, the components and the entries."""
        layout, cells, terms = self._layout, self._cells, []
        grid, count = layout.grid, len(cells.owner)
        first = cells.cell + np.array([[part.start - 1] for part in grid.cells.box])
        heights = (first, first - cells.sample * cells.outwards)
        for (level, places), axis, end in product(enumerate(heights), range(grid.ndim), (0, 1)):
            (entry,) = np.nonzero(cells.outwards[axis] == 0)
            indices = np.vstack([np.full(len(entry), axis), places[:, entry]])
            indices[1 + axis] += end
            terms.append(
                ((level * grid.ndim + axis) * count + entry, indices, np.full(len(entry), 0.5))
            )
        rows, indices, weights = (np.concatenate(part, -1) for part in zip(*terms, strict=True))
        shape = (grid.ndim, *layout.shape)
        self._read_velocity = RemoteSums(
            grid.nodes, shape, 2 * grid.ndim * count, (rows, indices, weights)
        )
        self._read_eddy = RemoteSums(
            grid.nodes, layout.shape, count, (np.arange(count), heights[1], np.ones(count))
        )

    def _velocity_of_walls(self, time: float) -> Array:
        cells, names = self._cells, [axis.name for axis in self._layout.grid.axes]
        velocity = np.zeros(cells.surface.shape)
        for number, table in enumerate(self._tables):
            mine = cells.owner == number
            for axis, component in enumerate((table.velocity or [])[: len(names)]):
                velocity[axis, mine] = component(
                    **dict(zip(names, cells.surface[:, mine], strict=True)), t=time
                )
        return velocity * (cells.outwards == 0)

    def update(self, velocity: Array, eddy: Array | None, viscosity: Any, time: float) -> None:
        """Find the conductances for this flow. Collective."""
        cells = self._cells
        viscosity = viscosity[tuple(cells.cell)] if np.ndim(viscosity) else viscosity
        if self._moves:
            self._wall_velocity = self._velocity_of_walls(time)
        conductance = viscosity / cells.distance
        if eddy is not None:
            relative = (
                self._read_velocity(velocity).reshape(2, *cells.cell.shape) - self._wall_velocity
            )
            near, far = np.sqrt(np.square(relative).sum(axis=1))
            friction = wall_laws.friction_velocity(far, cells.height, viscosity)
            y_plus = friction * cells.distance / viscosity
            turbulent = _ramp(self._read_eddy(eddy) / viscosity, _TURBULENT) * _ramp(
                y_plus, _UNRESOLVED
            )
            self._weights = self._modelled * np.maximum(
                turbulent, _ramp(y_plus, _PAST_THE_BUFFER_LAYER)
            )
            modelled = friction**2 / np.maximum(np.maximum(near, _LEAST_SPEED * far), 1e-300)
            conductance = conductance + self._weights * np.maximum(modelled - conductance, 0)
            self.y_plus = np.sqrt(conductance * near) * cells.distance / viscosity
        self._extra = (
            (conductance - viscosity / cells.link)[self._entry] * self._areas / self._volumes
        )
        self._wall_speeds = self._wall_velocity[self._axis, self._entry]

    def _accelerations(self, velocity: Array, step: float = 0.0) -> Array:
        slip = velocity.reshape(-1)[self._faces] - self._wall_speeds
        # Taken as implicit over the step, so that it sets no limit on it.
        return -self._extra / (1 + 2 * step * self._extra) * slip

    def add(self, target: Array, velocity: Array, weight: float, step: float) -> None:
        rates = np.bincount(self._which, self._accelerations(velocity, step), len(self._distinct))
        target.reshape(-1)[self._distinct] += weight * rates

    def forces(self, velocity: Array, step: float) -> tuple[Any, Any, Array]:
        """The faces that it acts on, as flat indices; their owners; and the forces on those."""
        forces = -self._accelerations(velocity, step) * self._volumes
        return self._faces, self._cells.owner[self._entry], forces

    def loads(self, velocity: Array, step: float) -> tuple[Array, float]:
        """The force on each owner along each axis, and the power that this dissipates."""
        ndim, (_, owners, forces) = self._layout.grid.ndim, self.forces(velocity, step)
        sums = np.bincount(owners * ndim + self._axis, forces, len(self.owners) * ndim)
        power = forces @ (velocity.reshape(-1)[self._faces] - self._wall_speeds)
        totals = total(self._layout.grid.comm, [*sums, power])
        return totals[:-1].reshape(-1, ndim), totals[-1]

    def max_y_plus(self) -> float:
        return float(largest(self._layout.grid.comm, self.y_plus.max(initial=0)))

    def conduction_ratios(self, prandtl: Any, ratios: Array) -> Any:
        """Into a padded array: each wall cell's heat flux over that of conduction alone."""
        cells, layout = self._cells, self._layout
        ratios[tuple(cells.cell)] = 1.0
        prandtl = np.broadcast_to(prandtl, ratios.shape)[tuple(cells.cell)]
        found = 1 + self._weights * (wall_laws.conduction_ratio(self.y_plus, prandtl) - 1)
        np.maximum.at(ratios, tuple(cells.cell), found)
        for side in filter(layout.grid.touches, layout.grid.sides):
            ratios[layout.ghost_cells(side)] = ratios[layout.first_cells(side)]
        return ratios
