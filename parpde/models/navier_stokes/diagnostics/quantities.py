"""The columns of a flow's history."""

from math import prod

import numpy as np

from parpde.models.navier_stokes.diagnostics import kernels
from parpde.models.navier_stokes.diagnostics.patch_loads import PatchLoads
from parpde.models.navier_stokes.diagnostics.surface_loads import BodyLoads, Pressures, SideLoads
from parpde.models.navier_stokes.equations import Equations
from parpde.parallel.processes import total


class Quantities:
    def __init__(self, flow: Equations) -> None:
        self._flow, bodies, grid = flow, flow.bodies, flow.grid
        self._sides, self._bodies = SideLoads(flow), BodyLoads(flow, bodies) if bodies else None
        self._patches = [PatchLoads(flow, side) for side in flow.boundaries.patched.values()]
        self._volume = prod(axis.length for axis in grid.axes)
        if bodies:
            self._volume = float(total(grid.comm, flow.layout.integral(bodies.fluid)))

    def measure(self, pressures: Pressures, time: float) -> dict[str, float]:
        flow = self._flow
        speed_squared, gradient_squared, divergence = flow.survey.integrals()
        found = {
            "max_divergence": divergence,
            "kinetic_energy": speed_squared / self._volume / 2,
            "dissipation": flow.momentum.viscosity * gradient_squared / self._volume,
        }
        for scalar, values in zip(flow.scalars, flow.now.scalars, strict=True):
            found |= scalar.measures.quantities(scalar.name, values, flow.now.velocity, time)
        if self._bodies:
            found |= self._bodies.quantities(pressures, time)
        found |= self._sides.quantities(pressures)
        for side in self._patches:
            found |= side.quantities(pressures, time)
        for axis in flow.bulk.targets if flow.bulk else ():
            found[f"driving_force_{'xyz'[axis]}"] = flow.momentum.driving_force[axis]
        if flow.closure:
            self._add_unresolved(found)
        if (density := flow.settings.physics.density) != 1:
            found |= {
                n: density * v for n, v in found.items() if n.startswith(("force_", "mean_p_"))
            }
        return found

    def _add_unresolved(self, found: dict[str, float]) -> None:
        flow, closure, power = self._flow, self._flow.closure, 0.0
        assert closure
        if walls := closure.wall_shear:
            forces, power = walls.loads(flow.now.velocity, flow.step)
            for (owner, axis), force in np.ndenumerate(forces):
                if force:
                    found[f"force_{'xyz'[axis]}_{walls.owners[owner]}"] += force
        if closure.eddy_viscosity is not None:
            velocity, rates = flow.now.velocity_3d, closure.rates_for(flow.now)
            power -= float(
                total(flow.grid.comm, kernels.power(velocity, rates, flow.layout.metrics))
            )
            found["max_y_plus"] = walls.max_y_plus() if walls else 0.0
        found["dissipation"] += power / self._volume
