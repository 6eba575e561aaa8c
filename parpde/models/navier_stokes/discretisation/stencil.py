"""Differences on the staggered grid, for the flow's kernels in 2D and 3D alike.

Arrays come through `as_3d`. In 2D their first axis has one entry and no halo, so the real axes
are `first` = 1 and 2. Axis numbers are constants wherever a helper is inlined, so each loop is
compiled without branches. So is `first`, as it follows from the type of the metrics.
"""

from typing import Any

from numba import uint64

from parpde.arrays import Array, Shape
from parpde.compiled import inline
from parpde.models.navier_stokes.discretisation.staggered import (
    DEPTH,
    PER_GAP,
    PER_RADIUS,
    PER_WIDTH,
    WIDTH,
)

Metrics = tuple[Array, ...]


@inline
def unsigned(cell: Shape) -> Any:
    """Unsigned, so that no check for a negative index keeps the loop from vectorising."""
    return uint64(cell[0]), uint64(cell[1]), uint64(cell[2])


@inline
def shifted(cell: Shape, axis: int, by: int) -> Shape:
    return cell[0] + by * (axis == 0), cell[1] + by * (axis == 1), cell[2] + by * (axis == 2)


@inline
def at(values: Array, cell: Shape) -> float:
    return values[unsigned(cell)]


@inline
def beside(values: Array, cell: Shape, axis: int, by: int) -> float:
    return values[unsigned(shifted(cell, axis, by))]


@inline
def metric(metrics: Metrics, row: int, cell: Shape, axis: int, by: int) -> float:
    return metrics[axis][row, uint64(cell[axis] + by)]


@inline
def first_axis(metrics: Metrics) -> int:
    return len(metrics) - 3


@inline
def depth(metrics: Metrics, row: int, cell: Shape, by: int) -> float:
    """A row of a 2D grid's depth, so many cells further along its first axis."""
    return metrics[-1][row, uint64(cell[1] + by)] if first_axis(metrics) else 1.0


@inline
def planes(values: Array) -> Any:
    """The interior's range along the first axis."""
    return range(1, values.shape[0] - 1) if values.shape[0] > 1 else range(1)


@inline
def slope(values: Array, metrics: Metrics, cell: Shape, axis: int) -> float:
    """The derivative across the cell's low face."""
    rise = at(values, cell) - beside(values, cell, axis, -1)
    return rise * metric(metrics, PER_GAP, cell, axis, 0)


@inline
def stretching(velocity: Array, metrics: Metrics, cell: Shape, axis: int, first: int) -> float:
    """∂uₐ/∂xₐ at the cell's centre."""
    if axis < first:
        return 0.0
    along = velocity[axis - first]
    rise = beside(along, cell, axis, 1) - at(along, cell)
    return rise * metric(metrics, PER_WIDTH, cell, axis, 0)


@inline
def hoop_strain(velocity: Array, metrics: Metrics, cell: Shape) -> float:
    """u/r at the cell's centre, in an axisymmetric flow."""
    if not first_axis(metrics):
        return 0.0
    mean = 0.5 * (at(velocity[0], cell) + beside(velocity[0], cell, 1, 1))
    return mean * depth(metrics, PER_RADIUS, cell, 0)


@inline
def divergence_at(velocity: Array, metrics: Metrics, cell: Shape, first: int) -> float:
    return (
        stretching(velocity, metrics, cell, 0, first)
        + stretching(velocity, metrics, cell, 1, first)
        + stretching(velocity, metrics, cell, 2, first)
        + hoop_strain(velocity, metrics, cell)
    )


@inline
def volume_of(metrics: Metrics, cell: Shape) -> float:
    area = metric(metrics, WIDTH, cell, 0, 0) * metric(metrics, WIDTH, cell, 1, 0)
    return area * depth(metrics, DEPTH, cell, 0) * metric(metrics, WIDTH, cell, 2, 0)
