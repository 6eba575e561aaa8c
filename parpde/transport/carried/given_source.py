"""A source that uses no field, only position and time. Its part of the splitting is a quadrature:

    c = c* + Δt (mean of R over the step − S)

R is evaluated on the whole block, where the factors of an expression can be hoisted.
"""

from functools import cached_property
from typing import Any

import numpy as np

from parpde.arrays import Array, staggered_zeros
from parpde.case.expression import Expression
from parpde.case.parser import is_analytic
from parpde.parallel.failure import together
from parpde.parallel.processes import largest
from parpde.transport.carried import source_kernels as kernels
from parpde.transport.carried.kinetics import Kinetics, times_inside
from parpde.transport.carried.reacting import ReactingScalar
from parpde.transport.carried.stiff import Scales, integrate
from parpde.transport.mesh import Nodal


class GivenSource:
    """As `SplitSources`, for one scalar. Flat arrays include the halo, which has no weight."""

    def __init__(self, scalar: ReactingScalar, source: Expression) -> None:
        assert scalar.source_rate is not None
        self._scalar, self._source, self._mesh = scalar, source, scalar.mesh
        self._shape, self._rates = scalar.source_rate.shape, scalar.source_rate.reshape(-1)
        self._weights, self._before = self._zeros(), self._zeros()
        self._own(self._weights)[...] = scalar.source_weights()
        self._used = self._weights > 0
        self._is_smooth = source.tree is not None and is_analytic(source.tree)
        self._starts_at_rate = False  # whether S is R at the step's start
        self._is_hard = np.zeros(self._rates.shape, bool)

    def _zeros(self) -> Array:
        return staggered_zeros(self._rates.shape)

    def _own(self, flat: Any) -> Any:
        return flat.reshape(self._shape)[self._mesh.grid.interior]

    def _sample(self, time: float, flat: Array) -> Array:
        self._source.unchecked(self._mesh.nodes | {"t": time}, self._own(flat))
        return flat

    @cached_property
    def _samples(self) -> tuple[Array, ...]:
        if "t" in self._source.names:
            return tuple(self._zeros() for _ in range(4))
        return (self._sample(0.0, self._zeros()),) * 4

    def start(self, time: float) -> None:
        """Refuse a source that is not finite, and set S to R."""
        used, values = self._used, self._sample(time, self._samples[0])
        with together(self._mesh.comm):
            if len(bad := np.flatnonzero(used & ~np.isfinite(values))):
                self._source.evaluate(self._places(bad) | {"t": time})  # which raises
            self._note_use(time)
        np.multiply(self._weights, values, out=self._rates, where=used)

    def begin_step(self, values: Nodal, time: float, step: float, is_first: bool) -> None:
        """In the first step, S is the mean of R over it."""
        self._before[...] = values.padded.reshape(-1)
        self._starts_at_rate = self._is_smooth and not is_first
        if is_first:
            after = self._before.copy()
            self._rates.fill(0)
            self._integrate(after, time, step)
            np.divide(after - self._before, step, out=self._rates, where=self._used)

    def end_step(self, values: Nodal, time: float, step: float) -> float:
        """Returns how fast the field changed, relative to its size."""
        size, change, depth = self._integrate(values.padded.reshape(-1), time, step)
        if depth > 0:
            self._scalar.lower_bound_to(-depth)
        if self._source.tables:
            with together(self._mesh.comm):
                self._note_use(times_inside(time, step)[1])
        return change / max(size, change) / step

    def _note_use(self, time: float) -> None:
        if self._source.tables:
            self._source.note_use(self._mesh.nodes | {"t": time}, self._own(self._used))

    def _integrate(self, values: Array, time: float, step: float) -> tuple[float, float, float]:
        """The field's size, its greatest change, and how far below 0 the source has taken it."""
        comm, (start, stop) = self._mesh.comm, times_inside(time, step)
        *peaks, check = kernels.extremes_of_both(self._before, values, self._used)
        *peaks, has_blown_up = largest(comm, [*peaks, check != 0])
        if has_blown_up:  # which the time loop reports
            return 1.0, 0.0, 0.0
        scales = Scales.of_peaks(np.array(peaks)[:, None])
        fields = values, self._rates, self._before, self._weights
        with together(comm):
            if "t" in self._source.names:
                times = start, time + step / 2, time + 3 * step / 4, stop
                for number in range(self._starts_at_rate, len(times)):
                    self._sample(times[number], self._samples[number])
            options = step, scales.as_numbers(), self._scalar.is_non_negative, self._starts_at_rate
            count, *found = kernels.integrate_given(fields, self._samples, self._is_hard, *options)
            if count:
                found = np.maximum(found, self._in_substeps(values, time, step, scales))
        change, depth = largest(comm, found).tolist()
        return scales.sizes.item(), change, depth

    def _in_substeps(self, values: Array, time: float, step: float, scales: Scales) -> list[float]:
        """For the cells in which R changes too fast for one step, as at a moving edge."""
        cells = np.flatnonzero(self._is_hard)
        before = self._before[None, cells]
        forcing = (values[cells] - before) / step - self._rates[cells]
        system = Kinetics(
            [self._scalar.name],
            [self._source],
            self._places(cells),
            self._weights[None, cells],
            forcing,
            times_inside(time, step),
            np.full(before.shape, self._scalar.is_non_negative),
            np.arange(len(cells)),
        )
        after, slopes = integrate(system, before, step, scales)
        values[cells], self._rates[cells] = after[0], (slopes - forcing)[0]
        return [np.abs(after - before).max(), (-after).max(where=~system.floored, initial=0)]

    def _places(self, cells: Any) -> dict[str, Array]:
        return self._mesh.positions(tuple(at - 1 for at in np.unravel_index(cells, self._shape)))
