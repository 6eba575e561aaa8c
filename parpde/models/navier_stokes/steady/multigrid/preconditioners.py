"""The multigrid cycle, on the vectors of Newton's method."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.models.navier_stokes.steady.multigrid import coefficients
from parpde.models.navier_stokes.steady.multigrid.coefficients import Coefficients
from parpde.models.navier_stokes.steady.multigrid.cycle import Cycle
from parpde.models.navier_stokes.steady.multigrid.grids import Block
from parpde.models.navier_stokes.steady.residual import Residual

LASTING_CHANGE = 0.02  # of the fields' sizes, over which the coarse grids' equations still serve


def suits_multigrid(settings: FlowSettings, names: Sequence[str] | None = None) -> bool:
    """For the coupled flow, or for these carried fields alone. The cycle knows nothing of sources
    and forces that depend on the unknowns, other than buoyancy; nor of swirl.
    """
    unknowns = settings.carried_names if names is None else names
    terms = [source for name, source in settings.sources.items() if name in unknowns]
    if names is None and settings.has_swirl:
        return False
    terms += settings.forces.values() if names is None else ()
    return all(term.names.isdisjoint(unknowns) for term in terms)


class CoupledMultigrid:
    """For velocity, scalars and pressure together."""

    def __init__(self, residual: Residual) -> None:
        self._residual, self._block = residual, Block.of(residual.flow.grid)
        self._cycle = Cycle(self._block, residual.shape[-1])
        self._free = self._block.padded(np.moveaxis(residual.solved, -1, 0)) > 0
        self._inside = (slice(None), *self._block.interior)
        # The entries that sides and bodies fix: in Newton's vectors, and in the cycle's.
        self._unsolved = np.flatnonzero(~residual.solved)
        *places, field = np.unravel_index(self._unsolved, residual.shape)
        self._fixed = np.ravel_multi_index((field, *(i + 1 for i in places)), self._free.shape)

    def update(self, vector: Array, sizes: Array, rate: float, sigma: float) -> None:
        """`sigma` is the pseudo-time coefficient."""
        flow, block, free = self._residual.flow, self._block, self._free
        self._residual.load(vector, flow.first)
        flow.fill_halos(flow.first, 0.0)
        axes, fluxes = range(block.ndim), coefficients.volume_fluxes(block, flow.first.velocity)
        if flow.viscosity:
            flow.viscosity.update(flow.first, flow.first.carried, 0.0)
        drags: Any = [None] * block.ndim
        if flow.regions and flow.regions.is_porous:
            drags = flow.regions.resistances(flow.first, 0.0)
        fields = [
            coefficients.velocity_component(flow, block, a, free[a], fluxes, drags[a]) for a in axes
        ]
        for number, own in enumerate(free[block.ndim : -1]):
            fields.append(coefficients.scalar(flow, block, number, flow.first, own))
        areas = [np.broadcast_to(block.sections(axis), block.shape) for axis in axes]
        volumes = block.padded(self._residual.volumes[..., -1])
        self._scales = (np.array([*(own.storage for own in fields), volumes]) * free)[self._inside]
        self._speeds = [fields[axis].values * free[axis] for axis in axes]
        self._cycle.update(Coefficients(block, fields, areas, free[-1]), sigma)

    def apply(self, given: Array, result: Array) -> None:
        level, has_bodies = self._cycle.finest, bool(self._residual.flow.bodies)
        np.multiply(np.moveaxis(given, -1, 0), self._scales, out=level.rhs[self._inside])
        level.leave_conservative_form(self._speeds)
        level.solution.fill(0)
        fixed = given.reshape(-1)[self._unsolved]
        if has_bodies:  # the residual sets the sides' values itself
            level.solution.reshape(-1)[self._fixed] = fixed
        self._cycle.run(is_zero=not has_bodies)
        np.moveaxis(result, -1, 0)[...] = level.solution[self._inside]
        result.reshape(-1)[self._unsolved] = fixed

    def destroy(self) -> None:
        del self._cycle


class CarriedMultigrid:
    """For the fields with these `numbers`, in the flow's velocity as it is."""

    def __init__(self, flow: Equations, numbers: Sequence[int]) -> None:
        self._flow, self._numbers, self._block = flow, numbers, Block.of(flow.grid)
        self._cycle, shape = Cycle(self._block, len(numbers)), flow.layout.mesh.shape
        self._cells = (slice(None), *(slice(1, 1 + size) for size in shape))
        unknown = [np.broadcast_to(flow.scalars[number].unknown, shape) for number in numbers]
        self._free = self._block.padded(unknown) > 0

    def update(self, sigma: float) -> None:
        flow, block = self._flow, self._block
        fields = [
            coefficients.scalar(flow, block, number, flow.now, free)
            for number, free in zip(self._numbers, self._free, strict=True)
        ]
        self._scales = np.array([own.storage * own.free for own in fields])[self._cells]
        # With no diffusion, still fluid would have no pivot.
        sigma = max(sigma, 1e-8 * flow.momentum.viscosity / flow.size**2)
        self._cycle.update(Coefficients(block, fields), sigma)

    def solve(self, fields: Array) -> None:
        """Turn the cells' rates of change into changes, in place, in [field, x, y, z]."""
        level = self._cycle.finest
        np.multiply(fields, self._scales, out=level.rhs[self._cells])
        level.solution.fill(0)
        self._cycle.run(is_zero=True)
        np.copyto(fields, level.solution[self._cells], where=self._free[self._cells])

    def destroy(self) -> None:
        del self._cycle
