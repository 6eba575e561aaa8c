"""∫ f dT, for a product f of expressions that may have jumps and narrow peaks.

Panels are divided until a cubic fits f in each, and until interval arithmetic shows that nothing
hides between the points of the fit. Where f is negative or has no value, it counts as 0.
"""

from collections.abc import Mapping, Sequence
from math import frexp, fsum
from typing import Any, NamedTuple

import numpy as np

from parpde.arrays import Array
from parpde.case.expression import Expression
from parpde.transport import panel_kernels

# Shares of a panel: Gauss's four points, which fix the cubic, and three at which it is tested.
_GAUSS, _WEIGHTS = (part / 2 for part in np.polynomial.legendre.leggauss(4))
_POINTS = np.concatenate([_GAUSS + 0.5, [1e-9, 0.5, 1 - 1e-9]])
_POWERS = _POINTS[:, None] ** np.arange(4)
_FIT = np.linalg.inv(_POWERS[:4])

_MISFIT, _UNSEEN = 1e-12, 1e-7  # heat that a panel may lose in those two ways, over the whole
_MOST_PANELS = 1 << 17
_LOWEST_OCTAVE, _HIGHEST_OCTAVE = -12, 200


class _Panels(NamedTuple):
    owner: Any  # the interval that each is part of
    start: Array
    width: Array
    cubic: Array  # by power of the share of the panel

    @property
    def integrals(self) -> Array:
        return self.width * (self.cubic / np.arange(1, 5)[:, None]).sum(axis=0)


def product(factors: Sequence[Expression], variables: Mapping[str, Any]) -> Array:
    values = np.ones(np.shape(variables["T"]))
    for factor in factors:
        values = values * factor.unchecked(variables)
    return np.where((values > 0) & (values < np.inf), values, 0.0)


def _panels(
    factors: Sequence[Expression], others: Mapping[str, Any], start: Array, width: Array, size: Any
) -> _Panels:
    """`others` has the other variables for each interval, and errors count against `size` of T."""
    owner, found = np.arange(len(start)), []
    most, size = _MOST_PANELS + 8 * len(start), np.broadcast_to(size, start.shape)
    while len(owner):
        fixed = {name: at[owner] for name, at in others.items()}
        values = product(factors, fixed | {"T": start + width * _POINTS[:, None]})
        least, greatest = values.min(axis=0), values.max(axis=0)
        cubic = _FIT @ (values[:4] - values[0])
        cubic[0] += values[0]
        misfit = np.abs(_POWERS[4:] @ cubic - values[4:]).max(axis=0)
        whole = np.maximum(least, 1e-6 * greatest) * size[owner]
        is_fitted = is_done = misfit * width <= _MISFIT * whole
        if all(factor.has_bounds for factor in factors):
            ranges = {n: (at, at) for n, at in fixed.items()} | {"T": (start, start + width)}
            low, high = np.prod(
                [np.broadcast_arrays(*f.bounds(ranges), start)[:2] for f in factors], 0
            )
            unseen = np.maximum(high - greatest, least - np.maximum(low, 0))
            is_done = is_done & (
                (unseen * width <= _UNSEEN * whole) | ~np.isfinite(high - low) & (greatest == 0)
            )
        is_done = is_done | (width <= np.maximum(1e-15 * np.abs(start), 1e-17 * size[owner]))
        is_done |= len(owner) > most
        cubic[0] = np.where(is_fitted, cubic[0], _WEIGHTS @ values[:4])
        cubic[1:] *= is_fitted  # across a jump, the mean
        found.append((owner[is_done], start[is_done], width[is_done], cubic[:, is_done]))
        owner, start, width = (part[~is_done].repeat(4) for part in (owner, start, width / 4))
        start += width * (np.arange(len(start)) % 4)
    return _Panels(*(np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True)))


class Antiderivative:
    """If f depends on T alone, its panels are kept, for each octave of T that has been met.

    An octave's panels do not depend on the others, so no result depends on what was asked before.
    """

    def __init__(self, factors: Sequence[Expression]) -> None:
        self._factors = factors
        self._others = {name for factor in factors for name in factor.names} - {"T"}
        self._octaves: dict[int, _Panels] = {}
        self._covered = (np.inf, -np.inf)

    def slope(self, variables: Mapping[str, Any], at: Array) -> Array:
        """f."""
        return product(self._factors, {**variables, "T": at})

    def between(self, variables: Mapping[str, Any], start: Array, end: Array) -> Array:
        if self._others:
            return self._integrated(variables, start, end)
        self._cover(start, end)
        start, end = np.broadcast_arrays(start, end)
        result = np.empty(start.shape)
        panel_kernels.integrals(self._table, _flat(start), _flat(end), result.reshape(-1))
        return result

    def upper_limits(self, start: Array, area: Array) -> Array:
        """Where the integral from `start` reaches `area`; NaN wherever that is not easily found."""
        result = np.full(len(start), np.nan)
        if not self._others:
            self._cover(start)
            panel_kernels.upper_limits(self._table, _flat(start), _flat(area), result)
        return result

    def _integrated(self, variables: Mapping[str, Any], start: Array, end: Array) -> Array:
        names = sorted(self._others)
        start, end, *others = np.broadcast_arrays(start, end, *(variables[n] for n in names))
        change, result = end - start, np.zeros(start.shape)
        if (moves := (change != 0) & np.isfinite(change)).any():
            panels = _panels(
                self._factors,
                {name: at[moves] for name, at in zip(names, others, strict=True)},
                np.minimum(start, end)[moves],
                np.abs(change[moves]),
                np.maximum(np.abs(start), np.abs(end))[moves],
            )
            result[moves] = np.bincount(panels.owner, panels.integrals)
        return result * np.sign(change)

    def _cover(self, *values: Array) -> None:
        low = min(np.fmin.reduce(part, None, initial=self._covered[0]) for part in values)
        high = max(np.fmax.reduce(part, None, initial=self._covered[1]) for part in values)
        if self._octaves and (low, high) == self._covered:
            return
        if low > high:
            low = high = 1.0
        numbers = range(_octave_of(low), _octave_of(high) + 1)
        self._covered = (_ends_of(numbers[0])[0], np.nextafter(_ends_of(numbers[-1])[1], -np.inf))
        self._octaves = {n: self._octaves.get(n) or self._tabulate(n) for n in numbers}
        octaves = list(self._octaves.values())
        _, starts, widths, cubics = (np.hstack(part) for part in zip(*octaves, strict=True))
        sums = [np.append(0, np.cumsum(panels.integrals)) for panels in octaves]
        powers = cubics * widths / np.arange(1, 5)[:, None]
        wholes, count = [part[-1] for part in sums], range(len(octaves))
        self._table = (
            np.append(starts, _ends_of(numbers[-1])[1]),
            np.stack([np.hstack([part[:-1] for part in sums]), *powers], axis=1).copy(),
            np.repeat(count, [len(panels.start) for panels in octaves]),
            np.array([[fsum(wholes[i:j]) - fsum(wholes[j:i]) for j in count] for i in count]),
        )

    def _tabulate(self, octave: int) -> _Panels:
        low, high = _ends_of(octave)
        # Nothing can be proved of a Python function, so it is sampled closely.
        count = 16 if all(factor.has_bounds for factor in self._factors) else 8192
        edges = np.linspace(low, high, count + 1)
        panels = _panels(self._factors, {}, edges[:-1], np.diff(edges), high - low)
        return _Panels(*(part[..., np.argsort(panels.start)] for part in panels))


def _flat(values: Array) -> Array:
    return np.require(np.ravel(values), float, ["C", "W"])


def _octave_of(value: float) -> int:
    """Octave 0 lies around zero, and negative ones below it."""
    exponent = frexp(min(abs(value), 2.0**_HIGHEST_OCTAVE))[1] if value else _LOWEST_OCTAVE
    number = max(exponent - _LOWEST_OCTAVE, 0)
    return number if value > 0 else -number


def _ends_of(octave: int) -> tuple[float, float]:
    outer = 2.0 ** (abs(octave) + _LOWEST_OCTAVE)
    if octave == 0:
        return -outer, outer
    return (outer / 2, outer) if octave > 0 else (-outer, -outer / 2)
