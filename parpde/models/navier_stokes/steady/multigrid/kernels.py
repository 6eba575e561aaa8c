"""The loops of the multigrid cycle, in 2D and 3D alike.

All but the transfer see a padded block as one long row, in which a neighbour is a fixed stride
away. Coefficients are 0 in the halo, so the loops need not skip it.
"""

from typing import Any

from numba import uint64

from parpde.arrays import Array
from parpde.compiled import kernel

_CHUNK = 512  # entries, whose sums stay in the first-level cache
_KEPT_FILL = 0.4


@kernel
def subtract_bands(bands: Any, places: Any, margin: int, values: Array, result: Array) -> None:
    """result[row] −= band·values[column, i + stride], for each band's (row, column, stride)."""
    stop = result.shape[1] - margin
    for start in range(margin, stop, _CHUNK):
        for band in range(len(places)):
            row, column, stride = places[band, 0], places[band, 1], places[band, 2]
            for i in range(min(_CHUNK, stop - start)):
                at = uint64(start + i)
                result[row, at] -= bands[band, at] * values[column, uint64(start + i + stride)]


@kernel
def factorise(factors: Any, strides: Any) -> None:
    """Incomplete LU with no fill, in place. The rows of `factors` are the diagonal, then the links
    below and above along each axis; they become 1/pivot, and the links over the pivot.

    Some of the fill that is dropped is added to the pivot. Otherwise a sweep over flat cells would
    overshoot by nearly twice, which the pressure correction amplifies.
    """
    for i in range(strides[0], factors.shape[1] - strides[0]):
        pivot = factors[0, i]
        if pivot > 0:
            for axis in range(len(strides)):
                for other in range(len(strides)):
                    product = factors[1 + 2 * axis, i] * factors[2 + 2 * other, i - strides[axis]]
                    pivot += -product if other == axis else _KEPT_FILL * product
            factors[0, i] = 1 / pivot
            for link in range(1, len(factors)):
                factors[link, i] /= pivot


@kernel
def substitute(factors: Any, strides: Any, values: Array) -> None:
    """values ← (LU)⁻¹ values. The halo must be finite, and becomes 0 between the first and last
    layers.
    """
    first, last, far, near = strides[0], len(values) - strides[0], strides[0], strides[-2]
    is_3d, end, value = len(strides) == 3, len(factors) - 1, 0.0
    for i in range(first, last):
        at = uint64(i)
        known = factors[0, at] * values[at] + factors[end - 3, at] * values[uint64(i - near)]
        if is_3d:
            known += factors[1, at] * values[uint64(i - far)]
        values[at] = value = known + factors[end - 1, at] * value
    value = 0.0
    for i in range(last - 1, first - 1, -1):
        at = uint64(i)
        known = values[at] + factors[end - 2, at] * values[uint64(i + near)]
        if is_3d:
            known += factors[2, at] * values[uint64(i + far)]
        values[at] = value = known + factors[end, at] * value


@kernel
def transfer(values: Array, indices: Any, weights: Array, line: Array, result: Array) -> None:
    """result = (Wx⊗Wy⊗Wz) values. Row i of an axis's W has `weights[axis, :, i]` in the columns
    `indices[axis, :, i]`.
    """
    for i in range(result.shape[0]):
        for j in range(result.shape[1]):
            for k in range(values.shape[2]):
                line[k] = 0.0
            for a in range(3):
                for b in range(3):
                    weight = weights[0, a, i] * weights[1, b, j]
                    if weight != 0:
                        x, y = indices[0, a, i], indices[1, b, j]
                        for k in range(values.shape[2]):
                            line[k] += weight * values[x, y, k]
            for k in range(result.shape[2]):
                result[i, j, k] = (
                    weights[2, 0, k] * line[indices[2, 0, k]]
                    + weights[2, 1, k] * line[indices[2, 1, k]]
                    + weights[2, 2, k] * line[indices[2, 2, k]]
                )
