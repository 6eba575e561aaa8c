"""Names and small helpers for the NumPy arrays that every layer passes around."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import count
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Shape = tuple[int, ...]
Box = tuple[slice, ...]  # a range of indices on each axis, with explicit start and stop

_SLAB_VALUES = 1 << 16  # the most that output copies at a time, unless one layer is larger

_PAGE_VALUES = 512
_starts = count(0, 136)  # in values: whole cache lines, about a quarter of a page apart


def staggered_zeros(shape: Shape) -> Array:
    """Zeros that start at another place in their page than the last ones did.

    Large arrays otherwise all start alike, and so compete for the same sets of the cache. That can
    slow a stencil from one into another by a third, in some runs and not in others.
    """
    memory = np.zeros(prod(shape) + _PAGE_VALUES)
    start = (next(_starts) - memory.ctypes.data // memory.itemsize) % _PAGE_VALUES
    return memory[start : start + prod(shape)].reshape(shape)


def along(values: NDArray[Any], axis: int, ndim: int) -> NDArray[Any]:
    """A 1D array shaped to broadcast along one axis."""
    return values.reshape([-1 if a == axis else 1 for a in range(ndim)])


def outer(factors: Sequence[Array]) -> Array:
    """The product of one 1D array for each axis."""
    spread = (along(factor, axis, len(factors)) for axis, factor in enumerate(factors))
    return reduce(np.multiply, spread, np.ones(()))


def layer(axis: int, index: int | slice, rest: Sequence[slice]) -> Box:
    """`rest`, with one axis narrowed to `index`; that axis keeps its dimension."""
    narrowed = index if isinstance(index, slice) else slice(index, index + 1 or None)
    return (*rest[:axis], narrowed, *rest[axis + 1 :])


def box_shape(box: Box) -> Shape:
    return tuple(part.stop - part.start for part in box)


def overlap(first: Box, second: Box) -> Box | None:
    """The indices that two boxes share, if any."""
    shared = tuple(
        slice(max(a.start, b.start), min(a.stop, b.stop))
        for a, b in zip(first, second, strict=True)
    )
    return shared if all(part.start < part.stop for part in shared) else None


def within(box: Box, outer_box: Box) -> Box:
    """`box`, counted from the corner of `outer_box`."""
    return tuple(
        slice(part.start - whole.start, part.stop - whole.start)
        for part, whole in zip(box, outer_box, strict=True)
    )


def slabs(box: Box) -> Iterator[Box]:
    """A box in pieces of bounded size, cut across its last axis."""
    if 0 not in box_shape(box):
        thickness = max(1, _SLAB_VALUES // prod(box_shape(box)[:-1]))
        for start in range(box[-1].start, box[-1].stop, thickness):
            yield (*box[:-1], slice(start, min(start + thickness, box[-1].stop)))


def as_3d(array: NDArray[Any], ndim: int | None = None) -> NDArray[Any]:
    """A view whose last `ndim` axes become three, so that one kernel serves 1D, 2D and 3D.

    The unit axes go in front, which keeps the innermost loop long.
    """
    ndim = array.ndim if ndim is None else ndim
    return array[(slice(None),) * (array.ndim - ndim) + (None,) * (3 - ndim)]


def quotient(top: Any, bottom: Any) -> Array:
    """0 where there is nothing to divide by."""
    return top / np.where(bottom > 0, bottom, np.inf)
