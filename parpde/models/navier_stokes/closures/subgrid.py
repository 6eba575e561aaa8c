"""Vreman's eddy viscosity.

ν_t = c √(B/(∂ᵢuⱼ ∂ᵢuⱼ)), where B is the second invariant of βᵢⱼ = Σₘ Δₘ² ∂ₘuᵢ ∂ₘuⱼ. It is 0 in
parallel shear. Beyond a wall and inside a body it is stored as `WALL`, so that every mean which
touches one is negative, and counts as 0: the stress on a wall is the wall model's alone.
"""

from math import sqrt
from typing import Any

from numba import uint64

from parpde.arrays import Array, Shape
from parpde.compiled import inline, kernel
from parpde.models.navier_stokes.discretisation.staggered import (
    PER_WIDTH,
    WIDTH,
)
from parpde.models.navier_stokes.discretisation.stencil import (
    Metrics,
    first_axis,
    metric,
    planes,
    shifted,
    slope,
    stretching,
    unsigned,
)
from parpde.transport.advection.limited import greatest

VREMAN_CONSTANT = 0.05
WALL = -1e30


@inline
def _gradient(
    velocity: Array, metrics: Metrics, cell: Shape, axis: int, by: int, first: int
) -> float:
    """∂uₐ/∂x_by at the cell's centre."""
    if axis < first or by < first:
        return 0.0
    if axis == by:
        return stretching(velocity, metrics, cell, axis, first)
    along, high = velocity[axis - first], shifted(cell, axis, 1)
    low_side = slope(along, metrics, cell, by) + slope(along, metrics, high, by)
    high_side = slope(along, metrics, shifted(cell, by, 1), by)
    return 0.25 * (low_side + high_side + slope(along, metrics, shifted(high, by, 1), by))


@inline
def _gradients(velocity: Array, metrics: Metrics, cell: Shape, axis: int, first: int) -> Any:
    return (
        _gradient(velocity, metrics, cell, axis, 0, first),
        _gradient(velocity, metrics, cell, axis, 1, first),
        _gradient(velocity, metrics, cell, axis, 2, first),
    )


@inline
def _dot(a: Any, b: Any, weights: Any) -> float:
    return weights[0] * a[0] * b[0] + weights[1] * a[1] * b[1] + weights[2] * a[2] * b[2]


@inline
def _viscosity_row(velocity: Array, metrics: Metrics, row: Any, first: int, results: Any) -> None:
    eddy, peaks = results
    for k in range(1, eddy.shape[2] - 1):
        cell, ones = (row[0], row[1], k), (1.0, 1.0, 1.0)
        u, v = (
            _gradients(velocity, metrics, cell, 0, first),
            _gradients(velocity, metrics, cell, 1, first),
        )
        w = _gradients(velocity, metrics, cell, 2, first)
        squares = (
            metric(metrics, WIDTH, cell, 0, 0) ** 2,
            metric(metrics, WIDTH, cell, 1, 0) ** 2,
            metric(metrics, WIDTH, cell, 2, 0) ** 2,
        )
        uu, vv, ww = _dot(u, u, squares), _dot(v, v, squares), _dot(w, w, squares)
        uv, uw, vw = _dot(u, v, squares), _dot(u, w, squares), _dot(v, w, squares)
        invariant = uu * vv - uv * uv + uu * ww - uw * uw + vv * ww - vw * vw
        norm = _dot(u, u, ones) + _dot(v, v, ones) + _dot(w, w, ones)
        viscosity = VREMAN_CONSTANT * sqrt(greatest(invariant, 0.0) / (norm + 1e-300))
        eddy[unsigned(cell)] = viscosity
        stiffness = (
            metric(metrics, PER_WIDTH, cell, 1, 0) ** 2
            + metric(metrics, PER_WIDTH, cell, 2, 0) ** 2
        )
        stiffness += (first == 0) * metric(metrics, PER_WIDTH, cell, 0, 0) ** 2
        peaks[uint64(k)] = greatest(peaks[uint64(k)], 4 * viscosity * stiffness)


@kernel
def eddy_viscosity(velocity: Array, metrics: Metrics, eddy: Array, peaks: Array) -> None:
    """`peaks` gains the largest 4 ν_t Σ Δx⁻² with each last index."""
    for i in planes(eddy):
        for j in range(1, eddy.shape[1] - 1):
            _viscosity_row(velocity, metrics, (i, j), first_axis(metrics), (eddy, peaks))
