"""What sets a flow moving: forces, velocities, pressures and, through buoyancy, heat."""

from dataclasses import dataclass
from functools import lru_cache
from math import hypot, inf, sqrt
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.case.expression import Expression
from parpde.case.parser import is_analytic
from parpde.grid.grid import Grid, Side
from parpde.models.navier_stokes.physics_settings import FlowBody
from parpde.models.navier_stokes.settings import FlowSettings, FlowSide
from parpde.transport.coverage import cover
from parpde.transport.floored import is_all_finite
from parpde.transport.settings import FLUXES, TEMPERATURES

_BEND = 1e-3  # about 70 steps in a period of the forcing
_JUST = 1e-13  # of the time: enough to cross a switch that a step ends on
_JUMP, _GROWTH = 0.05, 0.2  # of a driver's amplitude; and of the time since it jumped
# Checkpoints keep these with the amplitudes.
_LAST_JUMP, _LAST_CHANGE = "time of the last jump", "time of the last change"
_GOLDEN = (sqrt(5) - 1) / 2
_SEARCHED_POINTS, _SEARCHED_TIMES = 1 << 16, 12
_POINTS_ON_A_PATCH = 200


@dataclass
class Driver:
    """Over a step Δt, a value q moves the fluid by scale·q·Δt^power."""

    expression: Expression
    points: dict[str, Any]
    power: int
    scale: float
    is_relative: bool = False  # only differences of it drive anything

    def __post_init__(self) -> None:
        self.values = lru_cache(maxsize=4)(self._values)  # a step asks for its ends several times
        self.may_jump = self.expression.tree is None or not is_analytic(self.expression.tree)

    def _values(self, time: float) -> Array:
        values = self.expression.interpreted(self.points | {"t": time})
        return values if is_all_finite(values) else np.nan_to_num(values, posinf=0, neginf=0)


class Drivers:
    """The case's boundary values and forces at a few points, the same on every rank.

    `cell` is the width of the finest cell, which the fluid should not cross unseen.
    """

    def __init__(self, settings: FlowSettings, grid: Grid, cell: float) -> None:
        self._grid, self._cell, self._end = grid, cell, settings.time.end or 0.0
        self._buoyancy = hypot(*settings.physics.buoyancy or ())
        diffusivity = max(settings.typical.viscosity, settings.physics.diffusivity or 0)
        self._diffusion_time = cell**2 / (2 * diffusivity)
        self._all: list[Driver] = []
        density, self._capacity = settings.physics.density, settings.physics.heat_capacity
        for force in settings.forces.values():
            self._add(force, {}, 2, 1.0)
        for side in grid.sides:
            scale = 1 / (density * grid.axes[side.axis].length)
            for table, plane in self._pieces(settings, side):
                self._add_surface(table, plane)
                if table.pressure:
                    self._add(table.pressure, plane, 2, scale, is_relative=True)
        for body in settings.body:
            self._add_surface(body, {})
            for heating in filter(None, (body.power, body.source)):
                self._add(heating, {}, 0, 0.0)  # so that steps follow its changes
            for part in body.motion:
                self._add(part, {}, 0, 0.0)
        self._has_outflow = any(table.type == "outflow" for table in settings.conditions)
        self._varying = [driver for driver in self._all if "t" in driver.expression.names]
        self.vary = bool(self._varying)
        self.amplitudes: dict[str, float] = {}

    def _pieces(self, settings: FlowSettings, side: Side) -> list[tuple[FlowSide, dict[str, Any]]]:
        """Each table of a side, with the coordinates that it fixes. With patches that is all of
        them, at points within each piece: a formula may be wild outside its own.
        """
        axis, table = self._grid.axes[side.axis], settings.side(side.name)
        if not (patches := [patch for patch in settings.patch if patch.side == side.name]):
            return [(table, {axis.name: axis.nodes[-side.end]})]
        most, spans = _SEARCHED_POINTS ** (1 / (self._grid.ndim - 1)), {}
        for a in self._grid.axes:
            edges = np.union1d(a.nodes[:: int(a.cells / most) + 1], a.nodes[-1])
            spans[a.name] = (a.nodes[[-side.end]],) * 2 if a is axis else (edges[:-1], edges[1:])
        pieces = []
        for keys, share, points in zip([table, *patches], *cover(patches, spans), strict=True):
            if len(covered := np.flatnonzero(share)):
                chosen = covered[
                    (np.arange(_POINTS_ON_A_PATCH) * _GOLDEN % 1 * len(covered)).astype(int)
                ]
                pieces.append(
                    (keys, {name: at.flat[np.unique(chosen)] for name, at in points.items()})
                )
        return pieces

    def _add_surface(self, surface: FlowSide | FlowBody, plane: dict[str, Any]) -> None:
        for expression in surface.velocity or ():
            self._add(expression, plane, 1, 1.0)
        for key in surface.thermal_keys:
            if key in FLUXES:  # it warms the first cell as t, so its buoyancy moves the fluid as t³
                power, scale = 3, self._buoyancy / (self._capacity * self._cell)
            else:
                power, scale = (2, self._buoyancy) if key in TEMPERATURES else (0, 0.0)
            self._add(getattr(surface, key), plane, power, scale, is_relative=power == 2)

    def _add(
        self,
        expression: Expression,
        plane: dict[str, Any],
        power: int,
        scale: float,
        is_relative: bool = False,
    ) -> None:
        """At a coarse lattice, which also passes through the peaks of a narrow jet or spot."""
        if expression.names - {"t", *(axis.name for axis in self._grid.axes)}:
            return  # it depends on the solution
        grid, shares = self._grid, np.concatenate([[0, 1], np.arange(1, 10) * _GOLDEN % 1])
        places = [axis.nodes[0] + axis.length * shares for axis in grid.axes]
        used = [a.name in expression.names and a.name not in plane for a in grid.axes]
        if any(used):
            most = _SEARCHED_POINTS ** (1 / sum(used))
            fine = [
                a.centres[:: int(a.cells / most) + 1] if u else a.centres[:1]
                for a, u in zip(grid.axes, used, strict=True)
            ]
            search = Driver(expression, grid.coordinates(fine) | plane, power, scale)
            for number in range(_SEARCHED_TIMES if "t" in expression.names else 1):
                values = np.abs(search.values(self._end * (number * _GOLDEN % 1)))
                peak = np.unravel_index(values.argmax(), [len(at) for at in fine])
                places = [np.union1d(p, at[n]) for p, at, n in zip(places, fine, peak, strict=True)]
        self._all.append(
            Driver(expression, grid.coordinates(places) | plane, power, scale, is_relative)
        )

    def pressure_gradient(self) -> float:
        """The difference between the open sides' pressures at t = 0, over the box's length."""
        openings = [d for d in self._all if d.expression.key.endswith(".pressure")]
        levels: list[Any] = [f(d.values(0.0)) for d in openings for f in (np.min, np.max)]
        levels += [0.0] * self._has_outflow
        return float(np.ptp(levels)) * max(d.scale for d in openings) if openings else 0.0

    def speed(self) -> float:
        """The largest that a side or a body is given at t = 0."""
        return max((np.abs(d.values(0.0)).max() for d in self._all if d.power == 1), default=0.0)

    def first_step(self) -> float:
        """Differences of temperature are left to the frequency of buoyant waves."""
        pushes = [
            (d.scale * np.abs(d.values(0.0)).max(), d.power) for d in self._all if not d.is_relative
        ]
        pushes.append((self.pressure_gradient(), 2))
        return min(
            ((self._cell / push) ** (1 / power) for push, power in pushes if push > 0), default=inf
        )

    def resolve(self, time: float, step: float, smallest: float) -> float:
        """Halve the step until it suits the drivers. The time loop finds their switches and pulses.

        After a jump, steps grow as they do from the start, or else implicit diffusion would ring.
        """
        settled = _GROWTH * (time - self.amplitudes.get(_LAST_JUMP, -inf))
        while step > max(settled, self._diffusion_time):
            step /= 2
        for driver in self._varying:
            start, jump = driver.values(time), 0.0
            if driver.may_jump:  # of which the present flow knows nothing
                jump = np.abs(start - driver.values(max(time * (1 - _JUST) - 1e-30, 0))).max()
            while step > smallest and driver.scale:
                change = max(jump, np.abs(driver.values(time + step) - start).max())
                if driver.scale * change * step**driver.power <= self._cell:
                    break
                step /= 2
            # A bend that two halvings do not cure is a switch or a pulse.
            trials = (step, step / 2, step / 4)
            step = next((s for s in trials if self._is_straight(driver, start, time, s)), step)
        return step

    def _is_straight(self, driver: Driver, start: Array, time: float, step: float) -> bool:
        inner, end = (driver.values(time + share * step) for share in (_GOLDEN, 1))
        bend = np.abs(inner - start - _GOLDEN * (end - start)).max() - 1e-14
        if bend <= _BEND * self.amplitudes.get(driver.expression.key, 0):
            return True
        return bool(bend <= _BEND * np.abs([start, inner, end]).max())

    def constant_for(self, time: float) -> float:
        """How long none has changed."""
        return time - max(self.amplitudes.get(key, 0.0) for key in (_LAST_JUMP, _LAST_CHANGE))

    def record(self, time: float, step: float) -> None:
        """A step has ended, perhaps just short of a jump."""
        for driver in self._varying:
            key, now = driver.expression.key, driver.values(time)
            self.amplitudes[key] = max(self.amplitudes.get(key, 0), float(np.abs(now).max()))
            if not driver.may_jump or (now != driver.values(time - step)).any():
                self.amplitudes[_LAST_CHANGE] = time
            if driver.may_jump:
                after = driver.values(time * (1 + _JUST))
                if np.abs(after - now).max() > _JUMP * self.amplitudes[key]:
                    self.amplitudes[_LAST_JUMP] = time
