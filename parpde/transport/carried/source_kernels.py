"""The passes that a source adds to a carried scalar's step."""

import numpy as np

from parpde.arrays import Array
from parpde.compiled import greater, kernel, lesser
from parpde.lanes import LANES, broadcast, chosen, greatest, least, load, unpack
from parpde.transport.kernels import widened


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
    low = next_low = broadcast(np.inf)
    high = next_high = broadcast(-np.inf)
    for start in range(0, len(values), LANES):
        n = min(start, len(values) - LANES)
        now = load(values, n)
        ahead = now + step * load(rates, n)
        low, high = widened(low, high, counted, n, now)
        next_low, next_high = widened(next_low, next_high, counted, n, ahead)
    return -min(unpack(low)), max(unpack(high)), -min(unpack(next_low)), max(unpack(next_high))


@kernel
def extremes_of_both(first: Array, second: Array, counted: Array) -> tuple[float, float, float]:
    """Minus the least value, the greatest, and 0 if `second` is finite. Arrays are flat."""
    low, high, check = broadcast(np.inf), broadcast(-np.inf), broadcast(0.0)
    for start in range(0, len(first), LANES):
        n = min(start, len(first) - LANES)
        a, b = load(first, n), load(second, n)
        low = least(low, chosen(counted, n, least(a, b), np.inf))
        high = greatest(high, chosen(counted, n, greatest(a, b), -np.inf))
        check = check + chosen(counted, n, b - b, 0.0)
    return -min(unpack(low)), max(unpack(high)), sum(unpack(check))


@kernel
def integrate_given(
    fields: tuple[Array, Array, Array, Array],
    samples: tuple[Array, Array, Array, Array],
    is_hard: Array,
    step: float,
    tolerance: tuple[float, float, float, float],
    is_floored: bool,
    starts_at_rate: bool,
) -> tuple[int, float, float]:
    """Simpson's rule for R, from its `samples` at 0, 1/2, 3/4 and 1 of the step. Arrays are flat.

    If it `starts_at_rate`, S serves as the first. The third gives a rule of third order, and so an
    error. A cell where that is too large `is_hard`, and is left as it is. Returns their count, the
    greatest change, and how far below 0 the source has taken any value.
    """
    (values, rates, before, weights), (first, middle, late, last) = fields, samples
    relative, absolute, of_carried, spread = tolerance
    count, change, depth = 0, 0.0, 0.0
    for n in range(len(values)):
        weight, old, rate, now = weights[n], before[n], rates[n], values[n]
        r0 = rate if starts_at_rate else weight * first[n]
        r1, r2, r3 = weight * middle[n], weight * late[n], weight * last[n]
        carried = now - old - step * rate
        new = now + step * ((r0 + 4 * r1 + r3) * (1 / 6) - rate)
        error = abs(step * (6 * r1 - r0 - 8 * r2 + 3 * r3)) * (1 / 18)
        size = lesser(abs(new), spread + abs(new - old))
        allowed = relative * size + absolute + of_carried * abs(carried)
        is_done = (weight > 0) & (error <= allowed) & (error < np.inf)
        is_hard[n] = hard = (weight > 0) & (not is_done)
        count += hard
        values[n] = new if is_done else now
        rates[n] = r3 if is_done else rate
        change = greater(change, abs(new - old) if is_done else 0.0)
        sinks = (r0 < 0) | (r1 < 0) | (r2 < 0) | (r3 < 0) | (not is_floored)
        depth = greater(depth, -new if is_done & sinks else 0.0)
    return count, change, depth
