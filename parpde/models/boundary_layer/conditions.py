"""What a case's entries mean on the wall, at the leading edge and in the outer flow."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from parpde.arrays import Array
from parpde.case.expression import Expression, Scope
from parpde.errors import InputError, warn
from parpde.grid.grid import Grid
from parpde.models.boundary_layer.settings import (
    BoundaryLayerSettings,
    LayerPhysics,
    LayerSide,
    unless_zero,
)
from parpde.transport.wall_law import radiation, warn_of_celsius

# Every array of the layer holds these along its first axis; without a diffusivity it lacks T.
V, U, T = range(3)

_MISMATCH = 0.01


@dataclass(frozen=True)
class BoundaryValues:
    """The case's values at some places along the wall, at one time."""

    edge_velocity: Array
    edge_temperature: Array
    buoyancy: Array
    wall_u: Array
    wall_v: Array
    wall_temperature: Array
    heat_flux: Array
    h: Array
    emissivity: Array
    ambient: Array
    absolute_zero: Array

    def beyond(self, skipped: int) -> "BoundaryValues":
        return BoundaryValues(**{name: values[skipped:] for name, values in vars(self).items()})

    def flux(self, temperature: Array) -> tuple[Array, Array]:
        """The heat flux q into the fluid at this wall temperature, and −∂q/∂T."""
        radiated, flux_slope = radiation(
            self.emissivity, self.ambient - self.absolute_zero, temperature - self.absolute_zero
        )
        flux = self.heat_flux + self.h * (self.ambient - temperature) + radiated
        return flux, self.h + flux_slope

    def wall_conductance(self, diffusivity: float, gap: float) -> Array:
        """c in T_t + u T_x = c(T₁ − T₀) + 2q/Δy, the half cell on a Neumann or Robin wall.

        It is exact for conduction against the wall's own suction or blowing.
        """
        return 2 * diffusivity / gap**2 / exprel(self.wall_v * gap / diffusivity)


class Conditions:
    """A value that is infinite at the leading edge, as x⁻ᵐ is, is frozen over a length `lead`."""

    def __init__(self, settings: BoundaryLayerSettings, x: Array, y: Array, lead: float) -> None:
        self._leading_edge, self.lead, self._wall_y = x[0], lead, y[0]
        physics, own = settings.physics, settings.boundary
        wall, inflow, far = (settings.side(name) for name in ("y_min", "x_min", "y_max"))
        wall = wall or LayerSide.model_construct()
        warn_of_celsius([wall])
        wall_u, wall_v = wall.velocity or (None, None)
        self.wall_has_temperature = wall.temperature is not None
        self.wall_oscillates = wall_u is not None and "t" in wall_u.names

        # The outer flow comes from the first of these that the case gives.
        far_u, inflow_u = _streamwise(own.get("y_max")), _streamwise(own.get("x_min"))
        self._inflow_u = unless_zero(inflow_u)
        edge = physics.edge_velocity or far_u or self._inflow_u
        if edge is None:
            edge = _streamwise(far)
            self._inflow_u = unless_zero(_streamwise(inflow))
        self._inflow_temperature = inflow and inflow.temperature
        outer = (far and far.temperature) or self._inflow_temperature
        self._sources: dict[str, tuple[Expression | None, float]] = {
            "edge_velocity": (edge, y[-1]),
            "edge_temperature": (outer or settings.initial.temperature, y[-1]),
            "buoyancy": (physics.buoyancy, y[0]),
            "wall_u": (wall_u, y[0]),
            "wall_v": (wall_v, y[0]),
            "wall_temperature": (wall.temperature, y[0]),
            **{k: (getattr(wall, k), y[0]) for k in ("heat_flux", "h", "emissivity", "ambient")},
            "absolute_zero": (Expression(wall.absolute_zero, Scope(), ()), y[0]),
        }
        # What the inflow alone gives holds along the whole outer flow.
        self._uniform = {
            "edge_velocity": edge is not None and edge is inflow_u,
            "edge_temperature": not (far and far.temperature) and outer is not None,
        }
        used = [self._inflow_u, self._inflow_temperature, *(e for e, _ in self._sources.values())]
        self.vary = any("t" in expression.names for expression in used if expression)
        self._check(x, y, far_u, inflow_u)

    def _check(
        self, x: Array, y: Array, far_u: Expression | None, inflow_u: Expression | None
    ) -> None:
        edge, source = self.along(x, 0.0).edge_velocity, self._sources["edge_velocity"][0]
        self.inflow(y, 0.0)
        if source is None:
            return
        if edge[np.argmax(edge != 0)] < 0:
            raise InputError(f"{source.key}: must start positive, since the layer grows along +x.")
        for rival, places in ((far_u, x), (inflow_u, x[:1])):
            if rival is None or rival is source:
                continue
            difference = self._evaluate(rival, places, y[-1], 0.0) - edge[: len(places)]
            if np.abs(difference).max() > _MISMATCH * np.abs(edge).max():
                outcome = "kept" if rival is self._inflow_u else "ignored"
                warn(
                    f"{rival.key} differs from {source.key} at the far edge, and is {outcome}. "
                    "Remove it, or make the two agree."
                )

    def _evaluate(self, expression: Expression, x: Array, y: Array | float, time: float) -> Array:
        first_x = self._leading_edge + self.lead
        if (x < first_x).any() and self._is_singular(expression, y, time):
            x = np.maximum(x, first_x)
        return expression(x=x, y=y, t=time) + np.zeros(np.broadcast(x, y).shape)

    def _is_singular(self, expression: Expression, y: Array | float, time: float) -> bool:
        """Infinite at the leading edge; or falling as steeply as x⁻ᵐ from a tiny x."""
        if "x" not in expression.names:
            return False
        places = self._leading_edge + self.lead * np.arange(3)[:, None]
        first, second, third = np.abs(expression.unchecked({"x": places, "y": y, "t": time}))
        steep = np.ndim(y) == 0 and 0 < 2 * (second - third) < first - second
        return bool(steep or not np.isfinite(first).all())

    def starts_as_a_wedge_flow(self) -> bool:
        """Whether a uniform stream meets a wall at rest, and buoyancy is at first negligible."""
        singular = {
            name
            for name, (expression, y) in self._sources.items()
            if expression and not self._uniform.get(name) and self._is_singular(expression, y, 0.0)
        }
        first = self.along(np.array([self._leading_edge + self.lead]), 0.0)
        return bool(
            first.edge_velocity[0] > 0
            and not first.wall_u[0]
            and not (self._inflow_u and "y" in self._inflow_u.names)
            and not (first.buoyancy[0] and singular - {"edge_velocity", "wall_v"})
        )

    def edge_is_singular(self) -> bool:
        expression, y = self._sources["edge_velocity"]
        return expression is not None and self._is_singular(expression, y, 0.0)

    def unfrozen_edge_velocity(self, x: Array) -> Array:
        expression, y = self._sources["edge_velocity"]
        if not expression or self._uniform["edge_velocity"]:
            return self.along(x, 0.0).edge_velocity
        return expression.unchecked({"x": x, "y": y, "t": 0.0}) + np.zeros(len(x))

    def along(self, x: Array, time: float) -> BoundaryValues:
        values = {}
        for name, (expression, y) in self._sources.items():
            if expression is None or expression.constant is not None:
                values[name] = np.full(len(x), expression.constant if expression else 0.0)
            elif self._uniform.get(name):
                corner = self._evaluate(expression, np.array([self._leading_edge]), y, time)
                values[name] = corner.repeat(len(x))
            else:
                values[name] = self._evaluate(expression, x, y, time)
        return BoundaryValues(**values)

    def inflow(self, y: Array, time: float) -> Array:
        """v, u and T at the leading edge: the outer flow's, unless x_min gives a profile."""
        x = np.array([self._leading_edge])
        boundary = self.along(x, time)
        column = np.empty((3, len(y)))
        column[:] = boundary.wall_v, boundary.edge_velocity, boundary.edge_temperature
        for row, profile in ((U, self._inflow_u), (T, self._inflow_temperature)):
            if profile:
                column[row] = self._evaluate(profile, x, y, time)
        on_wall = y == self._wall_y
        column[U, on_wall] = boundary.wall_u
        if self.wall_has_temperature:
            column[T, on_wall] = boundary.wall_temperature
        return column


def creeping_speed(physics: LayerPhysics, grid: Grid) -> float:
    """A speed, with a Reynolds number of 0.001, below which the fluid counts as at rest."""
    return 1e-3 * physics.viscosity / grid.axes[0].length


def _streamwise(side: LayerSide | None) -> Expression | None:
    return side.velocity[0] if side and side.velocity else None
