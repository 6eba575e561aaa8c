"""The loops of the flow solver, for 2D and 3D alike.

Arrays come through `as_3d`. In 2D their first axis has one entry and no halo, so the real axes
are `first` = 1 and 2. Axis numbers are constants wherever a helper is inlined, so each loop is
compiled without branches.
"""

from typing import Any

from numba import uint64

from parpde.arrays import Array, Shape
from parpde.compiled import inline, kernel
from parpde.models.navier_stokes.staggered import LOW_SHARE, PER_GAP, PER_WIDTH, WIDTH

Metrics = tuple[Array, Array, Array]


@inline
def _index(cell: Shape) -> Any:
    """Unsigned, so that no check for a negative index keeps the loop from vectorising."""
    return uint64(cell[0]), uint64(cell[1]), uint64(cell[2])


@inline
def _next(cell: Shape, axis: int, by: int) -> Shape:
    return cell[0] + by * (axis == 0), cell[1] + by * (axis == 1), cell[2] + by * (axis == 2)


@inline
def _at(values: Array, cell: Shape) -> float:
    return values[_index(cell)]


@inline
def _beside(values: Array, cell: Shape, axis: int, by: int) -> float:
    return values[_index(_next(cell, axis, by))]


@inline
def _metric(metrics: Metrics, row: int, cell: Shape, axis: int, by: int) -> float:
    return metrics[axis][row, uint64(cell[axis] + by)]


@inline
def _planes(values: Array) -> Any:
    """The interior's range along the first axis."""
    return range(1, values.shape[0] - 1) if values.shape[0] > 1 else range(1)


@inline
def _slope(values: Array, metrics: Metrics, cell: Shape, axis: int) -> float:
    """The derivative across the cell's low face."""
    rise = _at(values, cell) - _beside(values, cell, axis, -1)
    return rise * _metric(metrics, PER_GAP, cell, axis, 0)


@inline
def _stretching(velocity: Array, metrics: Metrics, cell: Shape, axis: int, first: int) -> float:
    """∂uₐ/∂xₐ at the cell's centre."""
    if axis < first:
        return 0.0
    along = velocity[axis - first]
    rise = _beside(along, cell, axis, 1) - _at(along, cell)
    return rise * _metric(metrics, PER_WIDTH, cell, axis, 0)


@inline
def _divergence(velocity: Array, metrics: Metrics, cell: Shape, first: int) -> float:
    return (
        _stretching(velocity, metrics, cell, 0, first)
        + _stretching(velocity, metrics, cell, 1, first)
        + _stretching(velocity, metrics, cell, 2, first)
    )


@inline
def _volume(metrics: Metrics, cell: Shape) -> float:
    area = _metric(metrics, WIDTH, cell, 0, 0) * _metric(metrics, WIDTH, cell, 1, 0)
    return area * _metric(metrics, WIDTH, cell, 2, 0)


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
    here = _at(carried, cell)
    below, above = _beside(carried, cell, across, -1), _beside(carried, cell, across, 1)
    if across == axis:
        advected = 0.25 * (above - below) * (above + 2.0 * here + below)
        low_slope = (here - below) * _metric(metrics, PER_WIDTH, cell, axis, -1)
        high_slope = (above - here) * _metric(metrics, PER_WIDTH, cell, axis, 0)
        per_length = _metric(metrics, PER_GAP, cell, axis, 0)
    else:
        carrier, top = velocity[across - first], _next(cell, across, 1)
        share = 0.5 * _metric(metrics, LOW_SHARE, cell, axis, 0)
        low = share * _beside(carrier, cell, axis, -1) + (0.5 - share) * _at(carrier, cell)
        high = share * _beside(carrier, top, axis, -1) + (0.5 - share) * _at(carrier, top)
        advected = high * (above + here) - low * (here + below)
        low_slope = (here - below) * _metric(metrics, PER_GAP, cell, across, 0)
        high_slope = (above - here) * _metric(metrics, PER_GAP, cell, across, 1)
        per_length = _metric(metrics, PER_WIDTH, cell, across, 0)
    return (viscosity * (high_slope - low_slope) - advection * advected) * per_length


@inline
def _momentum_row(
    arrays: Any, weights: Any, metrics: Metrics, row: Any, axis: int, first: int
) -> None:
    target, base, velocity, pressure = arrays
    keep, base_weight, advection, viscosity, forcing, force = weights
    result, start, flow = target[axis - first], base[axis - first], (velocity, advection, viscosity)
    for k in range(1, pressure.shape[2] - 1):
        cell = (row[0], row[1], k)
        change = (
            _net_flux(flow, metrics, cell, axis, 0, first)
            + _net_flux(flow, metrics, cell, axis, 1, first)
            + _net_flux(flow, metrics, cell, axis, 2, first)
            + forcing * (force[axis] - _slope(pressure, metrics, cell, axis))
        )
        result[_index(cell)] = keep * _at(result, cell) + base_weight * _at(start, cell) + change


@kernel
def momentum(arrays: Any, weights: Any, metrics: Metrics) -> None:
    """target = keep·target + base_weight·base − advection·∇·(uu) + viscosity·∇²u + forcing·(f − ∇p)

    `arrays` is (target, base, u, p), and `weights` the five numbers in that order, then f.
    """
    pressure = arrays[3]
    for i in _planes(pressure):
        for j in range(1, pressure.shape[1] - 1):
            if len(arrays[2]) == 3:
                _momentum_row(arrays, weights, metrics, (i, j), 0, 0)
                _momentum_row(arrays, weights, metrics, (i, j), 1, 0)
                _momentum_row(arrays, weights, metrics, (i, j), 2, 0)
            else:
                _momentum_row(arrays, weights, metrics, (i, j), 1, 1)
                _momentum_row(arrays, weights, metrics, (i, j), 2, 1)


@kernel
def net_outflow(velocity: Array, scale: float, metrics: Metrics, result: Array) -> None:
    """result = scale·V ∇·u; it has no halo."""
    first = 3 - len(velocity)
    for i in range(result.shape[0]):
        for j in range(result.shape[1]):
            for k in range(result.shape[2]):
                if first == 0:
                    cell = (i + 1, j + 1, k + 1)
                    divergence = _divergence(velocity, metrics, cell, 0)
                else:
                    cell = (0, j + 1, k + 1)
                    divergence = _divergence(velocity, metrics, cell, 1)
                result[i, j, k] = scale * _volume(metrics, cell) * divergence


@inline
def _correct_row(
    along: Array, potential: Array, scale: float, metrics: Metrics, row: Any, axis: int
) -> None:
    for k in range(1, potential.shape[2] - 1):
        cell = (row[0], row[1], k)
        along[_index(cell)] -= scale * _slope(potential, metrics, cell, axis)


@kernel
def subtract_gradient(velocity: Array, potential: Array, scale: float, metrics: Metrics) -> None:
    """u −= scale·∇φ on every cell's low faces."""
    for i in _planes(potential):
        for j in range(1, potential.shape[1] - 1):
            if len(velocity) == 3:
                _correct_row(velocity[0], potential, scale, metrics, (i, j), 0)
            _correct_row(velocity[-2], potential, scale, metrics, (i, j), 1)
            _correct_row(velocity[-1], potential, scale, metrics, (i, j), 2)


@inline
def _crossing_rate(velocity: Array, metrics: Metrics, cell: Shape, axis: int, first: int) -> float:
    if axis < first:
        return 0.0
    along = velocity[axis - first]
    speed = abs(_at(along, cell)) + abs(_beside(along, cell, axis, 1))
    return 0.5 * speed * _metric(metrics, PER_WIDTH, cell, axis, 0)


@kernel
def peak_crossing_rates(velocity: Array, metrics: Metrics, peaks: Array) -> None:
    """The largest Σ|uₐ|/Δxₐ of any cell with each last index."""
    for i in _planes(velocity[0]):
        for j in range(1, velocity.shape[2] - 1):
            for k in range(1, velocity.shape[3] - 1):
                cell, first = (i, j, k), 3 - len(velocity)
                rate = _crossing_rate(velocity, metrics, cell, 0, first)
                rate += _crossing_rate(velocity, metrics, cell, 1, first)
                rate += _crossing_rate(velocity, metrics, cell, 2, first)
                peak = peaks[uint64(k)]
                peaks[uint64(k)] = peak if rate <= peak else rate


@inline
def _squares(velocity: Array, metrics: Metrics, cell: Shape, axis: int, first: int) -> Any:
    """Cell means of one component's square, and of the square of its gradient."""
    if axis < first:
        return 0.0, 0.0
    along, high = velocity[axis - first], _next(cell, axis, 1)
    gradient = _stretching(velocity, metrics, cell, axis, first) ** 2
    gradient += _shear_squared(along, metrics, cell, high, (axis + 1) % 3, first)
    gradient += _shear_squared(along, metrics, cell, high, (axis + 2) % 3, first)
    return 0.5 * (_at(along, cell) ** 2 + _at(along, high) ** 2), gradient


@inline
def _shear_squared(
    along: Array, metrics: Metrics, low: Shape, high: Shape, across: int, first: int
) -> float:
    """The mean over the cell's four edges."""
    if across < first:
        return 0.0
    return 0.25 * (
        _slope(along, metrics, low, across) ** 2
        + _slope(along, metrics, high, across) ** 2
        + _slope(along, metrics, _next(low, across, 1), across) ** 2
        + _slope(along, metrics, _next(high, across, 1), across) ** 2
    )


@inline
def _survey_row(velocity: Array, metrics: Metrics, row: Any, first: int, rows: Array) -> None:
    for k in range(1, velocity.shape[3] - 1):
        cell = (row[0], row[1], k)
        a = _squares(velocity, metrics, cell, 0, first)
        b = _squares(velocity, metrics, cell, 1, first)
        c = _squares(velocity, metrics, cell, 2, first)
        rows[0, uint64(k)], rows[1, uint64(k)] = a[0] + b[0] + c[0], a[1] + b[1] + c[1]
        rows[2, uint64(k)] = abs(_divergence(velocity, metrics, cell, first))


@kernel
def survey(velocity: Array, counted: Any, metrics: Metrics, rows: Array) -> None:
    """Over the `counted` cells, or all if that is None, and for each last index: rows[3] gains
    ∫|u|² dV, rows[4] gains ∫|∇u|² dV, and rows[5] the largest |∇·u|. The rest is scratch.
    """
    for i in _planes(velocity[0]):
        for j in range(1, velocity.shape[2] - 1):
            if len(velocity) == 3:
                _survey_row(velocity, metrics, (i, j), 0, rows)
            else:
                _survey_row(velocity, metrics, (i, j), 1, rows)
            for k in range(1, velocity.shape[3] - 1):
                weight = 1.0 if counted is None else 1.0 * counted[i, j, k]
                volume, n = weight * _volume(metrics, (i, j, k)), uint64(k)
                rows[3, n] += volume * rows[0, n]
                rows[4, n] += volume * rows[1, n]
                rows[5, n] = (
                    rows[5, n] if weight * rows[2, n] <= rows[5, n] else weight * rows[2, n]
                )


@inline
def _heat_gain(
    flow: Any, temperature: Array, metrics: Metrics, cell: Shape, axis: int, first: int
) -> float:
    """κ ∂²T/∂xₐ² − uₐ ∂T/∂xₐ. Summed over the axes of a solenoidal flow, this is conservative."""
    if axis < first:
        return 0.0
    velocity, advection, diffusivity = flow
    along, here = velocity[axis - first], _at(temperature, cell)
    low = diffusivity * _metric(metrics, PER_GAP, cell, axis, 0) + 0.5 * advection * _at(
        along, cell
    )
    high = diffusivity * _metric(metrics, PER_GAP, cell, axis, 1)
    high -= 0.5 * advection * _beside(along, cell, axis, 1)
    gain = low * (_beside(temperature, cell, axis, -1) - here)
    gain += high * (_beside(temperature, cell, axis, 1) - here)
    return gain * _metric(metrics, PER_WIDTH, cell, axis, 0)


@inline
def _temperature_row(arrays: Any, weights: Any, metrics: Metrics, row: Any, first: int) -> None:
    target, base, temperature, velocity = arrays
    flow = (velocity, weights[2], weights[3])
    for k in range(1, target.shape[2] - 1):
        cell = (row[0], row[1], k)
        change = (
            _heat_gain(flow, temperature, metrics, cell, 0, first)
            + _heat_gain(flow, temperature, metrics, cell, 1, first)
            + _heat_gain(flow, temperature, metrics, cell, 2, first)
        )
        target[_index(cell)] = (
            weights[0] * _at(target, cell) + weights[1] * _at(base, cell) + change
        )


@kernel
def temperature(arrays: Any, weights: Any, metrics: Metrics) -> None:
    """target = keep·target + base_weight·base − advection·u·∇T + diffusivity·∇²T

    `arrays` is (target, base, T, u), and `weights` the four numbers in that order.
    """
    for i in _planes(arrays[0]):
        for j in range(1, arrays[0].shape[1] - 1):
            if len(arrays[3]) == 3:
                _temperature_row(arrays, weights, metrics, (i, j), 0)
            else:
                _temperature_row(arrays, weights, metrics, (i, j), 1)


@kernel
def add_buoyancy(
    target: Array, temperature: Array, scale: float, metrics: Metrics, axis: int
) -> None:
    """target += scale·T, with T the mean over each face's control volume."""
    for i in range(min(1, target.shape[0] - 1), target.shape[0]):
        for j in range(1, target.shape[1]):
            for k in range(1, target.shape[2]):
                cell = (i, j, k)
                low = _metric(metrics, LOW_SHARE, cell, axis, 0)
                mean = low * _beside(temperature, cell, axis, -1) + (1.0 - low) * _at(
                    temperature, cell
                )
                target[_index(cell)] += scale * mean


@kernel
def momentum_gains(
    velocity: Array, viscosity: float, metrics: Metrics, faces: Any, gains: Array
) -> None:
    """−∇·(uu) + ν∇²u on each of the listed faces, whose columns are (axis, i, j, k)."""
    first, flow = 3 - len(velocity), (velocity, 1.0, viscosity)
    for n in range(len(faces)):
        gains[n] = 0.0
        for across in range(first, 3):
            cell = (faces[n, 1], faces[n, 2], faces[n, 3])
            gains[n] += _net_flux(flow, metrics, cell, faces[n, 0], across, first)


@kernel
def add_scaled(target: Array, values: Array, scale: float) -> None:
    """target += scale·values, without a temporary array."""
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            for k in range(target.shape[2]):
                target[i, j, k] += scale * values[i, j, k]
