"""One step of the projection method: three Runge–Kutta stages, the last two of them projected.

The first stage uses the last step's pressure. That leaves it a divergence of O(Δt²), which the
next projection removes before it can cost an order. After a step, the pressure is its mean over
that step, and the projection's potential is its change since the step before.
"""

from collections.abc import Sequence
from functools import partial
from math import hypot, sqrt
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.models.navier_stokes.discretisation.level import Level, Weights
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.marching.crank_nicolson import CrankNicolson
from parpde.models.navier_stokes.marching.rosenbrock import Rosenbrock
from parpde.models.navier_stokes.marching.step_size import Implicit, Rates, needs_rosenbrock
from parpde.parallel.processes import total
from parpde.transport.advection.limited import CENTRAL, KOREN, Limiter
from parpde.transport.carried.ssp_step import SspStep, stage_count

_MOST_LEAK = 0.01  # through the bodies, as a share of the fastest flow
_LEAK_LEFT = 0.01
# Times as much past a moving body: the pressure that it takes along is never quite there.
_MOVING_LEAK = 2.0
MONOTONE_PECLET = 2.0  # up to which central advection needs no limiter


class Stepper:
    """Where their limiter is idle, or diffusion is implicit, the scalars share the velocity's
    stages. Otherwise those stages could overshoot, so the scalars take a step of their own
    that keeps their bounds: half its stages before the velocity's, and half after them.
    """

    def __init__(self, flow: Equations) -> None:
        self._flow = flow
        self._implicit = (Rosenbrock if needs_rosenbrock(flow.settings) else CrankNicolson)(flow)
        physics = flow.settings.physics
        self._is_bounded = bool(flow.scalars) and physics.scalar_advection == "bounded"
        self._must_decay = bool(flow.bodies) and not flow.settings.is_driven
        self._is_buoyant = bool(flow.settings.active_names)
        self._rates: list[tuple[float, float]] | None = None
        self._is_first, self._buoyancy = True, hypot(*physics.buoyancy or ())
        flow.survey.forget()

    def forget(self) -> None:
        """The velocity has changed."""
        self._rates = None
        self._flow.survey.forget()

    def cfl_rate(self) -> float:
        """The largest Σ|uₐ|/Δxₐ of any cell."""
        return self._flow.survey.cfl_rate()

    def rates(self, time: float) -> Rates:
        flow, advective, conduction = self._flow, self.cfl_rate(), 0.0
        force = flow.momentum.carried_force
        buoyancy = force.spread(flow.now.carried, time)[0] if force else 0.0
        if flow.temperature and self._buoyancy:
            low, high = flow.temperature.range(flow.now.scalars[0], time)
            buoyancy += self._buoyancy * (high - low)
        advective = max(advective, sqrt(buoyancy / flow.grid.finest_width))
        for scalar, values in zip(flow.scalars, flow.now.scalars, strict=True):
            conduction = max(conduction, scalar.diffusive_rates(values, time)[1])
        eddies = flow.closure.diffusive_rate if flow.closure else 0.0
        reacting = flow.sources.pace if flow.sources else 0.0
        if flow.moving:  # the scalars then take as many stages as they need
            conduction = 0.0
        rates = Rates(advective, conduction, eddies, self.is_limiting and not flow.moving, reacting)
        if viscosity := flow.viscosity:
            viscous = viscosity.diffusive_rate() * viscosity.thickening(flow.now, time)
            rates = rates._replace(viscous=viscous, viscosity=viscosity.harmonic_mean())
        if flow.regions and flow.regions.is_porous:
            rates = rates._replace(drag=flow.regions.drag_rate(flow.now, time))
        return rates

    def _advective_rates(self) -> list[tuple[float, float]]:
        """For each scalar, its CFL rate; and its cell Péclet number, or a bound that is over 2."""
        if self._rates is None:
            flow, self._rates = self._flow, []
            for scalar in flow.scalars:
                least = (
                    self.cfl_rate()
                    * flow.grid.finest_width**2
                    / (flow.grid.ndim * scalar.diffusivity)
                )
                if least > MONOTONE_PECLET and not flow.bodies:
                    self._rates.append((self.cfl_rate(), least))
                else:
                    self._rates.append(scalar.advective_rates(flow.now.velocity))
        return self._rates

    @property
    def is_limiting(self) -> bool:
        return self._is_bounded and any(pe > MONOTONE_PECLET for _, pe in self._advective_rates())

    def advance(
        self, time: float, step: float, implicit: Implicit | None, advective_rate: float
    ) -> None:
        flow, limiting, scalars = self._flow, self.is_limiting, bool(self._flow.scalars)
        flow.step, split = step, limiting and not implicit
        # On the way to a steady state the bounds need not hold, and the limiter is Newton's.
        keeps_bounds = self._is_bounded and not flow.settings.time.steady
        split = (split and keeps_bounds) or (scalars and bool(flow.moving))
        if flow.moving:
            flow.moving.place(time, step)
        if flow.viscosity and flow.viscosity.varies:
            flow.viscosity.begin_step(step)
        if flow.regions:
            flow.regions.begin_step(flow.now, time + step / 2, step)
        if flow.sources:
            flow.sources.begin_step(flow.now.scalars, time, step)
        bounded = list(zip(flow.scalars, flow.now.scalars, strict=True)) * keeps_bounds
        for scalar, values in bounded:
            scalar.widen_bounds([time + step / 2, time + step])
            scalar.find_drift(values, time, step)
            scalar.limiter = Limiter(
                KOREN if limiting else CENTRAL, scalar.diffusivity, *scalar.bounds
            )
        flow.set_opening_pressures(time + step / 2)
        self._most_leak = max(_MOST_LEAK * advective_rate, 1e-10 / step)
        self.is_unstable = False  # whether the bodies gave energy to a flow that nothing drives
        if self._must_decay:
            self._energy = self._kinetic_energy()
            self._before = flow.now.values.copy(), flow.pressure.values.copy()
        solids = flow.temperature.solids if flow.temperature else None
        if solids:
            solids.begin_step(flow.now.scalars[0], time, is_first=self._is_first and not time)
        begun = self._begin_scalars(time, step) if split else []
        midway = [own_step.midpoint() for own_step in begun] if self._is_buoyant else None
        if implicit:
            self._implicit_stages(time, step, implicit, scalars and not split, midway)
        elif flow.moving:
            self._among_moving_bodies(time, step, midway)
        else:
            self._heun(time, step, scalars and not split, midway)
        flow.pressure.values += flow.projection.potential.values
        self._rates = None
        if flow.regions:
            flow.regions.end_step()
        if flow.viscosity:
            flow.viscosity.end_step()
        for own_step, rates in zip(begun, self._scalar_rates(time) if begun else (), strict=True):
            own_step.take_half(flow.now.velocity, *rates)
        for scalar, values in zip(flow.scalars, flow.now.scalars, strict=True):
            if scalar.moving:
                scalar.moving.end_step(values)
                scalar.fill_sides(values, flow.now.velocity, time + step)
        if solids and flow.temperature:
            solids.end_step(flow.now.scalars[0], time, step, not flow.settings.time.steady)
            flow.temperature.fill_sides(flow.now.scalars[0], flow.now.velocity, time + step)
            self._is_first = (
                not flow.settings.time.steady
            )  # a march to a steady state stays at t = 0
        flow.set_opening_pressures(time + step)
        if not self.is_unstable:
            self._end_scalars(time, step, keeps_bounds)
        flow.update_closure(time + step)

    def _end_scalars(self, time: float, step: float, keeps_bounds: bool) -> None:
        """The safeguard of their transport, and then their sources."""
        flow, end = self._flow, time + step
        pairs = list(zip(flow.scalars, flow.now.scalars, strict=True))
        moved = [keeps_bounds and s.restore_bounds(at, end, reach=s.reach(step)) for s, at in pairs]
        if flow.sources:
            flow.sources.end_step(flow.now.scalars, time, step)
        for (scalar, values), is_moved in zip(pairs, moved, strict=True):
            if (keeps_bounds and scalar.restore_sign(values)) or is_moved or scalar.source:
                values.refresh()
                scalar.fill_sides(values, flow.now.velocity, end)
            if keeps_bounds and scalar.source:
                scalar.move_bounds(values, end, step)

    def undo(self) -> None:
        """Take back a step that `is_unstable`."""
        self._flow.now.values[...], self._flow.pressure.values[...] = self._before
        self.forget()

    def _heun(
        self, time: float, step: float, scalars: bool, midway: Sequence[Array] | None
    ) -> None:
        """Heun's third-order method: u₁ = u + Δt F(u)/3, u₂ = u + 2Δt F(u₁)/3, and then
        u ← u/4 + 3u₁/4 + 3Δt F(u₂)/4. Scalars at `midway` give the buoyancy of all stages.
        """
        flow = self._flow
        now, first, second = flow.now, flow.first, flow.second
        for levels, keep, weight, start, end in (
            ((first, now, now), 0.0, step / 3, 0, 1 / 3),
            ((second, now, first), 0.0, 2 * step / 3, 1 / 3, 2 / 3),
            ((now, first, second), 1 / 4, 3 * step / 4, 2 / 3, 1),
        ):
            target = levels[0]
            weights = Weights(keep, 1 - keep, advection=weight, diffusion=weight, forcing=weight)
            flow.accumulate_momentum(levels, weights, time + start * step, midway)
            if scalars:
                flow.accumulate_scalars(levels, weights, time + start * step)
            flow.impose_boundaries(target, time + end * step, scalars)
            if target is not first:
                self._project(target, time, end * step)
            self._fill_halos(target, time + end * step, scalars)

    def _among_moving_bodies(
        self, time: float, step: float, midway: Sequence[Array] | None
    ) -> None:
        """Explicit stages to the middle of the step twice, and then to its end. They are of second
        order, and need the bodies in only two places.
        """
        flow = self._flow
        now, first, second = flow.now, flow.first, flow.second
        assert flow.moving
        for target, source, start, duration in (
            (first, now, time, step / 2),
            (second, first, time + step / 2, step / 2),
            (now, second, time + step / 2, step),
        ):
            keep = float(target is now)
            weights = Weights(keep, 1 - keep, duration, duration, duration)
            flow.accumulate_momentum(
                (target, source if keep else now, source), weights, start, midway
            )
            if target is now:
                flow.moving.note_unforced(now)
            flow.moving.drag(target, time + duration, duration)
            flow.impose_boundaries(target, time + duration, scalars=False)
            if target is not first:
                self._project(target, time, duration)
            self._fill_halos(target, time + duration, False)

    def _implicit_stages(
        self,
        time: float,
        step: float,
        part: Implicit,
        scalars: bool,
        midway: Sequence[Array] | None,
    ) -> None:
        flow = self._flow
        for target, duration in self._implicit.stages(time, step, part, midway, scalars):
            flow.impose_boundaries(target, time + duration, scalars)
            # Around a stiff porous part, the last step's pressure may be far from the next.
            if target is not flow.first or flow.projection.is_weighted:
                # The implicit solve smoothed the pressure error that the projection is to find.
                self._project(
                    target, time, duration, self._implicit.rotation if part.axes else None
                )
            self._fill_halos(target, time + duration, scalars)

    def _fill_halos(self, level: Level, time: float, scalars: bool) -> None:
        if level is self._flow.now:
            self._flow.fill_last_halos(time, scalars)
        else:
            self._flow.fill_halos_soon(level, time, scalars)

    def _project(self, level: Level, start: float, duration: float, rotation: Any = None) -> None:
        flow, bodies = self._flow, self._flow.bodies
        flow.exempt_enclosed_cells(start + duration)
        if level is not flow.now:
            flow.project(level, duration)
            return
        wetted = flow.wetted_faces if flow.settings.body else slice(0)
        imposed = level.flat[wetted]
        self._drive(flow.project(level, duration, rotation), duration)
        leaks, still = level.flat[wetted] - imposed, len(bodies.wetted_faces) if bodies else 0
        is_leaking = bodies and (
            bodies.leak_rate(leaks[:still]) > self._most_leak or self._has_gained_energy()
        )
        left = _LEAK_LEFT
        if flow.moving and not is_leaking:
            excess = flow.moving.leak_rate(leaks[still:]) / (_MOVING_LEAK * self._most_leak)
            is_leaking, left = excess > 1, 0.5 / max(excess, 1)
        if is_leaking:
            potential = flow.projection.potential.values
            first = potential.copy()
            impose = partial(flow.impose_boundaries, level, start + duration, False)
            self._drive(flow.project_exactly(level, duration, impose, left), duration)
            potential += first
            if bodies and not bodies.is_staircase and self._has_gained_energy():
                self.is_unstable = bodies.wall_reynolds(level, flow.local_viscosity) > 2

    def _has_gained_energy(self) -> bool:
        return self._must_decay and self._kinetic_energy() > self._energy

    def _drive(self, added: dict[int, float], duration: float) -> None:
        for axis, speed in added.items():
            self._flow.momentum.driving_force[axis] += speed / duration

    def _kinetic_energy(self) -> float:
        """Times twice the volume."""
        flow, layout = self._flow, self._flow.layout
        assert flow.bodies
        squares = 0.0
        for axis, values in enumerate(flow.now.velocity):
            wetted = flow.bodies.fluid | np.roll(flow.bodies.fluid, 1, axis)
            squares += layout.integral(values * values * wetted, axis)
        if flow.swirl:
            squares += layout.integral(flow.now.momentum[2] ** 2 * flow.bodies.fluid)
        return float(total(flow.grid.comm, squares))

    def _scalar_rates(self, time: float) -> list[tuple[float, float]]:
        """For each scalar, the advective rate and the diagonal of conduction."""
        flow = self._flow
        eddies = flow.closure.diffusive_rate if flow.closure else 0.0
        rates = zip(flow.scalars, flow.now.scalars, self._advective_rates(), strict=True)
        return [
            (rate, s.diffusive_rates(values, time)[0] + eddies) for s, values, (rate, _) in rates
        ]

    def _begin_scalars(self, time: float, step: float) -> list[SspStep]:
        flow, steps = self._flow, []
        for scalar, values in zip(flow.scalars, flow.now.scalars, strict=True):
            if scalar.moving:
                scalar.moving.begin_step(values, time, step)
        for number, rates in enumerate(self._scalar_rates(time)):
            levels = [level.scalars[number] for level in (flow.now, flow.first, flow.second)]
            steps.append(
                SspStep(flow.scalars[number], levels, time, step, stage_count(step, *rates))
            )
            steps[-1].take_half(flow.now.velocity, *rates)
        return steps
