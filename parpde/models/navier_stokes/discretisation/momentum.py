"""The right-hand side of the momentum equation: −∇·(uu) + ν∇²u − ∇p + f + buoyancy·T."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from parpde.arrays import Array, as_3d, layer
from parpde.grid.grid import Side
from parpde.models.navier_stokes.boundaries.sides import Boundaries
from parpde.models.navier_stokes.boundaries.vents import Vents
from parpde.models.navier_stokes.discretisation import kernels
from parpde.models.navier_stokes.discretisation.carried_force import CarriedForce
from parpde.models.navier_stokes.discretisation.level import Level, Weights
from parpde.models.navier_stokes.discretisation.staggered import WIDTH, Prescribed, Staggered
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.parallel.halo import Halo
from parpde.parallel.processes import total


def radial_spreading(layout: Staggered, side: Side, values: Array, inner: Array) -> Array:
    """∂u/r∂r − u/r² in the half cells on a radial side, from u there and on the next faces."""
    radial = layout.grid.axes[0]
    radius, slope = radial.nodes[-side.end], (values - inner) / radial.widths[-side.end]
    return ((2 * side.end - 1) * slope - values / radius) / radius


class Momentum:
    """Of the components along the grid's axes. A `viscosity` that varies is only typical here, and
    the stress is left to `terms/viscosity.py`.
    """

    def __init__(self, settings: FlowSettings, layout: Staggered, boundaries: Boundaries) -> None:
        self._layout = layout
        grid = layout.grid
        self.viscosity = settings.typical.viscosity
        self._has_stress = not settings.physics.viscosity.names
        self._buoyancy = {axis: b for axis, b in enumerate(settings.physics.buoyancy or ()) if b}
        self._reference = settings.physics.reference_temperature or 0.0
        self._open_sides = [side for side in boundaries.open_sides if grid.touches(side)]
        whole = [side for side in self._open_sides if side not in boundaries.patched]
        self._openings = [side for side in whole if settings.side(side.name).pressure]
        self._opening_faces = {
            side: patched.share_of([bool(table.pressure) for table in patched.tables])
            for side, patched in boundaries.patched.items()
        }
        self._vents = Vents(layout, boundaries) if boundaries.vents else None
        self._axes_3d = range(grid.ndim - 3, grid.ndim)  # as kernels number them
        self._rows = kernels.interior_rows(as_3d(np.broadcast_to(0.0, layout.shape)))
        self._nothing = np.zeros((0, 1, 1, 1))
        self.driving_force = [0.0] * grid.ndim  # uniform, and set to hold a bulk velocity
        forces, names = (
            dict(enumerate((settings.physics.force or [])[: grid.ndim])),
            settings.carried_names,
        )
        carried = {axis: f for axis, f in forces.items() if not f.names.isdisjoint(names)}
        self.carried_force = CarriedForce(carried, names, layout) if carried else None
        self._forces = [
            Prescribed(None if axis in carried else force, grid, layout.positions(axis))
            for axis, force in forces.items()
        ]

    @property
    def uniform_viscosity(self) -> float:
        """That which the kernels are to take."""
        return self.viscosity * self._has_stress

    def accumulate(
        self,
        levels: tuple[Level, Level, Level],
        pressure: Array,
        weights: Weights,
        time: float,
        extra: Array | None = None,
        shares: Sequence[float] = (1.0, 1.0, 1.0),
        stale: Halo | None = None,
    ) -> None:
        """Update the first of (target, base, source) on every face that is not given. It must
        differ from the others. `extra` is an acceleration with the weight of advection.

        Diffusion has a share of its weight along each axis. The source's halo may be `stale`: it
        then travels while the rows that do not need it are worked out.
        """
        layout, (target, base, source) = self._layout, levels
        keep, base_weight, advection, diffusion, forcing = weights
        uniform, forces = [0.0, *self.driving_force][-3:], []
        if forcing and self._forces:
            forces = [np.zeros(()) if f.moves else f.at(time) for f in self._forces]
            for axis, force in enumerate(forces, 3 - len(forces)):
                uniform[axis] += 0.0 if force.ndim else float(force)
        viscous = [diffusion * self.uniform_viscosity * shares[axis] for axis in self._axes_3d]
        numbers = (keep, base_weight, advection, (*viscous,), forcing, (*uniform,))
        outlets = []
        for side in self._open_sides:
            plain = (target.velocity, base.velocity, source.velocity, pressure)
            outlets.append((side, self._on_open_side(side, plain, numbers)))
        extra = self._nothing if extra is None else extra
        arrays = (target.velocity_3d, base.velocity_3d, source.velocity_3d, as_3d(pressure), extra)
        update = partial(kernels.momentum, arrays, numbers, layout.metrics)
        if stale:
            stale.exchange_around(update)
        elif base is source and not (advection or forcing or layout.is_axisymmetric):
            kernels.add_diffusion(
                arrays[0], arrays[2], (*numbers[3], base_weight, keep), layout.metrics
            )
        else:
            update(self._rows)
        for side, values in outlets:
            target.layers[side, side.axis][2][...] = values
        if self._vents:
            self._vents.decelerate(target, source, advection)
        for axis, force in enumerate(forces):
            if self._forces[axis].moves:
                self._forces[axis].add_to(target.velocity[axis], forcing, time)
            elif force.ndim:
                component = target.velocity_3d[axis]
                kernels.add_scaled(component, as_3d(np.broadcast_to(force, layout.shape)), forcing)

    def add_buoyancy(
        self, target: Level, carried: Sequence[Array], weight: float, time: float
    ) -> None:
        """With any force that uses the `carried` fields, which are padded. T is the first."""
        layout, temperature = self._layout, carried[0]
        if force := self.carried_force:
            for axis in force.components:
                force.add_to(target.velocity[axis], weight, axis, carried, time)
        for axis, buoyancy in self._buoyancy.items():
            fields, scale = (target.velocity_3d[axis], as_3d(temperature)), weight * buoyancy
            kernels.add_buoyancy(
                *fields, scale, self._reference, layout.metrics, axis + 3 - layout.grid.ndim
            )
            for side in self._open_sides:
                if side.axis == axis:  # its half cell has the temperature of the cell inside
                    jump = (
                        temperature[layout.first_cells(side)]
                        - temperature[layout.ghost_cells(side)]
                    )
                    target.layers[side, axis][2][...] += scale * jump / 2

    def mean_forces(self) -> list[float]:
        """Of f over the box, at t = 0. Collective."""
        layout, grid = self._layout, self._layout.grid
        sums = [layout.integral(np.broadcast_to(f.at(0.0), layout.shape)) for f in self._forces]
        return (total(grid.comm, sums or [0.0] * grid.ndim) / layout.volume).tolist()

    def largest_force(self) -> float:
        """Of f on this rank, at t = 0."""
        return max((np.abs(force.at(0.0)).max() for force in self._forces), default=0.0)

    def body_force(self, level: Level, axis: int, faces: tuple[Any, ...], time: float) -> Any:
        """f + buoyancy·T along an axis, near some of its faces."""
        force = (
            self.driving_force[axis]
            + np.broadcast_to(
                self._forces[axis].at(time) if self._forces else 0.0, self._layout.shape
            )[faces]
        )
        if self.carried_force and axis in self.carried_force.components:
            force = force + self.carried_force.along(axis, level.carried, time)[faces]
        if axis not in self._buoyancy:
            return force
        temperature = level.scalars[0].padded
        below = tuple(index - (a == axis) for a, index in enumerate(faces))
        return force + self._buoyancy[axis] * (
            (temperature[faces] + temperature[below]) / 2 - self._reference
        )

    def _on_open_side(self, side: Side, arrays: tuple[Array, ...], numbers: tuple) -> Array:
        """The new normal velocity on an open side, where ν ∂u/∂n is p less the side's pressure.

        Its half cell obeys the momentum equation of a whole cell mirrored about the side, plus
        the momentum that crosses the side. Backflow through an outflow is damped by what would
        feed it energy. What enters at a given pressure has no u ∂u/∂n, which would look downwind.
        """
        layout, axis, outwards = self._layout, side.axis, 2 * side.end - 1
        ndim = layout.grid.ndim
        face, inner, cell = (-1, -2, -2) if side.end else (1, 2, 1)
        mirrored = [np.take(array, [cell] * 3, axis=axis - ndim) for array in arrays]
        for thin, array in zip(mirrored[:3], arrays, strict=False):
            thin[axis] = np.take(array[axis], [inner, face, inner], axis=axis)
        mirrored[3][layer(axis, side.end, layout.whole)] = arrays[3][layout.ghost_cells(side)]
        width = layout.metric(axis, WIDTH)[cell]
        metrics = list(layout.metrics)
        metrics[axis + 3 - ndim] = np.repeat([[width], [1 / width], [1 / width], [0.5]], 3, axis=1)
        if ndim == 2 and not axis:  # as in a plane: what a radius adds comes last
            metrics[3] = np.ones((len(layout.depths), 3))
        thin_arrays = (*(as_3d(array, ndim) for array in mirrored), self._nothing)
        kernels.momentum(
            thin_arrays, numbers, tuple(metrics), kernels.interior_rows(thin_arrays[0])
        )

        on_side, inside = (
            outwards * mirrored[2][axis][layer(axis, i, layout.whole)] for i in (1, 0)
        )
        leaving = on_side**2 - (on_side + inside) ** 2 / 4
        if side in self._openings:
            leaving -= np.minimum(on_side, 0) * (on_side - inside) / 2
        elif side in self._opening_faces:
            leaving -= np.minimum(on_side, 0) * (on_side - self._opening_faces[side] * inside) / 2
        else:
            leaving -= np.minimum(on_side, 0) ** 2 / 2
        result = mirrored[0][axis][layer(axis, 1, layout.whole)]
        if layout.is_axisymmetric and not axis:
            radial, spreading = (
                outwards * on_side,
                outwards * radial_spreading(layout, side, on_side, inside),
            )
            result = (
                result
                + numbers[3][1] * spreading
                - numbers[2] * radial**2 / layout.grid.axes[0].nodes[-side.end]
            )
        return result - numbers[2] * outwards * leaving * 2 / width
