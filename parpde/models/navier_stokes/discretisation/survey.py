"""One pass over the velocity: for the next step's size and, if a row is due, for the history."""

from functools import partial
from typing import Any

import numpy as np
from numba import uint64

from parpde.arrays import Array, Shape, as_3d
from parpde.compiled import disjoint_kernel, inline
from parpde.models.navier_stokes.discretisation.level import Level
from parpde.models.navier_stokes.discretisation.staggered import PER_WIDTH, Staggered
from parpde.models.navier_stokes.discretisation.stencil import (
    Metrics,
    at,
    beside,
    first_axis,
    hoop_strain,
    metric,
    shifted,
    slope,
    stretching,
)
from parpde.parallel.halo import Halo, Rows
from parpde.parallel.processes import largest, total

# The rows of results, which have an entry for each last index.
_CFL_RATE, _DIVERGENCE, _SPEED_SQUARED, _GRADIENT_SQUARED = range(4)


class Survey:
    """Of the present velocity. Its methods are collective."""

    def __init__(self, layout: Staggered, level: Level) -> None:
        self._layout, self._level = layout, level
        self._results = np.zeros((4, layout.shape[-1]))
        self._masks: Any = None
        self._cfl_rate: float | None = None
        self._divergence: float | None = None  # known only along with the integrals
        # The sizes of this rank's own cells, so that a halo cell has no volume.
        own = layout.own_volumes[None]
        self._own = (np.ones((1, 1)),) * (3 - len(own)) + tuple(widths[None] for widths in own)

    def leave_out(self, fluid: Any, active: Any) -> None:
        """Integrate only over the cells of these padded masks."""
        fluid, active = as_3d(fluid), as_3d(active)
        # The rows that need the masks, or whose low edges do.
        own = np.einsum("i,j,k", *(widths[0] > 0 for widths in self._own))
        near = (own & ~(fluid & active)).any(axis=2)
        near[1:] |= near[:-1].copy()
        near[:, 1:] |= near[:, :-1].copy()
        self._masks = fluid, active, near

    def forget(self) -> None:
        """The velocity has changed."""
        self._cfl_rate = self._divergence = None

    def take(self, with_integrals: bool, stale: Halo | None = None) -> None:
        """A `stale` halo travels while the rows that do not need it are surveyed."""
        velocity, results = self._level.velocity_3d, self._results
        lengths, (_, planes, rows, _) = (self._layout.metrics, self._own), velocity.shape
        visit = partial(_survey, velocity, self._masks, lengths, with_integrals, results)
        results.fill(0)
        # The high halo has the block's last faces and edges.
        first = int(planes > 1)
        if stale:
            stale.exchange_around(visit)
            visit((first, planes - first, rows - 1, rows))
            visit((planes - first, planes, 1, rows))
        else:
            visit((first, planes, 1, rows))
        rate, divergence = largest(self._layout.grid.comm, results[:2].max(axis=1)).tolist()
        self._cfl_rate, self._divergence = rate, divergence if with_integrals else None

    def cfl_rate(self) -> float:
        """The largest Σ|uₐ|/Δxₐ of any cell."""
        if self._cfl_rate is None:
            self.take(with_integrals=False)
        assert self._cfl_rate is not None
        return self._cfl_rate

    def integrals(self) -> tuple[float, float, float]:
        """∫|u|² dV over the fluid; and ∫|∇u|² dV and the largest |∇·u| over the active cells."""
        if self._divergence is None:
            self.take(with_integrals=True)
        divergence, self._divergence = self._divergence, None  # steady solvers do not `forget`
        assert divergence is not None
        speed, gradient = total(self._layout.grid.comm, self._results[2:].sum(axis=1)).tolist()
        return speed, gradient, divergence


@inline
def _cfl_rate(velocity: Array, metrics: Metrics, cell: Shape, axis: int, first: int) -> float:
    if axis < first:
        return 0.0
    along = velocity[axis - first]
    speed = abs(at(along, cell)) + abs(beside(along, cell, axis, 1))
    return 0.5 * speed * metric(metrics, PER_WIDTH, cell, axis, 0)


@inline
def _counts(mask: Any, cell: Shape) -> float:
    return 1.0 if mask is None else 1.0 * at(mask, cell)


@inline
def _extent(own: Metrics, cell: Shape, axis: int, a: int, b: int) -> float:
    width = metric(own, 0, cell, axis, 0)
    return 0.5 * (width + metric(own, 0, cell, axis, -1)) if (axis == a) | (axis == b) else width


@inline
def _around(mask: Any, own: Metrics, cell: Shape, a: int, b: int) -> float:
    """The volume that belongs to the cell's low edge between two axes: a quarter of each marked
    cell around it. If the axes are the same, to its low face: half of each.
    """
    if mask is None:
        section = _extent(own, cell, 0, a, b) * _extent(own, cell, 1, a, b)
        return section * _extent(own, cell, 2, a, b)
    c, back = (a + 1) % 3 if a == b else b, -int(a != b)
    wide, narrow = metric(own, 0, cell, a, 0), metric(own, 0, cell, a, -1)
    other = shifted(cell, c, back)
    near = wide * _counts(mask, cell) + narrow * _counts(mask, shifted(cell, a, -1))
    far = wide * _counts(mask, other) + narrow * _counts(mask, shifted(other, a, -1))
    section = near * metric(own, 0, cell, c, 0) + far * metric(own, 0, cell, c, back)
    return 0.25 * section * metric(own, 0, cell, 3 - a - c, 0)


@inline
def _squares(fields: Any, fluid: Any, active: Any, cell: Shape, axis: int, first: int) -> Any:
    """V uₐ² on the cell's low face; and V ((∂uₐ/∂xᵦ)² + (∂uᵦ/∂xₐ)²) on its low edge with the next
    axis. So each is worked out once, and not for every cell that it touches.
    """
    (velocity, metrics, own), other = fields, (axis + 1) % 3
    if axis < first:
        return 0.0, 0.0
    along = velocity[axis - first]
    speed = _around(fluid, own, cell, axis, axis) * at(along, cell) ** 2
    if other < first:
        return speed, 0.0
    shears = slope(along, metrics, cell, other) ** 2
    shears += slope(velocity[other - first], metrics, cell, axis) ** 2
    return speed, _around(active, own, cell, axis, other) * shears


@inline
def _raise_to(peaks: Array, k: int, value: float) -> None:
    """NaN is kept."""
    peak = peaks[uint64(k)]
    peaks[uint64(k)] = peak if (value <= peak) | (peak != peak) else value


@inline
def _survey_row(
    fields: Any, fluid: Any, active: Any, row: Any, with_integrals: bool, results: Array
) -> None:
    (velocity, metrics, own), (i, j, first) = fields, row
    planes, rows, size = velocity.shape[1:]
    is_owned = j < rows - 1 and i < planes - 1 + first
    for k in range(1, size - 1 if is_owned else 0):
        rate = _cfl_rate(velocity, metrics, (i, j, k), 0, first)
        rate += _cfl_rate(velocity, metrics, (i, j, k), 1, first)
        rate += _cfl_rate(velocity, metrics, (i, j, k), 2, first)
        _raise_to(results[_CFL_RATE], k, rate)
    if not with_integrals:
        return
    area = metric(own, 0, row, 0, 0) * metric(own, 0, row, 1, 0)
    for k in range(1, size - 1 if is_owned else 0):
        cell, counts = (i, j, k), _counts(active, (i, j, k))
        x = stretching(velocity, metrics, cell, 0, first)
        y = stretching(velocity, metrics, cell, 1, first)
        z = stretching(velocity, metrics, cell, 2, first)
        hoop = hoop_strain(velocity, metrics, cell)
        _raise_to(results[_DIVERGENCE], k, counts * abs(x + y + z + hoop))
        volume = counts * area * metric(own, 0, cell, 2, 0)
        results[_GRADIENT_SQUARED, uint64(k)] += volume * (x * x + y * y + z * z + hoop * hoop)
    for k in range(1, size):
        u = _squares(fields, fluid, active, (i, j, k), 0, first)
        v = _squares(fields, fluid, active, (i, j, k), 1, first)
        w = _squares(fields, fluid, active, (i, j, k), 2, first)
        results[_SPEED_SQUARED, uint64(k)] += u[0] + v[0] + w[0]
        results[_GRADIENT_SQUARED, uint64(k)] += u[1] + v[1] + w[1]


@disjoint_kernel
def _survey(
    velocity: Array, masks: Any, lengths: Any, with_integrals: bool, results: Array, rows: Rows
) -> None:
    fields, first = (velocity, lengths[0], lengths[1]), first_axis(lengths[0])
    for i in range(rows[0], rows[1]):
        for j in range(rows[2], rows[3]):
            if masks is not None and masks[2][i, j]:
                _survey_row(fields, masks[0], masks[1], (i, j, first), with_integrals, results)
            else:
                _survey_row(fields, None, None, (i, j, first), with_integrals, results)
