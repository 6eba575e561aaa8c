"""The loops of the momentum equation and of the projection."""

from typing import Any

from parpde.arrays import Array, Shape
from parpde.compiled import disjoint_kernel, inline, kernel
from parpde.models.navier_stokes.discretisation.staggered import (
    DEPTH,
    FACE_DEPTH,
    LOW_SHARE,
    PER_DEPTH,
    PER_FACE_DEPTH,
    PER_GAP,
    PER_WIDTH,
)
from parpde.models.navier_stokes.discretisation.stencil import (
    Metrics,
    at,
    beside,
    depth,
    divergence_at,
    first_axis,
    metric,
    planes,
    shifted,
    slope,
    unsigned,
    volume_of,
)


@inline
def _spacing(metrics: Metrics, cell: Shape, axis: int, across: int) -> Any:
    """For the cell's low face along `axis`: one over the distances to the faces below and above it
    along `across`, and over its control volume's length.
    """
    own = int(across == axis)
    between, along = (PER_WIDTH, PER_GAP) if own else (PER_GAP, PER_WIDTH)
    return (
        metric(metrics, between, cell, across, -own),
        metric(metrics, between, cell, across, 1 - own),
        metric(metrics, along, cell, across, 0),
    )


@inline
def _radial_flux(values: Any, links: Any, advection: float, metrics: Metrics, cell: Shape) -> float:
    """−∂(r u²)/r∂r + ν ∂(∂(r u)/r∂r)/∂r, times the control volume's length. In a plane, r = 1."""
    (below, here, above), per_own = values, depth(metrics, PER_FACE_DEPTH, cell, 0)
    inner, outer = depth(metrics, FACE_DEPTH, cell, -1), depth(metrics, FACE_DEPTH, cell, 1)
    own = depth(metrics, FACE_DEPTH, cell, 0) * here
    low = 0.25 * advection * per_own * (inner * below + own) * (below + here)
    high = 0.25 * advection * per_own * (outer * above + own) * (above + here)
    low += links[0] * depth(metrics, PER_DEPTH, cell, -1) * (inner * below - own)
    return low - high + links[1] * depth(metrics, PER_DEPTH, cell, 0) * (outer * above - own)


@inline
def _net_flux(
    flow: Any, metrics: Metrics, cell: Shape, axis: int, across: int, first: int
) -> float:
    """−∂(uᵦuₐ − ν ∂uₐ/∂xᵦ)/∂xᵦ on the low face along a = `axis`, for b = `across`.

    The carried velocity is a plain mean and the carrying one a mean of mass fluxes, so advection
    conserves both momentum and kinetic energy on stretched grids.
    """
    if across < first:
        return 0.0
    velocity, advection, viscosity = flow
    carried = velocity[axis - first]
    here = at(carried, cell)
    below, above = beside(carried, cell, across, -1), beside(carried, cell, across, 1)
    per_below, per_above, per_length = _spacing(metrics, cell, axis, across)
    low_link, high_link = viscosity[across] * per_below, viscosity[across] * per_above
    if across == axis == first == 1:
        values, links = (below, here, above), (low_link, high_link)
        return _radial_flux(values, links, advection, metrics, cell) * per_length
    # Written as weights of the neighbours, which takes the fewest operations.
    if across == axis:
        sides = below * (low_link + 0.25 * advection * (below + 2.0 * here))
        sides += above * (high_link - 0.25 * advection * (above + 2.0 * here))
        return (sides - here * (low_link + high_link)) * per_length
    carrier, top = velocity[across - first], shifted(cell, across, 1)
    behind = 0.5 * advection * metric(metrics, LOW_SHARE, cell, axis, 0)
    ahead = 0.5 * advection - behind
    if axis == first == 1:
        behind *= depth(metrics, DEPTH, cell, -1) * depth(metrics, PER_FACE_DEPTH, cell, 0)
        ahead *= depth(metrics, DEPTH, cell, 0) * depth(metrics, PER_FACE_DEPTH, cell, 0)
    low = low_link + behind * beside(carrier, cell, axis, -1) + ahead * at(carrier, cell)
    high = high_link - behind * beside(carrier, top, axis, -1) - ahead * at(carrier, top)
    if across == first == 1:
        inner = depth(metrics, FACE_DEPTH, cell, 0) * depth(metrics, PER_DEPTH, cell, 0)
        outer = depth(metrics, FACE_DEPTH, cell, 1) * depth(metrics, PER_DEPTH, cell, 0)
        low, low_link, high, high_link = (
            inner * low,
            inner * low_link,
            outer * high,
            outer * high_link,
        )
    centre = low + high - 2.0 * (low_link + high_link)
    return (low * below + high * above + centre * here) * per_length


@inline
def _updated(
    arrays: Any, weights: Any, metrics: Metrics, cell: Shape, axis: int, first: int
) -> float:
    if axis < first:
        return 0.0
    target, base, velocity, pressure, _ = arrays
    keep, base_weight, advection, viscosity, forcing, force = weights
    flow = (velocity, advection, viscosity)
    return (
        _net_flux(flow, metrics, cell, axis, 0, first)
        + _net_flux(flow, metrics, cell, axis, 1, first)
        + _net_flux(flow, metrics, cell, axis, 2, first)
        + forcing * (force[axis] - slope(pressure, metrics, cell, axis))
        + keep * at(target[axis - first], cell)
        + base_weight * at(base[axis - first], cell)
    )


@inline
def _momentum_row(arrays: Any, weights: Any, metrics: Metrics, row: Any, first: int) -> None:
    """All components in one loop, as they read the same values."""
    target, extra, cells = arrays[0], arrays[4], range(1, arrays[3].shape[2] - 1)
    for k in cells:
        cell = (row[0], row[1], k)
        u = _updated(arrays, weights, metrics, cell, 0, first)
        v = _updated(arrays, weights, metrics, cell, 1, first)
        w = _updated(arrays, weights, metrics, cell, 2, first)
        if first == 0:
            target[0][unsigned(cell)] = u
        target[1 - first][unsigned(cell)], target[2 - first][unsigned(cell)] = v, w
    for axis in range(len(extra)):
        for k in cells:
            cell = (row[0], row[1], k)
            target[axis][unsigned(cell)] += weights[2] * at(extra[axis], cell)


@disjoint_kernel
def momentum(arrays: Any, weights: Any, metrics: Metrics, rows: Any) -> None:
    """target = keep·target + base_weight·base − advection·∇·(uu) + Σ νₐ ∂²u/∂xₐ² + forcing·(f − ∇p)

    `arrays` is (target, base, u, p, extra), and `weights` the five in that order, then f.
    Unless it is empty, `extra` is an acceleration with the weight of advection.
    `rows` has the start and the stop along each of the first two axes.
    """
    for i in range(rows[0], rows[1]):
        for j in range(rows[2], rows[3]):
            _momentum_row(arrays, weights, metrics, (i, j), first_axis(metrics))


@inline
def _second_derivative(
    values: Array, metrics: Metrics, cell: Shape, axis: int, across: int, first: int
) -> float:
    if across < first:
        return 0.0
    here, (per_below, per_above, per_length) = (
        at(values, cell),
        _spacing(metrics, cell, axis, across),
    )
    below, above = beside(values, cell, across, -1), beside(values, cell, across, 1)
    return (per_below * (below - here) + per_above * (above - here)) * per_length


@inline
def _viscous_row(arrays: Any, weights: Any, metrics: Metrics, row: Any, first: int) -> None:
    i, j, axis = row
    target, values = arrays[0][axis - first], arrays[1][axis - first]
    for k in range(1, values.shape[2] - 1):
        target[unsigned((i, j, k))] = (
            weights[3] * at(values, (i, j, k))
            + weights[4] * at(target, (i, j, k))
            + weights[0] * _second_derivative(values, metrics, (i, j, k), axis, 0, first)
            + weights[1] * _second_derivative(values, metrics, (i, j, k), axis, 1, first)
            + weights[2] * _second_derivative(values, metrics, (i, j, k), axis, 2, first)
        )


@disjoint_kernel
def add_diffusion(target: Array, velocity: Array, weights: Any, metrics: Metrics) -> None:
    """target = Σ νₐ ∂²u/∂xₐ² + base_weight·u + keep·target, in half the time of `momentum`.

    `weights` are the three νₐ, and those two. The grid is Cartesian.
    """
    first = first_axis(metrics)
    for axis in range(first, 3):
        for i in planes(velocity[0]):
            for j in range(1, velocity.shape[2] - 1):
                _viscous_row((target, velocity), weights, metrics, (i, j, axis), first)


def interior_rows(values: Array) -> tuple[int, int, int, int]:
    """All `rows` of a padded array, as `momentum` takes them."""
    planes, rows = values.shape[-3:-1]
    return int(planes > 1), max(planes - 1, 1), 1, rows - 1


@kernel
def net_outflow(velocity: Array, scale: float, metrics: Metrics, result: Array) -> None:
    """result = scale·V ∇·u; it has no halo."""
    first = first_axis(metrics)
    for i in range(result.shape[0]):
        for j in range(result.shape[1]):
            for k in range(result.shape[2]):
                cell = (i + 1 - first, j + 1, k + 1)
                divergence = divergence_at(velocity, metrics, cell, first)
                result[i, j, k] = scale * volume_of(metrics, cell) * divergence


@inline
def _correct_row(
    along: Array, potential: Array, scale: float, metrics: Metrics, row: Any, axis: int
) -> None:
    for k in range(1, potential.shape[2] - 1):
        cell = (row[0], row[1], k)
        along[unsigned(cell)] -= scale * slope(potential, metrics, cell, axis)


@kernel
def subtract_gradient(
    velocity: Array, potential: Array, scale: float, metrics: Metrics, rows: Any
) -> None:
    """u −= scale·∇φ on the low faces of the cells in `rows`."""
    for i in range(rows[0], rows[1]):
        for j in range(rows[2], rows[3]):
            if not first_axis(metrics):
                _correct_row(velocity[0], potential, scale, metrics, (i, j), 0)
            _correct_row(velocity[-2], potential, scale, metrics, (i, j), 1)
            _correct_row(velocity[-1], potential, scale, metrics, (i, j), 2)


@kernel
def add_buoyancy(
    target: Array, temperature: Array, scale: float, reference: float, metrics: Metrics, axis: int
) -> None:
    """target += scale·(T − reference), with T the mean over each face's control volume."""
    for i in range(min(1, target.shape[0] - 1), target.shape[0]):
        for j in range(1, target.shape[1]):
            for k in range(1, target.shape[2]):
                cell = (i, j, k)
                low = metric(metrics, LOW_SHARE, cell, axis, 0)
                mean = low * beside(temperature, cell, axis, -1) + (1.0 - low) * at(
                    temperature, cell
                )
                target[unsigned(cell)] += scale * (mean - reference)


@kernel
def momentum_gains(
    velocity: Array, viscosity: float, metrics: Metrics, faces: Any, gains: Array
) -> None:
    """−∇·(uu) + ν∇²u on each of the listed faces, whose columns are (axis, i, j, k)."""
    first, flow = first_axis(metrics), (velocity, 1.0, (viscosity, viscosity, viscosity))
    for n in range(len(faces)):
        gains[n] = 0.0
        for across in range(first, 3):
            cell = (faces[n, 1], faces[n, 2], faces[n, 3])
            gains[n] += _net_flux(flow, metrics, cell, faces[n, 0], across, first)


@kernel
def add_per_volume(target: Array, amounts: Array, scale: float, metrics: Metrics) -> None:
    """target += scale·amounts/V; only the target has a halo."""
    deep = int(target.shape[0] > 1)
    for i in range(amounts.shape[0]):
        for j in range(amounts.shape[1]):
            row = (i + deep, j + 1, 0)
            factor = (
                scale
                * metric(metrics, PER_WIDTH, row, 0, 0)
                * metric(metrics, PER_WIDTH, row, 1, 0)
                * depth(metrics, PER_DEPTH, row, 0)
            )
            for k in range(amounts.shape[2]):
                cell = (i + deep, j + 1, k + 1)
                target[unsigned(cell)] += (
                    factor * metric(metrics, PER_WIDTH, cell, 2, 0) * amounts[i, j, k]
                )


@kernel
def add_scaled(target: Array, values: Array, scale: float) -> None:
    """target += scale·values, without a temporary array."""
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            for k in range(target.shape[2]):
                target[i, j, k] += scale * values[i, j, k]
