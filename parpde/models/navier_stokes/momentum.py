"""The right-hand side of the momentum equation: −∇·(uu) + ν∇²u − ∇p + f + buoyancy·T."""

from typing import Any

import numpy as np

from parpde.arrays import Array, as_3d, layer
from parpde.grid.grid import Side
from parpde.models.navier_stokes import kernels
from parpde.models.navier_stokes.level import Level, Weights
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.models.navier_stokes.staggered import WIDTH, Prescribed, Staggered


class Momentum:
    def __init__(self, settings: FlowSettings, layout: Staggered, outflows: list[Side]) -> None:
        self._layout = layout
        grid = layout.grid
        self.viscosity = settings.physics.viscosity
        self._buoyancy = {axis: b for axis, b in enumerate(settings.physics.buoyancy or ()) if b}
        self._outflows = [side for side in outflows if grid.touches(side)]
        self._forces = [
            Prescribed(expression, grid, layout.positions(axis))
            for axis, expression in enumerate(settings.physics.force or ())
        ]

    def combine(
        self,
        target: Level,
        base: Level,
        source: Level,
        pressure: Array,
        weights: Weights,
        time: float,
    ) -> None:
        """Update `target` on every face that is not given. It must differ from the other levels."""
        layout, (keep, base_weight, advection, diffusion, forcing) = self._layout, weights
        forces = [force.at(time) for force in self._forces] if forcing else []
        uniform = (0.0, 0.0, 0.0, *[0.0 if force.ndim else float(force) for force in forces])[-3:]
        numbers = (keep, base_weight, advection, diffusion * self.viscosity, forcing, uniform)
        plain = (target.velocity, base.velocity, source.velocity, pressure)
        outlets = [(side, self._outlet(side, plain, numbers)) for side in self._outflows]
        arrays = (target.velocity_3d, base.velocity_3d, source.velocity_3d, as_3d(pressure))
        kernels.momentum(arrays, numbers, layout.metrics)
        for side, values in outlets:
            target.layers[side, side.axis][2][...] = values
        for component, force in zip(target.velocity_3d, forces, strict=False):
            if force.ndim:
                kernels.add_scaled(component, as_3d(np.broadcast_to(force, layout.shape)), forcing)
        for axis, buoyancy in self._buoyancy.items() if forcing else ():
            fields = (target.velocity_3d[axis], as_3d(source.values[-1]))
            kernels.add_buoyancy(
                *fields, forcing * buoyancy, layout.metrics, axis + 3 - layout.grid.ndim
            )

    def largest_force(self) -> float:
        """Of f on this rank, at t = 0."""
        return max((np.abs(force.at(0.0)).max() for force in self._forces), default=0.0)

    def body_force(self, level: Level, axis: int, faces: tuple[Any, ...], time: float) -> Any:
        """f + buoyancy·T along an axis, near some of its faces."""
        force = np.broadcast_to(
            self._forces[axis].at(time) if self._forces else 0.0, self._layout.shape
        )[faces]
        if axis not in self._buoyancy:
            return force
        below = tuple(index - (a == axis) for a, index in enumerate(faces))
        return (
            force + self._buoyancy[axis] * (level.values[-1][faces] + level.values[-1][below]) / 2
        )

    def _outlet(self, side: Side, arrays: tuple[Array, ...], numbers: tuple) -> Array:
        """The new normal velocity on an open side, where ν ∂u/∂n = p.

        Its half cell obeys the momentum equation of a whole cell mirrored about the side, plus
        the momentum that crosses the side. Backflow is damped by what would feed it energy.
        """
        layout, axis, outwards = self._layout, side.axis, 2 * side.end - 1
        ndim = layout.grid.ndim
        face, inner, cell = (-1, -2, -2) if side.end else (1, 2, 1)
        mirrored = [np.take(array, [cell] * 3, axis=axis - ndim) for array in arrays]
        for thin, array in zip(mirrored[:3], arrays, strict=False):
            thin[axis] = np.take(array[axis], [inner, face, inner], axis=axis)
        mirrored[3][layer(axis, side.end, layout.whole)] *= -1
        width = layout.metric(axis, WIDTH)[cell]
        metrics = list(layout.metrics)
        metrics[axis - ndim] = np.repeat([[width], [1 / width], [1 / width], [0.5]], 3, axis=1)
        kernels.momentum(tuple(as_3d(array, ndim) for array in mirrored), numbers, tuple(metrics))

        on_side, inside = (
            outwards * mirrored[2][axis][layer(axis, i, layout.whole)] for i in (1, 0)
        )
        leaving = on_side**2 - (on_side + inside) ** 2 / 4 - np.minimum(on_side, 0) ** 2 / 2
        result = mirrored[0][axis][layer(axis, 1, layout.whole)]
        return result - numbers[2] * outwards * leaving * 2 / width
