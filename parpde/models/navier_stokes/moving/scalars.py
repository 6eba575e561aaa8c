"""A carried field's conditions on the bodies that move.

The field is carried through the whole box, and each of its stages is then corrected. A Dirichlet
body holds its value, at its true distance. Any other cuts the links across its surface, and gives
the wall law's flux in their place. After a step, the fluid gets back what it has lost to the inside
of such a body, which then takes the values around it, for the cells that it is about to uncover.
"""

from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.models.navier_stokes.moving.bodies import MovingBodies
from parpde.models.navier_stokes.moving.body import Cells, MovingBody
from parpde.models.navier_stokes.moving.kernels import DISTANCE, NORMALS, ROWS, SHARES
from parpde.parallel.failure import together
from parpde.parallel.processes import total
from parpde.transport.carried.reacting import ReactingScalar
from parpde.transport.mesh import Nodal
from parpde.transport.settings import ThermalBody
from parpde.transport.wall_law import temperature_range, wall_law

_LAYERS = 3  # to which values are extended


class _Surface:
    """One body's, over a step. Arrays run over the cells of its band that this rank owns."""

    def __init__(self, scalar: ReactingScalar, body: MovingBody, keys: ThermalBody) -> None:
        self._scalar, self._body, self._keys, mesh = scalar, body, keys, scalar.mesh
        self._own = np.flatnonzero(body.band.volumes(None))
        self.flat, self._index = (
            body.band.flat[self._own],
            tuple(at[self._own] - 1 for at in body.band.index),
        )
        self.heats, self._deep_heats = (
            self._capacities(body.band)[self._own],
            self._capacities(body.deep),
        )
        self._deep = body.deep.flat
        self._neighbours = self.flat + np.outer(body.band.strides, [-1, 1]).reshape(-1, 1)
        self._rows = ROWS if keys.thermal_keys and not keys.temperature else NORMALS
        self._sides = slice(6 - 2 * mesh.ndim, 6)
        self._per_capacity = mesh.at(scalar.per_capacity, self._index)
        links = (link for pair in scalar.transport.links for link in pair)
        self._links = np.array([mesh.at(link, self._index) for link in links]) * self._per_capacity
        self.points = mesh.positions(self._index) if keys.thermal_keys else {}
        self.supplied: Any = 0.0
        self._restored: Any = 0.0

    def _within(self, cells: Cells) -> tuple[Any, ...]:
        """Their index among this rank's own; for one in the halo, the nearest."""
        pairs = zip(cells.index, self._scalar.mesh.shape, strict=True)
        return tuple(np.clip(at - 1, 0, count - 1) for at, count in pairs)

    def _capacities(self, cells: Cells) -> Array:
        scalar = self._scalar
        return cells.volumes(None) * scalar.mesh.at(scalar.transport.content, self._within(cells))

    def _sample(self, time: float, first: int) -> Array:
        return self._body.sample(time, None, self._rows)[first : first + 6][self._sides].take(
            self._own, 1
        )

    def distances(self, time: float) -> Array:
        return self._body.sample(time, None, self._rows)[DISTANCE].take(self._own)

    def shares(self, time: float) -> Array:
        return self._body.shares(time, None)[self._own]

    def inside(self, padded: Any, time: float, level: float = 0.0) -> float:
        """This rank's Σ V C (value − level) within the body."""
        band = (self.heats * self.shares(time)) @ (padded.take(self.flat) - level)
        return float(band + self._deep_heats @ (padded.take(self._deep) - level))

    def fill(self, padded: Array, time: float, level: float) -> None:
        """Deep inside: with a level, or with a Dirichlet body's own values."""
        values: Any = level
        if given := self._keys.temperature:
            places = self._scalar.mesh.positions(self._within(self._body.deep))
            values = np.nan_to_num(given.unchecked(places | {"t": time}), posinf=0, neginf=0)
        padded.put(self._deep, values)

    def correct(
        self, target: Array, source: Array, time: float, keep: float, duration: float
    ) -> None:
        """A stage that has reached a time, and kept this share of the stage before."""
        scalar, keys = self._scalar, self._keys
        values, shares, is_inside = (
            target.take(self.flat),
            self._sample(time, SHARES),
            self.distances(time) < 0,
        )
        load = loss = restored = np.zeros(len(values))
        if keys.temperature:
            given = keys.temperature.evaluate(self.points | {"t": time})
            loss = (self._links * (1 / shares - 1)).sum(axis=0)
            load = loss * given
        else:
            rises = source.take(self._neighbours) - source.take(self.flat)
            restored = -duration * (self._links * (shares < 1) * rises).sum(axis=0)
            values = values + restored
        if keys.thermal_keys and not keys.temperature:
            ratios = [
                r[at]
                for dual, at in zip(scalar.mesh.axes, self._index, strict=True)
                for r in dual.face_ratios
            ]
            areas = (ratios * self._sample(time, NORMALS) * (self._links > 0)).sum(
                axis=0
            ) * self._per_capacity
            resistance = np.maximum(self.distances(time), 0) / scalar.mesh.at(
                scalar.transport.at_nodes, self._index
            )
            load, loss = (
                areas * part
                for part in wall_law(keys, self.points | {"t": time}, values, resistance)
            )
        corrected = (values + duration * load) / (1 + duration * loss)
        if keys.temperature:
            corrected = np.where(is_inside, given, corrected)
        target.put(self.flat, corrected)
        self.supplied = keep * self.supplied + self.heats @ (corrected - values)
        self._restored = keep * self._restored + self.heats @ restored

    def lost(self, padded: Array, time: float, level: float) -> float:
        """`inside`, less what cutting the links has given back already."""
        return self.inside(padded, time, level) - self._restored

    def extend(self, values: Nodal, distances: Array, time: float) -> float:
        """Each cell inside takes the mean of its neighbours that are further out. Returns the heat
        that the fluid gains by that, in the cells that it shares. Collective.
        """
        own, padded = self.distances(time), values.padded
        weights = np.maximum(distances.take(self._neighbours) - own, 0) * (self._links > 0)
        chosen = (own < 0) & weights.any(axis=0)
        flat, neighbours, weights = (
            self.flat[chosen],
            self._neighbours[:, chosen],
            weights[:, chosen],
        )
        weights, before = weights / weights.sum(axis=0), padded.take(flat)
        for _ in range(_LAYERS):
            padded.put(flat, (weights * padded.take(neighbours)).sum(axis=0))
            values.refresh()
        return float((self.heats * (1 - self.shares(time)))[chosen] @ (padded.take(flat) - before))


class MovingSurfaces:
    """`flows` is what each body gave the fluid in unit time, over the last step. Methods are
    collective.
    """

    def __init__(self, scalar: ReactingScalar, moving: MovingBodies) -> None:
        self._scalar, self._moving = scalar, moving
        self._keys = [scalar.equation.bodies[number - 1] for number in moving.each]
        self.names = [body.name for body in moving]
        self.flows, self.is_stepping = [0.0] * len(self._keys), False
        self._distances = Nodal(scalar.mesh)
        self._made_for: list[Any] = []

    @property
    def _surfaces(self) -> list[_Surface]:
        if (bands := [body.band for body in self._moving]) != self._made_for:
            pairs = zip(self._moving, self._keys, strict=True)
            self._made_for, self._made = bands, [_Surface(self._scalar, *pair) for pair in pairs]
        return self._made

    def driven_ranges(self, time: float) -> list[tuple[float, float]]:
        """See `temperature_range`. This does not communicate."""
        pairs = zip(self._keys, self._surfaces, strict=True)
        return [temperature_range(keys, own.points | {"t": time}) for keys, own in pairs]

    def inside(self, padded: Any, time: float) -> Array:
        """Σ V C value, and Σ V C, within the bodies."""
        sums = [
            (own := s.inside(padded, time), s.inside(padded, time, -1.0) - own)
            for s in self._surfaces
        ]
        return total(self._scalar.comm, np.sum(sums, axis=0))

    def begin_step(self, values: Nodal, time: float, step: float) -> None:
        """The depths of a body take the mean value around it. Heat is counted from the fluid's
        mean, which a volume's noise then cannot change; or from that value, if a side lets it in.
        """
        self._span, self.is_stepping, padded, sums = (time, time + step), True, values.padded, []
        for keys, surface in zip(self._keys, self._surfaces, strict=True):
            if keys.temperature:
                surface.correct(padded, padded, time, 0.0, 0.0)
            weights = surface.heats * ((surface.distances(time) < 0) == bool(keys.temperature))
            sums.append([weights @ padded.take(surface.flat), weights.sum()])
        totals = total(self._scalar.comm, sums)
        self._levels = [heat / capacity if capacity else 0.0 for heat, capacity in totals.tolist()]
        for surface, level in zip(self._surfaces, self._levels, strict=True):
            surface.fill(padded, time, level)
        if not self._moving.touch_anything():
            heat, capacity = np.subtract(
                self._scalar.heat_content(values), self.inside(padded, time)
            )
            self._levels = [
                level if keys.temperature else heat / capacity
                for keys, level in zip(self._keys, self._levels, strict=True)
            ]
        pairs = zip(self._surfaces, self._levels, strict=True)
        self._before = [surface.inside(padded, time, level) for surface, level in pairs]
        values.refresh()

    def correct(
        self, target: Nodal, source: Nodal, time: float, keep: float, duration: float
    ) -> None:
        """Of an Euler stage from `time`, of which the target has the share `keep`."""
        reached = min(time + duration / keep, self._span[1])
        reached = self._span[1] if self._span[1] - reached < 1e-6 * duration else reached
        with together(self._scalar.comm):
            for surface in self._surfaces:
                surface.correct(target.padded, source.padded, reached, keep, duration)

    def end_step(self, values: Nodal) -> None:
        """It leaves the ghost cells stale."""
        (start, time), scalar, self.is_stepping = self._span, self._scalar, False
        for number, (keys, surface) in enumerate(zip(self._keys, self._surfaces, strict=True)):
            lost = surface.lost(values.padded, time, self._levels[number]) - self._before[number]
            if scalar.source_rate is not None:
                lost -= (time - start) * surface.inside(scalar.source_rate, time)
            if not keys.temperature:
                self._distances.padded.fill(-np.inf)
                self._distances.padded.put(surface.flat, surface.distances(time))
                self._distances.refresh()
                self._give_back(
                    surface,
                    values,
                    lost - surface.extend(values, self._distances.padded, time),
                    time,
                )
            supplied = surface.supplied - lost * bool(keys.temperature)
            self.flows[number] = float(total(scalar.comm, supplied)) / (time - start)
        values.refresh()

    def _give_back(self, surface: _Surface, values: Nodal, heat: float, time: float) -> None:
        """To the band, in proportion to (high − T)(T − low), which keeps the bounds."""
        (low, high), found = self._scalar.bounds, self._scalar.span(values)
        spread = found[1] - found[0]
        low, high = (
            max(min(low, found[0]), found[0] - spread),
            min(max(high, found[1]), found[1] + spread),
        )
        own = values.padded.take(surface.flat)
        room = (high - own) * (own - low)
        heat, capacity = total(
            self._scalar.comm, [heat, (surface.heats * (1 - surface.shares(time))) @ room]
        )
        if capacity > 0:
            values.padded.put(
                surface.flat,
                own + room * np.clip(heat / capacity, -1 / (high - low), 1 / (high - low)),
            )
