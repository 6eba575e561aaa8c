"""Output values in the fluid cells that bodies leave inactive."""

from collections.abc import Callable

import numpy as np

from parpde.arrays import Array, Box
from parpde.grid.interpolation import fitted_weights
from parpde.models.navier_stokes.bodies.immersed import Bodies
from parpde.models.navier_stokes.discretisation.staggered import Staggered
from parpde.parallel.remote import RemoteSums

_REACH = 3


class BodyOutput:
    """An inactive cell has no pressure of its own, and one of its faces may be inside the body.
    Both are replaced by a quadratic fitted to the active cells around it.
    """

    def __init__(self, layout: Staggered, bodies: Bodies) -> None:
        grid, centres = layout.grid, bodies.centres
        cells = np.array(np.nonzero(centres.owned & (centres.body == 0) & ~bodies.active))
        rows, sources, weights = [np.empty(0, int)], [np.empty((grid.ndim, 0), int)], [np.empty(0)]
        for number, cell in enumerate(cells.T):
            box = tuple(slice(at - _REACH, at + _REACH + 1) for at in cell)
            offsets = [
                p[part] - p[at] for p, part, at in zip(centres.positions, box, cell, strict=True)
            ]
            usable = bodies.active[box] & (centres.body[box] == 0)
            weights.append(fitted_weights(offsets, usable)[usable])
            sources.append(np.array(np.nonzero(usable)) + (cell - _REACH)[:, None] + centres.first)
            rows.append(np.full(len(weights[-1]), number))
        self._points = cells + centres.first + 1  # on the output mesh
        terms = np.concatenate(rows), np.hstack(sources), np.concatenate(weights)
        del rows, sources, weights
        self._sums = RemoteSums(grid.nodes, layout.shape, cells.shape[1], terms)

    def fit(self, padded: Array, faces: int | None) -> Array:
        """Collective."""
        return self._sums(padded, averaged=faces)

    def patched(self, read: Callable[[Box], Array], fitted: Array) -> Callable[[Box], Array]:
        def read_patched(part: Box) -> Array:
            low, high = (
                np.array([[getattr(span, end)] for span in part]) for end in ("start", "stop")
            )
            inside = np.all((self._points >= low) & (self._points < high), axis=0)
            values = read(part)
            values[tuple(self._points[:, inside] - low)] = fitted[inside]
            return values

        return read_patched
