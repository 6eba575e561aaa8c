"""The loops of the viscous stress, for a viscosity that varies:  τ = ν (∇u + ∇uᵀ).

Normal stresses lie at the cells' centres, and shear stresses on their edges. An array of edges is
indexed [axis along the edge, x, y, z]; in 2D it has only the one family.
"""

from math import sqrt
from typing import Any

from parpde.arrays import Array, Shape
from parpde.compiled import disjoint_kernel, inline
from parpde.models.navier_stokes.discretisation.staggered import (
    DEPTH,
    FACE_DEPTH,
    LOW_SHARE,
    PER_DEPTH,
    PER_FACE_DEPTH,
    PER_GAP,
    PER_RADIUS,
    PER_WIDTH,
)
from parpde.models.navier_stokes.discretisation.stencil import (
    Metrics,
    at,
    beside,
    depth,
    first_axis,
    hoop_strain,
    metric,
    planes,
    shifted,
    slope,
    stretching,
    unsigned,
)
from parpde.transport.advection.limited import greatest


@inline
def _shear(velocity: Array, metrics: Metrics, cell: Shape, a: int, b: int) -> float:
    """∂ᵦuₐ + ∂ₐuᵦ on the cell's low edge."""
    first = first_axis(metrics)
    return slope(velocity[a - first], metrics, cell, b) + slope(
        velocity[b - first], metrics, cell, a
    )


@inline
def _stress(fields: Any, edges: Any, cell: Shape, axis: int, across: int) -> float:
    """At the centre if the axes are the same, or else on the cell's low edge."""
    velocity, centres, metrics = fields
    if axis == across:
        strain = stretching(velocity, metrics, cell, axis, first_axis(metrics))
        return 2 * greatest(at(centres, cell), 0.0) * strain
    if edges is None:
        behind = shifted(cell, axis, -1)
        around = at(centres, cell) + at(centres, behind)
        around += beside(centres, cell, across, -1) + beside(centres, behind, across, -1)
        viscosity = 0.25 * greatest(around, 0.0)
    else:
        viscosity = at(edges[3 - axis - across], cell)
    return viscosity * _shear(velocity, metrics, cell, axis, across)


@inline
def _hoop_force(fields: Any, cell: Shape) -> float:
    """τ_θθ/r at the cell's centre, times the depth."""
    velocity, centres, metrics = fields
    stress = 2 * greatest(at(centres, cell), 0.0) * hoop_strain(velocity, metrics, cell)
    return stress * depth(metrics, PER_RADIUS, cell, 0) * depth(metrics, DEPTH, cell, 0)


@inline
def _net_stress(fields: Any, edges: Any, cell: Shape, axis: int, across: int) -> float:
    metrics = fields[2]
    if across < first_axis(metrics):
        return 0.0
    below = shifted(cell, across, -1) if across == axis else cell
    low = _stress(fields, edges, below, axis, across)
    high = _stress(fields, edges, shifted(below, across, 1), axis, across)
    per_length = metric(metrics, PER_GAP if across == axis else PER_WIDTH, cell, across, 0)
    if not across == first_axis(metrics) == 1:
        return (high - low) * per_length
    if axis != across:
        jump = (
            depth(metrics, FACE_DEPTH, cell, 1) * high - depth(metrics, FACE_DEPTH, cell, 0) * low
        )
        return jump * per_length * depth(metrics, PER_DEPTH, cell, 0)
    jump = depth(metrics, DEPTH, cell, 0) * high - depth(metrics, DEPTH, cell, -1) * low
    share = metric(metrics, LOW_SHARE, cell, axis, 0)
    hoop = share * _hoop_force(fields, below) + (1 - share) * _hoop_force(fields, cell)
    return (jump * per_length - hoop) * depth(metrics, PER_FACE_DEPTH, cell, 0)


@inline
def _stress_row(fields: Any, edges: Any, row: Any, weights: Any, result: Array) -> None:
    i, j, axis = row
    for k in range(1, result.shape[2] - 1):
        cell = (i, j, k)
        result[unsigned(cell)] = weights[0] * at(result, cell) + weights[1] * (
            _net_stress(fields, edges, cell, axis, 0)
            + _net_stress(fields, edges, cell, axis, 1)
            + _net_stress(fields, edges, cell, axis, 2)
        )


@disjoint_kernel
def add_stress(
    velocity: Array, centres: Array, edges: Any, metrics: Metrics, weights: Any, target: Array
) -> None:
    """target = keep·target + weight·∇·τ, for those two `weights`, on every cell's low faces.

    With no viscosity given on the `edges`, it is the mean of the `centres`, but not negative.
    """
    fields = (velocity, centres, metrics)
    for i in planes(centres):
        for j in range(1, centres.shape[1] - 1):
            if not first_axis(metrics):
                _stress_row(fields, edges, (i, j, 0), weights, target[0])
            _stress_row(fields, edges, (i, j, 1), weights, target[-2])
            _stress_row(fields, edges, (i, j, 2), weights, target[-1])


@inline
def _harmonic_row(fluidity: Array, row: Any, a: int, b: int, result: Array) -> None:
    for k in range(1, fluidity.shape[2]):
        cell = (row[0], row[1], k)
        behind = shifted(cell, a, -1)
        one, two = at(fluidity, cell), beside(fluidity, cell, b, -1)
        three, four = at(fluidity, behind), beside(fluidity, behind, b, -1)
        count = 1.0 * (one > 0) + 1.0 * (two > 0) + 1.0 * (three > 0) + 1.0 * (four > 0)
        result[unsigned(cell)] = count / (one + two + three + four + 1e-300)


@disjoint_kernel
def edge_viscosities(fluidity: Array, metrics: Metrics, edges: Array) -> None:
    """The harmonic mean of the cells around each edge, but for those whose 1/ν is given as 0."""
    for i in range(1 - first_axis(metrics), fluidity.shape[0]):
        for j in range(1, fluidity.shape[1]):
            _harmonic_row(fluidity, (i, j), 1, 2, edges[0])
            if not first_axis(metrics):
                _harmonic_row(fluidity, (i, j), 0, 2, edges[1])
                _harmonic_row(fluidity, (i, j), 0, 1, edges[2])


@inline
def _shear_squared(fields: Any, wetted: Any, cell: Shape, a: int, b: int) -> float:
    """The square of its mean over four edges; or to the share `spread`, the mean of its square."""
    velocity, metrics, spread = fields
    if a < first_axis(metrics):
        return 0.0
    total = squares = count = 0.0
    for corner in range(4):
        edge = shifted(shifted(cell, a, corner % 2), b, corner // 2)
        weight = 1.0 if wetted is None else 1.0 * at(wetted[3 - a - b], edge)
        shear = weight * _shear(velocity, metrics, edge, a, b)
        total, squares, count = total + shear, squares + shear * shear, count + weight
    share = 1.0 / greatest(count, 1.0)
    return spread * share * squares + (1 - spread) * (share * total) ** 2


@disjoint_kernel
def shear_rates(
    velocity: Array, wetted: Any, metrics: Metrics, options: Any, result: Array
) -> None:
    """√(2 S:S + floor²) at the centres, from all edges, or else from the `wetted` ones.

    `options` are the floor and the `spread`, which is 1 for the integral of its square.
    """
    fields, floor, first = (velocity, metrics, options[1]), options[0], first_axis(metrics)
    for i in planes(result):
        for j in range(1, result.shape[1] - 1):
            for k in range(1, result.shape[2] - 1):
                cell = (i, j, k)
                normal = stretching(velocity, metrics, cell, 0, first) ** 2
                normal += stretching(velocity, metrics, cell, 1, first) ** 2
                normal += stretching(velocity, metrics, cell, 2, first) ** 2
                normal += hoop_strain(velocity, metrics, cell) ** 2
                shear = _shear_squared(fields, wetted, cell, 0, 1)
                shear += _shear_squared(fields, wetted, cell, 0, 2)
                shear += _shear_squared(fields, wetted, cell, 1, 2)
                result[unsigned(cell)] = sqrt(2 * normal + shear + floor * floor)
