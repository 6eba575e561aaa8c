"""Where a moving body is among the grid's points, and how fast it goes there.

A `frame` has the rows named below, each with three axes, of which the first is idle in 2D. `places`
has, for each axis, the positions of the cells' centres and of their low faces, with a halo of two.
`cells` are rows of indices into arrays with a halo of one.
"""

from math import floor
from typing import Any

from parpde.arrays import Array
from parpde.compiled import inline, kernel
from parpde.geometry.distance import distance_at

# Rows 0 to 2 turn an offset from the body's middle into intervals of its lattice.
MIDDLE, ORIGIN, PERIODS, PER_PERIODS, VELOCITY, SPIN, SPACING = range(3, 10)
# The rows of `sample`'s results. The last two are each the first of six: x−, x+, y−, ...
DISTANCE, SPEED, WALL_LINK, SHARES, NORMALS = 0, 1, 2, 3, 9
ROWS = 15

_LEAST_SHARE = 1e-3


@inline
def _offset(frame: Array, position: float, axis: int) -> float:
    offset = position - frame[MIDDLE, axis]
    return offset - frame[PERIODS, axis] * floor(offset * frame[PER_PERIODS, axis] + 0.5)


@inline
def _distance(table: Any, frame: Array, x: float, y: float, z: float) -> float:
    position = (
        frame[ORIGIN, 0] + frame[0, 0] * x + frame[0, 1] * y + frame[0, 2] * z,
        frame[ORIGIN, 1] + frame[1, 0] * x + frame[1, 1] * y + frame[1, 2] * z,
        frame[ORIGIN, 2] + frame[2, 0] * x + frame[2, 1] * y + frame[2, 2] * z,
    )
    return distance_at(table, frame[SPACING, 0], position)


@inline
def _offsets(frame: Array, places: Any, cell: Any, faces: int) -> Any:
    return (
        _offset(frame, places[0][int(faces == 0), cell[0] + 1], 0),
        _offset(frame, places[1][int(faces == 1), cell[1] + 1], 1),
        _offset(frame, places[2][int(faces == 2), cell[2] + 1], 2),
    )


@inline
def _speed(frame: Array, offsets: Any, axis: int) -> float:
    """A component of U + Ω × offset. A swirl has the axis −1, and is 0."""
    if axis < 0:
        return 0.0
    b, c = (axis + 1) % 3, (axis + 2) % 3
    return frame[VELOCITY, axis] + frame[SPIN, b] * offsets[c] - frame[SPIN, c] * offsets[b]


@kernel
def classify(table: Any, frame: Array, places: Any, search: Any, band: Any, deep: Any) -> Any:
    """List the cells within reach of the surface, and those deeper inside; return their numbers.

    `search` has the indices to try along each axis, the reach of each, and what to add to that.
    """
    (indices, reaches, travel), near, inside = search, 0, 0
    for i in indices[0]:
        for j in indices[1]:
            for k in indices[2]:
                x, y, z = _offsets(frame, places, (i, j, k), -1)
                found = _distance(table, frame, x, y, z)
                reach = max(reaches[0][i], reaches[1][j], reaches[2][k]) + travel
                if found <= -reach:
                    deep[inside, 0], deep[inside, 1], deep[inside, 2] = i, j, k
                    inside += 1
                elif found < reach:
                    band[near, 0], band[near, 1], band[near, 2] = i, j, k
                    near += 1
    return near, inside


@inline
def _beside(table: Any, frame: Array, at: Any, axis: int, step: float) -> float:
    return _distance(
        table,
        frame,
        at[0] + step * (axis == 0),
        at[1] + step * (axis == 1),
        at[2] + step * (axis == 2),
    )


@inline
def _link(body: Any, at: Any, axis: int, step: float, ends: Any) -> float:
    """The share that is in the fluid. Halving it keeps a thin part's far side from misleading."""
    (table, frame), (here, end) = body, ends
    middle = _beside(table, frame, at, axis, step / 2)
    share = here / (here - middle) if middle < 0 else 1 + middle / (middle - end)
    return max(share / 2, _LEAST_SHARE)


@kernel
def sample(body: Any, places: Any, cells: Any, faces: int, scratch: Any, results: Array) -> None:
    """At the cells' low `faces` along an axis, or for −1 their centres; as many rows as fit. `body`
    is the table and the frame. `scratch` has a halo of two, and is 0 before and after.

    Of each link from outside to inside, it gives the share δ/h that is in the fluid, and |n| along
    it. The wall link is Σ (1/δ − 1/h)/Δx: what ∇² lacks of the true distance to the wall.
    """
    (table, frame), count, first = body, len(results), int(scratch.shape[0] == 3)
    for n in range(len(cells)):
        i, j, k = cells[n, 0], cells[n, 1], cells[n, 2]
        at = _offsets(frame, places, (i, j, k), faces)
        results[DISTANCE, n] = _distance(table, frame, at[0], at[1], at[2])
        if count > 1:
            results[SPEED, n], results[WALL_LINK, n] = _speed(frame, at, faces), 0.0
            scratch[i + 1, j + 1, k + 1] = min(results[DISTANCE, n], 0.0)
    for row in range(SHARES, count):
        for n in range(len(cells)):
            results[row, n] = 1.0 if row < NORMALS else 0.0
    for n in range(len(cells) if count > 1 else 0):
        i, j, k, here = cells[n, 0] + 1, cells[n, 1] + 1, cells[n, 2] + 1, results[DISTANCE, n]
        for number in range(2 * first, 6 if here >= 0 else 0):
            axis, by = number // 2, 2 * (number % 2) - 1
            end = 1.0 * scratch[i + by * (axis == 0), j + by * (axis == 1), k + by * (axis == 2)]
            if end < 0:
                at = _offsets(frame, places, (i - 1, j - 1, k - 1), faces)
                line, index = places[axis][int(faces == axis)], cells[n, axis] + 1
                step, width = (
                    line[index + by] - line[index],
                    (line[index + 1] - line[index - 1]) / 2,
                )
                share = _link(body, at, axis, step, (here, end))
                results[WALL_LINK, n] += (1 / share - 1) / (abs(step) * width)
                if count > SHARES:
                    results[SHARES + number, n] = share
                if count > NORMALS:
                    rise = _beside(table, frame, at, axis, (share - 0.5) * step)
                    rise -= _beside(table, frame, at, axis, (share + 0.5) * step)
                    results[NORMALS + number, n] = min(max(rise / abs(step), 0.0), 1.0)
    for n in range(len(cells) if count > 1 else 0):
        scratch[cells[n, 0] + 1, cells[n, 1] + 1, cells[n, 2] + 1] = 0.0


@kernel
def set_rigid(
    frame: Array, places: Any, cells: Any, faces: int, solved: Any, values: Array
) -> None:
    """A component of the body's velocity, where it would be `solved` for; elsewhere 0."""
    for n in range(len(cells)):
        cell = (cells[n, 0], cells[n, 1], cells[n, 2])
        values[cell] = _speed(frame, _offsets(frame, places, cell, faces), faces) * solved[cell]
