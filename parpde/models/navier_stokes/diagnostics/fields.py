"""Bring staggered values onto the output mesh: the cell centres, plus the ends of each axis."""

from collections.abc import Callable, Collection, Sequence
from functools import partial

import numpy as np

from parpde.arrays import Array, Box, along
from parpde.grid.field import Field
from parpde.grid.grid import Side
from parpde.models.navier_stokes.diagnostics.near_bodies import BodyOutput
from parpde.models.navier_stokes.equations import Equations


class Output:
    """Its points are numbered like the padded cells, so point 0 is the low end of an axis."""

    def __init__(self, flow: Equations) -> None:
        self._flow, self._layout, grid = flow, flow.layout, flow.grid
        partition = grid.cells
        for index in range(grid.ndim):
            partition = partition.resized(index, low=1, high=1)
        self._box = partition.box
        self._coordinates = {axis.name: axis.centres_and_ends for axis in grid.axes}
        self._readers = {faces: self._reader(faces) for faces in range(grid.ndim)}
        self._read_swirl = self._reader(None)
        self._read_scalar = self._reader(None, on_sides=True)
        wholly_open = set(flow.boundaries.open_sides) - set(flow.boundaries.vents)
        closed = [side for side in grid.sides if side not in wholly_open]
        self._read_pressure = self._reader(None, extrapolated=closed)
        self._near_bodies = BodyOutput(flow.layout, flow.bodies) if flow.bodies else None

    def fields(
        self, pressures: Sequence[tuple[float, Array]], time: float = 0.0
    ) -> dict[str, Field]:
        """The pressure is the weighted sum of `pressures`."""
        flow, near = self._flow, self._near_bodies
        reads: dict[str, Callable[[Box], Array]] = {}
        for axis, values in enumerate(flow.now.velocity):
            read = partial(self._readers[axis], values)
            reads["uvw"[axis]] = near.patched(read, near.fit(values, axis)) if near else read
        if flow.swirl:
            swirl = flow.now.momentum[2]
            read = partial(self._read_swirl, swirl)
            reads["w"] = near.patched(read, near.fit(swirl, None)) if near else read
        reads["p"] = lambda part: np.sum(
            [w * self._read_pressure(p, part) for w, p in pressures], 0
        )
        for scalar, carried in zip(flow.scalars, flow.now.scalars, strict=True):
            reads[scalar.name] = partial(self._read_scalar, carried.padded)
        if flow.closure and (eddy := flow.closure.eddy_viscosity) is not None:
            reads["eddy_viscosity"] = lambda part: np.maximum(self._read_scalar(eddy, part), 0)
        if flow.viscosity and "viscosity" not in reads:
            reads["viscosity"] = partial(self._read_scalar, flow.viscosity.centres)
        if near:
            fitted = np.sum([weight * near.fit(values, None) for weight, values in pressures], 0)
            reads["p"] = near.patched(reads["p"], fitted)
        if flow.settings.body:
            reads["body"] = partial(self._read_labels, time)
        return {name: Field(self._coordinates, self._box, read) for name, read in reads.items()}

    def _read_labels(self, time: float, part: Box) -> Array:
        points = np.ix_(
            *(at[span] for at, span in zip(self._coordinates.values(), part, strict=True))
        )
        return self._flow.shapes.at(time).label(points).astype(float)

    def _reader(
        self, faces: int | None, extrapolated: Collection[Side] = (), on_sides: bool = False
    ) -> Callable[[Array, Box], Array]:
        """Linear interpolation from a padded array, which uses the ghost cells at the ends.

        On the `extrapolated` sides it continues the two nearest cells instead. With `on_sides`,
        the ghost cells hold the values on the sides themselves.
        """
        tables = []
        for index, axis in enumerate(self._layout.grid.axes):
            if index == faces:
                points = np.concatenate([[np.nan], axis.nodes])
            elif on_sides and not axis.periodic:
                points = axis.centres_and_ends
            else:
                points = axis.padded_centres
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
                low *= 1 - share
                high *= share
                values = np.add(low, high, out=low)
            return values

        return read
