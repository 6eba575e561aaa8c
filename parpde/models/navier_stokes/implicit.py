"""Implicit diffusion by approximate factorisation: (1 − aδx²)(1 − aδy²)(1 − aδz²) δ = r.

δ is a change over a stage, so the factorisation errs by O(Δt³) and leaves steady states alone.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from parpde.arrays import Array, layer
from parpde.grid.axis import Axis
from parpde.grid.grid import Side
from parpde.grid.operator import Operator1D
from parpde.linear.tridiagonal import Tridiagonal
from parpde.models.navier_stokes.staggered import Staggered


class ImplicitDiffusion:
    """For values on the faces of one axis, or on centres if `faces` is None.

    `given` says, for each axis, at which ends the value is given; elsewhere the flux is.
    """

    def __init__(
        self, layout: Staggered, faces: int | None, given: Sequence[tuple[bool, bool]]
    ) -> None:
        self._layout, self._faces = layout, faces
        self._partition = layout.partition(faces)
        self._rows = [
            _face_rows(axis, ends) if index == faces else _rows(Operator1D.on_centres(axis, ends))
            for index, (axis, ends) in enumerate(zip(layout.grid.axes, given, strict=True))
        ]
        self._factors = lru_cache(maxsize=3)(self._factor)

    def _factor(self, weight: float) -> list[Tridiagonal]:
        processes, solvers = self._partition.processes, []
        for axis, (rows, part) in enumerate(zip(self._rows, self._partition.box, strict=True)):
            lower, diagonal, upper = weight * rows[:, part]
            solvers.append(
                Tridiagonal(
                    processes.group(axis),
                    self._partition.local_shape,
                    axis,
                    (lower, 1 + diagonal, upper),
                    processes.periodic[axis],
                )
            )
        return solvers

    def solve(self, padded: Array, weight: float, wall_changes: Mapping[Side, Array]) -> None:
        """Turn r into δ, for a = `weight` and these changes of the given values."""
        owned = self._layout.owned(self._faces)
        values = padded[owned]
        for axis, solver in enumerate(self._factors(weight)):
            for side, change in wall_changes.items():
                if side.axis == axis:
                    first = values[layer(axis, -side.end, self._layout.whole)]
                    if change.ndim:
                        change = np.broadcast_to(change, padded.shape)[layer(axis, 0, owned)]
                    if axis == self._faces:
                        first[...] = change
                    else:
                        first -= weight * self._rows[axis][2 * side.end, -side.end] * change
            solver.solve(values)


def _rows(operator: Operator1D) -> Array:
    """The three diagonals of −δ²."""
    return np.array([operator.lower, operator.diagonal, operator.upper]) / operator.weights


def _face_rows(axis: Axis, given: tuple[bool, bool]) -> Array:
    """A wall's face is an unknown with an empty row; an open one has half a cell."""
    if axis.periodic:
        return _rows(Operator1D(axis.gaps[:-1], 1 / axis.padded_widths[:-1], periodic=True))
    weights = np.diff(axis.centres_and_ends)
    rows = _rows(Operator1D(weights, np.pad(1 / axis.widths, 1)))
    rows[:, [0, -1]] *= np.logical_not(given)
    return rows
