"""The implicit stages of a flow with a radius, a varying viscosity, porous parts or moving bodies.

They are those of `crank_nicolson.py`, but every term F is explicit, and its rate k is damped:

    (1 − Δt J)(k − k₀) = F − k₀,    u' = u + τ k

k₀ is 0 in the first two stages, and the second's k in the third. This is a Rosenbrock-W method: it
is of second order whatever J is, and stable if J is at least half as stiff as F. So J needs only
each component's own diffusion and drag, unless a step is long for a very viscous part.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from parpde.arrays import Array
from parpde.models.navier_stokes.discretisation.level import Level, Weights
from parpde.models.navier_stokes.discretisation.viscous_system import ViscousSystem, WallChanges
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.marching.crank_nicolson import STAGES, ScalarStages
from parpde.models.navier_stokes.marching.step_size import Implicit

if TYPE_CHECKING:
    from parpde.models.navier_stokes.discretisation.coupled_stress import CoupledStress

# These need the bodies in only two places, and so share a matrix.
_MOVING_STAGES = (
    ("first", "first", "now", 0.0, 1 / 2),
    ("second", "second", "first", 1 / 2, 1 / 2),
    ("first", "now", "second", 1 / 2, 1.0),
)


class Rosenbrock(ScalarStages):
    def __init__(self, flow: Equations) -> None:
        super().__init__(flow)
        self._made_for: object = None
        self.rotation: Any = 0.0  # for the pressure's rotational form: the viscosity in J
        self._inertia: Array | None = None

    @cached_property
    def _systems(self) -> list[ViscousSystem]:
        flow = self._flow
        return [ViscousSystem(flow.layout, flow.boundaries, c) for c in flow.layout.components]

    @cached_property
    def _coupled(self) -> "CoupledStress":
        from parpde.models.navier_stokes.discretisation.coupled_stress import CoupledStress

        return CoupledStress(self._flow.layout, self._systems, self._flow.settings.solver)

    def _prepare(self, time: float, step: float, implicit: Implicit) -> None:
        flow, viscosity, regions = self._flow, self._flow.viscosity, self._flow.regions
        varies = (viscosity and viscosity.varies) or (regions and regions.drag_varies)
        made_for = step, implicit, flow.momentum.viscosity, flow.bodies
        if varies or made_for != self._made_for:
            self._made_for = made_for
            self._inertia, self._is_weighted = flow.weigh_porous_parts(time, step)
            self.rotation = (
                viscosity.centres[flow.grid.interior].copy()
                if viscosity
                else flow.momentum.viscosity
            )
            held = flow.resistance_time or time
            weight = step * (viscosity.thickening(flow.now, held) if viscosity else 1.0)
            for component, system in enumerate(self._systems):
                fixed = flow.bodies.fixed(component) if flow.bodies else None
                system.set_links(
                    viscosity or flow.momentum.viscosity, weight, fixed, implicit.is_unsplit
                )
                if not flow.moving:
                    system.set_inertia(None if self._inertia is None else self._inertia[component])
            if viscosity and implicit.is_unsplit:
                self._coupled.set_viscosity(viscosity, weight)
            if implicit.is_unsplit and not flow.moving:
                self._coupled.refresh()

    def stages(
        self,
        time: float,
        step: float,
        implicit: Implicit,
        midway: Sequence[Array] | None,
        scalars: bool,
    ) -> Iterator[tuple[Level, float]]:
        """As `CrankNicolson.stages`. If the `scalars` take no part, they are given at `midway`."""
        flow, now = self._flow, self._flow.now
        self._prepare(time, step, implicit)
        flow.projection.is_weighted = self._is_weighted
        if scalars:
            self.begin(time)
        for *names, elapsed, share in _MOVING_STAGES if flow.moving else STAGES:
            (change, target, source), duration = (
                (getattr(flow, name) for name in names),
                share * step,
            )
            weights = Weights(advection=duration, diffusion=duration, forcing=duration)
            flow.accumulate_momentum(
                (change, source, source), weights, time + elapsed * step, midway
            )
            if scalars:
                self.take((change, target, source), time, elapsed * step, duration)
            guess, walls = now, self._walls(time)
            if target is now:
                if flow.moving:
                    flow.moving.note_unforced(now, change)
                guess = source
                guess.momentum *= 2
                guess.momentum -= now.momentum
                change.momentum += now.momentum
                change.momentum -= guess.momentum
                walls = {
                    key: 2 * at - walls[key] for key, at in self._walls(time + step / 2).items()
                }
            later = self._walls(time + duration)
            self._solve(
                change,
                guess,
                time + duration,
                duration,
                {key: later[key] - at for key, at in walls.items()},
                implicit.is_unsplit,
            )
            np.add(guess.momentum, change.momentum, out=target.momentum)
            yield target, duration
        flow.projection.is_weighted = False

    def _walls(self, time: float) -> WallChanges:
        """Those that stay the same are left out."""
        return self._flow.boundaries.at(time) if self._flow.boundaries.varies else {}

    def _solve(
        self,
        change: Level,
        guess: Level,
        time: float,
        duration: float,
        walls: WallChanges,
        is_unsplit: bool,
    ) -> None:
        """Turn τ (F − k₀) into the change from the `guess`, u + τ k₀, at a time."""
        flow, given = self._flow, self._start
        given.momentum[...] = guess.momentum
        flow.impose_boundaries(given, time, scalars=False, moving=False)
        given.momentum -= guess.momentum
        for component, system in enumerate(self._systems):
            values = change.momentum[component]
            if flow.moving:
                flow.moving.add_implicit_drag(component, guess, time, duration, values)
            if flow.moving and change is flow.first:
                own = None if self._inertia is None else self._inertia[component]
                system.set_inertia(own, flow.moving.implicit_drags(component, time, duration))
        sides = [
            {side: at for (side, n), at in walls.items() if n == c} for c in flow.layout.components
        ]
        if not is_unsplit:
            for index, system in enumerate(self._systems):
                system.solve(change.momentum[index], given.momentum[index], sides[index])
            return
        if flow.moving and change is flow.first:
            self._coupled.refresh()
        self._coupled.solve(change.momentum, given.momentum, sides)
