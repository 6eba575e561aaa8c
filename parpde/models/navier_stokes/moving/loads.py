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
from parpde.models.navier_stokes.moving.kernels import DISTANCE
from parpde.parallel.halo import Halo
from parpde.parallel.processes import total


class MovingLoads:
    """`means` has each body's force and torque, as two rows, over the last step and the one before.
    `twists` are those at the last step's end.
    """

    def __init__(self, flow: Equations, moving: MovingBodies) -> None:
        self._flow, self._moving = flow, moving
        self.means = np.zeros((2, len(moving.each), 2, 3))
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
        sums = np.zeros(self.means[0].shape)
        for number, (body, is_own) in enumerate(zip(moving, self._owners(time), strict=True)):
            (spin, pose), rates = (
                (body.twist(time)[1], body.pose(time)),
                (twists[number] - self.twists[number]) / duration,
            )
            for component, faces in enumerate(flow.layout.faces):
                flat, offsets = body.band.flat, body.offsets(time, body.band, faces)
                forces = (
                    moving.unforced[number][component] - reached.momentum[component].take(flat)
                ) / (span[1] - span[0] or 1.0)
                volumes = body.band.volumes(faces) * moving.solved[component].take(flat) * is_own
                if faces is None:
                    assert flow.swirl
                    sums[number, 1, 2] = (
                        volumes * flow.swirl.levers[body.band.index[0], 0]
                    ) @ forces
                    continue
                below = flat - pushes.strides[faces] // pushes.itemsize
                forces -= (pushes.take(flat) - pushes.take(below)) * flow.layout.metric(
                    faces, PER_GAP
                )[body.band.index[faces]]
                inertia = (
                    rates[0, faces]
                    + (cross(rates[1], offsets) + cross(spin, cross(spin, offsets)))[faces]
                )
                weight = flow.momentum.body_force(flow.now, faces, body.band.index, span[1])
                forces = np.where(
                    volumes > 0,
                    volumes * (forces + body.shares(time, faces) * (inertia - weight)),
                    0,
                )
                sums[number, 0, faces] = force = forces.sum()
                if not flow.layout.is_axisymmetric:
                    moment = offsets @ forces + force * self._arm(body, pose)
                    sums[number, 1] += cross(moment, np.eye(3)[faces])
        self.means = np.array([total(flow.grid.comm, sums), self.means[0]])
        self.twists = twists

    @staticmethod
    def _arm(body: MovingBody, pose: Any) -> Array:
        """To the middle, from the point about which the torque is taken."""
        return pose.middle - pose.pivot if body.shape.keys.rotate else np.zeros(3)

    def _owners(self, time: float) -> list[Any]:
        """Where bands overlap, a cell counts for the nearer body."""
        if len(self._moving.each) == 1:
            return [True]
        nearest, owner = (
            np.full(self._pressure.size, np.inf),
            np.zeros(self._pressure.size, np.int16),
        )
        for number, body in enumerate(self._moving):
            distances = body.sample(time, None)[DISTANCE]
            is_nearer = distances <= nearest[body.band.flat]
            nearest[body.band.flat[is_nearer]], owner[body.band.flat[is_nearer]] = (
                distances[is_nearer],
                number,
            )
        return [owner[body.band.flat] == number for number, body in enumerate(self._moving)]

    def present(self, lead: float) -> dict[str, Array]:
        """By name, extrapolated from the last two steps' means as the pressure is."""
        loads = self.means[0] + lead * (self.means[0] - self.means[1])
        return {body.name: own for body, own in zip(self._moving, loads, strict=True)}
