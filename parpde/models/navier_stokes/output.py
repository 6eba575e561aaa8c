"""Bring staggered values onto the output mesh: the cell centres, plus the ends of each axis."""

from collections.abc import Callable, Collection

import numpy as np

from parpde.arrays import Array, Box, along
from parpde.grid.field import Field
from parpde.grid.grid import Side
from parpde.models.navier_stokes.staggered import Staggered


class OutputMesh:
    """Its points are numbered like the padded cells, so point 0 is the low end of an axis."""

    def __init__(self, layout: Staggered) -> None:
        self._layout = layout
        partition = layout.grid.cells
        for index in range(layout.grid.ndim):
            partition = partition.resized(index, low=1, high=1)
        self._box = partition.box
        self._coordinates = {axis.name: axis.centres_and_ends for axis in layout.grid.axes}

    def field(self, read: Callable[[Box], Array]) -> Field:
        return Field(self._coordinates, self._box, read)

    def reader(
        self, faces: int | None, extrapolated: Collection[Side] = ()
    ) -> Callable[[Array, Box], Array]:
        """Linear interpolation from a padded array, which uses the ghost cells at the ends.

        On the `extrapolated` sides it continues the two nearest cells instead.
        """
        tables = []
        for index, axis in enumerate(self._layout.grid.axes):
            if index == faces:
                points = np.concatenate([[np.nan], axis.nodes])
            else:
                points = np.concatenate([[axis.nodes[0] - axis.padded_widths[0] / 2], axis.centres])
                points = np.append(points, axis.nodes[-1] + axis.padded_widths[-1] / 2)
            below = np.clip(np.arange(axis.cells + 2), int(index == faces), axis.cells)
            for side in extrapolated:
                if side.axis == index and axis.cells > 1:
                    below[-side.end] += 1 - 2 * side.end
            share = (axis.centres_and_ends - points[below]) / (points[below + 1] - points[below])
            tables.append((below - self._layout.padded[index].start, share))

        def read(padded: Array, part: Box) -> Array:
            picks = [
                (below[at], share[at]) for (below, share), at in zip(tables, part, strict=True)
            ]
            values = padded[tuple(slice(below.min(), below.max() + 2) for below, _ in picks)]
            for index, (below, share) in enumerate(picks):
                low, high = (values.take(below - below.min() + step, index) for step in (0, 1))
                share = along(share, index, values.ndim)
                values = (1 - share) * low + share * high
            return values

        return read
