"""The passes that a source adds to a carried scalar's step."""

import numpy as np

from parpde.arrays import Array
from parpde.compiled import greater, kernel, lesser, reducing_kernel


@kernel
def add_multiple(target: Array, values: Array, scale: float) -> None:
    """Of flat arrays."""
    for n in range(len(target)):
        target[n] += scale * values[n]


@kernel
def extremes_now_and_ahead(
    values: Array, rates: Array, counted: Array, step: float
) -> tuple[float, float, float, float]:
    """Minus the least, and the greatest, of c and of c + step·rate. Arrays are flat."""
    low, high, next_low, next_high = np.inf, -np.inf, np.inf, -np.inf
    for n in range(len(values)):
        now, ahead = values[n], values[n] + step * rates[n]
        low = lesser(low, now if counted[n] else np.inf)
        high = greater(high, now if counted[n] else -np.inf)
        next_low = lesser(next_low, ahead if counted[n] else np.inf)
        next_high = greater(next_high, ahead if counted[n] else -np.inf)
    return -low, high, -next_low, next_high


@reducing_kernel
def extremes_of_both(first: Array, second: Array, weights: Array) -> tuple[float, float, float]:
    """Minus the least value where there is weight, the greatest, and 0 if `second` is finite."""
    low, high, check = np.inf, -np.inf, 0.0
    for n in range(len(first)):
        a, b, counts = first[n], second[n], weights[n] > 0
        low = lesser(low, lesser(a, b) if counts else np.inf)
        high = greater(high, greater(a, b) if counts else -np.inf)
        check += b - b if counts else 0.0
    return -low, high, check


@kernel
def integrate_given(
    fields: tuple[Array, Array, Array, Array],
    samples: tuple[Array, Array, Array, Array],
    is_hard: Array,
    step: float,
    tolerance: tuple[float, float, float, float],
    is_floored: bool,
) -> tuple[int, float, float]:
    """Simpson's rule for R, from its `samples` at 0, 1/2, 3/4 and 1 of the step. Arrays are flat.

    The third sample gives a rule of third order, and so an error. A cell where that is too large
    `is_hard`, and is left as it is. Returns their count, the greatest change, and how far below 0
    the source has taken any value.
    """
    (values, rates, before, weights), (first, middle, late, last) = fields, samples
    relative, absolute, of_carried, spread = tolerance
    count, change, depth = 0, 0.0, 0.0
    for n in range(len(values)):
        weight, old, rate, now = weights[n], before[n], rates[n], values[n]
        r0, r1, r2, r3 = first[n], middle[n], late[n], last[n]
        carried = now - old - step * rate
        new = now + step * (weight * (r0 + 4 * r1 + r3) * (1 / 6) - rate)
        error = abs(step * weight * (6 * r1 - r0 - 8 * r2 + 3 * r3)) * (1 / 18)
        size = lesser(abs(new), spread + abs(new - old))
        allowed = relative * size + absolute + of_carried * abs(carried)
        is_done = (weight > 0) & (error <= allowed) & (error < np.inf)
        is_hard[n] = hard = (weight > 0) & (not is_done)
        count += hard
        values[n] = new if is_done else now
        rates[n] = weight * r3 if is_done else rate
        change = greater(change, abs(new - old) if is_done else 0.0)
        sinks = (r0 < 0) | (r1 < 0) | (r2 < 0) | (r3 < 0) | (not is_floored)
        depth = greater(depth, -new if is_done & sinks else 0.0)
    return count, change, depth
