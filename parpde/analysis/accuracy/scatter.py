"""Error bars of values that scatter about their trend: from grid to grid, or in time.

A surface cuts each grid in its own way, so three grids cannot tell an order from luck. After Eça
and Hoekstra, f(h) = f(0) + C hᵖ is then fitted to more grids by least squares, with the weights
h^−1.5. Each order p from 1 to 2 that fits nearly as well as the best gives a bar,

    1.25 |f(h₁) − f(0)| + 1.6 standard errors of f(0),

and the widest of those counts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import hypot, sqrt
from typing import NamedTuple

import numpy as np

from parpde.analysis.accuracy import richardson
from parpde.analysis.accuracy.richardson import SAFETY, Estimate
from parpde.arrays import Array

_ORDERS, _SLOW_ORDERS = np.arange(1, 2.01, 0.125), (-1, -0.5, 0.01, 0.25, 0.5, 0.75)
_SCATTER_ORDER, _SPREAD = 1.5, 1.6
_NEARLY_AS_LIKELY = 1.0  # in the logarithm of the likelihood
_CLEARLY_BETTER = 0.2  # a ratio of residuals
_ON_THE_CURVE = 0.1  # of a value's own error
_DISTINCT = 3.0  # times their interval, for two averages


class _Fit(NamedTuple):
    residual: float
    order: float
    limit: float
    standard_error: float


def _fit(spacings: Array, values: Array, order: float) -> _Fit:
    weights = spacings**-_SCATTER_ORDER
    terms = np.stack([weights, weights * spacings**order], axis=1)
    inverse = np.linalg.pinv(terms)
    coefficients = inverse @ (values * weights)
    residual = np.linalg.norm(values * weights - terms @ coefficients) / sqrt(len(values) - 2)
    error = residual * np.linalg.norm(inverse[0])
    return _Fit(float(residual), float(order), float(coefficients[0]), float(error))


def estimate(by_spacing: Mapping[float, float], trend: Estimate, noise: float) -> Estimate:
    """From four or more grids. `trend` is what the main ones gave; it stands if the rest agree."""
    spacings, values = np.transpose(sorted(by_spacing.items()))
    finest, spacings, values = float(values[0]), spacings / spacings[0], values - values[0]
    if np.ptp(values) <= (rounding := richardson.rounding_of(finest, noise)):
        return trend if trend.status == "asymptotic" else Estimate("unchanged", rounding)
    if trend.status == "asymptotic" and trend.order and trend.extrapolated is not None:
        errors = (finest - trend.extrapolated) * spacings**trend.order
        if np.all(np.abs(values + errors[0] - errors) <= _ON_THE_CURVE * np.abs(errors)):
            return trend
    fits = [_fit(spacings, values, order) for order in _ORDERS]
    best, slow = min(fits), min(_fit(spacings, values, order) for order in _SLOW_ORDERS)
    is_monotone = abs(np.sign(np.diff(values)).sum()) == len(values) - 1
    if is_monotone and slow.residual < _CLEARLY_BETTER * best.residual:
        if slow.order < 0.25:
            return Estimate("diverging")
        best, fits = slow, [slow]
    worst = best.residual * np.exp(_NEARLY_AS_LIKELY / (len(values) - 2))
    bar = max(
        SAFETY * abs(f.limit) + _SPREAD * f.standard_error for f in fits if f.residual <= worst
    )
    return Estimate("fitted", max(bar, rounding), best.order, finest + best.limit)


def of_averages(
    spacings: Sequence[float], means: Sequence[float], intervals: Sequence[float], noise: float
) -> Estimate:
    """The grid's error, plus the finest run's 95% interval in time. Where the intervals hide the
    changes from grid to grid, these are taken to be as large as they may be, at an order of 1.5.
    """
    found = richardson.estimate(spacings, means, noise)
    last, hidden = abs(means[-1] - means[-2]), hypot(*intervals[-2:])
    ratio = spacings[-2] / spacings[-1]
    if found.status == "unchanged" or last > _DISTINCT * hidden:
        if found.error is None:
            return found
        blur = hidden / (ratio ** min(found.order or 1, 2) - 1)
        return replace(found, error=found.error + hypot(blur, intervals[-1]))
    # The change before has a say, as the last may be small by luck.
    before = abs(means[-2] - means[-3]) - hypot(*intervals[-3:-1])
    change = max(hypot(last, hidden), before / (spacings[-3] / spacings[-2]) ** 2)
    return Estimate("noisy", SAFETY * change / (ratio**_SCATTER_ORDER - 1) + intervals[-1])
