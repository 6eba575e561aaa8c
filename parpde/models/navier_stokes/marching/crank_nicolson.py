"""The stages of a step with implicit diffusion:  (1 − τD/2) u' = (1 + τD/2) u + τ F.

Each goes from the step's start u, over τ = Δt/3, Δt/2 and Δt, with F from the stage before (Wicker
and Skamarock's method). It is of second order. D is the scalars' diffusion, and the velocity's
along the implicit axes; F is all the rest.

D is factorised by axis, which is accurate only for the change u' − u. A velocity that is implicit
along one axis at most needs no factorisation, and saves a pass by being solved for itself.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from parpde.arrays import Array
from parpde.grid.grid import Side
from parpde.models.navier_stokes.discretisation.implicit import ImplicitDiffusion
from parpde.models.navier_stokes.discretisation.level import Level, Weights
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.marching.step_size import Implicit

# The levels that hold a stage's change, its result and its source; then the source's time and τ.
STAGES = (
    ("first", "first", "now", 0.0, 1 / 3),
    ("second", "second", "first", 1 / 3, 1 / 2),
    ("first", "now", "second", 1 / 2, 1.0),
)


class ScalarStages:
    def __init__(self, flow: Equations) -> None:
        self._flow = flow

    @cached_property
    def _start(self) -> Level:
        """Room for what the stages keep of D u. The part that is not used takes no memory."""
        return Level(self._flow.layout, len(self._flow.scalars))

    def begin(self, time: float) -> None:
        now = self._flow.now
        self._flow.accumulate_scalars((self._start, now, now), Weights(diffusion=1.0), time)

    def take(
        self, levels: tuple[Level, Level, Level], time: float, elapsed: float, duration: float
    ) -> None:
        """One stage of the step from `time`."""
        flow, (change, target, source) = self._flow, levels
        weights = Weights(base=duration, advection=duration, forcing=duration)
        flow.accumulate_scalars((change, self._start, source), weights, time + elapsed)
        for number, scalar in enumerate(flow.scalars):
            changes, values = change.scalars[number], flow.now.scalars[number]
            scalar.solve_implicit(changes, values, duration / 2, (time, time + duration))
            np.add(values.padded, changes.padded, out=target.carried[number])


class CrankNicolson(ScalarStages):
    def __init__(self, flow: Equations) -> None:
        super().__init__(flow)
        self._diffusions: list[ImplicitDiffusion] = []
        self._made_for = flow.bodies

    @property
    def rotation(self) -> float:
        """For the pressure's rotational form."""
        return self._flow.momentum.viscosity / 2

    def _is_exact_along(self, axis: int) -> bool:
        """Whether the sweeps' matrix is D itself, and not only near enough for a change."""
        flow, sides = self._flow, self._flow.boundaries
        return not (flow.bodies or sides.patched or any(s.axis == axis for s in sides.open_sides))

    def stages(
        self, time: float, step: float, part: Implicit, *_: object
    ) -> Iterator[tuple[Level, float]]:
        """Each stage's result, and its τ. The caller constrains it before the next is taken."""
        flow, start, now, axes = self._flow, self._start, self._flow.now, part.axes
        is_whole = len(axes) <= 1 and all(map(self._is_exact_along, axes))
        implicit = [float(axis in axes) for axis in range(flow.grid.ndim)]
        if is_whole and axes:  # u + Δt D u/4, from which and u the last two stages follow
            known = Weights(base=1.0, diffusion=step / 4)
            flow.accumulate_momentum((start, now, now), known, time, None, implicit)
        self.begin(time)
        for *names, elapsed, length in STAGES:
            (change, target, source), duration = (getattr(flow, n) for n in names), length * step
            # The first stage's source is u, so it gives D u with the rest.
            share = (0.5 if is_whole else 1.0) if source is now else 0.0
            shares = [share if is_implicit else 1.0 for is_implicit in implicit]
            if not is_whole:
                levels, keep, base = (change, source, source), 0.0, 0.0
            elif target is now:
                levels, keep, base = (now, start, source), -1.0 if axes else 1.0, 2.0 * len(axes)
            else:
                known_in = start if axes and target is flow.second else now
                levels, keep, base = (target, known_in, source), 0.0, 1.0
            weights = Weights(keep, base, duration, duration, duration)
            flow.accumulate_momentum(levels, weights, time + elapsed * step, None, shares)
            if not is_whole and source is not now:
                known = Weights(keep=1.0, diffusion=duration)
                flow.accumulate_momentum((change, now, now), known, time, None, implicit)
            self.take((change, target, source), time, elapsed * step, duration)
            if axes:
                self._diffuse(levels[0], (time, time + duration), duration / 2, axes, not is_whole)
            if not is_whole:
                np.add(now.velocity, change.velocity, out=target.velocity)
            yield target, duration

    def _diffuse(
        self,
        level: Level,
        span: tuple[float, float],
        weight: float,
        axes: Sequence[int],
        is_change: bool,
    ) -> None:
        """Apply (1 − weight·diffusion)⁻¹, along some axes, to the velocity at the end of a span of
        time, or to its change over it.
        """
        flow = self._flow
        if not self._diffusions or self._made_for is not flow.bodies:
            self._made_for, self._diffusions = flow.bodies, []
            for axis in range(flow.grid.ndim):
                shares = {side: flow.boundaries.given_share(side, axis) for side in flow.grid.sides}
                fixed = flow.bodies.fixed(axis) if flow.bodies else None
                self._diffusions.append(ImplicitDiffusion(flow.layout, axis, shares, fixed))
        old, new = map(flow.boundaries.at, span)
        for axis, diffusion in enumerate(self._diffusions):
            given: dict[Side, Array] = {
                side: np.subtract(values, old[side, axis]) if is_change else np.asarray(values)
                for (side, component), values in new.items()
                if component == axis and (old is not new or side.axis == axis or not is_change)
            }
            diffusion.solve(level.values[axis], weight * flow.momentum.viscosity, given, axes)
