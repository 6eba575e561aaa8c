"""The steady equations as one function of one vector."""

from math import hypot, sqrt
from typing import Any

import numpy as np

from parpde.arrays import Array, outer
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.level import RATES, Level
from parpde.parallel.processes import largest, total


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
            if flow.boundaries.is_given(side, side.axis):
                solved[side.axis][flow.layout.wall_faces(side)] = False
        if flow.bodies:
            solved &= [
                *(~flow.bodies.held(f) for f in range(len(flow.faces))),
                flow.bodies.active_padded,
            ]
        self.exists, self.solved = (self.from_padded(mask).copy() for mask in (exists, solved))
        volumes = outer(flow.layout.volumes(None))[self._window]
        self.volumes = volumes[..., None] * np.ones(self.shape[-1])
        self._rms_weights = np.sqrt(self.volumes / np.prod([axis.length for axis in grid.axes]))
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
        than a cell's neighbours: the interpolation next to bodies.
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
                work.flat[flow.bodies.forcing.targets] = 0
            else:
                flow.constrain(work, 0.0)
        result[..., :-1] -= self.from_padded(fixed.values) * self.exists[..., :-1]

        flow.fill(state, 0.0)
        flow.pressure.fill()
        work.values.fill(0)
        flow.combine(work, state, state, RATES, 0.0)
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
        flow.fill(flow.first, 0.0)
        speed, spread = flow.driving_scales(flow.first)
        force = float(largest(flow.grid.comm, flow.momentum.largest_force()))
        force += hypot(*flow.settings.physics.buoyancy or ()) * spread
        # A fluid at rest has no speed to measure by; its forces and its viscosity give one.
        falling = min(sqrt(force * length), force * length**2 / viscosity)
        speed = max(speed, 0.2 * falling) or viscosity / length
        rate = speed / length + viscosity / length**2
        sizes = np.array([*[speed] * flow.grid.ndim, *[spread or 1.0] * bool(flow.temperature)])
        per_equation = 1 / np.append(sizes * rate, speed / length)
        sizes = np.append(sizes, speed * length * rate)
        return rate, sizes, self._rms_weights * np.where(self.solved, per_equation, 1 / sizes)

    def norm(self, weighted: Array) -> float:
        return sqrt(total(self.flow.grid.comm, np.vdot(weighted, weighted)))
