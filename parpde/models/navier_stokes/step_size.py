"""The automatic step, and whether a step needs implicit diffusion."""

from math import floor, inf, log2, sqrt
from typing import Any

import numpy as np

from parpde.arrays import Array, along
from parpde.case.expression import Expression
from parpde.grid.grid import Grid
from parpde.grid.operator import Operator1D
from parpde.models.navier_stokes.settings import FlowBody, FlowSettings, FlowSide
from parpde.models.navier_stokes.staggered import domain_size

# Where the stability region of a three-stage Runge–Kutta method meets the axes, and the
# exponent of a superellipse between those points that stays near its edge.
ADVECTION_LIMIT, DIFFUSION_LIMIT, CORNER = sqrt(3), 2.51, 2.5
DEFAULT_CFL, DIFFUSION_NUMBER = 1.6, 2.38

_IMPLICIT_COST = 2.5  # in explicit steps
_IMPLICIT_ACCURACY = 0.05
_GROWTH, _SHRINKAGE = 1.2, 0.8
_BEND = 1e-3  # about 70 steps in a period of the forcing
_SMALLEST_SHARE = 1e-6
_GOLDEN = (sqrt(5) - 1) / 2


class StepSize:
    """In these methods, `crossing` is the largest Σ|uₐ|/Δxₐ of any cell, or the frequency of
    buoyant waves if that is higher.
    """

    def __init__(self, settings: FlowSettings, grid: Grid, diffusivities: list[float]) -> None:
        self._scheme = settings.time.scheme
        self._cfl = settings.time.cfl or DEFAULT_CFL
        operators = [Operator1D.on_centres(axis) for axis in grid.axes]
        self._implicit_cost = _IMPLICIT_COST * (2 if settings.body else 1)
        self._diffusion = max(diffusivities) * sum(
            max(2 * np.max(o.diagonal / o.weights), 4 / min(o.weights[[0, -1]]) ** 2)
            for o in operators
        )
        self._finest = min(axis.widths.min() for axis in grid.axes)
        # Between the fastest and the slowest diffusion times, Crank–Nicolson damps every mode.
        self._implicit_limit = (
            _IMPLICIT_ACCURACY * self._finest * domain_size(grid) / max(diffusivities)
        )
        self._drivers = _Drivers(settings, grid)
        self._ceiling = min(
            DIFFUSION_NUMBER / self._diffusion, self._drivers.first_step(self._finest)
        )

    def automatic(self, time: float, crossing: float) -> float:
        advection = crossing / self._cfl
        explicit = 1 / _norm(advection, self._diffusion / DIFFUSION_NUMBER)
        step = min(explicit, self._ceiling)
        if self._scheme != "explicit":
            # Under steady driving the fast modes have died by now, so the step may grow with time.
            settled = 0 if self._drivers.vary else _IMPLICIT_ACCURACY * time
            implicit = 1 / max(advection, 1 / max(self._implicit_limit, settled))
            if self._scheme == "implicit" or implicit > self._implicit_cost * explicit:
                step = max(step, _rounded_down(min(implicit, self._ceiling)))
        return self._drivers.resolve(time, step, _SMALLEST_SHARE * explicit, self._finest)

    def is_implicit(self, step: float, crossing: float) -> bool:
        if self._scheme:
            return self._scheme == "implicit"
        advection = min(step * crossing / ADVECTION_LIMIT, DEFAULT_CFL / ADVECTION_LIMIT)
        return _norm(advection, step * self._diffusion / DIFFUSION_LIMIT) > 1

    @property
    def explicit_limit(self) -> float:
        """The largest step at which explicit diffusion is stable."""
        return DIFFUSION_LIMIT / self._diffusion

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


class _Drivers:
    """The case's boundary values and forces at a few points, the same on every rank."""

    def __init__(self, settings: FlowSettings, grid: Grid) -> None:
        shares = np.concatenate([[0, 1], np.arange(1, 10) * _GOLDEN % 1])
        lattice = {
            axis.name: along(axis.nodes[0] + axis.length * shares, index, grid.ndim)
            for index, axis in enumerate(grid.axes)
        }
        # Each with its points, and the power of the step in the distance that it moves the fluid,
        # which is 0 for a thermal condition.
        self._all: list[tuple[Expression, dict[str, Any], int]] = [
            (force, lattice, 2) for force in settings.physics.force or ()
        ]
        for side in grid.sides:
            axis = grid.axes[side.axis]
            points = lattice | {axis.name: axis.nodes[-side.end]}
            self._add(settings.side(side.name), points)
        for body in settings.body:
            self._add(body, lattice)
        self._varying = [driver for driver in self._all if "t" in driver[0].names]
        self.vary = bool(self._varying)
        self.amplitudes: dict[str, float] = {}

    def _add(self, surface: FlowSide | FlowBody, points: dict[str, Any]) -> None:
        self._all += [(expression, points, 1) for expression in surface.velocity or ()]
        self._all += [(getattr(surface, key), points, 0) for key in surface.thermal_keys]

    @staticmethod
    def _values(expression: Expression, points: dict[str, Any], time: float) -> Array:
        return np.nan_to_num(expression.unchecked(points | {"t": time}), posinf=0, neginf=0)

    def first_step(self, cell: float) -> float:
        peaks = [
            (np.abs(self._values(e, points, 0)).max(), power) for e, points, power in self._all
        ]
        return min(
            ((cell / peak) ** (1 / power) for peak, power in peaks if peak * power > 0), default=inf
        )

    def resolve(self, time: float, step: float, smallest: float, cell: float) -> float:
        """Halve the step until each driver is nearly linear over it, and changes gently."""
        for expression, points, power in self._varying:
            start = self._values(expression, points, time)
            while step > smallest:
                inner, end = (
                    self._values(expression, points, time + s * step) for s in (_GOLDEN, 1)
                )
                scale = max(
                    self.amplitudes.get(expression.key, 0), np.abs([start, inner, end]).max()
                )
                bend = np.abs(inner - start - _GOLDEN * (end - start)).max()
                gentle = not power or np.abs(end - start).max() * step**power <= cell
                if gentle and bend <= _BEND * scale + 1e-14:
                    break
                step /= 2
        return step

    def record(self, time: float) -> None:
        for expression, points, _ in self._varying:
            peak = float(np.abs(self._values(expression, points, time)).max())
            self.amplitudes[expression.key] = max(self.amplitudes.get(expression.key, 0), peak)
