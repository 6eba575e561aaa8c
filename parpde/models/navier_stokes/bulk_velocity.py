"""Hold the fluid's mean velocity along periodic axes, by a uniform force."""

from copy import copy
from typing import Any, Self

import numpy as np

from parpde.arrays import Array
from parpde.models.navier_stokes.bodies.immersed import Bodies
from parpde.models.navier_stokes.discretisation.staggered import Staggered
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.parallel.processes import total


class BulkVelocity:
    """`targets` is by axis number. The force acts like the mean gradient of a pressure, and is
    corrected as the pressure is: by what each step's projection had to add.
    """

    def __init__(self, settings: FlowSettings, layout: Staggered, bodies: Bodies | None) -> None:
        names, self._layout = [axis.name for axis in layout.grid.axes], layout
        self.targets = {names.index(n): u for n, u in settings.physics.bulk_velocity.items()}
        self.displaced: tuple[float, Any] = 0.0, [0.0] * 3  # by moving bodies: ∫dV and ∫u dV
        self._fluid, self._free, self._volumes = {}, {}, {}
        for axis in self.targets:
            shares = np.broadcast_to(1.0, layout.shape)
            if bodies:
                lattice = bodies.faces[axis].lattice
                self._fluid[axis] = lattice.body[lattice.padded] == 0
                self._free[axis], shares = ~bodies.fixed(axis), bodies.fluid_shares(axis)
            self._volumes[axis] = self._integral(shares, axis)

    def unchanging(self) -> Self:
        """The same for accelerations, whose mean must be 0."""
        other = copy(self)
        other.targets, other.displaced = dict.fromkeys(self.targets, 0.0), (0.0, [0.0] * 3)
        return other

    def _integral(self, values: Array, axis: int) -> float:
        return float(total(self._layout.grid.comm, self._layout.integral(values, axis)))

    def shortfall(self, velocity: Array, axis: int) -> float:
        """The target less the mean."""
        values = velocity[axis] * self._fluid[axis] if self._fluid else velocity[axis]
        volume, momenta = self.displaced
        flow = self._integral(values, axis) - momenta[axis]
        return self.targets[axis] - flow / (self._volumes[axis] - volume)

    def restore(self, velocity: Array) -> dict[int, float]:
        """Add a uniform flow, which has no divergence, to meet each target; return its speeds."""
        added = {}
        for axis in self.targets:
            added[axis] = self.shortfall(velocity, axis)
            if self._fluid:
                added[axis] *= self._volumes[axis] / self._integral(self._fluid[axis], axis)
            velocity[axis] += added[axis]
        return added

    def mean_rate(self, rates: Array, axis: int) -> float:
        """Of accelerations, over the faces on which momentum is solved."""
        if not self._free:
            return self._integral(rates[axis], axis) / self._volumes[axis]
        free = self._free[axis]
        return self._integral(rates[axis] * free, axis) / self._integral(free, axis)
