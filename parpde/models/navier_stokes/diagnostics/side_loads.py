"""The loads that the fluid puts on each side, and the flow through it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parpde.arrays import Array, as_3d
from parpde.grid.grid import Side
from parpde.models.navier_stokes.diagnostics import kernels
from parpde.models.navier_stokes.discretisation.staggered import PER_WIDTH
from parpde.models.navier_stokes.equations import Equations
from parpde.parallel.processes import total

Pressures = Sequence[tuple[float, Array]]  # the pressure is their weighted sum


def wall_loads(flow: Equations) -> dict[int, str]:
    """What a wall's quantities are called, by component. A ring has no net radial force."""
    if flow.layout.is_axisymmetric:
        return {1: "force_z"} | ({2: "torque_z"} if flow.swirl else {})
    return {index: f"force_{axis.name}" for index, axis in enumerate(flow.grid.axes)}


def wall_shears(flow: Equations, side: Side, axis: int) -> Array:
    """On a side that this rank touches, at a tangential component's padded values. For the swirl,
    times the lever.
    """
    layout = flow.layout
    if flow.swirl and axis == 2:
        torques = flow.swirl.torques_on(side, flow.now, flow.swirl_viscosity)
        areas = layout.areas(side)
        return np.pad(torques, [(int(a != side.axis),) * 2 for a in range(2)]) / np.where(
            areas > 0, areas, 1
        )
    ghost, first, _ = flow.now.layers[side, axis]
    viscosity: Any = flow.momentum.viscosity
    if flow.viscosity:
        viscosity = flow.viscosity.between(side.axis, axis)[layout.wall_faces(side)]
    return viscosity * (first - ghost) * layout.metric(side.axis, PER_WIDTH)[-side.end]


class SideLoads:
    """Of the sides without patches."""

    def __init__(self, flow: Equations) -> None:
        self._flow, grid = flow, flow.grid
        absent, open_sides = 3 - grid.ndim, flow.boundaries.open_sides
        sides = [
            side
            for side in grid.sides
            if side not in flow.boundaries.patched and side.name in flow.settings.grid.sides
        ]
        rows = [
            (s.axis + absent, s.end, s not in open_sides and grid.axes[s.axis].cells > 1, number)
            for number, s in enumerate(sides)
            if grid.touches(s)
        ]
        self._sides = np.array(rows, dtype=np.intp).reshape(-1, 4)
        self._wetted = as_3d(flow.bodies.active_padded) if flow.bodies else None
        # Each side's names: of its flow rate, its mean pressure and, for a wall, its forces.
        self._names = []
        for side in sides:
            is_wall = flow.settings.side(side.name).is_impermeable(side.axis)
            forces = {n: f"{load}_{side.name}" for n, load in wall_loads(flow).items() if is_wall}
            self._names.append((side, f"flow_rate_{side.name}", f"mean_p_{side.name}", forces))

    def quantities(self, pressures: Pressures) -> dict[str, float]:
        flow, sums = self._flow, np.zeros((len(self._names), 6))
        if not self._names:
            return {}
        (_, pressure), (lead, change) = pressures
        fields = (flow.now.velocity_3d, as_3d(pressure), lead, as_3d(change))
        kernels.side_sums(fields, self._wetted, flow.layout.metrics, self._sides, sums)
        sums[:, 3:] *= flow.momentum.viscosity
        if flow.viscosity or flow.swirl:
            self._find_shears(sums[:, 3:])
        found = {}
        for names, row in zip(self._names, total(flow.grid.comm, sums).tolist(), strict=True):
            (side, flow_rate, mean_pressure, forces), (inflow, area, push, *shears) = names, row
            found[flow_rate], found[mean_pressure] = inflow, push / area if area else 0.0
            for axis, name in forces.items():
                found[name] = (2 * side.end - 1) * push if axis == side.axis else shears[axis]
        return found

    def _find_shears(self, sums: Array) -> None:
        flow, layout = self._flow, self._flow.layout
        for (side, _, _, forces), row in zip(self._names, sums, strict=True):
            for axis in set(forces) - {side.axis} if flow.grid.touches(side) else ():
                shears, areas = wall_shears(flow, side, axis), layout.areas(side)
                if axis < flow.grid.ndim:
                    shears = (shears + np.roll(shears, -1, axis)) / 2
                if flow.bodies:
                    areas = areas * flow.bodies.active_padded[layout.first_cells(side)]
                row[axis] = np.sum(areas * shears, where=areas > 0)
