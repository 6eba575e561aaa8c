"""Velocity conditions on a box whose sides have patches."""

from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.geometry.shapes import Shapes
from parpde.grid.grid import Side
from parpde.models.navier_stokes.boundaries.patched_side import PatchedSide
from parpde.models.navier_stokes.boundaries.sides import Boundaries, WallValues
from parpde.models.navier_stokes.discretisation.level import Level
from parpde.models.navier_stokes.discretisation.staggered import Staggered
from parpde.models.navier_stokes.settings import FlowSettings


class PatchedBoundaries(Boundaries):
    """A tangential ghost value is the mean, by area, of those that the pieces would give."""

    def __init__(self, settings: FlowSettings, layout: Staggered, shapes: Shapes) -> None:
        grid, names = layout.grid, {patch.side for patch in settings.patch}
        patched = {s: PatchedSide(settings, layout, s) for s in grid.sides if s.name in names}
        super().__init__(settings, layout, shapes, patched)
        self._local = {side: found for side, found in patched.items() if grid.touches(side)}
        self._tangential = [key for key in self._tangential if key[0] not in patched]
        self._uncovered, self._mirrors = {}, {}
        for side, found in self._local.items():
            is_opening = [bool(table.pressure) for table in found.tables]
            for axis in layout.components:
                if axis != side.axis or found.closed.any():
                    self._uncovered[side, axis] = self.uncovered(side, axis)
                if axis != side.axis:
                    opening = found.share_of(is_opening, axis)
                    free = (1 - found.fixed[axis] - opening) * self.free_mirror(side, axis)
                    self._mirrors[side, axis] = free - found.fixed[axis], opening

    def is_given(self, side: Side, axis: int) -> bool:
        """On most of the side."""
        if side in self.patched:
            return bool(self.patched[side].is_mostly_fixed[axis == side.axis])
        return super().is_given(side, axis)

    def given_share(self, side: Side, axis: int) -> Any:
        if side in self.patched:
            patched = self.patched[side]
            kinds = {table.fixes(normal=axis == side.axis) for table in patched.tables}
            return patched.fixed[axis] if len(kinds) > 1 else np.array(kinds.pop())
        return super().given_share(side, axis)

    def pressures(self, time: float) -> dict[Side, Array]:
        density = self._settings.physics.density
        vents = {s: p.pressure(time) / density for s, p in self._local.items() if p.has_open_faces}
        return super().pressures(time) | vents

    def _sample(self, time: float) -> WallValues:
        return super()._sample(time) | {
            (side, axis): self.patched[side].velocity(axis, time) * uncovered
            for (side, axis), uncovered in self._uncovered.items()
        }

    def set_normal(self, level: Level, values: WallValues) -> None:
        super().set_normal(level, values)
        for side, found in self._local.items():
            if (key := (side, side.axis)) in values:
                np.copyto(level.layers[key][2], values[key], where=found.closed)

    def set_ghosts(self, level: Level, values: WallValues) -> None:
        super().set_ghosts(level, values)
        for key, (mirror, opening) in self._mirrors.items():
            ghost, first, _ = level.layers[key]
            if opening.any():
                mirror = mirror + opening * self._mirror_at_opening(level, *key)
            ghost[...] = mirror * first + 2 * values[key]
