"""The columns of a flow's history."""

from collections.abc import Mapping

import numpy as np

from parpde.arrays import Array
from parpde.models.navier_stokes.diagnostics import kernels
from parpde.models.navier_stokes.diagnostics.body_loads import BodyLoads, body_columns
from parpde.models.navier_stokes.diagnostics.integrals import Integrals
from parpde.models.navier_stokes.diagnostics.patch_loads import PatchLoads
from parpde.models.navier_stokes.diagnostics.side_loads import Pressures, SideLoads, wall_loads
from parpde.models.navier_stokes.equations import Equations
from parpde.parallel.processes import total


class Quantities:
    def __init__(self, flow: Equations) -> None:
        self._flow, bodies = flow, flow.bodies
        self._sides, self._bodies = SideLoads(flow), BodyLoads(flow, bodies) if bodies else None
        self._patches = [PatchLoads(flow, side) for side in flow.boundaries.patched.values()]
        self._integrals = Integrals(flow)

    def measure(
        self, pressures: Pressures, time: float, moving: Mapping[str, Array]
    ) -> dict[str, float]:
        """`moving` has the loads on the bodies that move."""
        flow, found = self._flow, self._integrals.of_velocity(time)
        for scalar, values in zip(flow.scalars, flow.now.scalars, strict=True):
            found |= scalar.measures.quantities(scalar.name, values, flow.now.velocity, time)
        found |= self._integrals.of_regions()
        if self._bodies:
            found |= self._bodies.quantities(pressures, time)
        for name, loads in moving.items():
            found |= body_columns(flow, name, loads)
        found |= self._sides.quantities(pressures)
        for side in self._patches:
            found |= side.quantities(pressures, time)
        for axis in flow.bulk.targets if flow.bulk else ():
            found[f"driving_force_{flow.grid.axes[axis].name}"] = flow.momentum.driving_force[axis]
        if flow.closure:
            self._add_unresolved(found)
        if (density := flow.settings.physics.density) != 1:
            found |= {
                n: density * v
                for n, v in found.items()
                if n.startswith(("force_", "torque_", "mean_p_"))
            }
        return found

    def _add_unresolved(self, found: dict[str, float]) -> None:
        flow, closure, power = self._flow, self._flow.closure, 0.0
        assert closure
        if walls := closure.wall_shear:
            forces, power = walls.loads(flow.now.velocity, flow.step)
            for (owner, axis), force in np.ndenumerate(forces):
                if force and axis in (names := wall_loads(flow)):
                    found[f"{names[axis]}_{walls.owners[owner]}"] += force
        if closure.eddy_viscosity is not None:
            velocity, rates = flow.now.velocity_3d, closure.rates_for(flow.now)
            power -= float(
                total(flow.grid.comm, kernels.power(velocity, rates, flow.layout.metrics))
            )
            found["max_y_plus"] = walls.max_y_plus() if walls else 0.0
        found["dissipation"] += power / self._integrals.volume
