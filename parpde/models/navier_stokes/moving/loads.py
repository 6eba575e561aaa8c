"""The force and torque on a moving body, from the momentum that a step gives it.

In the band around its surface, that is what the velocity would have gained without the body, less
what it did gain. Add the inertia of the fluid that the body displaces there, and take away its
weight. Faces enter these sums with no jump, so the loads are smooth.
"""

from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.geometry.motion import cross
from parpde.models.navier_stokes.discretisation.level import Level
from parpde.models.navier_stokes.discretisation.staggered import PER_GAP
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.moving.bodies import MovingBodies
from parpde.models.navier_stokes.moving.body import MovingBody
from parpde.parallel.halo import Halo
from parpde.parallel.processes import total

_FITTED_STEPS = 4


class MovingLoads:
    """`means` has each body's force and torque, as two rows, over each of the last few steps, whose
    middles are at `times`. `twists` are those at the last step's end.
    """

    def __init__(self, flow: Equations, moving: MovingBodies) -> None:
        self._flow, self._moving = flow, moving
        self.means: list[Any] = []
        self.times: list[float] = []
        self.twists = np.array([body.twist(0.0) for body in moving])
        self._pressure = np.zeros(flow.layout.shape)
        self._halo = Halo(flow.grid.processes, self._pressure)

    def measure(
        self, reached: Level, span: tuple[float, float], duration: float, twists: Array
    ) -> None:
        """At the end of a `span` of time, in which the pressure has gained the projection's
        potential, and the `unforced` velocity has become that `reached`.
        """
        flow, moving, time = self._flow, self._moving, sum(span) / 2
        # The pressure in an enclosed cell presses on nothing, as where a piston meets a side.
        enclosed, pushes = moving.enclosed(span[1]), self._pressure
        pushes[...] = flow.projection.potential.values
        pushes.reshape(-1)[enclosed] -= flow.pressure.values.take(enclosed)
        self._halo.exchange()
        sums = np.zeros((len(moving.each), 2, 3))
        for number, (body, is_own) in enumerate(zip(moving, self._owners(time), strict=True)):
            flat = body.band.flat
            gains = moving.unforced[number] - reached.momentum.reshape(len(moving.solved), -1).take(
                flat, 1
            )
            volumes = np.array([body.band.volumes(faces) for faces in flow.layout.faces])
            volumes = volumes * moving.solved.reshape(len(volumes), -1).take(flat, 1) * is_own
            rates = (twists[number] - self.twists[number]) / duration
            sums[number] = self._of_body(
                body, gains / (span[1] - span[0] or 1.0), volumes, rates, span
            )
        kept = slice(1 - _FITTED_STEPS, None) if span[0] else slice(0)
        self.means = [*self.means[kept], total(flow.grid.comm, sums).tolist()]
        self.times = [*self.times[kept], time]
        self.twists = twists

    def _of_body(
        self,
        body: MovingBody,
        gains: Array,
        volumes: Array,
        rates: Array,
        span: tuple[float, float],
    ) -> Array:
        """This rank's part. `rates` is the twist's rate of change."""
        flow, time, (flat, index) = self._flow, sum(span) / 2, (body.band.flat, body.band.index)
        ndim, pose, pushes = flow.grid.ndim, body.pose(time), self._pressure
        spin, spin_rate = (cross(turning, np.eye(3)) for turning in (body.twist(time)[1], rates[1]))
        gradient = spin_rate + spin @ spin  # of the body's acceleration
        loads, moments, here = np.zeros((2, 3)), np.zeros((3, 3)), pushes.take(flat)
        for axis in range(ndim):
            offsets = body.offsets(time, axis)
            rises = here - pushes.take(flat - flow.layout.strides[axis])
            inertia = rates[0, axis] + gradient[axis, :ndim] @ offsets
            inertia -= flow.momentum.body_force(flow.now, axis, index, span[1])
            forces = gains[axis] - rises * flow.layout.metric(axis, PER_GAP).take(index[axis])
            forces = volumes[axis] * (forces + body.shares(time, axis) * inertia)
            loads[0, axis], moments[:ndim, axis] = forces.sum(), offsets @ forces
        if body.shape.keys.rotate:
            moments += np.outer(pose.middle - pose.pivot, loads[0])
        loads[1] = (moments - moments.T)[(1, 2, 0), (2, 0, 1)]
        if flow.swirl:
            loads[1, 2] = (volumes[2] * flow.swirl.levers[index[0], 0]) @ gains[2]
        return loads

    def _owners(self, time: float) -> list[Any]:
        """Where bands overlap, a cell counts for the nearer body."""
        if len(self._moving.each) == 1:
            return [True]
        nearest, owner = (
            np.full(self._pressure.size, np.inf),
            np.zeros(self._pressure.size, np.int16),
        )
        for number, body in enumerate(self._moving):
            distances = body.distances(time, None)
            is_nearer = distances <= nearest[body.band.flat]
            nearest[body.band.flat[is_nearer]], owner[body.band.flat[is_nearer]] = (
                distances[is_nearer],
                number,
            )
        return [owner[body.band.flat] == number for number, body in enumerate(self._moving)]

    def present(self, time: float) -> dict[str, Array]:
        """By name, from the least-squares line through the means. That is of second order, and
        does not magnify what is left of the grid's noise, as a line through the last two would.
        """
        offsets = np.subtract(self.times, middle := np.mean(self.times))
        weights = 1 / len(offsets) + (time - middle) * offsets / (offsets @ offsets or 1.0)
        loads = np.tensordot(weights, self.means, 1)
        return {body.name: own for body, own in zip(self._moving, loads, strict=True)}

    def state(self) -> list[Any]:
        return [self.means, self.times, self.twists.tolist()]

    def restore(self, state: list[Any]) -> None:
        self.means, self.times, self.twists = state[0], state[1], np.array(state[2])
