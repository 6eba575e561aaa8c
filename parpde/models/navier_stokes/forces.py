"""The force of the fluid on each body."""

from collections.abc import Sequence

import numpy as np

from parpde.arrays import Array, outer
from parpde.models.navier_stokes import kernels
from parpde.models.navier_stokes.bodies import Bodies
from parpde.models.navier_stokes.level import Level
from parpde.models.navier_stokes.momentum import Momentum
from parpde.models.navier_stokes.staggered import Staggered


class Forces:
    """The momentum that the free faces hand to a body's faces, by the solver's own fluxes, plus
    the weight of the thin layer of fluid on its forced faces. That layer's inertia is O(h²).
    """

    def __init__(self, layout: Staggered, bodies: Bodies, momentum: Momentum) -> None:
        self._layout, self._bodies, self._momentum = layout, bodies, momentum
        ndim, self._parts = layout.grid.ndim, []
        cells = bodies.active & bodies.centres.owned
        for axis, lattice in enumerate(bodies.faces):
            volumes = outer(layout.volumes(axis))
            # An open side's high faces have no cell of their own; their share is negligible.
            held = np.nonzero(
                (lattice.held > 0) & bodies.centres.owned & np.roll(bodies.centres.unknown, 1, axis)
            )
            at = lattice.in_padded(held)
            faces = np.zeros((len(at[0]), 4), dtype=np.intp)
            faces[:, 0], faces[:, -ndim:] = axis + 3 - ndim, np.transpose(at)

            layer = np.zeros(lattice.body.shape)
            links = lattice.links[lattice.forced[tuple(lattice.links.point)] > 0]
            np.add.at(layer, tuple(links.point), links.share - 0.5)
            layer = volumes[at] * (layer + (lattice.forced > 0))[held]

            pushes = []
            for shift, sign in ((0, -1), (-1, 1)):
                body = np.roll(lattice.held, shift, axis)
                pressed = np.nonzero(cells & (body > 0))
                pushes.append(
                    (
                        lattice.in_padded(pressed),
                        body[pressed],
                        sign * layout.sections(axis)[lattice.in_padded(pressed)],
                    )
                )
            self._parts.append((faces, at, lattice.held[held], volumes[at], layer, pushes))

    def quantities(
        self, level: Level, pressures: Sequence[tuple[float, Array]], time: float
    ) -> dict[str, float]:
        """The pressure is the weighted sum of `pressures`."""
        found = {}
        for axis, (faces, at, labels, volumes, layer, pushes) in enumerate(self._parts):
            gains = np.empty(len(faces))
            kernels.momentum_gains(
                level.velocity_3d, self._momentum.viscosity, self._layout.metrics, faces, gains
            )
            owners = [labels, *(body for _, body, _ in pushes)]
            values = [gains * volumes + layer * self._momentum.body_force(level, axis, at, time)]
            values += [
                areas * sum(w * p[cells] for w, p in pressures) for cells, _, areas in pushes
            ]
            sums = self._bodies.sums(np.concatenate(owners), np.concatenate(values))
            for name, force in zip(self._bodies.names, sums, strict=True):
                found[f"force_{'xyz'[axis]}_{name}"] = float(force)
        return found
