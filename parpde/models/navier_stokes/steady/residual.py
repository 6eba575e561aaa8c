"""The steady equations as one function of one vector."""

from math import hypot, isfinite, sqrt
from typing import Any

import numpy as np

from parpde.arrays import Array, outer
from parpde.models.navier_stokes.discretisation.level import RATES, Level
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.marching.drivers import Drivers
from parpde.models.navier_stokes.scalars import FlowScalar
from parpde.parallel.processes import largest, total
from parpde.transport.advection.limited import SMOOTH, Limiter
from parpde.transport.mesh import Nodal

DEFAULT_TOLERANCE = 1e-8
ROUNDING = 1e-6  # beside a good conductor, rounding may leave a residual this large
SCALARS_DAMPING = 0.1  # a closed box keeps the amounts of its scalars
_UNLIMITED = 1e-3  # of a field's size: the limiters leave smaller differences alone
_MOST_PILED = 1e3
_OF_PRESSURE = 1e-4


class Residual:
    """Vectors are indexed [x, y, z, field] on the grid's nodes, with the pressure last.

    A `solved` entry's residual is −∂u/∂t, −∂T/∂t or ∇·u. Any other entry's is its distance from
    the value that a side or a body gives it, or from 0 if it stands for nothing.
    """

    def __init__(self, flow: Equations) -> None:
        self.flow, grid = flow, flow.grid
        self.partition = grid.nodes
        self._window = tuple(slice(1, 1 + size) for size in self.partition.local_shape)
        self.shape = (*self.partition.local_shape, len(flow.faces) + 1)
        exists, solved = np.zeros((2, self.shape[-1], *flow.layout.shape), dtype=bool)
        for field, faces in enumerate([*flow.faces, None]):
            exists[field][flow.layout.owned(faces)] = True
        solved[...] = exists
        for side in flow.boundaries.local_sides:
            is_closed = flow.boundaries.given_share(side, side.axis)
            solved[side.axis][flow.layout.wall_faces(side)] &= ~is_closed
        # Cells that bodies hide, and in which a scalar keeps the value that it has.
        hidden = np.zeros(flow.now.values.shape, dtype=bool)
        fixed = np.zeros_like(hidden)
        if flow.bodies:
            fixed.reshape(-1)[flow.bodies.forcing.targets] = True
            for field, scalar in enumerate(flow.scalars, len(flow.layout.faces)):
                fixed[field].reshape(-1)[scalar.fixed_cells] = True
                hidden[field][grid.interior] = ~scalar.unknown & ~fixed[field][grid.interior]
            solved &= [*~(fixed | hidden), flow.bodies.active_padded]
        self._forced, self._hidden = np.flatnonzero(fixed), np.flatnonzero(hidden)
        self._hidden_values = flow.now.flat[self._hidden]
        self.fixed_by_bodies = np.flatnonzero(fixed | hidden)
        self.driving_force = list(flow.momentum.driving_force)
        drivers = Drivers(flow.settings, grid, flow.size)
        targets = flow.bulk.targets.values() if flow.bulk else ()
        self._driven_speed = max([drivers.speed(), *map(abs, targets)])
        self._force = (
            float(largest(grid.comm, flow.momentum.largest_force())) + drivers.pressure_gradient()
        )
        self.exists, self.solved = (self.from_padded(mask).copy() for mask in (exists, solved))
        volumes = outer(flow.layout.volumes(None))[self._window]
        self.volumes = volumes[..., None] * np.ones(self.shape[-1])
        self._rms_weights = np.sqrt(self.volumes / flow.layout.volume)
        self._cells = tuple(slice(0, size) for size in grid.cells.local_shape)

    def from_padded(self, fields: Any) -> Any:
        return np.moveaxis(fields[(slice(None), *self._window)], 0, -1)

    def read(self, level: Level, pressure: Array, vector: Array) -> Array:
        vector[..., :-1], vector[..., -1] = self.from_padded(level.values), pressure[self._window]
        vector *= self.exists
        return vector

    def load(self, vector: Array, level: Level) -> None:
        """Into a level and the flow's pressure, without their halos."""
        self.from_padded(level.values)[...] = vector[..., :-1]
        self.flow.pressure.interior[...] = self.cells(vector)

    def cells(self, vector: Any) -> Any:
        """The pressure's entries."""
        return vector[(*self._cells, -1)]

    def __call__(self, vector: Array, result: Array, compact: bool = False) -> Array:
        """Uses the flow's two spare levels. A `compact` residual leaves out what reaches further
        than a cell's neighbours: interpolation next to bodies, limiters and the bulk force.
        """
        flow = self.flow
        state, work = flow.first, flow.second
        self.load(vector, state)
        flow.boundaries.set_normal(state, flow.boundaries.at(0.0))
        result[...] = vector
        fixed = state
        if flow.bodies:
            fixed, work.values[...] = work, state.values
            if compact:
                work.flat[self._forced] = 0
            else:
                flow.impose_boundaries(work, 0.0)
            work.flat[self._hidden] = self._hidden_values
        result[..., :-1] -= self.from_padded(fixed.values) * self.exists[..., :-1]

        flow.fill_halos(state, 0.0)
        flow.pressure.fill()
        if flow.closure:
            if flow.viscosity and flow.closure.wall_shear:
                flow.viscosity.update(state, state.carried, 0.0)
            viscosity = flow.local_viscosity if flow.closure.wall_shear else flow.momentum.viscosity
            flow.closure.update(state, viscosity, 0.0, compact)
        if flow.sources:
            flow.sources.evaluate(state.scalars, 0.0)
        work.values.fill(0)
        flow.accumulate_momentum((work, state, state), RATES, 0.0)
        flow.accumulate_scalars((work, state, state), RATES, 0.0, compact)
        if flow.bulk and not compact:
            # The force that would draw the mean to its target; at a solution it is there.
            for axis in flow.bulk.targets:
                wanted = self.bulk_rate * flow.bulk.shortfall(state.velocity, axis)
                added = wanted - flow.bulk.mean_rate(work.velocity, axis)
                work.velocity[axis] += added
                self.driving_force[axis] = flow.momentum.driving_force[axis] + added
        np.negative(
            self.from_padded(work.values), out=result[..., :-1], where=self.solved[..., :-1]
        )
        np.copyto(
            self.cells(result), flow.projection.divergence(state), where=self.cells(self.solved)
        )
        return result

    def scales(self, vector: Array) -> tuple[float, Array, Array]:
        """The rate U/L + ν/L², a typical size of each field, and the weights that make the 2-norm
        of a residual its root mean square in those units.
        """
        flow, length, viscosity = self.flow, self.flow.size, self.flow.momentum.viscosity
        self.load(vector, flow.first)
        flow.fill_halos(flow.first, 0.0)
        speed, spread = driving_scales(flow, flow.first)
        force = self._force + buoyancy_range(flow, flow.first, spread)
        if carried_force := flow.momentum.carried_force:
            force += carried_force.spread(flow.first.carried, 0.0)[1]
        if flow.viscosity:
            flow.viscosity.review(flow.first, 0.0)
            viscosity = flow.viscosity.harmonic_mean()
        drags, drag = self._drags(), 0.0
        if flow.regions:
            force += flow.regions.largest_force(flow.first, 0.0)
        if drags is not None:
            drag = (
                float(total(flow.grid.comm, np.vdot(drags.max(axis=-1), self.volumes[..., 0])))
                / flow.layout.volume
            )
        # A fluid at rest has only rounding for a speed. Its forces or its viscosity give a scale.
        falling = min(sqrt(force * length), force / (viscosity / length**2 + drag))
        speed = max(speed, max(self._driven_speed, 0.2 * falling) or viscosity / length)
        self.bulk_rate = rate = speed / length + viscosity / length**2
        if flow.sources:
            flow.sources.evaluate(flow.first.scalars, 0.0)
        carried = carried_sizes(flow, flow.first, rate)
        set_smooth_limiters(flow, speed, carried)
        sizes = np.array([*[speed] * len(flow.layout.faces), *carried])
        per_equation = 1 / np.append(sizes * rate, speed / length)
        sizes = np.append(sizes, speed * length * (rate + drag))
        weights = self._rms_weights * np.where(self.solved, per_equation, 1 / sizes)
        if drags is not None or flow.viscosity:
            components = (..., slice(len(flow.layout.faces)))
            stiffness = self._stiffness(drags, viscosity, speed)
            weights[components] /= 1 + self.solved[components] * stiffness / rate
        return rate, sizes, weights

    def _stiffness(self, drags: Array | None, viscosity: float, speed: float) -> Any:
        """Where this rate is high, a small error in the velocity gives a large residual."""
        flow, found = self.flow, np.zeros(())
        if drags is not None:  # upstream of a plug, the pressure's own rounding does too
            pressure = largest(flow.grid.comm, np.abs(flow.pressure.interior).max())
            found = drags + _OF_PRESSURE * pressure / (speed * flow.size)
        if flow.viscosity:
            stiffest = self.from_padded(flow.viscosity.largest_around()[None])
            found = found + np.maximum(stiffest - viscosity, 0) / flow.size**2
        return found

    def _drags(self) -> Array | None:
        """Of any porous parts, on the components of the first spare level."""
        regions = self.flow.regions
        return (
            self.from_padded(regions.resistances(self.flow.first, 0.0))
            if regions and regions.is_porous
            else None
        )


def set_smooth_limiters(flow: Equations, speed: float, sizes: Array) -> None:
    """For fields of these sizes."""
    if flow.closure:
        flow.closure.least_difference = _UNLIMITED * speed
    if flow.settings.physics.scalar_advection == "bounded":
        for scalar, size in zip(flow.scalars, sizes.tolist(), strict=True):
            scalar.limiter = Limiter(SMOOTH, scalar.diffusivity, epsilon=(_UNLIMITED * size) ** 2)


def buoyancy_range(flow: Equations, level: Level, spread: float) -> float:
    """Of the acceleration that the carried fields give, with T's range of `spread`."""
    force = flow.momentum.carried_force
    others = force.spread(level.carried, 0.0)[0] if force else 0.0
    return hypot(*flow.settings.physics.buoyancy or ()) * spread + others


def carried_sizes(flow: Equations, level: Level, rates: Any) -> Array:
    """A typical difference in each carried field, which transport renews at these `rates`."""
    sizes = []
    for scalar, values, rate in zip(
        flow.scalars, level.scalars, np.broadcast_to(rates, len(flow.scalars)), strict=True
    ):
        size = _spread(scalar, values)
        if scalar.name != "T" or scalar.source:
            given = max((abs(bound) for bound in scalar.bounds if isfinite(bound)), default=0.0)
            supplied = scalar.largest_supply(values) / rate
            size = max(size, 1e-4 * given) or supplied
            # A field that piles up without end must not make its own residual look small.
            size = min(size, _MOST_PILED * max(given, supplied) or size)
        sizes.append(size or 1.0)
    return np.array(sizes)


def _spread(scalar: FlowScalar, values: Nodal) -> float:
    if scalar.bounds == (0.0, 0.0) and not scalar.source:  # it is only rounding
        return 0.0
    low, high = scalar.range(values, 0.0)
    return max(high - low, 1e-4 * abs(high))


def driving_scales(flow: Equations, level: Level) -> tuple[float, float]:
    """The largest velocity component, sides included, and the range of the temperature."""
    owned = [
        u[flow.layout.owned(at)] for u, at in zip(level.momentum, flow.layout.faces, strict=True)
    ]
    speeds = [np.abs(values).max() for values in (*owned, *flow.boundaries.at(0.0).values())]
    spread = _spread(flow.temperature, level.scalars[0]) if flow.temperature else 0.0
    return float(largest(flow.grid.comm, max(speeds))), spread
