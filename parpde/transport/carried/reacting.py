"""A carried scalar's source, and the bounds and the sign that it keeps."""

from collections.abc import Sequence
from functools import cached_property
from math import inf, isfinite
from typing import Any, Self

import numpy as np

from parpde.arrays import Array
from parpde.case.expression import Expression
from parpde.parallel.failure import together
from parpde.parallel.processes import largest, total
from parpde.transport.advection.limited import Limiter
from parpde.transport.carried import bounds, source_kernels
from parpde.transport.carried.scalar import CarriedScalar
from parpde.transport.mesh import Nodal

_ROUNDING = 1e-13  # of the largest value
_SLACK = 0.005  # of the range: room for a smooth peak that lies between two cells


class ReactingScalar(CarriedScalar):
    """With a source, its `bounds` move with its extremes."""

    _drift: tuple[float, float, float] | None = None

    def describe(self, name: str, source: Expression | None, keeps_sign: bool) -> None:
        """One that `keeps_sign` is never negative, unless its data or its source make it so."""
        self.name, self.source, self._keeps_sign = name, source, keeps_sign
        self.source_rate = np.zeros(np.add(self.mesh.shape, 2)) if source else None

    @property
    def is_non_negative(self) -> bool:
        low, high = self.bounds
        return self._keeps_sign and low >= -_ROUNDING * (high if isfinite(high) else 0.0)

    @property
    def diffusivities(self) -> Any:
        """Of the padded cells, or one for them all."""
        if self.equation.constant("conductivity"):
            return self.diffusivity
        cells = np.broadcast_to(self.transport.at_nodes, self.mesh.shape)
        return np.pad(cells, 1, "edge") / self.capacity

    def source_weights(self) -> Array:
        """Each cell's rate of change for a unit source. That is per volume of fluid, but a fluid
        cell may store heat in a solid too.
        """
        mesh, transport = self.mesh, self.transport
        weights = np.broadcast_to(self.unknown * bool(self.source) / self.capacity, mesh.shape)
        if not self.solids:
            return weights
        volumes = 1.0 if transport.weights is None else mesh.average(transport.weights)
        shared = self.solids.implicit & ~self.solids.solid
        scales = np.where(shared, volumes * self.capacity * self.per_capacity, ~self.solids.solid)
        return weights * scales

    def take_source_rate(self, earlier: Self) -> None:
        """From the same scalar among bodies that were imposed in another way."""
        if self.source_rate is not None and earlier.source_rate is not None:
            own = self.mesh.grid.interior
            self.source_rate[own] = earlier.source_rate[own] * (self.source_weights() > 0)

    def generated(self) -> float:
        """∫ source dV over the fluid. Collective."""
        if self.source_rate is None:
            return 0.0
        made = self.mesh.integrate(self.mesh.spread(self.transport.capacity), self.source_rate)[0]
        return float(total(self.comm, made))

    def largest_supply(self, values: Nodal) -> float:
        """How fast the source and the surfaces would raise it from 0, at most. Collective."""
        rates = [self._wall_law(self._explicit(0.0, values))[0], self.source_rate]
        peaks = [np.abs(rate).max(initial=0) for rate in rates if rate is not None]
        return float(largest(self.comm, max(peaks)))

    def reset_bounds(self, found: tuple[float, float], time: float) -> None:
        """To a range of values, and the surfaces' data."""
        self.bounds = found
        self._include_data([time])

    def lower_bound_to(self, value: float) -> None:
        """To hold a value to which its own source has taken it."""
        self.bounds = min(self.bounds[0], value), self.bounds[1]

    def widen_bounds(self, times: Sequence[float]) -> None:
        """To hold the surfaces' data at these times."""
        if self._data_vary:
            self._include_data(times)

    def ranges_of_bodies(self, time: float) -> list[tuple[float, float]]:
        """See `temperature_range`. This does not communicate."""
        return self.bodies.driven_ranges(time) if self.bodies else []

    def _include_data(self, times: Sequence[float]) -> None:
        ranges = [(inf, -inf)]
        with together(self.comm):
            for time in times:
                ranges += [side.driven_range(time) for side in self.sides]
                ranges += self.ranges_of_bodies(time)
        ranges += [self.solids.driven_range(time) for time in times] if self.solids else []
        low, high = largest(self.comm, np.max(np.multiply(ranges, [-1, 1]), axis=0))
        self.data_range = low, high = 0.0 - float(low), float(high)
        self.bounds = min(self.bounds[0], low), max(self.bounds[1], high)

    def restore_bounds(
        self, values: Nodal, time: float, added: float = 0.0, reach: Sequence[float] = (0.0, 0.0)
    ) -> bool:
        """True if a value was out of bounds, by more than a source's `reach` either way, or heat
        is `added`. The halo is then out of date.
        """
        found = self.range(values, time)
        low, high = self.bounds[0] - reach[0], self.bounds[1] + reach[1]
        if not added and not bounds.exceeds(found, (low, high)):
            return False
        within = max(found[0], low), min(found[1], high)
        bounds.redistribute(self.mesh, values.values, self.transport.content, within, added)
        return True

    def reach(self, step: float) -> list[float]:
        """The most that `source_rate` lowers and raises any value in a step. Collective."""
        if (rates := self.source_rate) is None:
            return [0.0, 0.0]
        return (step * largest(self.comm, [-rates.min(), rates.max()])).tolist()

    def find_drift(self, values: Nodal, time: float, step: float) -> None:
        """How fast `source_rate` moves the extremes, which the limiter's bounds follow through a
        step: it must neither flatten a peak that grows, nor let a plateau that decays overshoot.
        """
        if self.source_rate is None:
            return
        flat = values.padded.reshape(-1), self.source_rate.reshape(-1), self._counted
        peaks = source_kernels.extremes_now_and_ahead(*flat, step)
        depth, height, new_depth, new_height = largest(self.comm, peaks).tolist()
        self._drift = time, (depth - new_depth) / step, (new_height - height) / step

    @cached_property
    def _counted(self) -> Any:
        """Which of the flattened, padded cells hold an unknown."""
        unknown = np.broadcast_to(self.unknown if self.bodies else True, self.mesh.shape)
        return np.pad(unknown, 1).reshape(-1)

    def limiter_at(self, time: float) -> Limiter:
        if self._drift is None:
            return self.limiter
        limiter, (start, *rates) = self.limiter, self._drift
        low, high = (
            limiter.low + rates[0] * (time - start),
            limiter.high + rates[1] * (time - start),
        )
        return limiter._replace(low=max(low, 0.0) if self.is_non_negative else low, high=high)

    def move_bounds(self, values: Nodal, time: float, step: float) -> None:
        """To the end of a step, where they hold the values and the data. Collective."""
        before, (low, high) = self._drift, self.range(values, time)
        self.find_drift(values, time, step)
        assert before and self._drift
        moved = np.add(self.bounds, step / 2 * np.add(before[1:], self._drift[1:])).tolist()
        slack = _SLACK * (high - low)
        low = min(max(moved[0], low - slack), low, self.data_range[0])
        high = max(min(moved[1], high + slack), high, self.data_range[1])
        self.bounds = max(low, 0.0) if self.is_non_negative else low, high

    def restore_sign(self, values: Nodal) -> bool:
        """Remove negative values, and keep the total. True if there were any. Collective."""
        if not self.is_non_negative:
            return False
        at, content = values.values, self.transport.content
        counted = content > 0 if self.bodies else True
        peaks = [-at.min(where=counted, initial=0), at.max(where=counted, initial=0)]
        depth, high = largest(self.comm, peaks).tolist()
        if depth > _ROUNDING * high:
            bounds.redistribute(self.mesh, at, content, (0.0, high))
        if depth > 0:
            np.maximum(at, 0, out=at, where=counted)
        return depth > 0
