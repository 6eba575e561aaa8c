"""When a steady iteration ends."""

from collections.abc import Callable, Iterator

import numpy as np

DEFAULT_TOLERANCE = 1e-8


def last_residual(
    residuals: Iterator[float],
    progress: Callable[[float], None],
    tolerance: float,
    most: int,
    patience: int,
) -> float:
    """Iterate to the tolerance, for at most so many steps, and `patience` past the best so far."""
    sizes: list[float] = []
    for size in residuals:
        sizes.append(size)
        progress(size)
        if size <= tolerance or len(sizes) > min(most, int(np.argmin(sizes)) + patience):
            break
    return sizes[-1]
