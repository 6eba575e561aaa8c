"""The sources of a flow's scalars, which may be coupled and stiff.

With  dc/dt = F(c) + R(c),  where F is transport, the flow's stages take F + S over a step, which
gives c*. S is R as the last step left it. Then each cell integrates

    dc/dt = R(c) + f,   f = (c* − c)/Δt − S

over the same step. This balanced splitting is of second order, and keeps steady states.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from parpde.arrays import Array
from parpde.parallel.failure import together
from parpde.parallel.processes import largest
from parpde.transport.carried.given_source import GivenSource
from parpde.transport.carried.kinetics import Kinetics, times_inside
from parpde.transport.carried.reacting import ReactingScalar
from parpde.transport.carried.stiff import Scales, integrate
from parpde.transport.equation import fields_in
from parpde.transport.mesh import Nodal

_CHUNK = 1 << 15  # cells at a time: few enough for the cache, and enough for a compiled loop


class SplitSources:
    """A `level` has the values of all the `scalars`. Those with the `numbers` have a source, or
    are used by one; each keeps its own S, as `source_rate`. Methods are collective.

    In time, a scalar that is not coupled to any, or to itself, has a `GivenSource` instead.
    `pace` is how fast they changed in the last step, relative to their size.
    """

    def __init__(self, scalars: Sequence[ReactingScalar], is_steady: bool) -> None:
        used = {name for scalar in scalars if scalar.source for name in scalar.source.names}
        self._given = {
            n: GivenSource(s, s.source)
            for n, s in enumerate(scalars)
            if s.source and not (is_steady or fields_in(s.source) or s.name in used)
            if s.source.has_bounds or not s.bodies  # a Python function may fail inside a body
        }
        involved = [n for n, s in enumerate(scalars) if s.source or s.name in used]
        self.numbers = [number for number in involved if number not in self._given]
        self._scalars, self._is_steady = [scalars[n] for n in self.numbers], is_steady
        self._mesh = mesh = scalars[0].mesh
        self._names = [scalar.name for scalar in self._scalars]
        weights = np.reshape([s.source_weights() for s in self._scalars], (-1, *mesh.shape))
        self.index = index = np.nonzero(weights.any(axis=0))
        self._weights, self._flat = (
            np.array([row[index] for row in weights]),
            mesh.flat_index(index),
        )
        self._places = {name: at for name, at in mesh.positions(index).items() if name in used}
        self.use_time = "t" in used
        self.is_started, self.pace = False, 0.0

    def _gather(self, arrays: Sequence[Array | None]) -> Array:
        rows = np.zeros(self._weights.shape)
        for row, padded in zip(rows, arrays, strict=True):
            if padded is not None:
                padded.take(self._flat, out=row, mode="clip")
        return rows

    def _values(self, level: Sequence[Nodal]) -> Array:
        return self._gather([level[number].padded for number in self.numbers])

    def _set_rates(self, rates: Array) -> None:
        for scalar, row in zip(self._scalars, rates, strict=True):
            if scalar.source_rate is not None:
                scalar.source_rate.reshape(-1)[self._flat] = row

    def _system(self, time: float, step: float, forcing: Array | None = None) -> Kinetics:
        shape, step = self._weights.shape, step * (not self._is_steady)
        floored = np.array([[scalar.is_non_negative] for scalar in self._scalars])
        return Kinetics(
            self._names,
            [scalar.source for scalar in self._scalars],
            self._places,
            self._weights,
            np.broadcast_to(0.0, shape) if forcing is None else forcing,
            times_inside(time, step),
            floored.repeat(shape[1], axis=1),
            np.arange(shape[1]),
        )

    def _chunks(self) -> Iterator[slice]:
        return (slice(start, start + _CHUNK) for start in range(0, len(self._flat), _CHUNK))

    def _scales(self, *states: Array) -> Scales:
        mine = [[(sign * at).max(axis=1, initial=-np.inf) for sign in (-1, 1)] for at in states]
        return Scales.of_peaks(largest(self._mesh.comm, np.max(mine, axis=0)))

    def _integrate(
        self, system: Kinetics, first: Array, step: float, scales: Scales
    ) -> tuple[Array, Array]:
        values, slopes = np.empty((2, *first.shape))
        with together(self._mesh.comm):
            for chunk in self._chunks():
                found = integrate(system.part(chunk), first[:, chunk], step, scales)
                values[:, chunk], slopes[:, chunk] = found
        return values, slopes

    def start(self, level: Sequence[Nodal], time: float) -> None:
        """Refuse a source that is not finite, and set S to R."""
        self.is_started = False
        for given in self._given.values():
            given.start(time)
        if not self.numbers:
            return
        system, values = self._system(time, 0.0), self._values(level)
        with together(self._mesh.comm):
            for source, weights in zip(system.sources, self._weights, strict=True):
                if source and len(cells := np.flatnonzero(weights)):
                    at = values[:, cells]
                    at = np.where(system.floored[:, cells], np.maximum(at, 0), at)
                    source.evaluate(system.part(cells).variables(at, 0.0))
        self.evaluate(level, time)

    def evaluate(self, level: Sequence[Nodal], time: float) -> None:
        """Set S to R. This does not communicate."""
        with np.errstate(all="ignore"):
            self._set_rates(self._system(time, 0.0).rates(self._values(level)))

    def jacobian(self, level: Sequence[Nodal], is_mirrored: bool = False) -> Array:
        """Of a steady case: [cell of `index`, row, column]. If it `is_mirrored`, it is taken at the
        magnitudes of the concentrations, where no dip below 0 looks like an instability.
        """
        system, values = self._system(0.0, 0.0), self._values(level)
        sizes = self._scales(values).sizes
        np.abs(values, out=values, where=system.floored & is_mirrored)
        with np.errstate(all="ignore"):
            return system.jacobian(values, 0.0, sizes, across_jumps=True)

    def growth_rate(self, level: Sequence[Nodal]) -> float:
        """Of a steady case: the fastest that the sources make a small disturbance grow."""
        matrices = self.jacobian(level, is_mirrored=True)
        # Only a field that makes more of itself can ignite, and most systems have none.
        matrices = matrices[(matrices.diagonal(axis1=1, axis2=2) > 0).any(axis=1)]
        return float(largest(self._mesh.comm, np.linalg.eigvals(matrices).real.max(initial=0)))

    def begin_step(self, level: Sequence[Nodal], time: float, step: float) -> None:
        """At first R may be far from equilibrium, so S is its mean over the step."""
        is_first, self.is_started = not self.is_started, True
        for number, given in self._given.items():
            given.begin_step(level[number], time, step, is_first)
        if not self.numbers:
            return
        self._before = before = self._values(level)
        if is_first:
            after = self._integrate(self._system(time, step), before, step, self._scales(before))[0]
            self._set_rates((after - before) / step)

    def end_step(self, level: Sequence[Nodal], time: float, step: float) -> None:
        """It leaves the halos and the ghost cells stale."""
        paces = [given.end_step(level[n], time, step) for n, given in self._given.items()]
        self.pace = max([*paces, self._react(level, time, step) if self.numbers else 0.0])

    def _react(self, level: Sequence[Nodal], time: float, step: float) -> float:
        """Returns the pace."""
        before, carried = self._before, self._values(level)
        scales = self._scales(before, carried)
        if largest(self._mesh.comm, not np.isfinite(carried).all()):
            return 0.0  # the flow has blown up, which the time loop reports
        forcing = (carried - before) / step - self._gather([s.source_rate for s in self._scalars])
        system = self._system(time, step, forcing)
        values, slopes = self._integrate(system, before, step, scales)
        self._set_rates(slopes - forcing)
        changes = largest(self._mesh.comm, np.abs(values - before).max(axis=1, initial=0))
        for number, scalar, row in zip(self.numbers, self._scalars, values, strict=True):
            if scalar.source:
                level[number].padded.reshape(-1)[self._flat] = row
        self._lower_bounds(system, values)
        self._note_use(system, values, step)
        return float((changes / np.maximum(scales.sizes[:, 0], changes)).max()) / step

    def _note_use(self, system: Kinetics, values: Array, elapsed: float) -> None:
        """Tell the tables which of their arguments the solution has reached."""
        if any(source and source.tables for source in system.sources):
            with together(self._mesh.comm):
                for source, weights in zip(system.sources, self._weights, strict=True):
                    if source:
                        source.note_use(system.variables(values, elapsed), weights > 0)

    def note_signs(self, level: Sequence[Nodal]) -> None:
        """Of a steady state: see `_lower_bounds`."""
        system, values = self._system(0.0, 0.0), self._values(level)
        with np.errstate(all="ignore"):
            system.rates(values)
        self._lower_bounds(system, values)
        self._note_use(system, values, 0.0)

    def _lower_bounds(self, system: Kinetics, values: Array) -> None:
        """To hold the values that a field's own source has taken below 0."""
        depths = largest(self._mesh.comm, (-values).max(axis=1, where=~system.floored, initial=0))
        for scalar, depth in zip(self._scalars, depths.tolist(), strict=True):
            if scalar.source and depth > 0:
                scalar.lower_bound_to(-depth)
