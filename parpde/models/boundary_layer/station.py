"""The steady equations across the layer at one x, solved by Newton's method."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from parpde.arrays import Array
from parpde.grid.node_block import NodeBlock
from parpde.models.boundary_layer.block_tridiagonal import solve_blocks
from parpde.models.boundary_layer.conditions import BoundaryValues, T, U, V, creeping_speed
from parpde.models.boundary_layer.settings import BoundaryLayerSettings
from parpde.parallel.halo import Halo
from parpde.parallel.processes import ProcessGrid, largest

_TOLERANCE = 1e-9
_NEWTON_ITERATIONS = 12
_PICARD_ITERATIONS = 150
_CLOSE = 3e-3  # the change at which Picard's method hands over to Newton's
_LOW, _HERE, _HIGH = range(3)


@dataclass(frozen=True)
class Upstream:
    """What the march knows on reaching a station: there ∂f/∂x = weight (f − last) + trend."""

    weight: float
    last: Array
    trend: Array
    pressure_force: float  # U U′
    least_speed: Array | float  # for the u of u f_x
    defect: Array | float = 0.0  # taken off the residuals of v and u


class Station:
    """A profile is indexed [v u T, y] and has a halo. Ranks that share their y all hold it."""

    def __init__(
        self, settings: BoundaryLayerSettings, nodes: NodeBlock, wall_has_temperature: bool
    ) -> None:
        grid, physics = nodes.grid, settings.physics
        self._comm, self._line = grid.comm, grid.processes.group(1)
        self._tolerance = settings.time.tolerance or _TOLERANCE
        self._wall_has_temperature = wall_has_temperature
        self._at_wall, self._at_edge = map(grid.touches, grid.sides[2:])
        self._diffusivities = np.array([[physics.viscosity], [physics.diffusivity or 0]])
        self._diffusivities = self._diffusivities[: 1 + bool(physics.diffusivity)]
        self._below, self._first_gap = nodes.below[1], grid.axes[1].widths[0]
        self._differences = nodes.differences(1)
        self._peclet = np.maximum(nodes.below[1], nodes.above[1]) / (2 * self._diffusivities)
        self.profile = np.zeros((1 + len(self._diffusivities), len(self._below) + 2))
        self.halo = Halo(ProcessGrid(self._line, (self._line.size,), [False]), self.profile)
        self.creeping_speed = creeping_speed(physics, grid)
        self.change = 0.0  # by the last iteration, relative

    def solve(self, guess: Array, boundary: BoundaryValues, upstream: Upstream) -> bool:
        """Leave the solution in `profile`, or return False.

        Newton's method needs a fair guess, which a leading edge or a jump in the wall's condition
        does not offer. Picard's, which lags v and keeps each equation monotone, then finds one.
        """
        self.profile[...] = guess
        if self._iterate(boundary, upstream, newton=True):
            return True
        self.profile[...] = upstream.last
        self._iterate(boundary, upstream, newton=False)
        return self._iterate(boundary, upstream, newton=True)

    def truncation_error(self, exact: Array, boundary: BoundaryValues, upstream: Upstream) -> Array:
        """The residuals of v and u that an exact solution without buoyancy leaves."""
        self.profile[...] = exact
        unforced = replace(boundary, buoyancy=np.zeros(1))
        error = self._linearise(unforced, upstream, newton=False)[1][:T]
        if self._at_edge:  # the case holds u = U there, however thin the domain
            error[U, -1] = 0
        return error

    def _iterate(self, boundary: BoundaryValues, upstream: Upstream, *, newton: bool) -> bool:
        values = self.profile[:, 1:-1]
        for _ in range(_NEWTON_ITERATIONS if newton else _PICARD_ITERATIONS):
            blocks, residual = self._linearise(boundary, upstream, newton)
            correction = solve_blocks(self._line, blocks, residual)
            values -= correction if newton else 0.7 * correction
            self.halo.exchange()
            sizes = np.abs([correction[U:], values[U:]]).max(axis=2)
            changes, scales = largest(self._comm, sizes)
            scales[0] = max(scales[0], self.creeping_speed)
            self.change = float((changes / np.maximum(scales, np.finfo(float).tiny)).max())
            if not self.change < inf:
                break
            if self.change <= (self._tolerance if newton else _CLOSE):
                return True
        return False

    def _linearise(
        self, boundary: BoundaryValues, upstream: Upstream, newton: bool
    ) -> tuple[Array, Array]:
        """The Jacobian's blocks and the residual, for f = u and T, of

        (vⱼ − vⱼ₋₁)/Δy + (u_x,ⱼ + u_x,ⱼ₋₁)/2 = 0  and  u f_x + v f_y − D̃ f_yy = source.

        D̃ = D (1 + p⁴)^¼ with p = vΔy/2D is D to fourth order, and keeps the scheme monotone.
        """
        profile, size = self.profile, len(self.profile)
        v, u, f = profile[V, 1:-1], profile[U, 1:-1], profile[U:, 1:-1]
        along = upstream.weight * (profile - upstream.last) + upstream.trend
        f_x, forward = along[U:, 1:-1], np.maximum(u, upstream.least_speed)
        down, up = profile[U:, :-2] - f, profile[U:, 2:] - f
        slope_low, slope_high, curve_low, curve_high = self._differences
        f_y, f_yy = slope_low * down + slope_high * up, curve_low * down + curve_high * up
        peclet = v * self._peclet
        fitting = np.sqrt(np.hypot(1, peclet**2))
        diffusivity = self._diffusivities * fitting

        residual, blocks = np.empty((size, len(v))), np.zeros((3, size, size, len(v)))
        residual[V] = (v - profile[V, :-2]) / self._below + (along[U, 1:-1] + along[U, :-2]) / 2
        blocks[_LOW, V, V], blocks[_HERE, V, V] = -1 / self._below, 1 / self._below
        blocks[:_HIGH, V, U] = upstream.weight / 2

        residual[U:] = forward * f_x + v * f_y - diffusivity * f_yy
        residual[U] -= upstream.pressure_force
        low = v * slope_low - diffusivity * curve_low
        high = v * slope_high - diffusivity * curve_high
        own = np.arange(U, size)
        blocks[:, own, own] = low, forward * upstream.weight - low - high, high
        if newton:
            blocks[_HERE, U:, U] += (u > upstream.least_speed) * f_x
            fitting_slope = (peclet / fitting) ** 3 * self._peclet
            blocks[_HERE, U:, V] = f_y - self._diffusivities * fitting_slope * f_yy
        else:
            blocks[_HERE, U, U] += np.maximum(f_x[0], 0)
        if size > T:
            residual[U] -= boundary.buoyancy * (f[-1] - boundary.edge_temperature)
            blocks[_HERE, U, T] = -boundary.buoyancy
        self._apply_boundary_conditions(blocks, residual, boundary, f_x[-1, 0], upstream.weight)
        residual[:T] -= upstream.defect
        return blocks, residual

    def _apply_boundary_conditions(
        self,
        blocks: Array,
        residual: Array,
        boundary: BoundaryValues,
        wall_t_x: float,
        weight: float,
    ) -> None:
        """Replace the equations on the wall and the far edge."""
        values, size = self.profile[:, 1:-1], len(self.profile)
        dirichlet = []
        if self._at_edge:
            dirichlet += [(U, -1, boundary.edge_velocity), (T, -1, boundary.edge_temperature)]
        if self._at_wall:
            dirichlet += [
                (V, 0, boundary.wall_v),
                (U, 0, boundary.wall_u),
                (T, 0, boundary.wall_temperature),
            ]
        for row, node, value in dirichlet:
            if row < size:
                blocks[:, row, :, node], blocks[_HERE, row, row, node] = 0, 1
                residual[row, node] = values[row, node] - value[0]
        if self._at_wall and size > T and not self._wall_has_temperature:
            wall, first = self.profile[T, 1:3]
            conductance = boundary.wall_conductance(self._diffusivities[-1, 0], self._first_gap)[0]
            (flux, flux_slope), per_half = boundary.flux(wall), 2 / self._first_gap
            wall_speed = max(boundary.wall_u[0], 0)
            residual[T, 0] = (
                wall_speed * wall_t_x - conductance * (first - wall) - per_half * flux[0]
            )
            blocks[_HERE, T, T, 0] = wall_speed * weight + conductance + per_half * flux_slope[0]
            blocks[_HIGH, T, T, 0] = -conductance
