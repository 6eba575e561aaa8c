"""The preconditioner for the steady 3D flows that multigrid cannot solve."""

import numpy as np

from parpde.arrays import Array, layer, outer
from parpde.grid.grid import Side
from parpde.grid.operator import Operator1D
from parpde.linear.separable import Separable, line_axis
from parpde.models.navier_stokes.discretisation.implicit import face_operator
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.steady.residual import Residual
from parpde.models.navier_stokes.steady.upwind import upwind_for
from parpde.transport.settings import FLUXES

_ADVECTION_STAND_IN = 0.5  # in units of U/L


class _Helmholtz:
    """(s − ∇²)⁻¹ for one field, on the whole box and with no regard to bodies."""

    def __init__(self, flow: Equations, faces: int | None) -> None:
        grid, partition, operators = flow.grid, flow.layout.partition(faces), []
        skipped = [0] * grid.ndim
        for index, axis in enumerate(grid.axes):
            ends = [
                side.end
                for side in grid.sides
                if side.axis == index and self._is_given(flow, side, faces)
            ]
            low, high = 0 in ends, 1 in ends
            if index == faces:
                whole, skipped[index] = face_operator(axis), int(low)
                partition = partition.resized(index, -low, -high)
                stop = whole.size - high
                operators.append(
                    Operator1D(
                        whole.weights[low:stop], whole.conductances[low : stop + 1], axis.periodic
                    )
                )
            else:
                operators.append(Operator1D.on_centres(axis, (low, high)))
        self.solver = Separable(partition, operators, 1.0, line_axis(flow.settings.grid))
        self._volumes = outer(
            [o.weights[part] for o, part in zip(operators, partition.box, strict=True)]
        )
        self._window = tuple(
            slice(part.start + skip + 1 - cells.start, part.stop + skip + 1 - cells.start)
            for part, skip, cells in zip(partition.box, skipped, grid.cells.box, strict=True)
        )

    @staticmethod
    def _is_given(flow: Equations, side: Side, faces: int | None) -> bool:
        if faces is None:
            return bool(set(flow.settings.side(side.name).thermal_keys) - set(FLUXES))
        return flow.boundaries.is_given(side, faces)

    def solve(self, padded: Array, diffusivity: float) -> None:
        values = padded[self._window] * self._volumes
        self.solver.solve(values, values)
        np.divide(values, diffusivity, out=padded[self._window])


class StokesStep:
    """One implicit step without advection, then a projection: Cahouet and Chabard's method."""

    def __init__(self, residual: Residual) -> None:
        self._residual, flow = residual, residual.flow
        is_plain = not (flow.settings.is_conjugate or flow.settings.scalar or flow.sources)
        self._upwind = None if is_plain else upwind_for(flow, range(len(flow.scalars)))
        self._fields = [
            _Helmholtz(flow, faces)
            for faces in flow.faces[: flow.grid.ndim if self._upwind else None]
        ]
        self._sources = residual.cells(residual.solved * residual.volumes)
        self._unsolved = np.flatnonzero(~residual.solved)
        self._fixed = residual.fixed_by_bodies
        # The sides whose vents the separable solvers leave out, as most of their faces are closed.
        self._vented = [
            side
            for side in flow.boundaries.vents
            if flow.grid.touches(side) and flow.boundaries.is_given(side, side.axis)
        ]

    def update(self, vector: Array, sizes: Array, rate: float, sigma: float) -> None:
        flow = self._residual.flow
        self._duration = 1 / (sigma + _ADVECTION_STAND_IN * rate)
        self._diffusivities = [flow.momentum.viscosity] * flow.grid.ndim
        self._diffusivities += [scalar.diffusivity for scalar in flow.scalars]
        if self._upwind:
            self._upwind.update(sigma)
        for field, diffusivity in zip(self._fields, self._diffusivities, strict=False):
            field.solver.set_shift(1 / (self._duration * diffusivity))

    def apply(self, given: Array, result: Array) -> None:
        residual, flow = self._residual, self._residual.flow
        level = flow.second
        residual.from_padded(level.values)[...] = given[..., :-1]
        fixed = level.flat[self._fixed]
        level.flat[self._fixed] = 0
        for field, values, diffusivity in zip(
            self._fields, level.values, self._diffusivities, strict=False
        ):
            field.solve(values, diffusivity)
        for side in self._vented:
            width = flow.grid.axes[side.axis].widths[-side.end]
            link = 2 * flow.momentum.viscosity / width**2
            faces = level.layers[side, side.axis][2]
            inner = level.velocity[side.axis][
                layer(side.axis, -2 if side.end else 2, flow.layout.whole)
            ]
            faces[...] = (faces + link * inner) / (1 / self._duration + link)
        if self._upwind:
            self._upwind.solve(level.values[flow.grid.ndim :, *flow.grid.interior])
        level.flat[self._fixed] = fixed
        flow.boundaries.set_normal(level, dict.fromkeys(flow.boundaries.at(0.0), np.zeros(())))
        level.halo.exchange()
        wanted = residual.cells(given)
        excess = flow.projection.divergence(level) - wanted
        flow.projection.project(level, self._duration, wanted * self._sources)
        residual.read(level, flow.projection.potential.values, result)
        residual.cells(result)[...] -= flow.momentum.viscosity * excess
        result.reshape(-1)[self._unsolved] = given.reshape(-1)[self._unsolved]

    def destroy(self) -> None:
        if self._upwind:
            self._upwind.destroy()
