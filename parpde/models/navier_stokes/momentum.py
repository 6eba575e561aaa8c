"""The right-hand side of the momentum equation: −∇·(uu) + ν∇²u − ∇p + f."""

from typing import NamedTuple

import numpy as np

from parpde.arrays import Array, as_3d, layer
from parpde.grid.grid import Side
from parpde.models.navier_stokes import kernels
from parpde.models.navier_stokes.boundaries import Boundaries
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.models.navier_stokes.staggered import WIDTH, Prescribed, Staggered


class Weights(NamedTuple):
    """target = keep·target + base·(base array) + the three groups of terms, each so weighted."""

    keep: float
    base: float
    advection: float
    diffusion: float
    forcing: float


class Momentum:
    def __init__(self, settings: FlowSettings, layout: Staggered, boundaries: Boundaries) -> None:
        self._layout = layout
        grid = layout.grid
        self.viscosity = settings.physics.viscosity
        self._outflows = [side for side in boundaries.outflows if grid.touches(side)]
        self._forces = [
            Prescribed(expression, grid, layout.positions(axis))
            for axis, expression in enumerate(settings.physics.force or [None] * grid.ndim)
        ]

    def combine(
        self,
        target: Array,
        base: Array,
        velocity: Array,
        pressure: Array,
        weights: Weights,
        time: float,
    ) -> None:
        """Update `target` on every face that is not given. It must differ from the other arrays."""
        forces = [force.at(time) for force in self._forces]
        uniform = [0.0 if force.ndim else float(force) for force in forces]
        scaled = weights._replace(diffusion=weights.diffusion * self.viscosity)
        numbers = (*map(float, scaled), (0.0, *uniform)[-3:])
        outlets = [
            self._outlet(side, (target, base, velocity, pressure), numbers)
            for side in self._outflows
        ]
        self._run((target, base, velocity, pressure), numbers, self._layout.metrics)
        for side, values in zip(self._outflows, outlets, strict=True):
            target[side.axis][self._layout.wall_faces(side)] = values
        for component, force in zip(target, forces, strict=True):
            if force.ndim and weights.forcing:
                kernels.add_scaled(
                    as_3d(component),
                    as_3d(np.broadcast_to(force, component.shape)),
                    weights.forcing,
                )

    def _run(self, arrays: tuple[Array, ...], numbers: tuple, metrics: tuple[Array, ...]) -> None:
        ndim = self._layout.grid.ndim
        kernels.momentum(tuple(as_3d(array, ndim) for array in arrays), numbers, metrics)

    def _outlet(self, side: Side, arrays: tuple[Array, ...], numbers: tuple) -> Array:
        """The new normal velocity on an open side, where ν ∂u/∂n = p.

        Its half cell obeys the momentum equation of a whole cell mirrored about the side, plus
        the momentum that crosses the side. Backflow is damped by what would feed it energy.
        """
        layout, axis, outwards = self._layout, side.axis, 2 * side.end - 1
        face, inner, cell = (-1, -2, -2) if side.end else (1, 2, 1)
        mirrored = [np.take(array, [cell] * 3, axis=axis - layout.grid.ndim) for array in arrays]
        for thin, array in zip(mirrored[:3], arrays, strict=False):
            thin[axis] = np.take(array[axis], [inner, face, inner], axis=axis)
        mirrored[3][layer(axis, side.end, layout.whole)] *= -1
        width = layout.metric(axis, WIDTH)[cell]
        metrics = list(layout.metrics)
        metrics[axis - layout.grid.ndim] = np.repeat(
            [[width], [1 / width], [1 / width], [0.5]], 3, axis=1
        )
        self._run(tuple(mirrored), numbers, tuple(metrics))

        on_side, inside = (
            outwards * mirrored[2][axis][layer(axis, i, layout.whole)] for i in (1, 0)
        )
        leaving = on_side**2 - (on_side + inside) ** 2 / 4 - np.minimum(on_side, 0) ** 2 / 2
        result = mirrored[0][axis][layer(axis, 1, layout.whole)]
        return result - numbers[2] * outwards * leaving * 2 / width
