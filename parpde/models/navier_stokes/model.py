"""Incompressible Navier–Stokes: ∂u/∂t + ∇·(uu) = −∇p + ν∇²u + f, with ∇·u = 0."""

from functools import partial
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI

from parpde.arrays import Array, Box, as_3d
from parpde.errors import InputError
from parpde.grid.field import Field
from parpde.linear import petsc
from parpde.linear.krylov import ASSEMBLED_BYTES_PER_CELL
from parpde.linear.separable import line_axis
from parpde.models.base import GridModel, State
from parpde.models.navier_stokes import kernels
from parpde.models.navier_stokes.inflow_balance import require_balance
from parpde.models.navier_stokes.output import OutputMesh
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.models.navier_stokes.staggered import Prescribed, Staggered
from parpde.models.navier_stokes.step_size import StepSize
from parpde.models.navier_stokes.stepper import Stepper
from parpde.parallel.processes import largest, total
from parpde.parallel.splitting import Workload


class FlowModel(GridModel):
    blow_up_cure = "Lower time.step or time.cfl (or remove them), or refine the grid."

    def __init__(self, settings: FlowSettings, comm: MPI.Intracomm) -> None:
        super().__init__(settings, comm)
        grid = self.grid
        self._viscosity = settings.physics.viscosity
        self._layout = layout = Staggered(grid)
        self._steps = StepSize(settings, grid, [self._viscosity])
        self._stepper = stepper = Stepper(settings, layout)
        self._refuse_what_cannot_run(settings)
        self.linear_solver = stepper.projection.solver.description
        self._velocity = stepper.now.velocity
        for axis, expression in enumerate(settings.initial.velocity or ()):
            self._velocity[axis] = Prescribed(expression, grid, layout.positions(axis)).at(0.0)
        self._peaks = np.zeros(self._velocity.shape[-1])
        self._crossing: float | None = None
        self._last_step = self._pressure_lead = 0.0
        stepper.start(1e-3 * (settings.time.step or self._steps.automatic(0.0, 0.0)))

        self._mesh = OutputMesh(layout)
        self._read_velocity = [self._mesh.reader(axis) for axis in range(grid.ndim)]
        walls = [side for side in grid.sides if side not in stepper.boundaries.outflows]
        self._read_centres = self._mesh.reader(None, extrapolated=walls)

    def _refuse_what_cannot_run(self, settings: FlowSettings) -> None:
        boundaries, time = self._stepper.boundaries, settings.time
        if not boundaries.outflows:
            for share in np.arange(12) * 0.381966 % 1 if boundaries.varies else [0]:
                require_balance(settings, share * (time.end or 0))
        if time.scheme == "explicit" and (time.step or 0) > self._steps.explicit_limit:
            raise InputError(
                f"time.step: {time.step:g} is past the explicit scheme's stability limit of "
                f"{self._steps.explicit_limit:.6g}. Lower it, or remove time.scheme."
            )

    @classmethod
    def workload(cls, settings: FlowSettings) -> Workload:
        ndim = len(settings.grid.axes)
        return Workload(20e-9 * ndim, 5 * ndim + 2, 2, line_axis(settings.grid))

    @classmethod
    def bytes_per_cell(cls, settings: FlowSettings) -> int:
        assembled = bool(petsc.all_options(settings.solver.petsc))
        return 8 * (3 * len(settings.grid.axes) + 6) + assembled * ASSEMBLED_BYTES_PER_CELL

    def _crossing_rate(self) -> float:
        if self._crossing is None:
            self._peaks.fill(0)
            velocity = as_3d(self._velocity, self.grid.ndim)
            kernels.peak_crossing_rates(velocity, self._layout.metrics, self._peaks)
            self._crossing = float(largest(self.grid.comm, self._peaks.max()))
        return self._crossing

    def stable_step(self, time: float) -> float:
        return self._steps.automatic(time, self._crossing_rate())

    def advance(self, time: float, step: float) -> float:
        if self._steps.is_implicit(step, self._crossing_rate()):
            self._stepper.implicit(time, step)
        else:
            self._stepper.explicit(time, step)
        self._steps.record(time, step)
        self._pressure_lead = step / (step + self._last_step)
        self._last_step, self._crossing = step, None
        return step

    def fields(self) -> dict[str, Field]:
        reads = zip("uvw", self._read_velocity, self._velocity, strict=False)
        fields = {name: self._mesh.field(partial(read, values)) for name, read, values in reads}
        return fields | {"p": self._mesh.field(self._read_pressure)}

    def _read_pressure(self, part: Box) -> Array:
        """Extrapolated from the middles of the last two steps to the present."""
        change = self._read_centres(self._stepper.projection.potential, part)
        return self._read_centres(self._stepper.pressure, part) + self._pressure_lead * change

    def quantities(self) -> dict[str, float]:
        self._peaks.fill(0)
        velocity = as_3d(self._velocity, self.grid.ndim)
        integrals = total(
            self.grid.comm, kernels.survey(velocity, self._layout.metrics, self._peaks)
        )
        speed_squared, gradient_squared = integrals / prod(axis.length for axis in self.grid.axes)
        return {
            "max_divergence": float(largest(self.grid.comm, self._peaks.max())),
            "kinetic_energy": speed_squared / 2,
            "dissipation": self._viscosity * gradient_squared,
        }

    def state(self) -> State:
        block = self._layout.block
        arrays = {"uvw"[axis]: block(values, axis) for axis, values in enumerate(self._velocity)}
        arrays["p"] = block(self._stepper.pressure, None)
        arrays["p_change"] = block(self._stepper.projection.potential, None)
        scalars = {"last_step": self._last_step, "pressure_lead": self._pressure_lead}
        return State(arrays, scalars | self._steps.state())

    def restore(self, time: float, scalars: dict[str, Any]) -> None:
        self._last_step, self._pressure_lead = scalars["last_step"], scalars["pressure_lead"]
        self._steps.restore(scalars)
        self._crossing = None
        self._stepper.refill(time)
