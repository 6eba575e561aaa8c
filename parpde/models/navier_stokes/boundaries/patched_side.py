"""A side with patches, face by face.

A face is open or closed as a whole, since its velocity is an unknown or is not. On a closed face,
the velocity is the mean of those that its pieces give, so an inlet delivers its true flow rate.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from parpde.arrays import Array, along, layer
from parpde.case.expression import Expression
from parpde.geometry.lattice import MARGIN
from parpde.grid.grid import Side
from parpde.models.navier_stokes.discretisation.staggered import Staggered
from parpde.models.navier_stokes.settings import FlowSettings, FlowSide
from parpde.parallel.processes import total
from parpde.transport.carried.patched_values import Division
from parpde.transport.coverage import Piece, cover, points_within, require_cover

_SLIVER = 1e-6  # of a face


class PatchedSide:
    """Lists run over the `tables`: the side's own, and then its patches'. Arrays are padded, but
    those that are `wide` have a lattice's margin. Every rank has them, even if it is not on the
    side. Making one is collective.

    `held` are the pieces' shares of each face once that is open or closed, and `fixed` is, for each
    component, the share of each value's control volume on which it is given.
    """

    def __init__(self, settings: FlowSettings, layout: Staggered, side: Side) -> None:
        self.side, self._layout, grid = side, layout, layout.grid
        patches = [patch for patch in settings.patch if patch.side == side.name]
        self.tables: list[FlowSide] = [settings.side(side.name), *patches]
        self.names = [side.name, *(patch.name for patch in patches)]
        self._window = layer(side.axis, slice(None), (slice(MARGIN - 1, 1 - MARGIN),) * grid.ndim)
        spans = self._spans()
        self._widths = [ends - starts for starts, ends in spans.values()]
        self._wide_shares, self._centroids = cover(patches, spans)
        self._centres = grid.coordinates([(starts + ends) / 2 for starts, ends in spans.values()])
        self._decide_faces()
        self.open, self.held = self.wide_open[self._window], self._wide_held[:, *self._window]
        self.closed = ~self.open
        areas = layout.areas(side) * grid.touches(side)
        amounts = total(grid.comm, [np.vdot(areas, held) for held in self.held])
        require_cover(patches, amounts[1:])
        self.has_open_faces = bool(amounts @ [table.is_open for table in self.tables])
        self.is_mostly_fixed = {
            normal: 2 * amounts @ [t.fixes(normal=normal) for t in self.tables] > amounts.sum()
            for normal in (False, True)
        }
        self.fixed = [
            self.closed
            if axis == side.axis
            else self.share_of([t.fixes(normal=False) for t in self.tables], axis)
            for axis in layout.components
        ]
        self._varies = any("t" in e.names for table in self.tables for e in table.velocity or ())
        self._cached = lru_cache(maxsize=4)(self._normal_parts)

    def _spans(self) -> dict[str, tuple[Array, Array]]:
        """Faces beyond the side's edges repeat the last, or wrap round a periodic axis."""
        grid, spans = self._layout.grid, {}
        for axis, part in zip(grid.axes, grid.cells.box, strict=True):
            numbers = np.arange(part.start - MARGIN, part.stop + MARGIN)
            cells = numbers % axis.cells if axis.periodic else numbers.clip(0, axis.cells - 1)
            spans[axis.name] = axis.nodes[cells], axis.nodes[cells + 1]
        across = grid.axes[self.side.axis]
        position = across.nodes[[-self.side.end]]
        return spans | {across.name: (position, position)}

    def _decide_faces(self) -> None:
        """A face is open if half of it is, and no inlet would lose some of its flow by that."""
        shares, tables = self._wide_shares, self.tables
        is_open = along(np.array([table.is_open for table in tables]), 0, shares.ndim)
        inlets = [table.is_wall and not table.is_closed_wall(self.side.axis) for table in tables]
        vents, rest = shares * is_open, shares * ~is_open
        self.wide_open = (vents.sum(axis=0) > 0.5 - _SLIVER) & (shares[inlets].sum(0) < _SLIVER)
        is_largest = along(np.arange(len(tables)), 0, shares.ndim) == vents.argmax(axis=0)
        rest /= np.maximum(rest.sum(axis=0), 1e-300)
        self._wide_held = np.where(self.wide_open, is_largest, rest)

    def _around(self, wide: Array, faces: int | None) -> Array:
        """The mean over the control volumes of the values on the `faces` of an axis."""
        if faces is not None and faces not in (self.side.axis, wide.ndim):
            widths = along(self._widths[faces], faces, wide.ndim)
            below = np.roll(widths, 1, faces)
            wide = wide + (np.roll(wide, 1, faces) - wide) * (below / (below + widths))
        return wide[self._window]

    def share_of(self, chosen: Sequence[bool], faces: int | None = None) -> Array:
        """That of the `chosen` pieces together."""
        return self._around(self._wide_held[list(chosen)].sum(axis=0), faces)

    @staticmethod
    def _weighted(given: Expression | None, points: Any, share: Array, time: float) -> Array:
        if not (given and share.any()):
            return np.zeros(share.shape)
        return share * given.evaluate(points_within(points, share) | {"t": time})

    def _velocities(self, axis: int, shares: Array, time: float) -> Array:
        given = [table.velocity[axis] if table.velocity else None for table in self.tables]
        terms = zip(given, self._centroids, shares, strict=True)
        return np.array([self._weighted(*term, time) for term in terms])

    def _normal_parts(self, time: float) -> tuple[Array, Array]:
        parts = self._velocities(self.side.axis, self._wide_shares * ~self.wide_open, time)
        parts = parts[:, *self._window]
        gross = np.abs(parts).sum(axis=0)
        return parts, np.divide(np.abs(parts), gross, out=self.held.copy(), where=gross > 0)

    def normal_parts(self, time: float) -> tuple[Array, Array]:
        """What each piece adds to each closed face's velocity, and its share of a face's flow."""
        return self._cached(time if self._varies else 0.0)

    def velocity(self, axis: int, time: float) -> Array:
        """A component, times the share on which it is `fixed`."""
        if axis == self.side.axis:
            return self.normal_parts(time)[0].sum(axis=0)
        return self._around(self._velocities(axis, self._wide_held, time).sum(axis=0), axis)

    def pressure(self, time: float) -> Array:
        """At the centres of the open faces, and 0 on the others."""
        terms = zip(self.tables, self._wide_held, strict=True)
        parts = [self._weighted(t.pressure, self._centres, held, time) for t, held in terms]
        return np.sum(parts, axis=0)[self._window]

    def wall_owners(self) -> Any:
        """For each face, the number of its largest piece if it is a no-slip wall, or else −1."""
        walls = [table.is_closed_wall(self.side.axis) for table in self.tables]
        owners = (self.held * along(np.array(walls), 0, self.held.ndim)).argmax(axis=0)
        return np.where(self.share_of(walls) > 0.5 - _SLIVER, owners, -1)

    def division(self) -> Division:
        """For the scalars."""
        pieces, shares = [], self._wide_shares[:, *self._window]
        present = np.flatnonzero(shares.reshape(len(shares), -1).any(axis=1))
        for number, share in zip(present, shares[present], strict=True):
            points = {name: at[self._window] for name, at in self._centroids[number].items()}
            pieces.append(
                Piece(self.names[number], self.tables[number], share, points_within(points, share))
            )
        return Division(pieces, lambda time: list(self.normal_parts(time)[1][present]))
