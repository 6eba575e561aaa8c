"""Whether an evaluation takes a compiled loop. This module does not import Numba.

The choice rests only on the expression and the shapes of its variables, and never on how often it
has been called, so that a resumed run repeats the same arithmetic.
"""

from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from parpde.arrays import Array, Shape

LEAST_POINTS = 20_000  # fewer would not repay the compiling in a run of ordinary length


class Layout(NamedTuple):
    shape: Shape  # of the result
    loops: Shape  # the same as three axes, with those of length 1 first
    axes: tuple[int, ...]  # for each variable: bits 4, 2 and 1 for the loops along which it varies

    def fits(self, out: Array) -> bool:
        """Whether a loop can write the result straight into `out`."""
        return out.shape == self.shape and out.dtype == np.float64 and out.flags.writeable


@lru_cache(maxsize=256)
def layout_of(shapes: tuple[Shape, ...]) -> Layout | None:
    """None if arrays of these shapes are better left to NumPy."""
    shape = np.broadcast_shapes(*shapes)
    long = [axis - len(shape) for axis, length in enumerate(shape) if length > 1]
    if prod(shape) < LEAST_POINTS or len(long) > 3 or shape[long[-1]] < 4:
        return None
    axes = tuple(
        sum(1 << bit for bit, axis in enumerate(long[::-1]) if -axis <= len(own) and own[axis] > 1)
        for own in shapes
    )
    return Layout(shape, (1, 1, *(shape[axis] for axis in long))[-3:], axes)
