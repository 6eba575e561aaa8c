"""The sources of several fields as a system in each cell:  dc/dt = w R(c, x, t) + f."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from parpde.arrays import Array
from parpde.case.expression import Expression

_NUDGE = 1e-6
_INSIDE = 1e-9  # of a step


def times_inside(time: float, step: float) -> tuple[float, float]:
    """Just within the ends of a step, so that a switch at either is not seen."""
    return time + _INSIDE * step, time + (1 - _INSIDE) * step


@dataclass(frozen=True)
class Kinetics:
    """For some cells. Arrays are [field, cell]. A field that sources only use has none itself.

    A concentration may be a little negative within a step, where a source such as −k a b would run
    away. So below 0 the sources are continued as  2 R(c⁺) − R(|c|),  which runs the reaction
    backwards and keeps its linear invariants. That holds where a field is `floored`, which it
    ceases to be in a cell where its own source takes it through 0.
    """

    names: Sequence[str]
    sources: Sequence[Expression | None]
    places: dict[str, Array]
    weights: Array
    forcing: Array
    times: tuple[float, float]  # t stays between these
    floored: Any  # shared with the parts, in which it is indexed by `cells`
    cells: Any

    def part(self, chosen: Any) -> Self:
        return replace(
            self,
            places={name: at[chosen] for name, at in self.places.items()},
            weights=self.weights[:, chosen],
            forcing=self.forcing[:, chosen],
            cells=self.cells[chosen],
        )

    def variables(self, values: Array, elapsed: Any) -> dict[str, Any]:
        time = np.minimum(self.times[0] + elapsed, self.times[1])
        return self.places | dict(zip(self.names, values, strict=True)) | {"t": time}

    def _as_given(self, values: Array, elapsed: Any) -> Array:
        variables, rates = self.variables(values, elapsed), np.zeros(values.shape)
        for row, weights, source in zip(rates, self.weights, self.sources, strict=True):
            if source:
                np.multiply(source.unchecked(variables), weights, out=row, where=weights > 0)
        return rates

    def rates(self, values: Array, elapsed: Any = 0.0) -> Array:
        """w R, at a time after the first: one for all cells, or one for each."""
        rates = self._as_given(values, elapsed)
        if not values.min(initial=0) < 0:
            return rates
        below = (values < 0) & self.floored[:, self.cells]
        if len(chosen := np.flatnonzero(below.any(axis=0))):
            part, values, below = self.part(chosen), values[:, chosen], below[:, chosen]
            elapsed = elapsed[chosen] if np.ndim(elapsed) else elapsed
            while True:
                at_zero = part._as_given(np.where(below, 0.0, values), elapsed)
                if not (passing := below & (at_zero < 0)).any():
                    break
                self.floored[:, part.cells] &= ~passing
                below &= ~passing
            mirrored = part._as_given(np.where(below, -values, values), elapsed)
            rates[:, chosen] = 2 * at_zero - mirrored
        return rates

    def slopes(self, values: Array, elapsed: Any) -> Array:
        """dc/dt."""
        return self.rates(values, elapsed) + self.forcing

    def jacobian(self, values: Array, elapsed: Any, sizes: Array, across_jumps: bool) -> Array:
        """∂(w R)/∂c as [cell, row, column], for fields of these `sizes`. If there may be jumps,
        each column is the smaller of two successive differences.
        """
        rates, count = self.rates(values, elapsed), len(values)
        matrix = np.zeros((values.shape[1], count, count))
        for field, name in enumerate(self.names):
            if not any(source and name in source.names for source in self.sources):
                continue
            found, nudged, last = [], values.copy(), rates
            nudge = _NUDGE * (np.abs(values[field]) + 1e-3 * sizes[field])
            for _ in range(1 + across_jumps):
                nudged[field] += nudge
                before, last = last, self.rates(nudged, elapsed)
                found.append((last - before) / nudge)
            steepness = [np.abs(column / sizes).sum(axis=0) for column in found]
            matrix[..., field] = np.where(steepness[-1] < steepness[0], found[-1], found[0]).T
        return np.nan_to_num(matrix, posinf=0, neginf=0, copy=False)
