"""What a surface is to a grid of any size, from a sample of the grid's lines."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from parpde.arrays import Array, Shape
from parpde.geometry.solid import Solid
from parpde.grid.axis import Axis

_LINES = {1: 1, 2: 256, 3: 24}  # along each of the other axes, by the number of axes
_PIECES = 4  # of a line, as a Python function is only sampled along each
_ON_A_LINE, _NEAR = 0.3, 1e-4  # such a crossing's weight; and how near it is, in cells


class Census(NamedTuple):
    """`crossings` count the links that it crosses in each block; one on a grid line cuts no cell,
    and counts for less. `unseen` is the share of its area that bounds layers which lie between a
    node and the next cell centre, and `place` is in one of those.
    """

    crossings: Array
    unseen: float
    place: Array


def census(solid: Solid, axes: Sequence[Axis], parts: Shape) -> Census:
    """`parts` cut the grid evenly into blocks."""
    counts, place, area, unseen = np.zeros(parts), np.zeros(len(axes)), 0.0, 0.0
    lines = [min(a.cells, max(_LINES[len(axes)], n)) for a, n in zip(axes, parts, strict=True)]
    picks = [
        ((np.arange(n) + 0.5) * axis.cells / n).astype(int)
        for axis, n in zip(axes, lines, strict=True)
    ]
    stands_for = np.divide([axis.cells for axis in axes], lines)
    for index, axis in enumerate(axes):
        length = axis.length / _PIECES
        places = [a.centres[at] for a, at in zip(axes, picks, strict=True)]
        places[index] = axis.nodes[0] + length * np.arange(_PIECES)
        starts = np.reshape(np.meshgrid(*places, indexing="ij"), (len(axes), -1))
        segment, fraction, cosine = solid.hits(starts, index, np.full(starts.shape[1], length))
        points, line = (
            starts[:, segment],
            np.array(np.unravel_index(segment, tuple(map(len, places)))),
        )
        points[index] += fraction * length
        in_cells = np.interp(points[index], axis.nodes, range(axis.cells + 1))
        weights = np.full(len(segment), stands_for.prod() / stands_for[index])
        weights *= (in_cells > _NEAR) & (in_cells < axis.cells - _NEAR)  # not a face on a side
        blocks = [
            np.searchsorted(along.nodes[1:-1], at) * n // along.cells
            for along, at, n in zip(axes, points, parts, strict=True)
        ]
        is_on_a_line = np.abs(in_cells - in_cells.round()) < _NEAR
        np.add.at(counts, tuple(blocks), weights * np.where(is_on_a_line, _ON_A_LINE, 1))

        areas = weights * cosine
        for other in set(range(len(axes))) - {index}:
            areas *= axes[other].widths[picks[other][line[other]]]
        line[index] = 0
        first = _first_of_unseen_pairs(line, 2 * in_cells)
        area, unseen = area + areas.sum(), unseen + 2 * areas[first].sum()
        if len(first):
            place = points[:, first[len(first) // 2]]
    return Census(counts, unseen / (area or 1.0), place)


def _first_of_unseen_pairs(line: Array, in_halves: Array) -> Any:
    """Of two crossings of one line that are both inside the same half cell."""
    order = np.lexsort((in_halves, *line))
    line, in_halves = line[:, order], in_halves[order]
    is_pair = ~np.diff(line, axis=1).any(axis=0) & (np.diff(in_halves) > _NEAR**2)
    is_pair &= np.floor(in_halves[:-1] - _NEAR) == np.floor(in_halves[1:] + _NEAR)
    return order[:-1][is_pair]
