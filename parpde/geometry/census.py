"""Estimate how many of a grid's links a surface crosses, from a sample of the grid's lines."""

from collections.abc import Sequence

import numpy as np

from parpde.arrays import Array, Shape
from parpde.geometry.solid import Solid
from parpde.grid.axis import Axis

_LINES = {1: 1, 2: 256, 3: 24}  # along each of the other axes, by the number of axes
_ON_A_LINE = 0.3
_PIECES = 4  # of a line, as a Python function is only sampled along each


def crossings_by_block(solid: Solid, axes: Sequence[Axis], parts: Shape) -> Array:
    """For each of the blocks into which `parts` cut the grid evenly. One on a grid line cuts no
    cell, and counts for less.
    """
    counts = np.zeros(parts)
    lines = [
        min(axis.cells, max(_LINES[len(axes)], n)) for axis, n in zip(axes, parts, strict=True)
    ]
    samples = [
        axis.centres[((np.arange(n) + 0.5) * axis.cells / n).astype(int)]
        for axis, n in zip(axes, lines, strict=True)
    ]
    stands_for = np.divide([axis.cells for axis in axes], lines)
    for index, axis in enumerate(axes):
        breaks = np.linspace(axis.centres[0], axis.centres[-1], _PIECES + 1)
        places = [breaks[:-1] if n == index else at for n, at in enumerate(samples)]
        starts = np.reshape(np.meshgrid(*places, indexing="ij"), (len(axes), -1))
        if not (length := breaks[1] - breaks[0]):
            continue
        segment, fraction, _ = solid.hits(starts, index, np.full(starts.shape[1], length))
        points = starts[:, segment]
        points[index] += fraction * length
        blocks = [
            np.searchsorted(along.nodes[1:-1], at) * n // along.cells
            for along, at, n in zip(axes, points, parts, strict=True)
        ]
        places_in_cells = np.interp(points[index], axis.nodes, range(axis.cells + 1))
        weights = np.where(np.abs(places_in_cells - places_in_cells.round()) < 1e-4, _ON_A_LINE, 1)
        np.add.at(counts, tuple(blocks), weights * stands_for.prod() / stands_for[index])
    return counts
