"""The flow through each piece of a side with patches, and the loads on it."""

import numpy as np

from parpde.arrays import Array, layer
from parpde.models.navier_stokes.boundaries.patched_side import PatchedSide
from parpde.models.navier_stokes.diagnostics.side_loads import Pressures, wall_loads, wall_shears
from parpde.models.navier_stokes.discretisation.staggered import PER_GAP, PER_WIDTH
from parpde.models.navier_stokes.equations import Equations
from parpde.parallel.processes import total


class PatchLoads:
    """Of one side. Its own quantities are of what the patches leave of it."""

    def __init__(self, flow: Equations, patched: PatchedSide) -> None:
        self._flow, self._patched, layout, side = flow, patched, flow.layout, patched.side
        self._first, self._ghost = layout.first_cells(side), layout.ghost_cells(side)
        self._second = layer(side.axis, -3 if side.end else 2, layout.whole)
        active = flow.bodies.active_padded if flow.bodies else np.broadcast_to(True, layout.shape)
        self._areas = layout.areas(side)
        self._wetted = self._areas * active[self._first]
        self._uncovered = flow.boundaries.uncovered(side, side.axis)
        self._per_width = layout.metric(side.axis, PER_WIDTH)[-2 if side.end else 1]
        reach = 0.5 * layout.metric(side.axis, PER_GAP)[-2 if side.end else 2] / self._per_width
        self._reach = reach * active[self._second] * (flow.grid.axes[side.axis].cells > 1)

    def quantities(self, pressures: Pressures, time: float) -> dict[str, float]:
        flow, patched, side = self._flow, self._patched, self._patched.side
        sums = np.zeros((len(patched.names), 3 + len(flow.layout.faces)))
        if flow.grid.touches(side):
            for column, values in enumerate(self._integrands(pressures, time)):
                sums[:, column] = values.reshape(len(sums), -1).sum(axis=1)
        found: dict[str, float] = {}
        rows = zip(patched.names, patched.tables, total(flow.grid.comm, sums).tolist(), strict=True)
        for name, table, (inflow, area, push, *forces) in rows:
            found |= {f"flow_rate_{name}": inflow, f"mean_p_{name}": push / area if area else 0.0}
            if table.is_impermeable(side.axis):
                found |= {f"{load}_{name}": forces[n] for n, load in wall_loads(flow).items()}
        return found

    def _integrands(self, pressures: Pressures, time: float) -> list[Array]:
        """By piece and face: the inflow, the wetted area, p times that, and the forces."""
        flow, patched, side = self._flow, self._patched, self._patched.side
        parts, weights = patched.normal_parts(time)
        parts = parts * self._uncovered
        rest = flow.now.layers[side, side.axis][2] - parts.sum(axis=0)
        inflow = (1 - 2 * side.end) * self._areas * (parts + weights * rest)
        ghost, first, second = (
            sum(weight * values[cells] for weight, values in pressures)
            for cells in (self._ghost, self._first, self._second)
        )
        on_faces = np.where(
            patched.open, (first + ghost) / 2, first + self._reach * (first - second)
        )
        areas = self._wetted * patched.held
        forces = [
            (2 * side.end - 1) * areas * on_faces if axis == side.axis else self._shear(axis, areas)
            for axis in flow.layout.components
        ]
        return [inflow, areas, areas * on_faces, *forces]

    def _shear(self, axis: int, areas: Array) -> Array:
        """Where no-slip pieces share a control volume with others, they bear all of its shear."""
        flow, patched = self._flow, self._patched
        fixed, shears = patched.fixed[axis], wall_shears(flow, patched.side, axis)
        stress = np.divide(shears, fixed, out=np.zeros(fixed.shape), where=fixed > 0)
        if axis < flow.grid.ndim:
            stress = (stress + np.roll(stress, -1, axis)) / 2
        return np.array(
            [a * stress * t.fixes(normal=False) for a, t in zip(areas, patched.tables, strict=True)]
        )
