"""Advection and diffusion of one velocity component by the exponential scheme."""

import numpy as np
from scipy.special import exprel

from parpde.arrays import Array, along, layer
from parpde.linear.matrix import Stencil
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.level import Level
from parpde.models.navier_stokes.staggered import LOW_SHARE, PER_GAP, PER_WIDTH

_INNER, _BELOW, _ABOVE = slice(1, -1), slice(0, -1), slice(1, None)


class Exponential:
    """−u·∇φ + ν∇²φ = Σ w (φ_neighbour − φ), for the component φ along `axis`.

    Between two points a distance d apart, the flux is that of the exact solution of Uφ′ = νφ″.
    So w = (ν/d) B(Ud/ν) / (the control volume's length), with B(z) = z/(eᶻ − 1) and U the speed
    towards the neighbour. No weight is negative. Results are for each cell's low face.
    """

    def __init__(self, flow: Equations, axis: int) -> None:
        self._flow, self._axis = flow, axis
        layout, sides = flow.layout, flow.boundaries.local_sides
        self.solved = np.ones(flow.grid.cells.local_shape, dtype=bool)
        if flow.grid.processes.on_side(axis, 0):
            self.solved[layer(axis, 0, layout.whole)] = False
        # A tangential value is given on the side itself, which is half way to the ghost cell.
        self._sides = [side for side in sides if side.axis != axis]
        self._reaches, self._distances, self._per_lengths = [], [], []
        for direction in range(2):
            widths, gaps = (layout.metric(direction, row) for row in (PER_WIDTH, PER_GAP))
            per_distance = widths[_BELOW] if direction == axis else gaps[_ABOVE]
            reach = np.ones_like(per_distance)
            reach[[-side.end for side in self._sides if side.axis == direction]] = 0.5
            self._reaches.append(along(reach, direction, 2))
            self._distances.append(along(reach / per_distance, direction, 2))
            per_length = (gaps if direction == axis else widths)[_INNER]
            self._per_lengths.append(along(per_length, direction, 2) * self.solved)

    def _speeds(self, level: Level, direction: int) -> Array:
        """Through the control volumes' faces: means of mass fluxes, so they too have no source."""
        axis, carrier, inner = self._axis, level.velocity[direction], (_INNER, _INNER)
        if direction == axis:
            return (carrier[layer(axis, _BELOW, inner)] + carrier[layer(axis, _ABOVE, inner)]) / 2
        share = along(self._flow.layout.metric(axis, LOW_SHARE)[_INNER], axis, 2)
        before, after = (layer(axis, part, (_ABOVE, _ABOVE)) for part in (slice(0, -2), _INNER))
        return share * carrier[before] + (1 - share) * carrier[after]

    def _weights(self, level: Level, direction: int) -> tuple[Array, Array]:
        """Of the neighbours below and above, which may be ghost cells."""
        viscosity, distances = self._flow.momentum.viscosity, self._distances[direction]
        speeds, reach = self._speeds(level, direction), self._reaches[direction]
        downstream = viscosity / distances / exprel(speeds * (distances / viscosity))
        below, above = (layer(direction, p, self._flow.layout.whole) for p in (_BELOW, _ABOVE))
        return (
            ((downstream + speeds) * reach)[below] * self._per_lengths[direction],
            (downstream * reach)[above] * self._per_lengths[direction],
        )

    def rate(self, level: Level) -> Array:
        """Needs the level's halo and ghost cells. It is 0 on a side's own faces."""
        values, result = level.velocity[self._axis], np.zeros(self.solved.shape)
        for direction in range(2):
            weights = self._weights(level, direction)
            for weight, part in zip(weights, (slice(0, -2), slice(2, None)), strict=True):
                neighbours = values[layer(direction, part, (_INNER, _INNER))]
                result += weight * (neighbours - values[_INNER, _INNER])
        return result

    def stencil(self, level: Level, inertia: float) -> Stencil:
        """σ + u·∇ − ν∇² for a change of φ, with the level's u and σ = `inertia`."""
        stencil: dict[tuple[int, ...], Array] = {}
        diagonal = np.full(self.solved.shape, inertia)
        for direction in range(2):
            for step, weight in zip((-1, 1), self._weights(level, direction), strict=True):
                stencil[step * (direction == 0), step * (direction == 1)] = -weight
                diagonal += weight
        for side in self._sides:
            step, first = 2 * side.end - 1, layer(side.axis, -side.end, self._flow.layout.whole)
            ghost = stencil[step * (side.axis == 0), step * (side.axis == 1)][first]
            diagonal[first] += -ghost if self._flow.boundaries.is_given(side, self._axis) else ghost
        return stencil | {(0, 0): np.where(self.solved, diagonal, 1.0)}
