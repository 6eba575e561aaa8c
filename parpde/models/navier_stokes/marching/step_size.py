"""The automatic step, and whether a step needs implicit diffusion."""

from collections.abc import Callable
from math import floor, log2, sqrt
from typing import Any, NamedTuple

import numpy as np

from parpde.grid.grid import Grid
from parpde.grid.operator import Operator1D
from parpde.models.navier_stokes.discretisation.staggered import domain_size
from parpde.models.navier_stokes.marching.drivers import Drivers
from parpde.models.navier_stokes.settings import FlowSettings

# Where the stability region of a three-stage Runge–Kutta method meets the axes, and the
# exponent of a superellipse between those points that stays near its edge.
ADVECTION_LIMIT, DIFFUSION_LIMIT, CORNER = sqrt(3), 2.51, 2.5
DEFAULT_CFL, DIFFUSION_NUMBER = 1.6, 2.38
# Upwinding narrows that region: for bounded momentum, and for limited scalars in implicit steps.
_BOUNDED_CFL, _LIMITED_CFL = 1.1, 0.9

_IMPLICIT_COST = 2.5  # in explicit steps
_IMPLICIT_ACCURACY = 0.05
_SOURCE_ACCURACY = 0.02  # of a reacting scalar's size: its change in an implicit step
_GROWTH, _SHRINKAGE = 1.2, 0.8
_SMALLEST_SHARE = 1e-6


class Rates(NamedTuple):
    """Of the present flow."""

    advective: float  # the largest Σ|uₐ|/Δxₐ of any cell, or the frequency of buoyant waves
    scalars: float  # the largest eigenvalue of the scalars' diffusion
    eddies: float  # and that of the eddy viscosity, which is always explicit
    is_limiting: bool  # whether the scalars' limiter is at work
    reacting: float  # how fast the scalars with sources change, relative to their size


class StepSize:
    def __init__(self, settings: FlowSettings, grid: Grid, diffusivity: float) -> None:
        """`diffusivity` is the largest of any carried field."""
        physics, self._scheme = settings.physics, settings.time.scheme
        diffusivity = max(physics.viscosity, diffusivity)
        is_upwinded = physics.advection == "bounded" or (
            settings.time.steady and settings.carried_names
        )
        self._cfl = settings.time.cfl or (_BOUNDED_CFL if is_upwinded else DEFAULT_CFL)
        self._limited_cfl = settings.time.cfl or _LIMITED_CFL
        operators = [Operator1D.on_centres(axis) for axis in grid.axes]
        self._implicit_cost = _IMPLICIT_COST * (2 if settings.body else 1)
        self._diffusion = diffusivity * sum(
            max(2 * np.max(o.diagonal / o.weights), 4 / min(o.weights[[0, -1]]) ** 2)
            for o in operators
        )
        finest = min(axis.widths.min() for axis in grid.axes)
        # Between the fastest and the slowest diffusion times, Crank–Nicolson damps every mode.
        self._implicit_limit = _IMPLICIT_ACCURACY * finest * domain_size(grid) / diffusivity
        self._drivers = Drivers(settings, grid, finest)
        self._ceiling = min(DIFFUSION_NUMBER / self._diffusion, self._drivers.first_step())

    def _diffusive(self, rates: Rates) -> float:
        """The eddies count twice: their stress is held over the step, as in Euler's method."""
        return max(self._diffusion, rates.scalars) + 2 * rates.eddies

    def automatic(self, time: float, rates: Rates) -> float:
        advection = rates.advective / self._cfl
        explicit = 1 / _norm(advection, self._diffusive(rates) / DIFFUSION_NUMBER)
        step = min(explicit, self._ceiling)
        if self._scheme != "explicit":
            # Under steady driving the fast modes have died by now, so the step may grow with time.
            settled = 0 if self._drivers.vary else _IMPLICIT_ACCURACY * time
            if rates.is_limiting:
                advection = rates.advective / self._limited_cfl
            implicit = 1 / max(advection, rates.eddies, 1 / max(self._implicit_limit, settled))
            if self._scheme == "implicit" and rates.is_limiting:
                step = min(step, implicit)
            if rates.reacting:  # sources can keep the fast modes alive
                implicit = min(implicit, _SOURCE_ACCURACY / rates.reacting)
            if self._scheme == "implicit" or implicit > self._implicit_cost * explicit:
                step = max(step, _rounded_down(min(implicit, self._ceiling)))
        return self._drivers.resolve(time, step, _SMALLEST_SHARE * explicit)

    def is_implicit(self, step: float, rates: Rates) -> bool:
        if self._scheme:
            return self._scheme == "implicit"
        advection = min(step * rates.advective / ADVECTION_LIMIT, DEFAULT_CFL / ADVECTION_LIMIT)
        return _norm(advection, step * self._diffusive(rates) / DIFFUSION_LIMIT) > 1

    def explicit_limit(self, rates: Rates) -> float:
        """The largest step at which explicit diffusion is stable."""
        return DIFFUSION_LIMIT / max(self._diffusion, rates.scalars)

    def hold_to(self, limit: Callable[[float], float]) -> None:
        """Let the steps grow from what `limit` makes of the longest that may now be taken."""
        self._ceiling = limit(self._ceiling)

    def record(self, time: float, step: float) -> None:
        """Steps grow gradually: a flow that starts from rest gives no other warning."""
        self._ceiling = max(_GROWTH * step, _SHRINKAGE * self._ceiling)
        self._drivers.record(time + step)

    def state(self) -> dict[str, Any]:
        return {"ceiling": self._ceiling, "amplitudes": self._drivers.amplitudes}

    def restore(self, state: dict[str, Any]) -> None:
        self._ceiling = state["ceiling"]
        self._drivers.amplitudes = dict(state["amplitudes"])


def _norm(first: float, second: float) -> float:
    larger = max(first, second)
    return larger * (1 + (min(first, second) / larger) ** CORNER) ** (1 / CORNER)


def _rounded_down(step: float) -> float:
    """To one of 8 values an octave, so that the factored matrices last for many steps."""
    return 2 ** (floor(8 * log2(step) + 1e-6) / 8) if step > 0 else step
