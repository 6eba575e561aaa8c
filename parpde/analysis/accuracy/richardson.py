"""The order, limit and error bar of a value that was computed on finer and finer grids.

The model is f(h) = f(0) + C hᵖ. The error bar is the grid convergence index of the finest grid,
F |f₁ − f₂| / (rᵖ − 1), with r the ratio of the last two spacings and F a factor of safety.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import expm1, log

import numpy as np
from scipy.optimize import brentq

SAFETY, _SAFETY_IN_DOUBT = 1.25, 3.0
_USUAL_ORDERS = (1, 2, 4)
_ORDER_AGREEMENT = 0.1
_SLOWEST, _FASTEST = 0.05, 30.0
# No bar counts on more than second order: boundaries and steps seldom keep up with more.
_HIGHEST_TRUSTED = 2.0
_ROUNDING = 1e-10
_LOWEST_EXTRAPOLATED = 0.25  # below this order, the limit is many last changes away
_MOST_REFINEMENT = 1e3


@dataclass(frozen=True)
class Estimate:
    """`status` is asymptotic, unsettled, oscillating, diverging or unchanged; or from
    `scatter.py`, fitted or noisy.
    """

    status: str
    error: float | None = None
    order: float | None = None
    extrapolated: float | None = None

    def refinement_for(self, error: float) -> float | None:
        """How many times finer than the finest grid brings the error bar down to `error`."""
        if not (self.error and self.order and error > 0) or self.extrapolated is None:
            return None
        factor = (self.error / error) ** (1 / min(self.order, _HIGHEST_TRUSTED))
        return factor if factor <= _MOST_REFINEMENT else None


def estimate(spacings: Sequence[float], values: Sequence[float], noise: float = 0.0) -> Estimate:
    """From three or more grids, coarsest first. Changes below `noise` may be rounding errors."""
    found = _from_trend(spacings, values)
    spread = float(np.ptp(values[-3:]))
    rounding = rounding_of(values[-1], noise * (found.status != "asymptotic"))
    return Estimate("unchanged", rounding) if spread <= rounding else found


def rounding_of(value: float, noise: float) -> float:
    return max(_ROUNDING * abs(value), noise)


def _from_trend(spacings: Sequence[float], values: Sequence[float]) -> Estimate:
    before, last = np.diff(values[-3:]).tolist()
    if abs(last) <= _ROUNDING * abs(before):  # whether it has arrived, one more grid would tell
        return Estimate("unsettled", _SAFETY_IN_DOUBT * abs(before))
    order = _order(spacings[-3:], values[-3:])
    if order is None:
        if before * last <= 0 and abs(last) < abs(before):
            return Estimate("oscillating", _SAFETY_IN_DOUBT * abs(before))
        return Estimate("diverging")
    expected = [*_USUAL_ORDERS] if len(values) == 3 else [_order(spacings[-4:-1], values[-4:-1])]
    settled = any(p and abs(order - p) <= _ORDER_AGREEMENT * min(p, 2) for p in expected)
    trusted = min(order, _HIGHEST_TRUSTED)
    # A last change that is small by luck must not shrink the bar, so the one before has a say.
    change = max(abs(last), abs(before) / _change_ratio(spacings[-3:], trusted))
    ratio = spacings[-2] / spacings[-1]
    return Estimate(
        "asymptotic" if settled else "unsettled",
        (SAFETY if settled else _SAFETY_IN_DOUBT) * change / (ratio**trusted - 1),
        order,
        values[-1] + last / (ratio**order - 1) if order >= _LOWEST_EXTRAPOLATED else None,
    )


def _change_ratio(spacings: Sequence[float], order: float) -> float:
    """(f₃ − f₂) / (f₂ − f₁) under the model."""
    coarse, middle, fine = spacings
    return expm1(order * log(coarse / middle)) / -expm1(order * log(fine / middle))


def _order(spacings: Sequence[float], values: Sequence[float]) -> float | None:
    """None unless the three values approach a limit from one side."""
    before, last = np.diff(values).tolist()
    if last == 0 or not before / last > _change_ratio(spacings, _SLOWEST):
        return None
    wanted = min(before / last, _change_ratio(spacings, _FASTEST))
    return brentq(lambda order: _change_ratio(spacings, order) - wanted, _SLOWEST, _FASTEST)
