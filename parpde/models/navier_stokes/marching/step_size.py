"""The automatic step, and whether a step needs implicit diffusion."""

from collections.abc import Callable
from math import floor, log2, prod, sqrt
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

# What an implicit step costs beyond an explicit one, as a share of that: for each axis of the
# velocity's sweeps, and for those of the scalars.
_SWEEPS_COST = 1 / 3
_CALLS_COST, _FEW_CELLS = 1.5, 10_000  # and more on a grid so small that its calls take the time
_EXPLICIT_NUMBER = 0.5  # the most diffusion that an implicit step leaves explicit
_IMPLICIT_ACCURACY = 0.05
_SOURCE_ACCURACY = 0.02  # of a reacting scalar's size: its change in an implicit step
_GROWTH, _SHRINKAGE = 1.2, 0.8
_RAMP_STEPS = 4
_HOOP = 1.5  # how much stiffer ν/r² makes the cells on the axis
_ROSENBROCK_COST = 1.0

_SMALLEST_SHARE = 1e-6
_VISCOSITY_CHANGE = 0.008  # of its mean, in a step


class Rates(NamedTuple):
    """Of the present flow."""

    advective: float  # the largest Σ|uₐ|/Δxₐ of any cell, or the frequency of buoyant waves
    scalars: float  # the largest eigenvalue of the scalars' diffusion
    eddies: float  # and that of the eddy viscosity, which is always explicit
    is_limiting: bool  # whether the scalars' limiter is at work
    reacting: float  # how fast the scalars with sources change, relative to their size
    viscous: float = 0.0  # the largest eigenvalue of a stress whose viscosity varies
    viscosity: float = 0.0  # and its harmonic mean
    drag: float = 0.0  # of porous parts


class Implicit(NamedTuple):
    """A step in which the scalars diffuse implicitly, and the velocity does along these axes. If it
    `is_unsplit`, the step is too long for the most viscous cells to be factorised.
    """

    axes: tuple[int, ...]
    is_unsplit: bool = False


def needs_rosenbrock(settings: FlowSettings) -> bool:
    """Whether its implicit steps are beyond Crank and Nicolson's stages."""
    return bool(
        settings.grid.r or settings.physics.viscosity.names or settings.is_porous or settings.moving
    )


class StepSize:
    def __init__(self, settings: FlowSettings, grid: Grid, diffusivity: float) -> None:
        """`diffusivity` is the largest of any carried field."""
        physics, self._scheme = settings.physics, settings.time.scheme
        self._diffusivity, viscosity = diffusivity, settings.typical.viscosity
        diffusivity = max(viscosity, diffusivity)
        is_upwinded = physics.advection == "bounded" or (
            settings.time.steady and settings.carried_names
        )
        self._cfl = settings.time.cfl or (_BOUNDED_CFL if is_upwinded else DEFAULT_CFL)
        # The stages among moving bodies are stable only up to 2.
        self._narrowing = DIFFUSION_LIMIT / 2 if settings.moving else 1.0
        cells = prod(grid.cells.shape)
        self._notches = 32 if cells > 10 * _FEW_CELLS else 8  # factoring takes calls, and few sums
        calls = _CALLS_COST * _FEW_CELLS / (_FEW_CELLS + cells)
        self._least_cost = 1 + calls + _SWEEPS_COST * bool(settings.carried_names)
        self._limited_cfl = settings.time.cfl or _LIMITED_CFL
        operators = [Operator1D.on_centres(axis) for axis in grid.axes]
        eigenvalues = [
            max(2 * np.max(o.diagonal / o.weights), 4 / min(axis.widths[[0, -1]]) ** 2)
            * (_HOOP if axis.name == "r" else 1)
            for o, axis in zip(operators, grid.axes, strict=True)
        ]
        self._diffusion = diffusivity * sum(eigenvalues)
        self._eigenvalue, self._viscous = sum(eigenvalues), viscosity * np.array(eigenvalues)
        # A march to a steady state is accelerated, which needs the same map from step to step.
        self._is_all_or_none = self._scheme == "implicit" or settings.time.steady
        if needs_rosenbrock(settings):
            self._is_all_or_none, self._least_cost = True, self._least_cost + _ROSENBROCK_COST
        # Between the fastest and the slowest diffusion times, Crank–Nicolson damps every mode.
        self._diffusion_area = _IMPLICIT_ACCURACY * grid.finest_width * domain_size(grid)
        self._implicit_limit = self._diffusion_area / diffusivity
        self._drivers = Drivers(settings, grid, grid.finest_width)
        self._ceiling = min(DIFFUSION_NUMBER / self._diffusion, self._drivers.first_step())

    def _diffusive(self, rates: Rates) -> float:
        """The eddies count twice: their stress is held over the step, as in Euler's method."""
        return self._narrowing * (self._molecular(rates) + 2 * rates.eddies)

    def _molecular(self, rates: Rates) -> float:
        """With any drag."""
        if rates.viscous:
            return max(
                rates.viscous + rates.drag, self._diffusivity * self._eigenvalue, rates.scalars
            )
        return max(self._diffusion + rates.drag, rates.scalars)

    def automatic(self, time: float, rates: Rates) -> float:
        advection = rates.advective / self._cfl
        explicit = 1 / _norm(advection, self._diffusive(rates) / DIFFUSION_NUMBER)
        step = min(explicit, self._ceiling)
        if self._scheme != "explicit":
            # Under steady driving the fast modes have died by now, so the step may grow with time.
            settled = 0 if self._drivers.vary else _IMPLICIT_ACCURACY * time
            if rates.is_limiting:
                advection = rates.advective / self._limited_cfl
            accurate = self._implicit_limit
            if rates.viscous:
                accurate = self._diffusion_area / max(rates.viscosity, self._diffusivity)
                settled = _IMPLICIT_ACCURACY * self._drivers.constant_for(time)
            implicit = 1 / max(advection, rates.eddies, 1 / max(accurate, settled))
            if self._scheme == "implicit" and rates.is_limiting:
                step = min(step, implicit)
            if rates.reacting:  # sources can keep the fast modes alive
                implicit = min(implicit, _SOURCE_ACCURACY / rates.reacting)
            if self._scheme == "implicit" or self._repays(time, implicit, explicit, rates):
                step = max(step, _rounded_down(min(implicit, self._ceiling), self._notches))
        return self._drivers.resolve(time, step, _SMALLEST_SHARE * explicit)

    def _implicit_axes(self, step: float, rates: Rates) -> tuple[int, ...]:
        """All but those whose diffusion is so slow that it may go with advection."""
        order = np.argsort(self._viscous, kind="stable")
        numbers = step * (np.cumsum(self._viscous[order]) + 2 * rates.eddies)
        return tuple(sorted(order[self._is_all_or_none | (numbers > _EXPLICIT_NUMBER)].tolist()))

    def _repays(self, time: float, implicit: float, explicit: float, rates: Rates) -> bool:
        """Whether a step can be so much longer than the explicit one as it is dearer."""
        cost = self._least_cost + _SWEEPS_COST * len(self._implicit_axes(implicit, rates))
        if implicit <= (needed := cost * explicit):
            return False
        if self._ceiling > _GROWTH * needed:  # the last step did
            return True
        # Steps take a few more to grow so long, in which a flow that starts from rest speeds up.
        if time and needed * rates.advective * (1 + _RAMP_STEPS * explicit / time) > self._cfl:
            return False
        return not self._drivers.vary or self._drivers.resolve(time, needed, explicit) == needed

    def implicit_part(self, step: float, rates: Rates) -> Implicit | None:
        """None for an explicit step."""
        advection = min(step * rates.advective / ADVECTION_LIMIT, DEFAULT_CFL / ADVECTION_LIMIT)
        is_stiff = _norm(advection, step * self._diffusive(rates) / DIFFUSION_LIMIT) > 1
        is_implicit = self._scheme == "implicit" if self._scheme else is_stiff
        excess = rates.viscous / (2 * self._eigenvalue) - 2 * rates.viscosity
        is_unsplit = step * excess > self._diffusion_area
        return Implicit(self._implicit_axes(step, rates), is_unsplit) if is_implicit else None

    def heed_viscosity(self, before: Rates, after: Rates, step: float) -> None:
        """The pressure lags a viscosity that changes, in steps too long for viscous waves. So they
        keep that change small; and after a jump, in a `step` of 0, they grow again from short ones.
        """
        low, high = sorted((before.viscosity, after.viscosity))
        if high > (1 + _VISCOSITY_CHANGE / 2) * low:
            following = step * _VISCOSITY_CHANGE / (high / low - 1)
            shortest = self._diffusion_area / high / (4 if high > 2 * low else 1)
            self._ceiling = min(self._ceiling, max(following, shortest))

    def heed_losses(self, loss_factor: float) -> None:
        """A fluid at rest has no quadratic drag yet. If a cell takes so many dynamic pressures from
        it, it reaches its speed that much sooner than it would cross the cell.
        """
        self._ceiling /= sqrt(max(loss_factor, 1.0))

    def explicit_limit(self, rates: Rates) -> float:
        """The largest step at which explicit diffusion is stable."""
        return DIFFUSION_LIMIT / (self._narrowing * self._molecular(rates))

    def hold_to(self, limit: Callable[[float], float]) -> None:
        """Let the steps grow from what `limit` makes of the longest that may now be taken."""
        self._ceiling = limit(self._ceiling)

    def record(self, time: float, step: float) -> None:
        """Steps grow gradually: a flow that starts from rest gives no other warning."""
        self._ceiling = max(_GROWTH * step, _SHRINKAGE * self._ceiling)
        self._drivers.record(time + step, step)

    def state(self) -> dict[str, Any]:
        return {"ceiling": self._ceiling, "amplitudes": self._drivers.amplitudes}

    def restore(self, state: dict[str, Any]) -> None:
        self._ceiling = state["ceiling"]
        self._drivers.amplitudes = dict(state["amplitudes"])


def _norm(first: float, second: float) -> float:
    larger = max(first, second)
    return larger * (1 + (min(first, second) / larger) ** CORNER) ** (1 / CORNER)


def _rounded_down(step: float, notches: int) -> float:
    """To one of so many values an octave, so that the factored matrices last for many steps."""
    return 2 ** (floor(notches * log2(step) + 1e-6) / notches) if step > 0 else step
