"""What the history takes from the fluid's whole volume, and from its regions."""

from functools import cached_property
from typing import Any

import numpy as np

from parpde.arrays import Array, as_3d
from parpde.models.navier_stokes.discretisation import kernels, stress
from parpde.models.navier_stokes.equations import Equations
from parpde.parallel.processes import largest, total


class Integrals:
    """`volume` is the fluid's, when last measured. Methods are collective."""

    def __init__(self, flow: Equations) -> None:
        self._flow, layout, bodies = flow, flow.layout, flow.bodies
        self.volume = self._open_volume = self._integral(bodies.fluid) if bodies else layout.volume
        self._regions: dict[str, tuple[Any, Array]] = {}
        for number, region in enumerate(flow.settings.region if flow.temperature else (), 1):
            if region.name and flow.regions:
                shares = flow.regions.shares([number], None)[number] * (
                    bodies.fluid if bodies else 1
                )
                index = np.nonzero(shares[flow.grid.interior])
                self._regions[region.name] = (
                    index,
                    (shares[flow.grid.interior] * layout.cell_volumes)[index],
                )

    def _integral(self, padded: Any) -> float:
        return float(total(self._flow.grid.comm, self._flow.layout.integral(padded)))

    def of_velocity(self, time: float) -> dict[str, float]:
        flow, level = self._flow, self._flow.now
        speed_squared, gradient_squared, divergence = flow.survey.integrals()
        touches = flow.moving and flow.moving.touch_anything()
        if flow.viscosity:
            dissipation = flow.viscosity.dissipation(level)
        elif touches:
            dissipation = flow.momentum.viscosity * self._strain_squared()
        else:
            dissipation = flow.momentum.viscosity * gradient_squared
        if flow.swirl:
            fluid = flow.bodies.fluid if flow.bodies else None
            speed_squared += self._integral(
                level.momentum[2] ** 2 * (1 if fluid is None else fluid)
            )
            if not flow.viscosity:
                shear = np.pad(flow.swirl.shear_squared(level, fluid), 1)
                dissipation += flow.momentum.viscosity * self._integral(
                    shear * (1 if fluid is None else fluid)
                )
        if flow.regions and flow.regions.is_porous:
            dissipation += flow.regions.dissipation(level, time)
        if flow.moving:
            taken, _, squares = flow.moving.filled(level, time)
            self.volume, speed_squared = (
                self._open_volume - taken,
                speed_squared - float(squares.sum()),
            )
            dissipation += flow.moving.wall_dissipation(level, time)
            if touches:
                divergence = self._free_divergence(time)
        return {
            "max_divergence": divergence,
            "kinetic_energy": speed_squared / self.volume / 2,
            "dissipation": dissipation / self.volume,
        }

    @cached_property
    def _scratch(self) -> Array:
        return np.zeros(self._flow.layout.shape)

    def _strain_squared(self) -> float:
        """∫ 2 S:S dV, but for the inside of the bodies, where they may rub on a side. Over the
        whole box it is the same as ∫|∇u|² dV.
        """
        flow, rates = self._flow, self._scratch
        stress.shear_rates(
            flow.now.velocity_3d, None, flow.layout.metrics, (0.0, 1.0), as_3d(rates)
        )
        for body in flow.moving or ():
            rates.put(body.deep.flat, 0)
        rates *= rates * flow.bodies.active_padded if flow.bodies else rates
        return self._integral(rates)

    def _free_divergence(self, time: float) -> float:
        """The largest, but for the cells in which a moving body meets something at rest."""
        flow, outflows = self._flow, np.empty(self._flow.grid.cells.local_shape)
        kernels.net_outflow(flow.now.velocity_3d, 1.0, flow.layout.metrics, as_3d(outflows))
        flow.exempt_enclosed_cells(time)
        outflows.put(flow.projection.exempt, 0)
        return float(largest(flow.grid.comm, np.abs(outflows / flow.layout.cell_volumes).max()))

    def of_regions(self) -> dict[str, float]:
        found, comm = dict[str, float](), self._flow.grid.comm
        for name, (index, volumes) in self._regions.items():
            values = self._flow.now.scalars[0].values[index]
            heat, volume = total(comm, [volumes @ values, volumes.sum()]).tolist()
            peak = float(largest(comm, values.max(initial=-np.inf)))
            found |= {
                f"mean_T_{name}": heat / volume if volume else np.nan,
                f"max_T_{name}": peak if volume else np.nan,
            }
        return found
