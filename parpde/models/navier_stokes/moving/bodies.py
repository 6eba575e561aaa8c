"""The no-slip condition on bodies that move.

A face inside one has its velocity. A face outside that has a neighbour inside gains the drag
ν (1/δ − 1/h)(u_body − u)/Δx, which puts the wall at its true distance δ and not at the neighbour's
h. That grows from 0 as the neighbour is covered, and without bound as the face itself is, so
nothing jumps. It is implicit. The pressure solve stays that of the whole box.
"""

from collections.abc import Iterator
from functools import reduce
from math import sqrt
from typing import Any

import numpy as np

from parpde.arrays import Array, quotient
from parpde.geometry.shapes import Shapes
from parpde.models.navier_stokes.bodies.immersed import Bodies
from parpde.models.navier_stokes.boundaries.sides import Boundaries
from parpde.models.navier_stokes.discretisation.level import Level
from parpde.models.navier_stokes.discretisation.staggered import Staggered
from parpde.models.navier_stokes.moving.body import MovingBody
from parpde.models.navier_stokes.moving.kernels import DISTANCE, SPEED, WALL_LINK
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.parallel.processes import largest, total

_MOST_TRAVEL = 0.75  # cells in a step
_MOST_COUNTED = 12.0  # h² times the wall link
_INSIDE = 1e8  # a drag that leaves no slip


class MovingBodies:
    """`solved` marks each component's padded values that nothing else fixes. `viscosity` is one
    number, or one for each padded cell. Later bodies win.
    """

    def __init__(
        self, settings: FlowSettings, layout: Staggered, shapes: Shapes, boundaries: Boundaries
    ) -> None:
        self._layout, self._end, grid = layout, settings.time.end or 0.0, layout.grid
        self.each = {
            number: MovingBody(shape, settings.body[number - 1].name, layout, self._end)
            for number, shape in shapes.moving.items()
        }
        self._open = np.ones((len(layout.components), *layout.shape), bool)
        for side in boundaries.local_sides:
            self._open[side.axis][layout.wall_faces(side)] = ~boundaries.given_share(
                side, side.axis
            )
        shape = grid.cells.local_shape
        kind = np.int32 if np.prod(shape) < 2**31 else np.int64
        self._inner = np.pad(
            np.arange(np.prod(shape), dtype=kind).reshape(shape),
            1,
            constant_values=-1,
        ).ravel()
        self.viscosity: Any = settings.typical.viscosity
        self.unforced: list[Array] = []
        self._near_blocked = np.zeros(self._inner.size, bool)
        self.place_at(0.0)
        self.keep_clear_of(None)

    def __iter__(self) -> Iterator[MovingBody]:
        return iter(self.each.values())

    def keep_clear_of(self, still: Bodies | None) -> None:
        fixed = (
            [still.fixed(component) for component in self._layout.components] if still else False
        )
        self._fluid = still.fluid if still else np.ones(self._layout.shape, bool)
        self.solved = self._open & ~np.array(fixed)
        self._blocked = ~self.solved[: self._layout.grid.ndim].reshape(self._layout.grid.ndim, -1)

        pairs = zip(self._blocked, self._layout.strides, strict=True)
        self._near_blocked = np.any([marks | np.roll(marks, -by) for marks, by in pairs], axis=0)
        self._note_places()

    def limit(self, time: float, step: float) -> float:
        """The step, or less, so that no surface passes over a cell."""
        while (
            cells := max(b.shape.travel(time, time + step) / b.shape.cell for b in self)
        ) > _MOST_TRAVEL:
            step *= max(0.95 * _MOST_TRAVEL / cells, 0.5)
        return step

    def place(self, time: float, step: float) -> None:
        for body in self:
            body.place(time, step)
        self.unforced = []
        self._note_places()

    def _note_places(self) -> None:
        self._enclosed: dict[float, Any] = {}
        self._touch = any(
            self._near_blocked.take(c.flat).any() for b in self for c in (b.band, b.deep)
        )

    def place_at(self, time: float) -> None:
        """For a state, outside any step."""
        for body in self:
            body.place(time, 0.0, 1e-7 * (time or self._end))
        self._note_places()

    def _parts(self, time: float) -> Iterator[tuple[MovingBody, int, Array, Any]]:
        """Each body and component, with its sample, and where in the band that is solved for."""
        for body in self:
            for component, faces in enumerate(self._layout.faces):
                yield (
                    body,
                    component,
                    body.sample(time, faces),
                    self.solved[component].take(body.band.flat),
                )

    def impose(self, level: Level, time: float) -> None:
        """Inside the bodies. Where one covers a side, that is closed."""
        for body, component, found, solved in self._parts(time):
            values, inside = level.momentum[component], found[DISTANCE] < 0
            body.fill_deep(time, self._layout.faces[component], self.solved[component], values)
            values.put(body.band.flat[inside], (found[SPEED] * solved)[inside])

    def impose_acceleration(self, rates: Level, time: float, instant: float) -> None:
        """The same for ∂u/∂t, from the change over an instant."""
        for body, component, found, solved in self._parts(time):
            faces, values, inside = (
                self._layout.faces[component],
                rates.momentum[component],
                found[DISTANCE] < 0,
            )
            body.fill_deep(time, faces, self.solved[component], values)
            before = values.take(body.deep.flat)
            body.fill_deep(time + instant, faces, self.solved[component], values)
            values.put(body.deep.flat, (values.take(body.deep.flat) - before) / instant)
            changes = (body.sample(time + instant, faces)[SPEED] - found[SPEED]) * solved
            values.put(body.band.flat[inside], changes[inside] / instant)

    def _viscosity_at(self, flat: Any) -> Any:
        return self.viscosity.take(flat) if np.ndim(self.viscosity) else self.viscosity

    def _drags(self, body: MovingBody, found: Array, solved: Any) -> Array:
        return self._viscosity_at(body.band.flat) * found[WALL_LINK] * solved

    def drag(self, level: Level, time: float, duration: float) -> None:
        """Beside the bodies, by Euler's implicit method."""
        for body, component, found, solved in self._parts(time):
            values, drags = level.momentum[component], duration * self._drags(body, found, solved)
            values.put(
                body.band.flat, (values.take(body.band.flat) + drags * found[SPEED]) / (1 + drags)
            )

    def implicit_drags(self, component: int, time: float, duration: float) -> list[tuple[Any, Any]]:
        """The same times the duration, and inside too: at the flat indices of each body's band, and
        then of its depths.
        """
        parts: list[tuple[Any, Any]] = []
        for body in self:
            found = body.sample(time, self._layout.faces[component])
            drags = duration * self._drags(body, found, self.solved[component].take(body.band.flat))
            parts += [
                (body.band.flat, np.where(found[DISTANCE] < 0, _INSIDE, drags)),
                (body.deep.flat, _INSIDE),
            ]
        return parts

    def add_implicit_drag(
        self, component: int, guess: Level, time: float, duration: float, changes: Array
    ) -> None:
        """Its part of the right-hand side, in a system for the changes from a guess."""
        faces, values = self._layout.faces[component], guess.momentum[component]
        drags = self.implicit_drags(component, time, duration)[::2]
        for body, (flat, drag) in zip(self, drags, strict=True):
            changes.reshape(-1)[flat] += drag * (
                body.sample(time, faces)[SPEED] - values.take(flat)
            )
            body.fill_deep(time, faces, self.solved[component], changes)
            changes.put(
                body.deep.flat,
                _INSIDE * (changes.take(body.deep.flat) - values.take(body.deep.flat)),
            )

    def enclosed(self, time: float) -> Any:
        """The padded cells, as flat indices, that bodies leave with no free face. Those in the halo
        are not all there.
        """
        if time not in self._enclosed:
            self._enclosed[time] = self._find_enclosed(time)
        return self._enclosed[time]

    def _find_enclosed(self, time: float) -> Any:
        blocked, found = self._blocked.copy(), []
        for body in self:
            for axis, marks in enumerate(blocked):
                marks[body.deep.flat] = True
                marks[body.band.flat[body.sample(time, axis)[DISTANCE] < 0]] = True
        for body in self:
            flat = body.band.flat
            pairs = zip(blocked, self._layout.strides, strict=True)
            shut = np.all(
                [marks[flat] & marks.take(flat + by, mode="clip") for marks, by in pairs], axis=0
            )
            found += [body.deep.flat, flat[shut]]
        return np.concatenate(found)

    def exempt(self, time: float) -> Any:
        """The same among this rank's own cells. Mass need not be conserved in them; but it is,
        unless the body meets something at rest.
        """
        found = self._inner[self.enclosed(time)] if self._touch else np.empty(0, int)
        return found[found >= 0]

    def covered(self, time: float) -> Any:
        """A mask of the padded cells whose centres are inside."""
        marks = np.zeros(self._layout.shape, bool)
        for body in self:
            marks.put(body.deep.flat, True)
            marks.put(body.band.flat[body.distances(time, None) < 0], True)
        return marks

    def wetted_faces(self, time: float) -> Any:
        """This rank's faces just inside, as indices into a level."""
        size, parts = self.solved[0].size, []
        for body, component, found, solved in self._parts(time):
            if component < self._layout.grid.ndim:
                is_near = (found[DISTANCE] < 0) & (found[DISTANCE] > -body.shape.cell)
                parts.append(
                    component * size
                    + body.band.flat[is_near & solved & (body.band.volumes(None) > 0)]
                )
        return np.concatenate(parts)

    def leak_rate(self, leaks: Array) -> float:
        """The root mean square of u/Δx, for velocities on the wetted faces. Collective."""
        squares, count = total(self._layout.grid.comm, [float(leaks @ leaks), len(leaks)])
        return sqrt(squares / max(count, 1)) / min(body.shape.cell for body in self)

    def note_unforced(self, *terms: Level) -> None:
        """Their sum is what the velocity would be at the step's end, but for the bodies."""
        rows = [level.momentum.reshape(len(self.solved), -1) for level in terms]
        self.unforced = [
            reduce(np.add, (at.take(body.band.flat, 1) for at in rows)) for body in self
        ]

    def filled(self, level: Level, time: float) -> tuple[float, Array, Array]:
        """The volume that the bodies take; and ∫u dV and ∫u² dV in it, by component."""
        sums = np.zeros((3, len(self.solved)))
        for body in self:
            for cells in (body.band, body.deep):
                for component, faces in enumerate(self._layout.faces):
                    volumes = cells.volumes(faces) * self.solved[component].take(cells.flat)
                    if cells is body.band:
                        volumes *= body.shares(time, faces)
                    values = level.momentum[component].take(cells.flat)
                    sums[1:, component] += volumes @ values, volumes @ values**2
                shares = body.shares(time, None) if cells is body.band else 1.0
                sums[0, 0] += np.sum(cells.volumes(None) * shares * self._fluid.take(cells.flat))
        volumes, momenta, squares = total(self._layout.grid.comm, sums)
        return float(volumes[0]), momenta, squares

    def wall_dissipation(self, level: Level, time: float) -> float:
        """The drag's power. On a face that all but touches a body, the slip is only the
        projection's leak, so there it counts as it would further out. Collective.
        """
        power: Any = 0.0
        for body, component, found, solved in self._parts(time):
            slips = level.momentum[component].take(body.band.flat) - found[SPEED]
            found = np.minimum(found, _MOST_COUNTED / body.shape.cell**2)
            power += (self._drags(body, found, solved) * body.band.volumes(None)) @ slips**2
        return float(total(self._layout.grid.comm, power))

    def wall_reynolds(self, level: Level, time: float) -> tuple[float, str]:
        """The largest root mean square of |Δu| Δx/ν beside any body, and its name. Collective."""
        sums = {body.name: np.zeros(2) for body in self}
        for body, component, found, solved in self._parts(time):
            chosen = (
                (found[DISTANCE] > 0)
                & (found[DISTANCE] < body.shape.cell)
                & solved
                & (body.band.volumes(None) > 0)
            )
            slips = (level.momentum[component].take(body.band.flat) - found[SPEED])[chosen]
            numbers = quotient(slips * body.shape.cell, self._viscosity_at(body.band.flat[chosen]))
            sums[body.name] += float(numbers @ numbers), len(numbers) / self._layout.grid.ndim
        totals = total(self._layout.grid.comm, list(sums.values()))
        return max((sqrt(a / max(b, 1)), name) for (a, b), name in zip(totals, sums, strict=True))

    def inflows(self, time: float) -> tuple[Any, Array]:
        """Of the padded cells: which are covered, and the volume that the bodies push into each."""
        layout, covered = self._layout, self.covered(time)
        inflows = np.zeros(layout.shape)
        for body, axis, found, _ in self._parts(time):
            if axis < layout.grid.ndim:
                above = body.band.flat[body.band.index[axis] > 0]
                below = above - self._layout.strides[axis]
                flows = (found[SPEED] * layout.sections(axis)[body.band.index])[
                    body.band.index[axis] > 0
                ]
                flows *= (1.0 * covered.take(below) - covered.take(above)) * self.solved[axis].take(
                    above
                )
                np.add.at(inflows.reshape(-1), np.where(covered.take(below), above, below), flows)
        return covered, inflows

    def touch_anything(self) -> bool:
        """Whether a side or a still body fixes a face that they may cover. Collective."""
        return bool(largest(self._layout.grid.comm, self._touch))
