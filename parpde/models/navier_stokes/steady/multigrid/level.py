"""The linearised equations on one grid, and their smoother.

For a change φ of each transported field Φ, and the changes u of the velocity U and p of the
pressure, they are these integrals over the control volumes:

    σφ + U·∇φ + u·∇Φ − ∇·(κ∇φ) [+ ∇p − bT] = r,    ∇·u = r
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.models.navier_stokes.steady.multigrid import kernels
from parpde.models.navier_stokes.steady.multigrid.coefficients import (
    Coefficients,
    Transported,
    above,
    below,
    quotient,
)
from parpde.models.navier_stokes.steady.multigrid.grids import Block
from parpde.parallel.halo import Halo

# The smoother's under-relaxation, as shares of the diagonal that are added to it.
_VELOCITY_RELAXATION, _SCALAR_RELAXATION, _TRACE = 0.3, 0.1, 1e-6
_INERTIA = 0.4  # the share of the momentum's diagonal that resists the pressure correction
_BUOYANT_RELAXATION = 2.0  # the smoother lags buoyancy, so it takes steps of 1/(2N)
# Coarse grids get waves wrong, and must not resonate with them. They have this share of the
# dissipation of upwind differences, and damp at this share of N.
_COARSE_UPWINDING, _COARSE_DAMPING = 0.2, 0.1


class Bands:
    """A matrix on a block's fields, by diagonals, in single precision."""

    def __init__(self, block: Block, rows: Any) -> None:
        """Entries outside the masks `rows` are dropped. Call `add`, and then `finish`."""
        self._block, self._rows = block, rows
        self._added: dict[tuple[int, int, int], Any] = {}

    def add(self, row: int, column: int, stride: int, entries: Any) -> None:
        key, entries = (
            (row, column, int(stride)),
            np.multiply(entries, self._rows[row], dtype=np.float32),
        )
        self._added[key] = self._added[key] + entries if key in self._added else entries

    def finish(self) -> None:
        keys = sorted(self._added)
        self.places = np.array(keys)
        self.entries = np.empty((len(keys), self._rows[0].size), np.float32)
        for band, key in zip(self.entries, keys, strict=True):
            band[:] = self._added.pop(key).ravel()
        self._margin = int(self._block.strides.sum())

    def subtract(self, values: Array, result: Array) -> None:
        """result −= A values, on flat fields."""
        kernels.subtract_bands(self.entries, self.places, self._margin, values, result)


class Level:
    """`solution` and `rhs` are indexed [field, x, y, z], with any pressure last."""

    def __init__(self, block: Block, fields: int) -> None:
        self.block = block
        self.solution, self.rhs, self.work = np.zeros((3, fields, *block.shape))
        self._solution, self._rhs, self._work = (
            values.reshape(fields, -1) for values in (self.solution, self.rhs, self.work)
        )
        self.halo, self.work_halo, self._velocity_halo, self._pressure_halo = (
            Halo(block.processes, values)
            for values in (self.solution, self.work, self.work[: block.ndim], self.work[-1])
        )

    def assemble(self, given: Coefficients, sigma: float, is_damped: bool) -> None:
        """The smoother's factors are those of hybrid differences, which are monotone."""
        block, self._has_pressure = self.block, given.apertures is not None
        masks = [own.free for own in given.fields] + [given.active] * self._has_pressure
        self.free = np.zeros(self.solution.shape, bool)
        self.free[:, *block.interior] = np.array(masks)[:, *block.interior]
        self.matrix = Bands(block, self.free)
        self._factors: list[Any] = []
        self.diagonals: list[Array] = []  # SIMPLEC's, of each field's equation
        frequency = _buoyancy_frequency(given) if self._has_pressure else 0.0
        sigma = sigma + is_damped * _COARSE_DAMPING * frequency
        for number, own in enumerate(given.fields):
            upwinding = max(own.upwinding, is_damped * _COARSE_UPWINDING)
            losses = own.wall_conductances.sum(axis=0) + own.sinks + sigma * own.storage
            diagonal, links = losses.copy(), []
            for stride, link, dissipation in _links(block, own):
                links.append(link + dissipation)
                link += upwinding * dissipation
                diagonal += link
                self.matrix.add(number, number, stride, -link)
            self.matrix.add(number, number, 0, diagonal)
            linked, relaxation = sum(links), _TRACE
            if self._has_pressure:
                self._add_advection_by_the_change(given, number)
                relaxation = _SCALAR_RELAXATION if own.faces is None else _VELOCITY_RELAXATION
                losses += _BUOYANT_RELAXATION * frequency * own.storage
            self.diagonals.append(losses + _INERTIA * linked)
            self._factorise((1 + relaxation) * (losses + linked), links)
        if self._has_pressure:
            self._add_pressure_and_buoyancy(given)
        self.matrix.finish()

    def _factorise(self, diagonal: Array, links: list[Array]) -> None:
        """For the next field."""
        factors = np.empty((1 + len(links), diagonal.size), np.float32)
        for row, entries in zip(factors, (diagonal, *links), strict=True):
            np.multiply(entries.ravel(), self.free[len(self._factors)].ravel(), out=row)
        kernels.factorise(factors, self.block.strides)
        self._factors.append(factors)

    def _add_advection_by_the_change(self, given: Coefficients, number: int) -> None:
        """u·∇Φ: each face's change of flux, times Φ on the face less Φ in the control volume."""
        own, strides, add = given.fields[number], self.block.strides, self.matrix.add
        faces = own.faces
        for axis, areas in enumerate(given.apertures):
            rise = own.capacity * (own.values - below(own.values, axis)) / 2
            if faces is None:
                rise *= own.conductances[axis] > 0
            else:
                is_cell = self.block.is_cell(axis)
                rise *= below(is_cell, axis) & (is_cell | (axis == faces))
            parts = [(0, areas)]
            if faces is not None:
                parts = [(0, areas / 2), (-strides[faces], below(areas, faces) / 2)]
            for stride, area in parts:
                add(number, axis, stride, rise * area)
                add(number, axis, stride + strides[axis], above(rise * area, axis))

    def _add_pressure_and_buoyancy(self, given: Coefficients) -> None:
        block, p = self.block, len(given.fields)
        self._divergence, self._correction = Bands(block, self.free), Bands(block, self.free)
        links = []
        for axis, (areas, stride) in enumerate(zip(given.apertures, block.strides, strict=True)):
            own = given.fields[axis]
            areas = areas * (block.partition.shape[axis] > 1)
            for bands in (self.matrix, self._divergence):
                bands.add(p, axis, 0, -areas)
                bands.add(p, axis, stride, above(areas, axis))
            mobility = block.filled(quotient(areas * self.free[axis], self.diagonals[axis]))
            for bands, entries in ((self.matrix, areas), (self._correction, mobility)):
                bands.add(axis, p, 0, entries)
                bands.add(axis, p, -stride, -entries)
            links += [mobility * areas, above(mobility * areas, axis)]
            for number, scalar in enumerate(given.fields):
                if scalar.buoyancy and (buoyancy := scalar.buoyancy[axis]):
                    sides = scalar.free * 1.0 + below(scalar.free, axis)
                    weight = -buoyancy * quotient(own.storage, sides)
                    self.matrix.add(axis, number, 0, weight)
                    self.matrix.add(axis, number, -stride, weight)
        self._divergence.finish()
        self._correction.finish()
        self.diagonals.append(sum(links[1:], links[0]))
        self._factorise((1 + 1e-3) * self.diagonals[p], links)

    def leave_conservative_form(self, velocity: list[Array]) -> None:
        """Take U ∇·u from the momentum's right-hand side, if that was for ∇·(uu)."""
        np.multiply(self._rhs[-1], 0.5, out=self._work[-1])
        self._pressure_halo.exchange()
        halves = self._work[-1]
        for rhs, speeds, stride in zip(self._rhs, velocity, self.block.strides, strict=False):
            rhs[stride:] -= speeds.reshape(-1)[stride:] * (halves[stride:] + halves[:-stride])

    def find_residual(self, is_zero: bool = False) -> None:
        """Into `work`. The solution's halo must be set, unless it `is_zero`."""
        np.copyto(self._work, self._rhs)
        if not is_zero:
            self.matrix.subtract(self._solution, self._work)

    def smooth(self, is_zero: bool = False) -> None:
        """A step of SIMPLEC, with one incomplete factorisation for each solve."""
        work, strides = self._work, self.block.strides
        self.find_residual(is_zero)
        transported = work[:-1] if self._has_pressure else work
        for factors, values in zip(self._factors, transported, strict=False):
            kernels.substitute(factors, strides, values)
        if self._has_pressure:
            self._velocity_halo.exchange()
            self._divergence.subtract(work, work)
            kernels.substitute(self._factors[-1], strides, work[-1])
            self._pressure_halo.exchange()
            self._correction.subtract(work, work)
        self._solution += work
        self.halo.exchange()


def _links(block: Block, own: Transported) -> Iterator[tuple[int, Array, Array]]:
    """To each neighbour: its stride, the weight of φ − φ(neighbour) with central differences, and
    the dissipation that would keep that from being negative.
    """
    for axis, (fluxes, links) in enumerate(zip(own.fluxes, own.conductances, strict=True)):
        is_cell, stride = block.is_cell(axis), block.strides[axis]
        if own.faces is not None:
            fluxes = (fluxes + below(fluxes, own.faces)) / 2
        if block.partition.shape[axis] == 1:  # a periodic cell is its own neighbour
            fluxes, links = 0 * fluxes, 0 * links
        lower, upper = links + fluxes / 2, links - fluxes / 2
        dissipation = np.maximum(np.abs(fluxes) / 2 - links, 0)
        if axis == own.faces:  # on an open side, what enters has no u ∂u/∂n
            is_inner = below(is_cell, axis)
            lower = np.where(is_cell, lower, links + np.maximum(fluxes, 0) / 2) * is_inner
            upper = (
                np.where(below(is_inner, axis), upper, links + np.maximum(-fluxes, 0) / 2)
                * is_inner
            )
        else:  # a side gives the value that enters
            is_inner = is_cell & below(is_cell, axis)
            lower = np.where(is_inner, lower, np.maximum(fluxes, 0))
            upper = np.where(is_inner, upper, np.maximum(-fluxes, 0))
        dissipation *= is_inner
        yield -stride, lower, dissipation
        yield stride, above(upper, axis), above(dissipation, axis)


def _buoyancy_frequency(given: Coefficients) -> Any:
    """N = √(|b| |∇T|)."""
    block, squares = given.block, np.zeros(())
    for own in given.fields:
        if any(own.buoyancy):
            for axis in range(block.ndim):
                rise = np.abs(own.values - below(own.values, axis)) * (own.conductances[axis] > 0)
                slope = quotient(rise, block.sizes(axis)[axis].reshape(block.is_cell(axis).shape))
                squares = squares + np.linalg.norm(own.buoyancy) * (slope + above(slope, axis)) / 2
    return np.sqrt(squares)
