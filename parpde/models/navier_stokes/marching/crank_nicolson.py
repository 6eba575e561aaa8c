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

from parpde.models.navier_stokes.discretisation.level import Level, Weights
from parpde.models.navier_stokes.equations import Equations


class CrankNicolson:
    def __init__(self, flow: Equations) -> None:
        self._flow = flow

    @cached_property
    def _start(self) -> Level:
        """Room for what the stages keep of D u. The part that is not used takes no memory."""
        return Level(self._flow.layout, len(self._flow.scalars))

    def _is_exact_along(self, axis: int) -> bool:
        """Whether the sweeps' matrix is D itself, and not only near enough for a change."""
        flow, sides = self._flow, self._flow.boundaries
        return not (flow.bodies or sides.patched or any(s.axis == axis for s in sides.open_sides))

    def stages(
        self, time: float, step: float, axes: Sequence[int]
    ) -> Iterator[tuple[Level, float]]:
        """Each stage's result, and its τ. The caller constrains it before the next is taken."""
        flow, start = self._flow, self._start
        now, first, second, ndim = flow.now, flow.first, flow.second, flow.grid.ndim
        is_whole = len(axes) <= 1 and all(map(self._is_exact_along, axes))
        implicit = [float(axis in axes) for axis in range(ndim)]
        if is_whole and axes:  # u + Δt D u/4, from which and u the last two stages follow
            known = Weights(base=1.0, diffusion=step / 4)
            flow.accumulate_momentum((start, now, now), known, time, None, implicit)
        flow.accumulate_scalars((start, now, now), Weights(diffusion=1.0), time)
        for change, target, source, elapsed, duration in (
            (first, first, now, 0.0, step / 3),
            (second, second, first, step / 3, step / 2),
            (first, now, second, step / 2, step),
        ):
            # The first stage's source is u, so it gives D u with the rest.
            share = (0.5 if is_whole else 1.0) if source is now else 0.0
            shares = [share if is_implicit else 1.0 for is_implicit in implicit]
            if not is_whole:
                levels, keep, base = (change, source, source), 0.0, 0.0
            elif target is now:
                levels, keep, base = (now, start, source), -1.0 if axes else 1.0, 2.0 * len(axes)
            else:
                known_in = start if axes and target is second else now
                levels, keep, base = (target, known_in, source), 0.0, 1.0
            weights = Weights(keep, base, duration, duration, duration)
            flow.accumulate_momentum(levels, weights, time + elapsed, None, shares)
            if not is_whole and source is not now:
                known = Weights(keep=1.0, diffusion=duration)
                flow.accumulate_momentum((change, now, now), known, time, None, implicit)
            weights = Weights(base=duration, advection=duration, forcing=duration)
            flow.accumulate_scalars((change, start, source), weights, time + elapsed)
            span = (time, time + duration)
            flow.diffuse_momentum(levels[0], duration / 2, span, axes, is_change=not is_whole)
            for scalar, changes, values in zip(
                flow.scalars, change.scalars, now.scalars, strict=True
            ):
                scalar.solve_implicit(changes, values, duration / 2, span)
            changed = slice(ndim * is_whole, None)
            np.add(now.values[changed], change.values[changed], out=target.values[changed])
            yield target, duration
