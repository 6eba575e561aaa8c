"""The steady layer, marched downstream by second-order backward differences (BDF2).

The layer grows from its leading edge as a fractional power of x, which even steps would follow to
first order only. So the march takes even steps in s = ((x − x₀)/L)^⅓, and lands on every node.
"""

from dataclasses import asdict, dataclass, field, replace
from math import ceil
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.errors import SolverError
from parpde.grid.field import Block
from parpde.grid.node_block import NodeBlock
from parpde.models.boundary_layer.conditions import BoundaryValues, Conditions, T, U
from parpde.models.boundary_layer.settings import BoundaryLayerSettings
from parpde.models.boundary_layer.similarity import similar_layer
from parpde.models.boundary_layer.station import Station, Upstream
from parpde.models.boundary_layer.wall import Wall
from parpde.parallel.processes import largest

_STEPS_PER_CELL = 3  # on average
_SMALLEST_SHARE = 1e-3  # of the usual step: where that one fails, the march is over
_STEPS_TO_NO_SHEAR = 6
_BRAKING = 0.8  # a wall that falls below this share of its speed acts as a new leading edge
_ROUNDING = 1e-9


@dataclass
class Progress:
    """How far the march has come. With the last two profiles, it is all that a restart needs."""

    node: int = 0
    s: float = 0.0
    last_step: float = 0.0
    smooth_steps: int = 0  # since the leading edge, or a place like it
    wall_u: float = 0.0
    to_no_shear: float = 1.0  # the distance in s, were the shear squared to go on falling
    edge_velocities: list[float] = field(default_factory=list)  # at the last two stations
    fluxes: list[float] = field(default_factory=list)  # shear and heat flux at the last one
    totals: list[float] = field(default_factory=list)  # their integrals so far
    separation: float | None = None


class March:
    def __init__(
        self, settings: BoundaryLayerSettings, nodes: NodeBlock, conditions: Conditions, wall: Wall
    ) -> None:
        self._nodes, self._conditions, self._wall = nodes, conditions, wall
        self._comm, self._axis = nodes.grid.comm, nodes.grid.axes[0]
        self._s = np.cbrt((self._axis.nodes - self._axis.nodes[0]) / self._axis.length)
        self._usual_step = 1 / (_STEPS_PER_CELL * self._axis.cells)
        self._station = Station(settings, nodes, conditions.wall_has_temperature)
        size = len(self._station.profile)
        self._station.profile[:, 1:-1] = conditions.inflow(nodes.positions[1], 0.0)[:size]
        self._station.halo.exchange()
        self._profiles = np.array([self._station.profile] * 2)  # the last, and the one before
        edge = float(conditions.along(self._axis.nodes[:1], 0.0).edge_velocity[0])
        zeros = [0.0] * (size - U)
        self.progress = Progress(edge_velocities=[edge, edge], fluxes=zeros, totals=zeros)
        self._inflow, self._inflow_edge = self._profiles[0].copy(), edge
        self._similar = similar_layer(conditions, self._axis, settings.physics.viscosity)
        y, part = nodes.grid.axes[1].nodes, nodes.partition.box[1]
        self._heights = np.pad(y - y[0], 1, "edge")[part.start : part.stop + 2]

    @property
    def profile(self) -> Array:
        """This rank's part of the last station's v, u and T."""
        return self._profiles[0, :, 1:-1]

    @property
    def residual(self) -> float:
        return self._station.change

    def _x(self, s: float) -> float:
        return float(self._axis.nodes[0] + self._axis.length * s**3)

    def to_next_node(self) -> bool:
        """Return False, and note where, if the layer separates on the way."""
        now = self.progress
        if self._similar and not self._similar.shape:
            now.separation = self._x(0)
            return False
        target = float(self._s[now.node + 1])
        smallest = _SMALLEST_SHARE * min(self._usual_step, target - now.s)
        longest = self._usual_step
        while now.s < target:
            # Backward differences are unstable if each step is much longer than the last.
            longest = min(longest, 2 * now.last_step or longest / 4)
            longest = min(longest, max(now.to_no_shear / _STEPS_TO_NO_SHEAR, smallest))
            count = ceil((target - now.s) / longest - 1e-6)
            s = now.s + (target - now.s) / count if count > 1 else target
            x = self._x(s) if count > 1 else self._axis.nodes[now.node + 1]
            boundary = self._conditions.along(np.array([x]), 0.0)
            if self._similar and self._similar.m and x < self._x(0) + self._conditions.lead:
                boundary = self._similar.boundary(x, boundary)
            smooth_steps = 0 if 0 < _BRAKING * now.wall_u > boundary.wall_u[0] else now.smooth_steps
            guess, upstream = self._pose(s, boundary, second_order=smooth_steps >= 2)
            if self._station.solve(guess, boundary, upstream) and self._runs_forward(boundary):
                self._accept(s, boundary)
                now.smooth_steps, now.wall_u = smooth_steps + 1, float(boundary.wall_u[0])
                longest = self._usual_step
            elif s - now.s > smallest:
                longest = (s - now.s) / 2
            else:
                self._require_adverse(boundary, upstream)
                now.separation = self._x(now.s)
                return False
        now.node += 1
        return True

    def _pose(
        self, s: float, boundary: BoundaryValues, *, second_order: bool
    ) -> tuple[Array, Upstream]:
        """A station's first guess and its differences, less what both miss of the similar layer.

        That is a defect correction, R(f) = R(similar), which keeps the order for any other flow.
        """
        now = self.progress
        edges = [float(boundary.edge_velocity[0]), *now.edge_velocities]
        guess = self._guess(s, self._profiles, second_order)
        upstream = self._upstream(s, self._profiles, edges, second_order)
        if not self._similar:
            return guess, upstream
        exact, edges = np.array([self._inflow] * 3), [self._inflow_edge] * 3
        for index, place in enumerate((s, now.s, now.s - now.last_step)):
            if place > 0:
                exact[index, :T] = self._similar.velocity(self._x(place), self._heights)
                edges[index] = self._similar.edge_velocity(self._x(place))
        defect = self._station.truncation_error(
            exact[0],
            self._similar.boundary(self._x(s), boundary),
            self._upstream(s, exact[1:], edges, second_order),
        )
        guess += exact[0] - self._guess(s, exact[1:], second_order)
        return guess, replace(upstream, defect=defect)

    def _guess(self, s: float, profiles: Array, second_order: bool) -> Array:
        """Extrapolated, but not towards u = 0, which solves u u_x = 0 as well."""
        now, (last, older) = self.progress, profiles
        guess = last + (last - older) * ((s - now.s) / now.last_step if second_order else 0)
        guess[U] = np.maximum(guess[U], 0.8 * last[U])
        return guess

    def _upstream(
        self, s: float, profiles: Array, edges: list[float], second_order: bool
    ) -> Upstream:
        """The slope of the parabola through three stations, or else of the line through two."""
        now = self.progress
        step, before = s - now.s, now.last_step
        (last, older), (edge, last_edge, older_edge) = profiles, edges
        least: Array | float = 0.0
        if second_order:
            per_s = 1 / (3 * self._axis.length * s**2)
            share = step / (step + before)
            weight, lag, speed = per_s * (1 + share) / step, per_s * share / before, max(edge, 0)
        else:
            # Where the wall stops a stream at once, only the upstream u conserves momentum.
            weight, lag = 1 / (self._axis.length * (s**3 - now.s**3)), 0.0
            least, speed = np.maximum(last[U, 1:-1], 0), max(edge, last_edge)
        # U U′ by the difference that u takes, so that the outer flow is an exact solution.
        slope = weight * (edge - last_edge) - lag * (last_edge - older_edge)
        return Upstream(weight, last, lag * (older - last), speed * slope, least)

    def _runs_forward(self, boundary: BoundaryValues) -> bool:
        u, start = self._station.profile[U, 1:-1], self._nodes.partition.box[1].start
        near_wall = u[1 - start] if start <= 1 < start + len(u) else 0.0
        backwards, speed = largest(self._comm, [-near_wall, np.abs(u).max()])
        return bool(backwards <= _ROUNDING * max(speed, self._station.creeping_speed))

    def _accept(self, s: float, boundary: BoundaryValues) -> None:
        now = self.progress
        self._profiles[1], self._profiles[0] = self._profiles[0], self._station.profile
        fluxes = self._wall.fluxes(self.profile[:, None], boundary)[:, 0]
        if self._similar:  # at first the layer is too thin for the mesh to give its slope
            exact = self._inflow.copy()
            exact[:T] = self._similar.velocity(self._x(s), self._heights)
            seen = self._wall.fluxes(exact[:, None, 1:-1], boundary)[0, 0]
            fluxes[0] += self._similar.wall_shear(self._x(s)) - seen
        mean = (fluxes + now.fluxes) / 2 if now.last_step else fluxes
        now.totals = (now.totals + mean * (self._x(s) - self._x(now.s))).tolist()
        fall = now.fluxes[0] ** 2 - fluxes[0] ** 2
        nearing = fall > 0 and fluxes[0] > 0
        now.to_no_shear = float((s - now.s) * fluxes[0] ** 2 / fall) if nearing else 1.0
        now.fluxes = fluxes.tolist()
        now.edge_velocities = [float(boundary.edge_velocity[0]), now.edge_velocities[0]]
        now.s, now.last_step = s, s - now.s

    def _require_adverse(self, boundary: BoundaryValues, upstream: Upstream) -> None:
        """A failure is separation only if something drives the fluid back or off the wall."""
        force = np.array([upstream.pressure_force])
        if len(self.profile) > T:
            excess = np.append(self.profile[T], self._station.profile[T, 1:-1])
            force = force + boundary.buoyancy * (excess - boundary.edge_temperature)
        adverse = (force < 0).any() or boundary.wall_v[0] > 0 or boundary.wall_u[0] < 0
        if not largest(self._comm, adverse):
            raise SolverError(
                f"the march did not converge at x = {self._x(self.progress.s):.6g}. Refine grid.y, "
                "raise time.tolerance, or reach the steady state by time steps."
            )

    def state(self) -> tuple[Block, dict[str, Any]]:
        """The ranks at the leading edge speak for all that share their y."""
        profiles = self._profiles.reshape(-1, self._profiles.shape[-1])[:, 1:-1]
        count = len(profiles) * self._nodes.grid.processes.on_side(0, 0)
        shape = (len(profiles), self._nodes.partition.shape[1])
        box = (slice(0, count), self._nodes.partition.box[1])
        return Block(shape, box, profiles[:count]), asdict(self.progress)

    def restore(self, scalars: dict[str, Any]) -> None:
        self.progress = Progress(**scalars)
        self._nodes.grid.processes.group(0).Bcast(self._profiles)
        for profile in self._profiles:
            self._station.profile[...] = profile
            self._station.halo.exchange()
            profile[...] = self._station.profile
