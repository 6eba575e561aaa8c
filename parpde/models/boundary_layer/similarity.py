"""The Falkner–Skan layer that grows from a leading edge where U falls as a power of x.

Near separation such a layer forgets neither its start nor a truncation error, and its wall shear
moves as the square root of either. So the march starts on it, and is corrected to keep it exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import exp, inf, log, sqrt, ulp
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.grid.axis import Axis
from parpde.models.boundary_layer.conditions import BoundaryValues, Conditions

_FAR = 20.0  # η, where an attached layer's deficit is below rounding
_CLOSE_IN = 1e-4  # of the lead: where the power is measured
_ROUNDING = 1e-11


def falkner_skan(m: float, suction: float) -> Callable[[Array], Array] | None:
    """w, f′ and f″ as functions of η, for m ≤ 0; or None if no solution is attached.

    f‴ + w f″ + m (1 − f′²) = 0, with w = suction + (m + 1) f/2, f = f′ = 0 on the wall and f′ → 1,
    by shooting on f″(0) > 0. Too much shear carries f′ past 1, and past the limit so does none.
    """
    from scipy.integrate import solve_ivp
    from scipy.interpolate import CubicSpline
    from scipy.optimize import brentq

    far = _FAR / max(1, suction / 2)

    def slopes(_: float, state: Array) -> list[float]:
        w, u, shear = state.tolist()
        return [(m + 1) / 2 * u, shear, -w * shear - m * (1 - u * u)]

    def runs_away(_: float, state: Array) -> float:
        return float(state[1] - 2)

    runs_away.terminal = True  # type: ignore[attr-defined]

    def shoot(shear: float, places: Array | None = None) -> Any:
        start, within = [suction, 0, shear], {"rtol": _ROUNDING, "atol": _ROUNDING}
        return solve_ivp(slopes, (0, far), start, "DOP853", places, events=runs_away, **within).y

    if shoot(0)[1].max() >= 1:
        return None
    shear = brentq(lambda shear: shoot(shear)[1].max() - 1, 0, 1 + max(suction, 0), xtol=_ROUNDING)
    places = np.linspace(0, far, 2001)
    w, u, slope = shoot(shear, places)
    spline = CubicSpline(places, [w, u / u[-1], slope], axis=1)

    def profile(eta: Array) -> Array:
        values: Array = spline(np.minimum(eta, far))
        values[0] += (m + 1) / 2 * np.maximum(eta - far, 0)
        return values

    return profile


@dataclass(frozen=True)
class SimilarLayer:
    """U = scale ξᵐ with ξ = x − origin, u = U f′(η) with η = y √(U/νξ), and v by continuity."""

    origin: float
    m: float
    scale: float
    viscosity: float
    suction: float  # −v √(ξ/νU) on the wall
    shape: Callable[[Array], Array] | None  # None if it is separated from the start

    def _distance(self, x: float) -> float:
        return max(x - self.origin, ulp(x))  # the first stations may round to the origin

    def edge_velocity(self, x: float) -> float:
        return float(self.scale * self._distance(x) ** self.m)

    def _normal_speed(self, x: float) -> float:
        return sqrt(self.viscosity * self.edge_velocity(x) / self._distance(x))

    def boundary(self, x: float, others: BoundaryValues) -> BoundaryValues:
        """`others`, with this layer's U and its velocity on the wall."""
        edge, wall_v = self.edge_velocity(x), -self.suction * self._normal_speed(x)
        return replace(
            others, edge_velocity=np.array([edge]), wall_u=np.zeros(1), wall_v=np.array([wall_v])
        )

    def velocity(self, x: float, heights: Array) -> Array:
        """v = √(νU/ξ) ((1 − m) η f′/2 − w), and u."""
        assert self.shape
        speed = self._normal_speed(x)
        eta = heights * speed / self.viscosity
        w, u, _ = self.shape(eta)
        return np.array([speed * ((1 - self.m) / 2 * eta * u - w), self.edge_velocity(x) * u])

    def wall_shear(self, x: float) -> float:
        assert self.shape
        return float(self.edge_velocity(x) * self._normal_speed(x) * self.shape(np.zeros(1))[2, 0])


def similar_layer(conditions: Conditions, x: Axis, viscosity: float) -> SimilarLayer | None:
    """The layer that the case starts as, if U falls as a power from the leading edge or near it."""
    if not conditions.starts_as_a_wedge_flow():
        return None
    start, lead = float(x.nodes[0]), conditions.lead
    offset, m = _power_law(conditions, start, lead)
    if m < 0 and conditions.edge_is_singular():
        there, distance = conditions.along(np.array([start + lead]), 0.0), offset + lead
        edge = float(there.edge_velocity[0])
        suction = -float(there.wall_v[0]) * sqrt(distance / (viscosity * edge))
        shape = falkner_skan(m, suction)
        if offset and not shape:  # a finite U leaves an attached stretch, whose end the march finds
            return None
        return SimilarLayer(start - offset, m, edge / distance**m, viscosity, suction, shape)
    if _power_law(conditions, start, x.widths[0])[0]:  # from far enough to start as Blasius's
        edge = float(conditions.along(x.nodes[:1], 0.0).edge_velocity[0])
        return SimilarLayer(start, 0.0, edge, viscosity, 0.0, falkner_skan(0, 0))
    return None


def _power_law(conditions: Conditions, start: float, span: float) -> tuple[float, float]:
    """The offset and m < 0 of U ∝ (x − start + offset)ᵐ; or zeros, if U does not fall so.

    The law is fitted over twice `span`, and the offset can be a few times as long.
    """
    edge = conditions.unfrozen_edge_velocity
    first, second, third = edge(start + span * np.arange(3))
    if not first > second > third > 0:
        return 0.0, 0.0
    if first == inf:
        places = start + max(_CLOSE_IN * span, 4 * np.spacing(abs(start))) * np.array([1, 2])
        falls, grows = np.diff(np.log([edge(places), places - start]))[:, 0]
        return 0.0, float(falls / grows)

    def misfit(log_share: float) -> float:
        share = exp(log_share)
        near, far = log(1 + 1 / share), log(1 + 1 / (1 + share))
        return near * log(third / second) - far * log(second / first)

    if misfit(-100) * misfit(1) >= 0:
        return 0.0, 0.0
    from scipy.optimize import brentq

    share = exp(brentq(misfit, -100, 1))
    return share * span, log(second / first) / log(1 + 1 / share)
