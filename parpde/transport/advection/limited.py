"""Advection by a flow's face velocities, fused with conduction, on cell centres.

The value on a face is  T_f = β T_central + (1 − β) T_limited,  with β = min(1, 2/Pe). That is as
much of the central value as conduction keeps monotone, so a resolved field is not touched.
T_limited is the upwind value plus a third-order increment δ, which a limiter bounds.

Arrays are 3D, with a halo. The loops are over rows, so that each face is worked out once.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from parpde.arrays import Array
from parpde.compiled import inline, kernel, pasted
from parpde.grid.axis import Axis
from parpde.transport.kernels import row_of

CENTRAL, KOREN, SMOOTH, UPWIND = range(4)
_NEGLIGIBLE = 1e-100  # ahead of a front, values would sink to subnormal numbers, which are slow

# The rows of an axis's metrics. The first three belong to a cell: one over its width, and the area
# of its low and high face over its volume. The rest belong to its low face. δ is a weighted sum of
# the differences across the face and behind it, for a flow forwards or backwards.
(
    PER_WIDTH,
    LOW_RATIO,
    HIGH_RATIO,
    GAP,
    PER_GAP,
    UPPER_SHARE,
    BEHIND_FORWARDS,
    ACROSS_FORWARDS,
    BEHIND_BACKWARDS,
    ACROSS_BACKWARDS,
) = range(10)


class Limiter(NamedTuple):
    kind: int
    diffusivity: float = 0.0
    low: float = -np.inf  # for KOREN, the bounds of the solution
    high: float = np.inf
    steepness: float = 1.0  # and the most that δ may be, over the difference behind the face
    epsilon: float = 0.0  # for SMOOTH, the square of a difference that is too small to limit
    has_bodies: bool = False  # whose values must not enter the limiter


def metrics_of(axis: Axis, cells: slice) -> Array:
    """For some cells and their halo, which past a side holds the value on the side."""
    halves, share = axis.padded_widths / 2, np.full(axis.cells + 1, 0.5)
    distances = axis.gaps if axis.periodic else np.diff(axis.centres_and_ends)
    behind = np.concatenate([distances[-2:-1], distances, distances[1:2]])
    lower, upper = halves[:-1] / 3, halves[1:] / 3
    weights = np.array(
        [lower / behind[:-2], 2 * lower / distances, upper / behind[2:], 2 * upper / distances]
    )
    if not axis.periodic:
        share[[0, -1]], weights[:, [0, -1]] = (0, 1), 0
    of_faces = np.pad([axis.gaps, 1 / axis.gaps, share, *weights], ((0, 0), (1, 0)))
    depths = axis.depth(axis.nodes)
    ratios = np.array([depths[:-1], depths[1:]]) / (axis.depth(axis.centres) * axis.widths)
    rows = np.vstack([1 / axis.padded_widths, np.pad(ratios, ((0, 0), (1, 1))), of_faces])
    return rows[:, cells.start : cells.stop + 2].copy()


@inline
def least(a: float, b: float) -> float:
    return a if a < b else b


@inline
def greatest(a: float, b: float) -> float:
    return a if a > b else b


@inline
def _pick(speed: float, forwards: float, backwards: float) -> float:
    return forwards if speed > 0 else backwards


@inline
def smooth_limiter(behind: float, across: float, epsilon: float) -> float:
    """The factor on δ of Koren's differentiable limiter, which Newton's method needs."""
    product = behind * across
    return 3 * (product + epsilon) / (2 * (behind**2 + across**2) - product + 3 * epsilon)


@inline
def _koren(increment: float, behind: float, across: float, bends: Any, slack: float) -> float:
    """δ may exceed neither difference. At a smooth extremum, where the second differences at both
    ends of the face agree, it may reach the smaller of those, within the `slack` to the bounds.
    """
    bend = greatest(least(bends[0], bends[1]), -greatest(bends[0], bends[1]))
    room = greatest(least(bend, slack), 0.0)
    floor, ceiling = least(greatest(behind, across), -room), greatest(least(behind, across), room)
    return least(greatest(increment, floor), ceiling)


@kernel
def limit_increments(increments: Array, rows: Array, epsilon: float) -> None:
    """For flat arrays. The rows are the differences behind and across, two second differences and
    the slack. With an `epsilon` above 0, by the smooth limiter.
    """
    for k in range(len(increments)):
        behind, across = rows[0, k], rows[1, k]
        if epsilon > 0:
            increments[k] *= smooth_limiter(behind, across, epsilon)
        else:
            bends = rows[2, k], rows[3, k]
            increments[k] = _koren(increments[k], behind, across, bends, rows[4, k])


@inline
def _limit_faces(
    rows: Any, metrics: Array, place: Any, limiter: Any, variant: Any, fluxes: Array
) -> None:
    """fluxes = u (T_f − T_central), on faces with the metrics numbered start + stride·k."""
    speeds, far_below, below, above, far_above, usable_below, usable_above = rows
    (start, stride, count), (kind, is_masked) = place, variant
    for k in range(uint64(count)):
        n, speed = uint64(start) + uint64(stride) * k, speeds[k]
        # All values are read before the direction picks among them, so that the loop vectorises.
        lower, upper, share = below[k], above[k], metrics[UPPER_SHARE, n]
        across = upper - lower
        before, after = lower - far_below[k], far_above[k] - upper
        if is_masked:
            before, after = before * usable_below[k], after * usable_above[k]
        forwards = metrics[BEHIND_FORWARDS, n] * before + metrics[ACROSS_FORWARDS, n] * across
        backwards = metrics[BEHIND_BACKWARDS, n] * after + metrics[ACROSS_BACKWARDS, n] * across
        increment, behind = _pick(speed, forwards, backwards), _pick(speed, before, after)
        if kind == KOREN:
            upwind = _pick(speed, lower, upper)
            slack = least(limiter.high - upwind, upwind - limiter.low)
            bends = (across - before, after - across)
            increment = _koren(increment, limiter.steepness * behind, across, bends, slack)
        else:
            increment *= smooth_limiter(behind, across, limiter.epsilon) * (limiter.kind == SMOOTH)
        excess = greatest(abs(speed) - 2 * limiter.diffusivity * metrics[PER_GAP, n], 0.0)
        fluxes[k] = excess * (increment - _pick(speed, share, 1 - share) * across)


@inline
def _face_fluxes(
    rows: Any, eddies: Any, metrics: Array, place: Any, limiter: Any, fluxes: Array
) -> None:
    """All but central advection and molecular conduction. A negative eddy viscosity is a wall."""
    start, stride, count = place
    if limiter.kind != KOREN:
        _limit_faces(rows, metrics, place, limiter, (SMOOTH, True), fluxes)
    elif limiter.has_bodies:
        _limit_faces(rows, metrics, place, limiter, (KOREN, True), fluxes)
    else:
        _limit_faces(rows, metrics, place, limiter, (KOREN, False), fluxes)
    per_prandtl, eddy_below, eddy_above = eddies
    for k in range(uint64(count if per_prandtl else 0)):
        eddy = 0.5 * per_prandtl * greatest(eddy_below[k] + eddy_above[k], 0.0)
        per_gap = metrics[PER_GAP, uint64(start) + uint64(stride) * k]
        fluxes[k] -= eddy * per_gap * (rows[3][k] - rows[2][k])


@inline
def _add_axis(
    rows: Any, links: Any, metrics: Array, place: Any, weights: Any, gains: Array
) -> None:
    below, here, above, low_speeds, high_speeds, low_fluxes, high_fluxes = rows
    (start, stride, count), advection, diffusion = place, weights[2], weights[3]
    for k in range(uint64(count)):
        n = uint64(start) + uint64(stride) * k
        # A radius is never the last axis, which so needs one row of the metrics and not two.
        low = advection * metrics[PER_WIDTH if stride else LOW_RATIO, n]
        high = low if stride else advection * metrics[HIGH_RATIO, n]
        lower = diffusion * links[0][k] + low * (1 - metrics[UPPER_SHARE, n]) * low_speeds[k]
        upper = (
            diffusion * links[1][k] - high * metrics[UPPER_SHARE, n + uint64(1)] * high_speeds[k]
        )
        gains[k] += (
            lower * (below[k] - here[k])
            + upper * (above[k] - here[k])
            + (low * low_fluxes[k] - high * high_fluxes[k])
        )


@pasted
def _beside(values: Array, i: int, j: int, axis: int, by: int) -> Array:
    return row_of(values, i + by * (axis == 0), j + by * (axis == 1))[1:]


@pasted
def _far(values: Array, outer: Any, i: int, j: int, axis: int, by: int) -> Array:
    """The same, for a row that may be in the outer halo."""
    n = (j if axis else i) + by
    if 0 <= n < values.shape[axis]:
        return _beside(values, i, j, axis, by)
    return outer[axis][int(n > 0), i if axis else j][1:]


@inline
def _faces_across_rows(fields: Any, metrics: Any, limiter: Any, face: Any, fluxes: Array) -> None:
    """For the low faces of row (i, j) along the first or the second axis."""
    (values, velocity, outer, usable, eddy, per_prandtl), (i, j, axis) = fields, face
    deep = int(values.shape[0] > 1)
    rows = (
        velocity[axis - 1 + deep, i, j][1:],
        _far(values, outer, i, j, axis, -2),
        _beside(values, i, j, axis, -1),
        _beside(values, i, j, axis, 0),
        _far(values, outer, i, j, axis, 1),
        _beside(usable, i + deep, j + 1, axis, -2)[1:],
        _beside(usable, i + deep, j + 1, axis, 1)[1:],
    )
    eddies = per_prandtl, _beside(eddy, i, j, axis, -1), _beside(eddy, i, j, axis, 0)
    _face_fluxes(
        rows, eddies, metrics[axis], (j if axis else i, 0, values.shape[2] - 2), limiter, fluxes
    )


@inline
def _faces_along_row(fields: Any, metrics: Any, limiter: Any, row: Any, scratch: Array) -> None:
    """Into scratch[0]."""
    (values, velocity, outer, usable, eddy, per_prandtl), (i, j) = fields, row
    line, source, size = scratch[1], values[i, j], values.shape[2]
    for k in range(uint64(size)):
        line[k + uint64(1)] = source[k]
    line[0], line[size + 1] = outer[2][0, i, j], outer[2][1, i, j]
    marks, viscosities = row_of(usable, i + int(values.shape[0] > 1), j + 1), row_of(eddy, i, j)
    rows = (velocity[-1, i, j][1:], line, line[1:], line[2:], line[3:], marks, marks[3:])
    _face_fluxes(
        rows,
        (per_prandtl, viscosities, viscosities[1:]),
        metrics[2],
        (1, 1, size - 1),
        limiter,
        scratch[0],
    )


@kernel
def advect_and_conduct(
    results: Any, fields: Any, balance: Any, metrics: Any, weights: Any, limiter: Any, work: Any
) -> None:
    """target = keep·target + base_weight·base + (diffusion·∇·(k∇T) − advection·u·∇T)/capacity

    `results` is (target, base), and `weights` the four numbers in that order. `fields` is T, the
    velocity, T's outer halo, whether each value may enter a limiter (with both halos), the eddy
    viscosity and one over its Prandtl number. `balance` is the links and one over the capacity.
    `work` has three rows, and two planes for each of the first two axes.
    """
    (target, base), (links, per_capacity), (scratch, planes) = results, balance, work
    values, velocity = fields[0], fields[1]
    deep, count, gains = int(values.shape[0] > 1), values.shape[2] - 2, scratch[2]
    limited = limiter.kind != CENTRAL
    for i in range(deep, values.shape[0] - deep):
        for j in range(1, values.shape[1] - 1):
            here = values[i, j][1:]
            for k in range(uint64(count)):
                gains[k] = 0.0
            for axis in range(1 - deep, 2):
                n, slot = (j, 0) if axis else (i, j)
                # The high faces of the last row are the low ones of this.
                for by in range(int(n > 1), 2 * limited):
                    face = (i + by * (axis == 0), j + by * (axis == 1), axis)
                    _faces_across_rows(fields, metrics, limiter, face, planes[(n + by) % 2, slot])
                speeds = velocity[axis - 1 + deep]
                rows = (
                    _beside(values, i, j, axis, -1),
                    here,
                    _beside(values, i, j, axis, 1),
                    _beside(speeds, i, j, axis, 0),
                    _beside(speeds, i, j, axis, 1),
                    planes[n % 2 * limited, slot * limited],
                    planes[(n + 1) % 2 * limited, slot * limited],
                )
                pair = (
                    row_of(links[2 * axis], i - deep, j - 1),
                    row_of(links[2 * axis + 1], i - deep, j - 1),
                )
                _add_axis(rows, pair, metrics[axis], (n, 0, count), weights, gains)
            if limited:
                _faces_along_row(fields, metrics, limiter, (i, j), scratch)
            along, fluxes = velocity[-1, i, j], scratch[0]
            rows = (values[i, j], here, here[1:], along[1:], along[2:], fluxes, fluxes[limited:])
            pair = row_of(links[4], i - deep, j - 1), row_of(links[5], i - deep, j - 1)
            _add_axis(rows, pair, metrics[2], (1, 1, count), weights, gains)
            result, start, scale = (
                target[i, j][1:],
                base[i, j][1:],
                row_of(per_capacity, i - deep, j - 1),
            )
            for k in range(uint64(count)):
                value = weights[0] * result[k] + weights[1] * start[k] + scale[k] * gains[k]
                result[k] = 0.0 if abs(value) < _NEGLIGIBLE else value


@kernel
def peak_rates(velocity: Array, per_capacity: Array, metrics: Any, peaks: Array) -> None:
    """For each last index, the largest Σ|u|/Δx of a cell, divided by its capacity; and
    the largest |u| Δx on the faces of a cell that has one. The third row is scratch.
    """
    deep, count = int(velocity.shape[1] > 1), velocity.shape[3] - 2
    rates, products, sums = peaks[0], peaks[1], peaks[2]
    for i in range(deep, velocity.shape[1] - deep):
        for j in range(1, velocity.shape[2] - 1):
            scale, along = row_of(per_capacity, i - deep, j - 1), velocity[-1, i, j]
            _add_speeds(
                (along[1:], along[2:], scale), metrics[2], (1, 1, count), 0.0, sums, products
            )
            for axis in range(1 - deep, 2):
                speeds = velocity[axis - 1 + deep]
                rows = _beside(speeds, i, j, axis, 0), _beside(speeds, i, j, axis, 1), scale
                _add_speeds(rows, metrics[axis], (j if axis else i, 0, count), 1.0, sums, products)
            for k in range(uint64(count)):
                rates[k] = greatest(rates[k], 0.5 * sums[k] * scale[k])


@inline
def _add_speeds(
    rows: Any, metrics: Array, place: Any, keep: float, sums: Array, products: Array
) -> None:
    start, stride, count = place
    for k in range(uint64(count)):
        n, low, high = uint64(start) + uint64(stride) * k, abs(rows[0][k]), abs(rows[1][k])
        sums[k] = keep * sums[k] + (low + high) * metrics[PER_WIDTH, n]
        product = greatest(low * metrics[GAP, n], high * metrics[GAP, n + uint64(1)])
        products[k] = greatest(products[k], product * (rows[2][k] > 0))


@kernel
def add_surfaces(target: Array, values: Array, cells: Any, law: Array, weight: float) -> None:
    """target += weight (load − loss T), at some cells of flat arrays; `law` has those two rows."""
    for n in range(len(cells)):
        target[cells[n]] += weight * (law[0, n] - law[1, n] * values[cells[n]])
