"""Steps of  dc/dt = g(c)  that end on a discontinuity of g.

Where the slopes on both sides of a switch point towards it, the solution slides along it with a
mean of the two (Filippov 1988). A smooth method would cross it back and forth in tiny steps.
Each function gives the values and their error, which is infinite where it does not apply.
"""

from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.transport.carried.kinetics import Kinetics

_MOST_BISECTIONS = 48
_POINTS_AT_ONCE = 2048  # up to about so many, a source costs the same as at one point


def _bisections(width: Array, tolerance: Array) -> range:
    """Enough to leave a small share of the tolerance."""
    span = np.nan_to_num(np.abs(width / tolerance)).max()
    return range(int(np.clip(np.log2(span) + 12, 4, _MOST_BISECTIONS)))


def along_one_switch(
    system: Kinetics, values: Array, elapsed: Array, steps: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Bisection finds the mean: first of the slopes at the start, and then of those on either side
    of the end so found. The switch may be any function of the fields.
    """
    end, ends = elapsed + steps, []
    near = system.slopes(values, elapsed)
    far = system.slopes(values + steps * near, end)
    is_switch = np.ones(len(steps), bool)
    for _ in range(2):
        beyond, width = values + steps * near, steps * (far - near)
        direction = (far - near) / tolerance
        direction /= tolerance * np.square(direction).sum(axis=0)
        for _ in _bisections(width, tolerance):
            width = width / 2
            slopes = system.slopes(beyond + width, end)
            beyond = beyond + width * (((slopes - near) * direction).sum(axis=0) > 0.5)
        near, far = system.slopes(beyond + width, end), system.slopes(beyond, end)
        is_switch &= ((far - near) * direction).sum(axis=0) > 0.25
        ends.append(beyond + width / 2)
    error = np.abs(ends[1] - ends[0]) / 2 + np.abs(width)
    new = (ends[0] + ends[1]) / 2
    # A field that has run out is then at rest, and costs nothing more.
    return np.where(np.abs(new) < 4 * np.abs(width), 0.0, new), np.where(is_switch, error, np.inf)


def along_several(
    system: Kinetics, values: Array, elapsed: Array, steps: Array, tolerance: Array
) -> tuple[Array, Array]:
    """For switches in one field each. Two half steps are compared with a whole one."""
    whole = _implicit_euler(system, values, elapsed + steps, steps, tolerance)
    for share in (0.5, 1.0):
        values = _implicit_euler(system, values, elapsed + share * steps, steps / 2, tolerance)
    return np.where(np.abs(values) < 1e-3 * tolerance, 0.0, values), values - whole


def _implicit_euler(
    system: Kinetics, values: Array, end: Array, steps: Array, tolerance: Array
) -> Array:
    """By Gauss–Seidel sweeps: each field takes the share of the change in g that its own move
    causes, which brings it back to where that change happens. It is NaN where one passes through.
    """
    near = system.slopes(values, end)
    new, moves = values + steps * near, np.zeros((len(values), *values.shape))

    count = len(steps)
    tries = 2 ** int(np.clip(np.log2(_POINTS_AT_ONCE / count), 1, 6))
    again = np.tile(np.arange(count), tries - 1)
    several, trials = system.part(again), np.arange(1, tries)[:, None]

    def change(
        field: int, level: Array, cells: Any = slice(None), part: Kinetics = system
    ) -> Array:
        trial = values[:, cells].copy()
        trial[field] = level
        return steps[cells] * (part.slopes(trial, end[cells]) - near[:, cells])

    passes = np.zeros(values.shape, bool)
    for field in [*range(len(values))] * 2:
        new -= moves[field]
        whole, share, width = change(field, new[field]), np.zeros(count), 1.0
        own = whole[field]
        for _ in _bisections(whole, tolerance)[:: tries.bit_length() - 1] if own.any() else ():
            width /= tries
            shares = share + width * trials
            found = change(field, (new[field] + shares * own).ravel(), again, several)[field]
            share += width * (found.reshape(shares.shape) / own > shares).sum(axis=0)
        passes[field] = (share + width == 1) & (np.abs(own) > tolerance[field])
        moves[field] = np.where(own == 0, 1.0, share) * whole
        new += moves[field]
    return np.where(passes.any(axis=0), np.nan, new)
