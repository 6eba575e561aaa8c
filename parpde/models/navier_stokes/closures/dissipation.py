"""Numerical dissipation of momentum, added to central advection where the cell Reynolds number
is above 2.

Between two points the flux gains  −(|U| − 2ν/Δx) d,  where U carries the component across, and d
lies between 0 and half the difference b between the points. So kinetic energy can only fall.
With a and c the differences upstream and downstream:

| Kind    | d                              | Is                                        |
|---------|--------------------------------|-------------------------------------------|
| BOUNDED | b/2 − minmod(a, b/2)           | the limited-linear TVD scheme             |
| SMOOTH  | b/2 − δ, by Koren's limiter    | its stand-in for Newton's method          |
| UPWIND  | b/2                            | its stand-in for the preconditioner       |
| FILTER  | minmod(b, (2b − a − c)/4)/8    | a weak fourth difference, against wiggles |
"""

from typing import Any

from numba import uint64

from parpde.arrays import Array, Shape
from parpde.compiled import inline, kernel, pasted
from parpde.models.navier_stokes.discretisation.staggered import (
    DEPTH,
    FACE_DEPTH,
    PER_DEPTH,
    PER_FACE_DEPTH,
    PER_GAP,
    PER_WIDTH,
)
from parpde.models.navier_stokes.discretisation.stencil import (
    Metrics,
    depth,
    planes,
    shifted,
)
from parpde.transport.advection.limited import greatest, least, smooth_limiter

BOUNDED, SMOOTH, UPWIND, FILTER = range(4)


@pasted
def _row(values: Array, start: Shape) -> Array:
    return values[start[0], start[1]][start[2] :]


@inline
def _minmod(a: float, b: float) -> float:
    return greatest(least(a, b), least(greatest(a, b), 0.0))


@inline
def _add_flux_difference(rows: Any, scales: Any, scheme: Any, kind: int, result: Array) -> None:
    """`rows` is the component at five points, and the speeds between the middle three."""
    per_distances, per_lengths, start, stride, (inner, outer) = scales
    for k in range(uint64(len(result) - 1)):
        n = uint64(start) + uint64(stride) * k
        steps = (
            rows[1][k] - rows[0][k],
            rows[2][k] - rows[1][k],
            rows[3][k] - rows[2][k],
            rows[4][k] - rows[3][k],
        )
        low = _flux(steps[0], steps[1], steps[2], rows[5][k], per_distances[n], scheme, kind)
        high = _flux(
            steps[1], steps[2], steps[3], rows[6][k], per_distances[n + uint64(1)], scheme, kind
        )
        result[k] += (outer * high - inner * low) * per_lengths[n + uint64(1)]


@inline
def _flux(
    before: float,
    across: float,
    after: float,
    speed: float,
    per_distance: float,
    scheme: Any,
    kind: int,
) -> float:
    behind = before if speed > 0 else after
    if kind == FILTER:
        jump = 0.125 * _minmod(across, 0.25 * (2 * across - before - after))
    elif kind == BOUNDED:
        jump = 0.5 * across - _minmod(behind, 0.5 * across)
    else:
        limited = (behind + 2 * across) / 6 * smooth_limiter(behind, across, scheme[2])
        jump = 0.5 * across - (scheme[0] == SMOOTH) * limited
    return greatest(abs(speed) - 2 * scheme[1] * per_distance, 0.0) * jump


@kernel
def add_dissipation(
    wide: Array,
    velocity: Array,
    axis: int,
    metrics: Metrics,
    scheme: Any,
    speeds: Array,
    rates: Array,
) -> None:
    """For the component along `axis`, which `wide` holds with a halo of two. Axis 3 is the swirl's.

    `scheme` is the kind, ν, and the square of a difference too small to limit. `speeds` is scratch.
    """
    first, count = 3 - len(velocity), rates.shape[2] - 2
    for i in planes(rates):
        for j in range(1, rates.shape[1] - 1):
            for across in range(first, 3):
                carrier, centre = velocity[across - first], (i + 1 - first, j + 1, 2)
                for end in range(2):
                    ahead = shifted((i, j, 1), across, end)
                    one, other = _row(carrier, ahead), _row(carrier, shifted(ahead, axis, -1))
                    for k in range(uint64(count)):
                        speeds[end, k] = 0.5 * (one[k] + other[k])
                rows = (
                    _row(wide, shifted(centre, across, -2)),
                    _row(wide, shifted(centre, across, -1)),
                    _row(wide, centre),
                    _row(wide, shifted(centre, across, 1)),
                    _row(wide, shifted(centre, across, 2)),
                    speeds[0],
                    speeds[1],
                )
                table, result = metrics[across], rates[i, j][1:]
                per_distances = table[PER_WIDTH] if across == axis else table[PER_GAP][1:]
                per_lengths = table[PER_GAP if across == axis else PER_WIDTH]
                if across == 2:
                    _add_by_kind(
                        rows, (per_distances, per_lengths, 0, 1, (1.0, 1.0)), scheme, result
                    )
                else:
                    start = (j if across else i) - 1
                    areas = _radial_areas(metrics, (i, j, 0), axis == 1)
                    scales = (per_distances, per_lengths, start, 0, areas)
                    _add_by_kind(rows, scales, scheme, result)


@inline
def _radial_areas(metrics: Metrics, cell: Shape, on_faces: bool) -> Any:
    """Of a control volume's inner and outer face, over that of its middle."""
    ends, back = (DEPTH, -1) if on_faces else (FACE_DEPTH, 0)
    per_own = depth(metrics, PER_FACE_DEPTH if on_faces else PER_DEPTH, cell, 0)
    return depth(metrics, ends, cell, back) * per_own, depth(
        metrics, ends, cell, back + 1
    ) * per_own


@inline
def _add_by_kind(rows: Any, scales: Any, scheme: Any, result: Array) -> None:
    """Each kind gets a loop of its own, without branches."""
    if scheme[0] == FILTER:
        _add_flux_difference(rows, scales, scheme, FILTER, result)
    elif scheme[0] == BOUNDED:
        _add_flux_difference(rows, scales, scheme, BOUNDED, result)
    else:
        _add_flux_difference(rows, scales, scheme, SMOOTH, result)
