"""The loops that measure a flow."""

from math import frexp
from typing import Any

from numba import uint64

from parpde.arrays import Array
from parpde.compiled import inline, kernel, reducing_kernel
from parpde.models.navier_stokes.discretisation.staggered import (
    FACE_DEPTH,
    PER_DEPTH,
    PER_GAP,
    PER_WIDTH,
    WIDTH,
)
from parpde.models.navier_stokes.discretisation.stencil import (
    Metrics,
    at,
    beside,
    depth,
    metric,
    planes,
    shifted,
    volume_of,
)
from parpde.transport.advection.limited import greatest


@reducing_kernel
def power(velocity: Array, accelerations: Array, metrics: Metrics) -> float:
    """∫ u·a dV over this rank's low faces."""
    first, result = 3 - len(velocity), 0.0
    for axis in range(first, 3):
        along, rates = velocity[axis - first], accelerations[axis - first]
        for i in planes(along):
            for j in range(1, along.shape[1] - 1):
                area = _length(metrics, 0, i, axis) * _length(metrics, 1, j, axis)
                for k in range(1, along.shape[2] - 1):
                    length = _length(metrics, 2, k, axis)
                    result += area * length * at(along, (i, j, k)) * at(rates, (i, j, k))
    return result


@inline
def _length(metrics: Metrics, axis: int, number: int, faces: int) -> float:
    """Of a control volume around the faces of one axis."""
    table, n = metrics[axis], uint64(number)
    return 0.5 * (table[WIDTH, n] + table[WIDTH, n - uint64(axis == faces)])


@kernel
def side_sums(fields: Any, wetted: Any, metrics: Metrics, sides: Any, sums: Array) -> None:
    """Each row of `sides` is an axis, an end, whether p is extrapolated, and a row of `sums`.

    That gains the volume flowing in; and over the `wetted` cells, ∫ dA, ∫ p dA, and ∫ ∂uₐ/∂n dA for
    the tangential components. `fields` is u, and p as a first array, a weight and a second.
    """
    velocity, pressure, lead, change = fields
    first, shape = 3 - len(velocity), pressure.shape
    for side in range(len(sides)):
        axis, end, row = sides[side, 0], sides[side, 1], sums[sides[side, 3]]
        layer, inwards = shape[axis] - 2 if end else 1, 1 - 2 * end
        per_width = metrics[axis][PER_WIDTH, layer]
        reach = 0.5 * metrics[axis][PER_GAP, layer + 1 - end] / per_width
        for i in range(layer, layer + 1) if axis == 0 else planes(pressure):
            for j in range(layer, layer + 1) if axis == 1 else range(1, shape[1] - 1):
                for k in range(layer, layer + 1) if axis == 2 else range(1, shape[2] - 1):
                    cell = (i, j, k)
                    area = volume_of(metrics, cell) * per_width
                    if axis == 1:
                        area *= depth(metrics, FACE_DEPTH, cell, end) * depth(
                            metrics, PER_DEPTH, cell, 0
                        )
                    row[0] += inwards * area * beside(velocity[axis - first], cell, axis, end)
                    if not (wetted is None or at(wetted, cell)):
                        continue
                    here = at(pressure, cell) + lead * at(change, cell)
                    other = shifted(cell, axis, inwards if sides[side, 2] else -inwards)
                    rise = here - at(pressure, other) - lead * at(change, other)
                    if not sides[side, 2]:
                        here -= 0.5 * rise
                    elif wetted is None or at(wetted, other):
                        here += reach * rise
                    row[1] += area
                    row[2] += area * here
                    for along in range(first, 3):
                        if along != axis:
                            values, high = velocity[along - first], shifted(cell, along, 1)
                            jump = at(values, cell) - beside(values, cell, axis, -inwards)
                            jump += at(values, high) - beside(values, high, axis, -inwards)
                            row[3 + along - first] += 0.5 * area * jump * per_width


@kernel
def count_bends(values: Array, usable: Any, metrics: Metrics, scales: Any, tally: Array) -> None:
    """Count the cells by their largest scale·|δ²q| Δx along any axis, in octaves from 1.

    `scales` is that scale, and the least |δ²q| that counts.
    Row 0 of `tally` gains the counts, and the other rows the sums of the cells' indices.
    """
    scale, least = scales
    for i in planes(values):
        for j in range(1, values.shape[1] - 1):
            for k in range(1, values.shape[2] - 1):
                cell, bend = (i, j, k), 0.0
                for axis in range(int(values.shape[0] == 1), 3):
                    below, above = shifted(cell, axis, -1), shifted(cell, axis, 1)
                    if at(usable, below) and at(usable, above) and at(usable, cell):
                        second = abs(at(values, below) - 2 * at(values, cell) + at(values, above))
                        if second >= least:
                            bend = greatest(bend, second * metric(metrics, WIDTH, cell, axis, 0))
                if bend * scale >= 1:
                    octave = min(frexp(bend * scale)[1], tally.shape[1]) - 1
                    tally[0, octave] += 1
                    for axis in range(3):
                        tally[1 + axis, octave] += cell[axis]
