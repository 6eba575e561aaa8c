"""Temperature carried by the flow: ∂T/∂t + u·∇T = κ∇²T."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parpde.arrays import Array, as_3d, layer, outer
from parpde.grid.grid import Side
from parpde.models.navier_stokes import kernels
from parpde.models.navier_stokes.bodies import Bodies
from parpde.models.navier_stokes.lattice import Links
from parpde.models.navier_stokes.level import Level, Weights
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.models.navier_stokes.staggered import WIDTH, Staggered
from parpde.models.navier_stokes.thermal_wall import ThermalWall
from parpde.parallel.processes import largest, total


@dataclass(frozen=True)
class _Contact:
    """The links from this rank's free cells into one body's cells, as indices of padded arrays."""

    cell: tuple[Any, ...]
    neighbour: tuple[Any, ...]
    face: tuple[Any, ...]  # into the velocity
    axis: Any
    direction: Any
    per_gap: Array
    area: Array
    volume: Array
    wall: ThermalWall | None  # unless the body's temperature is given
    wetted: Array  # the share of the area that stands for true surface


class Temperature:
    """On a body with a flux condition, each link into it carries the flux through its part of the
    true surface. That is of first order; a given temperature is forced, at second order.
    """

    def __init__(
        self, settings: FlowSettings, layout: Staggered, bodies: Bodies | None, diffusivity: float
    ) -> None:
        self._layout, self._bodies, grid = layout, bodies, layout.grid
        self.diffusivity = diffusivity
        self._field = grid.ndim
        self._walls = {}
        for side in filter(grid.touches, grid.sides):
            points = grid.coordinates(layout.on_side(side, None))
            conductance = 2 * self.diffusivity / layout.metric(side.axis, WIDTH)[-side.end]
            self._walls[side] = ThermalWall(settings.side(side.name), points, conductance)
        self._free = self._fluid = np.ones(layout.shape, dtype=bool)
        self._contacts = []
        if bodies:
            self._free, self._fluid = ~bodies.held(self._field), bodies.fluid
            self._contacts = [self._contact(settings, bodies, n) for n in range(len(settings.body))]
        self._volume = layout.integral(self._fluid)

    def _contact(self, settings: FlowSettings, bodies: Bodies, index: int) -> _Contact:
        layout, centres = self._layout, bodies.centres
        found = []
        for axis in range(layout.grid.ndim):
            for direction in (-1, 1):
                touching = np.roll(centres.held, -direction, axis) == index + 1
                cells = np.array(np.nonzero(centres.free & centres.owned & touching))
                found.append(
                    np.vstack([cells, np.full((2, cells.shape[1]), [[axis], [direction]])])
                )
        *indices, axis, direction = np.concatenate(found, axis=1)
        point, step = np.array(indices), (np.arange(len(indices))[:, None] == axis) * direction
        outside, inside = centres.coordinates(point), centres.coordinates(point + step)
        gap = np.abs(inside - outside).sum(axis=0)
        cell = centres.in_padded(point)
        volume = outer(layout.volumes(None))[cell]
        area = volume / np.choose(
            axis, [w[at] for w, at in zip(layout.volumes(None), cell, strict=True)]
        )
        wall, wetted = None, np.ones_like(area)
        if not settings.body[index].temperature:
            solid = centres.shapes.union
            links = Links(point, step, solid.crossing(outside, inside), axis, outside, inside)
            wetted = np.abs(solid.normal(outside, inside) * step).sum(axis=0)
            # No nearer than a side of the box is, so that the explicit step stays stable.
            distance = np.maximum(links.share, 0.5) * gap * np.maximum(wetted, 1e-6)
            points = dict(
                zip(
                    (a.name for a in layout.grid.axes),
                    centres.shapes.wrapped(links.surface),
                    strict=True,
                )
            )
            wall = ThermalWall(settings.body[index], points, self.diffusivity / distance)
        face = (axis, *centres.in_padded(point + np.maximum(step, 0)))
        return _Contact(
            cell,
            centres.in_padded(point + step),
            face,
            axis,
            direction,
            1 / gap,
            area,
            volume,
            wall,
            wetted,
        )

    def combine(
        self, target: Level, base: Level, source: Level, weights: Weights, time: float
    ) -> None:
        result, start, values = (level.values[-1] for level in (target, base, source))
        numbers = (*weights[:3], weights.diffusion * self.diffusivity)
        arrays = (as_3d(result), as_3d(start), as_3d(values), source.velocity_3d)
        kernels.temperature(arrays, numbers, self._layout.metrics)
        for contact in self._contacts:
            if contact.wall:  # replace what the kernel took from inside the body
                carried = weights.advection * contact.direction * source.velocity[contact.face] / 2
                taken = (numbers[3] * contact.per_gap - carried) * contact.area
                taken *= values[contact.neighbour] - values[contact.cell]
                given = weights.diffusion * self._heat_flows(contact, values, time)
                np.add.at(result, contact.cell, (given - taken) / contact.volume)

    def _heat_flows(self, contact: _Contact, values: Array, time: float) -> Array:
        fluid = values[contact.cell]
        if contact.wall is None:
            return (
                self.diffusivity
                * contact.per_gap
                * contact.area
                * (values[contact.neighbour] - fluid)
            )
        flux = contact.wall.conductance * (contact.wall.solve(fluid, time)[0] - fluid)
        return flux * contact.area * contact.wetted

    def set_ghosts(self, level: Level, time: float) -> None:
        for side, wall in self._walls.items():
            ghost, first, _ = level.layers[side, self._field]
            surface = wall.solve(first, time)[0]
            if wall.is_given:
                surface = self._layout.continued(surface, side, None)
            np.subtract(2 * surface, first, ghost)

    def wall_changes(self, level: Level, start: float, end: float) -> dict[Side, Array]:
        """Of each side's temperature between two times, were the fluid to stay as it is."""
        firsts = {side: level.layers[side, self._field][1] for side in self._walls}
        return {
            side: np.asarray(wall.solve(firsts[side], end)[0] - wall.solve(firsts[side], start)[0])
            for side, wall in self._walls.items()
        }

    def relax_rows(self, level: Level, time: float, axis: int, rows: Array) -> None:
        """Change the diagonals of −δ², built for given temperatures, to the true conditions."""
        layout, values = self._layout, level.values[-1]
        for side, wall in self._walls.items():
            if side.axis == axis:
                firmness = wall.solve(level.layers[side, self._field][1], time)[1]
                first = layer(axis, -side.end, layout.whole)
                if np.ndim(firmness):
                    firmness = np.broadcast_to(firmness, layout.shape)[
                        layer(axis, 1, layout.grid.interior)
                    ]
                rows[1][first] += (1 - firmness) * rows[2 * side.end][first]
        for contact in self._contacts:
            if contact.wall and (chosen := contact.axis == axis).any():
                held = contact.wall.solve(values[contact.cell], time)[1] * contact.wall.conductance
                ties = held * contact.wetted / self.diffusivity - contact.per_gap
                cell = tuple(index[chosen] - 1 for index in contact.cell)
                np.add.at(rows[1], cell, (ties * contact.area / contact.volume)[chosen])

    def extremes(self, level: Level) -> tuple[float, float]:
        values, interior = level.values[-1], self._layout.grid.interior
        parts: list[Any] = [(values[interior], self._fluid[interior] if self._bodies else True)]
        for side in self._walls:
            ghost, first, _ = level.layers[side, self._field]
            wetted = (self._layout.areas(side) > 0) & self._fluid[self._layout.first_cells(side)]
            parts.append(((ghost + first) / 2, wetted))
        peaks = [
            (-p.min(where=w, initial=np.inf), p.max(where=w, initial=-np.inf)) for p, w in parts
        ]
        low, high = largest(self._layout.grid.comm, np.max(peaks, axis=0))
        return -float(low), float(high)

    def quantities(self, level: Level, time: float) -> dict[str, float]:
        layout, values, grid = self._layout, level.values[-1], self._layout.grid
        flows = dict.fromkeys((side.name for side in grid.sides), 0.0)
        for side, wall in self._walls.items():
            ghost, first, _ = level.layers[side, self._field]
            areas = layout.areas(side) * self._free[layout.first_cells(side)]
            flows[side.name] = wall.conductance * np.vdot(areas, ghost - first) / 2
        for name, contact in zip(
            self._bodies.names if self._bodies else (), self._contacts, strict=True
        ):
            flows[name] = self._heat_flows(contact, values, time).sum()
        heat = values * self._fluid if self._bodies else values
        *sums, stored, volume = total(
            grid.comm, [*flows.values(), layout.integral(heat), self._volume]
        )
        low, high = self.extremes(level)
        found = {"mean_T": stored / volume, "min_T": low, "max_T": high}
        return found | {f"heat_flow_{name}": flow for name, flow in zip(flows, sums, strict=True)}
