"""Incompressible Navier–Stokes: ∂u/∂t + ∇·(uu) = −∇p + ν∇²u + f + buoyancy·T, with ∇·u = 0."""

from collections.abc import Callable
from functools import partial
from math import isfinite
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from parpde.arrays import Array
from parpde.errors import InputError, SolverError, warn
from parpde.grid.field import Field
from parpde.linear.separable import line_axis
from parpde.models.base import GridModel, Needs, State, Surface
from parpde.models.navier_stokes import initial_state, memory, refusals
from parpde.models.navier_stokes.diagnostics import buoyancy, resolution
from parpde.models.navier_stokes.diagnostics.fields import Output
from parpde.models.navier_stokes.diagnostics.quantities import Quantities
from parpde.models.navier_stokes.equations import Equations, Immersion
from parpde.models.navier_stokes.marching.onset import has_onset, onset_step
from parpde.models.navier_stokes.marching.resistance import (
    LagWatch,
    hold_resistance,
    resistance_uses_time,
)
from parpde.models.navier_stokes.marching.step_size import (
    ADVECTION_LIMIT,
    Implicit,
    Rates,
    StepSize,
)
from parpde.models.navier_stokes.marching.stepping import Stepper
from parpde.models.navier_stokes.scalars import largest_diffusivity, warn_of_idle_values
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.parallel.splitting import Workload
from parpde.transport.unresolved import Unresolved

if TYPE_CHECKING:
    from parpde.models.navier_stokes.steady.stability import Stability

_STEPS_BETWEEN_REVIEWS = 100
_STEPS_BETWEEN_SAMPLES = 20  # at which moving bodies must leave a way out
# Shares of a plain step, as measured on 128³ cells. The transforms are one solve's, one way.
_MOMENTUM, _SURVEY, _GRADIENT, _TRANSFORMS = 0.12, 0.08, 0.025, 0.06


class FlowModel(GridModel):
    blow_up_cure = "Lower time.step or time.cfl (or remove them), or refine the grid."

    def __init__(self, settings: FlowSettings, comm: MPI.Intracomm) -> None:
        super().__init__(settings, comm)
        self._flow = flow = Equations(settings, self.grid)
        self._steps = StepSize(settings, self.grid, largest_diffusivity(flow.scalars))
        refusals.refuse_what_cannot_run(flow)
        self.linear_solver = flow.projection.solver.description
        self._stepper = Stepper(flow)
        self._known_rates: Rates | None = None
        self._resistance_varies, self._lag = resistance_uses_time(settings), LagWatch(settings)
        self._time = self._last_step = self._pressure_lead = 0.0
        self._residual, self._has_guess = np.nan, False
        self._step_count, self._complaint = 0, ""
        self._schemes: dict[str, int] = {}  # the steps of each kind so far
        initial_state.set_initial_state(flow)
        self.moving_bodies, self._loads = list(settings.moving), None
        if flow.moving:
            from parpde.models.navier_stokes.moving.loads import MovingLoads

            self._loads = MovingLoads(flow, flow.moving)
        if settings.time.steady and flow.temperature:
            from parpde.models.navier_stokes.boundaries import compartments

            compartments.require_a_way_out_for_heat(
                flow.layout, flow.boundaries, flow.temperature, flow.now.scalars[0]
            )
        self._measured_for: Immersion | None = None
        if not settings.time.steady and (step := settings.time.step):
            self._judge_the_step(step)
        self._heed_onset(0.0)
        self._heed_losses(0.0)
        first_step = settings.time.step or self.stable_step(0.0)
        initial_state.find_pressure(flow, 0.0, first_step, self._loads)
        if not settings.time.steady:
            initial_state.warn_of_unlikely_defaults(settings)
        warn_of_idle_values(settings)
        buoyancy.warn_of_a_large_mean(flow)
        self._unresolved = [Unresolved(s, settings.time.end or 0.0) for s in flow.scalars]
        if settings.physics.turbulence == "les" and self.grid.ndim == 2:
            warn(
                "physics.turbulence: in 2D, a large-eddy simulation is no model of turbulence, "
                "whose eddies are three-dimensional. It only damps the flow. Add grid.z."
            )

    def _judge_the_step(self, step: float) -> None:
        """One that is long for advection is not refused, as enough viscosity can keep it stable."""
        rates = self._rates()
        if self._flow.settings.time.scheme == "explicit" and step > (
            limit := self._steps.explicit_limit(rates)
        ):
            raise InputError(
                f"time.step: {step:g} is past the explicit scheme's stability limit of "
                f"{limit:.6g}. Lower it, or remove time.scheme."
            )
        if step * rates.advective > ADVECTION_LIMIT:
            self.notes = [
                "time.step: at the start, advection is stable up to "
                f"{ADVECTION_LIMIT / rates.advective:.3g}, so {step:g} may blow up. "
                "Lower it, or remove it."
            ]

    @classmethod
    def workload(cls, settings: FlowSettings) -> Workload:
        ndim = len(settings.grid.axes)
        fields, scalars = (
            ndim + settings.has_swirl + len(settings.carried_names),
            len(settings.scalar),
        )
        cost = 18e-9 * fields + 40e-9 * len(settings.sources)
        overlaps = [(fields, _MOMENTUM), (1, _GRADIENT)] * 2 + [(fields, _SURVEY)]
        plain = ndim / fields
        is_open = any(table.is_open for table in settings.conditions)
        return Workload(
            cost,
            halo_fields=3 * fields + 2,
            separable_solves=2,
            line_axis=line_axis(settings.grid),
            halo_exchanges=5 + 4 * scalars,
            face_exchanges=2,
            overlaps=() if is_open else tuple((n, share * plain) for n, share in overlaps),
            transform_share=_TRANSFORMS * plain,
        )

    @classmethod
    def needs(cls, settings: FlowSettings) -> Needs:
        return memory.needs(settings)

    def surfaces(self) -> list[Surface]:
        return memory.surfaces(self._flow)

    def _rates(self) -> Rates:
        if self._known_rates is None:
            self._known_rates = self._stepper.rates(self._time)
        return self._known_rates

    def stable_step(self, time: float) -> float:
        step = self._steps.automatic(time, self._rates())
        return self._flow.moving.limit(time, step) if self._flow.moving else step

    def _heed_onset(self, time: float) -> None:
        if has_onset(self._flow.settings):
            self._steps.hold_to(partial(onset_step, self._flow, time))

    def _heed_losses(self, time: float) -> None:
        if (regions := self._flow.regions) and regions.is_porous:
            self._steps.heed_losses(regions.losses_of_a_cell(time))

    def after_switch(self, time: float) -> None:
        flow = self._flow
        for body in flow.moving or ():
            body.shape.require_no_jump(self._time, time)
        if flow.sources and flow.sources.use_time:
            flow.sources.start(flow.now.scalars, time)
        if self._resistance_varies:
            before = self._rates()
            flow.update_closure(time)
            self._known_rates = self._stepper.rates(time)
            self._steps.heed_viscosity(before, self._known_rates, 0.0)
        self._heed_onset(time)
        self._heed_losses(time)

    def advance(self, time: float, step: float) -> float:
        flow, stepper, rates = self._flow, self._stepper, self._rates()
        before = rates
        if self._resistance_varies:
            hold_resistance(flow, time, step, self._last_step)
            rates = stepper.rates(time + step / 2)
        implicit = self._steps.implicit_part(step, rates)
        self._note_scheme(implicit)
        stepper.advance(time, step, implicit, rates.advective)
        if stepper.is_unstable:
            stepper.undo()
            initial_state.adapt_immersion(flow, time, is_unstable=True)
            stepper.advance(time, step, implicit, rates.advective)
        flow.resistance_time = None
        self._steps.record(time, step)
        self._pressure_lead = step / (step + self._last_step)
        self._time, self._last_step, self._known_rates = time + step, step, None
        if self._loads and flow.moving:
            twists = np.array([body.twist(self._time) for body in flow.moving])
            self._loads.measure(flow.now, (time, self._time), step, twists)
            self._note_displacement()
            is_due = self._step_count % _STEPS_BETWEEN_SAMPLES == 0
            if is_due and (len(flow.moving.each) > 1 or flow.moving.touch_anything()):
                refusals.require_a_way_past_moving_bodies(flow, self._time)
        self._require_positive_viscosity()
        if flow.bodies and initial_state.adapt_immersion(flow, self._time):
            stepper.forget()
        if flow.viscosity and flow.viscosity.varies:
            self._steps.heed_viscosity(before, self._rates(), step)
            self._lag.follow(before, self._rates(), implicit)
        self._step_count += 1
        for unresolved in self._unresolved:
            unresolved.follow(self._time)
        is_last = self._time >= (1 - 1e-9) * (flow.settings.time.end or np.inf)
        is_wanted = self._time >= (flow.settings.output.average_from or 0)  # and no mere spin-up
        if is_last or (is_wanted and self._step_count % _STEPS_BETWEEN_REVIEWS == 0):
            self._review_resolution()
        return step

    def _require_positive_viscosity(self) -> None:
        if (viscosity := self._flow.viscosity) and viscosity.varies:
            viscosity.require_positive(self._flow.now, self._time)

    def _note_displacement(self) -> None:
        flow = self._flow
        if flow.bulk and flow.moving:
            flow.bulk.displaced = flow.moving.filled(flow.now, self._time)[:2]

    def _note_scheme(self, implicit: Implicit | None) -> None:
        name = "implicit" if implicit else "explicit"
        if implicit and len(implicit.axes) < self.grid.ndim:
            axes = " and ".join(self.grid.axes[axis].name for axis in implicit.axes)
            name += f" along {axes}" if axes else " for the scalars alone"
        self._schemes[name] = self._schemes.get(name, 0) + 1

    @property
    def time_scheme(self) -> str | None:  # type: ignore[override]
        time = self._flow.settings.time
        if time.steady or time.scheme:
            return None if time.steady else time.scheme
        taken = (f"{name} in {count:,} step(s)" for name, count in self._schemes.items())
        return (
            ", ".join(taken) or "explicit or implicit diffusion, whichever is cheaper at each step"
        )

    def _review_resolution(self) -> None:
        if not self._complaint and isfinite(self._rates().advective):
            self._complaint = resolution.complaint(self._flow, self._time) or ""
            if self._complaint:
                warn(self._complaint)

    def solve_steady(self, progress: Callable[[float], None]) -> None:
        def report(residual: float, is_final_problem: bool = True) -> None:
            self._residual, self._has_guess = residual, is_final_problem
            progress(residual)

        if self._flow.settings.time.scheme == "continuity_first":
            from parpde.models.navier_stokes.continuity_first import iteration

            iteration.solve(self._flow, report)
        else:
            from parpde.models.navier_stokes.steady import convection_onset, sequencing

            try:
                sequencing.solve(self._flow, report, self._has_guess)
            except SolverError:
                self._require_positive_viscosity()
                raise
            self._require_positive_viscosity()
            convection_onset.warn_if_past_onset(self._flow)
        self._review_resolution()

    def least_stable(self, progress: Callable[[int, complex], None]) -> "Stability":
        """Of a steady state that has been solved for or restored."""
        from parpde.models.navier_stokes.steady import stability

        return stability.least_stable(self._flow, progress)

    @property
    def _pressures(self) -> list[tuple[float, Array]]:
        """The present pressure's terms: it is extrapolated from the last two steps' means."""
        change = self._flow.projection.potential.values
        return [(1.0, self._flow.pressure.values), (self._pressure_lead, change)]

    def _diagnostics(self) -> tuple[Output, Quantities]:
        if self._measured_for != self._flow.immersion:
            self._measured_for = self._flow.immersion
            self._output, self._quantities = Output(self._flow), Quantities(self._flow)
        return self._output, self._quantities

    def fields(self) -> dict[str, Field]:
        density = self._flow.settings.physics.density
        return self._diagnostics()[0].fields(
            [(density * w, p) for w, p in self._pressures], self._time
        )

    def holders(self, field: str, points: Array) -> Any:
        bodies = enumerate(self._flow.settings.body, 1)
        solved = [n for n, body in bodies if body.conducts and field in ("T", "T_mean", "T_rms")]
        return self._flow.shapes.at(self._time).holders(points.T, solved)

    def quantities(self) -> dict[str, float]:
        moving = self._loads.present(self._time) if self._loads else {}
        found = self._diagnostics()[1].measure(self._pressures, self._time, moving)
        return found | {"residual": self._residual} if self._flow.settings.time.steady else found

    def state(self) -> State:
        flow = self._flow
        unknowns = zip(flow.names, flow.now.values, flow.faces, strict=True)
        arrays = {name: flow.layout.block(values, faces) for name, values, faces in unknowns}
        arrays["p"] = flow.layout.block(flow.pressure.values, None)
        arrays["p_change"] = flow.layout.block(flow.projection.potential.values, None)
        for scalar in flow.scalars:
            if scalar.source_rate is not None:
                arrays[f"{scalar.name}.source"] = flow.layout.block(scalar.source_rate, None)
        scalars = {
            "time": self._time,
            "last_step": self._last_step,
            "pressure_lead": self._pressure_lead,
            "has_guess": self._has_guess,
            "step_count": self._step_count,
            "complaint": self._complaint,
            "schemes": list(self._schemes.items()),
            "immersion": list(flow.immersion),
            "driving_force": flow.momentum.driving_force,
            "energy": {s.name: s.measures.record for s in flow.scalars},
            "bounds": {s.name: [str(bound) for bound in s.bounds] for s in flow.scalars},
        }
        if flow.sources:
            scalars["sources"] = [flow.sources.is_started, flow.sources.pace]
        if self._loads:
            scalars["loads"] = self._loads.state()
            scalars["moving_flows"] = [s.moving.flows for s in flow.scalars if s.moving]
        return State(arrays, scalars | self._steps.state())

    def restore(self, time: float, scalars: dict[str, Any]) -> None:
        """Checkpoints of the first release lack the entries that have defaults here."""
        flow = self._flow
        # The ghost cells were set at the model's own sum of steps, which may differ by rounding.
        self._time, self._has_guess = scalars["time"], scalars["has_guess"]
        self._last_step, self._pressure_lead = scalars["last_step"], scalars["pressure_lead"]
        self._step_count, self._complaint = (
            scalars.get("step_count", 0),
            scalars.get("complaint", ""),
        )
        self._schemes = dict(scalars.get("schemes", ()))
        self._steps.restore(scalars)
        if (immersion := Immersion(*scalars.get("immersion", ()))) != flow.immersion:
            flow.immerse(immersion)
        flow.step = self._last_step
        if self._loads and flow.moving:
            self._loads.restore(scalars["loads"])
            flow.moving.place_at(self._time)
            self._note_displacement()
            for scalar, flows in zip(flow.scalars, scalars["moving_flows"], strict=True):
                assert scalar.moving
                scalar.moving.flows = flows
        if flow.sources:
            flow.sources.is_started, flow.sources.pace = scalars["sources"]
        held = flow.bulk.targets if flow.bulk else ()
        forces = scalars.get("driving_force", flow.momentum.driving_force)
        flow.momentum.driving_force = [f * (axis in held) for axis, f in enumerate(forces)]
        for scalar, values in zip(flow.scalars, flow.now.scalars, strict=True):
            if "bounds" not in scalars:  # nor had they values in the cut cells inside bodies
                scalar.extend_into_bodies(values)
        flow.refill(self._time)
        for scalar, values in zip(flow.scalars, flow.now.scalars, strict=True):
            low, high = scalars.get("bounds", {}).get(scalar.name) or scalar.range(
                values, self._time
            )
            scalar.measures.record = scalars.get("energy", {}).get(scalar.name)
            scalar.reset_bounds((float(low), float(high)), self._time)
        self._known_rates = None
        self._stepper.forget()
        if self._complaint:
            warn(self._complaint)
