"""Incompressible Navier–Stokes: ∂u/∂t + ∇·(uu) = −∇p + ν∇²u + f + buoyancy·T, with ∇·u = 0."""

from collections.abc import Callable
from math import hypot, prod, sqrt
from typing import Any

import numpy as np
from mpi4py import MPI

from parpde.arrays import Array, as_3d
from parpde.errors import InputError
from parpde.grid.field import Field
from parpde.linear import petsc
from parpde.linear.krylov import ASSEMBLED_BYTES_PER_CELL
from parpde.linear.separable import line_axis
from parpde.models.base import GridModel, State
from parpde.models.navier_stokes import kernels, stepping
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.forces import Forces
from parpde.models.navier_stokes.inflow_balance import require_balance
from parpde.models.navier_stokes.output import Output
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.models.navier_stokes.step_size import ADVECTION_LIMIT, StepSize
from parpde.parallel.processes import largest, total
from parpde.parallel.splitting import Workload

# For each unknown: LU factors in 2D, and Krylov vectors in 3D.
_STEADY_BYTES = {2: 4000, 3: 800}


class FlowModel(GridModel):
    blow_up_cure = "Lower time.step or time.cfl (or remove them), or refine the grid."

    def __init__(self, settings: FlowSettings, comm: MPI.Intracomm) -> None:
        super().__init__(settings, comm)
        physics = settings.physics
        self._steps = StepSize(settings, self.grid, [physics.viscosity, physics.diffusivity or 0])
        self._flow = flow = Equations(settings, self.grid)
        self._refuse_what_cannot_run(settings)
        self.linear_solver = flow.projection.solver.description
        self._output = Output(flow)
        self._forces = Forces(flow.layout, flow.bodies, flow.momentum) if flow.bodies else None
        self._counted, self._volume = None, prod(axis.length for axis in self.grid.axes)
        if flow.bodies:
            self._counted = as_3d(flow.bodies.active_padded)
            self._volume = float(total(comm, flow.layout.integral(flow.bodies.fluid)))
        self._rows = np.zeros((6, flow.layout.shape[-1]))
        finest = min(axis.widths.min() for axis in self.grid.axes)
        self._buoyancy_per_length = hypot(*physics.buoyancy or ()) / finest
        self._crossing: float | None = None
        self._time = self._last_step = self._pressure_lead = 0.0
        self._residual, self._has_guess = np.nan, False
        flow.set_initial_state()
        if not settings.time.steady and (step := settings.time.step):
            self._note_a_long_step(step)
        stepping.find_initial_pressure(flow, 1e-3 * (settings.time.step or self.stable_step(0.0)))

    def _refuse_what_cannot_run(self, settings: FlowSettings) -> None:
        flow, time = self._flow, settings.time
        shares = np.arange(12 if flow.boundaries.varies else 1) * 0.381966 % 1
        samples = (shares * (time.end or 0)).tolist()
        for sample in () if flow.boundaries.outflows else samples:
            require_balance(settings, flow.shapes, sample)
        if flow.bodies:
            from parpde.models.navier_stokes.compartments import require_a_way_out

            fluid = flow.bodies.fluid[self.grid.interior]
            require_a_way_out(flow.layout, flow.boundaries, fluid, samples)
        if time.steady:
            petsc.require("time.steady", petsc.all_options(settings.solver.petsc))
        if time.scheme == "explicit" and (time.step or 0) > self._steps.explicit_limit:
            raise InputError(
                f"time.step: {time.step:g} is past the explicit scheme's stability limit of "
                f"{self._steps.explicit_limit:.6g}. Lower it, or remove time.scheme."
            )

    def _note_a_long_step(self, step: float) -> None:
        """It is not refused, as enough viscosity can keep it stable."""
        if step * (rate := self._crossing_rate()) > ADVECTION_LIMIT:
            self.notes = [
                f"time.step: at the start, advection is stable up to {ADVECTION_LIMIT / rate:.3g}, "
                f"so {step:g} may blow up. Lower it, or remove it."
            ]

    @classmethod
    def workload(cls, settings: FlowSettings) -> Workload:
        ndim = len(settings.grid.axes)
        fields = ndim + settings.has_temperature
        return Workload(22e-9 * ndim, 5 * fields + 2, 2, line_axis(settings.grid), halo_exchanges=7)

    @classmethod
    def bytes_per_cell(cls, settings: FlowSettings) -> int:
        fields = len(settings.grid.axes) + settings.has_temperature
        assembled = bool(petsc.all_options(settings.solver.petsc)) * ASSEMBLED_BYTES_PER_CELL
        newton = settings.time.steady * (fields + 1) * _STEADY_BYTES[len(settings.grid.axes)]
        return 8 * (3 * fields + 5) + 70 * bool(settings.body) + assembled + newton

    def _crossing_rate(self) -> float:
        if self._crossing is None:
            flow, peaks = self._flow, self._rows[0]
            peaks.fill(0)
            kernels.peak_crossing_rates(flow.now.velocity_3d, flow.layout.metrics, peaks)
            self._crossing = float(largest(self.grid.comm, peaks.max()))
            if flow.temperature and self._buoyancy_per_length:
                low, high = flow.temperature.extremes(flow.now)
                self._crossing = max(self._crossing, sqrt(self._buoyancy_per_length * (high - low)))
        return self._crossing

    def stable_step(self, time: float) -> float:
        return self._steps.automatic(time, self._crossing_rate())

    def advance(self, time: float, step: float) -> float:
        implicit = self._steps.is_implicit(step, self._crossing_rate())
        (stepping.implicit if implicit else stepping.explicit)(self._flow, time, step)
        self._steps.record(time, step)
        self._pressure_lead = step / (step + self._last_step)
        self._time, self._last_step, self._crossing = time + step, step, None
        return step

    def solve_steady(self, progress: Callable[[float], None]) -> None:
        from parpde.models.navier_stokes.continuity_first import iteration
        from parpde.models.navier_stokes.steady import sequencing

        def report(residual: float, is_final_problem: bool = True) -> None:
            self._residual, self._has_guess = residual, is_final_problem
            progress(residual)

        if self._flow.settings.time.scheme == "continuity_first":
            iteration.solve(self._flow, report)
        else:
            sequencing.solve(self._flow, report, self._has_guess)

    @property
    def _pressures(self) -> list[tuple[float, Array]]:
        """The present pressure's terms: it is extrapolated from the last two steps' means."""
        change = self._flow.projection.potential.values
        return [(1.0, self._flow.pressure.values), (self._pressure_lead, change)]

    def fields(self) -> dict[str, Field]:
        return self._output.fields(self._pressures)

    def quantities(self) -> dict[str, float]:
        flow, rows = self._flow, self._rows
        rows.fill(0)
        kernels.survey(flow.now.velocity_3d, self._counted, flow.layout.metrics, rows)
        speed_squared, gradient_squared = (
            total(self.grid.comm, rows[3:5].sum(axis=1)) / self._volume
        )
        found = {
            "max_divergence": float(largest(self.grid.comm, rows[5].max())),
            "kinetic_energy": speed_squared / 2,
            "dissipation": flow.momentum.viscosity * gradient_squared,
        }
        if flow.temperature:
            found |= flow.temperature.quantities(flow.now, self._time)
        if flow.settings.time.steady:
            found["residual"] = self._residual
        if self._forces:
            found |= self._forces.quantities(flow.now, self._pressures, self._time)
        return found

    def state(self) -> State:
        flow = self._flow
        unknowns = zip(flow.names, flow.now.values, flow.faces, strict=True)
        arrays = {name: flow.layout.block(values, faces) for name, values, faces in unknowns}
        arrays["p"] = flow.layout.block(flow.pressure.values, None)
        arrays["p_change"] = flow.layout.block(flow.projection.potential.values, None)
        scalars = {
            "time": self._time,
            "last_step": self._last_step,
            "pressure_lead": self._pressure_lead,
        }
        scalars |= {"has_guess": self._has_guess}
        return State(arrays, scalars | self._steps.state())

    def restore(self, time: float, scalars: dict[str, Any]) -> None:
        # The ghost cells were set at the model's own sum of steps, which may differ by rounding.
        self._time, self._has_guess = scalars["time"], scalars["has_guess"]
        self._last_step, self._pressure_lead = scalars["last_step"], scalars["pressure_lead"]
        self._steps.restore(scalars)
        self._crossing = None
        self._flow.refill(self._time)
