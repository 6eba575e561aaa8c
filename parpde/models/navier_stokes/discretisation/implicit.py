"""Implicit diffusion by approximate factorisation: (1 − aδx²)(1 − aδy²)(1 − aδz²) δ = r.

δ is a change over a stage, so the factorisation errs by O(Δt³) and leaves steady states alone.
Along one axis there is no such error, and δ may be the velocity itself.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parpde.arrays import Array, along, layer
from parpde.grid.axis import Axis
from parpde.grid.grid import Side
from parpde.grid.operator import Operator1D
from parpde.linear.implicit_lines import ImplicitLines
from parpde.models.navier_stokes.discretisation.staggered import Staggered


class ImplicitDiffusion:
    """For the velocity component on the faces of one axis.

    `given` has, for each side, the share of its padded values, or one for them all, that has a
    Dirichlet condition; the rest has a Neumann one.
    The padded mask `fixed` marks values that do not change.
    """

    def __init__(
        self, layout: Staggered, faces: int, given: Mapping[Side, Any], fixed: Any = None
    ) -> None:
        self._layout, self._faces = layout, faces
        self._partition = layout.partition(faces)
        self._fixed = None if fixed is None else np.flatnonzero(fixed)
        self._rows = []
        # The sides that have both kinds of condition. All ranks must factor in the same way.
        self._mixed = {
            side: share[layer(side.axis, 0, layout.owned(faces))]
            for side, share in given.items()
            if share.ndim
        }
        for index, axis in enumerate(layout.grid.axes):
            ends = [
                side.end
                for side, share in given.items()
                if side.axis == index and (index != faces if share.ndim else share)
            ]
            dirichlet = (0 in ends, 1 in ends)
            self._rows.append(
                _face_rows(axis, dirichlet)
                if index == faces
                else _rows(Operator1D.on_centres(axis, dirichlet))
            )
        self._sweeps = self._set_up_sweeps(fixed)

    def _set_up_sweeps(self, fixed: Any) -> list[ImplicitLines]:
        layout, processes, shape = (
            self._layout,
            self._partition.processes,
            self._partition.local_shape,
        )
        has_vents = any(side.axis == self._faces for side in self._mixed)
        free = None
        if fixed is not None or has_vents:
            free = np.ones(shape, bool) if fixed is None else ~fixed[layout.owned(self._faces)]
            for side in filter(layout.grid.touches, self._mixed):
                if side.axis == self._faces:
                    free[layer(side.axis, -side.end, layout.whole)] &= ~self._mixed[side]
        sweeps = []
        for axis, (rows, part) in enumerate(zip(self._rows, self._partition.box, strict=True)):
            lower, diagonal, upper = rows[:, part]
            mixed = [side for side in self._mixed if side.axis == axis != self._faces]
            if mixed:
                diagonal = np.broadcast_to(along(diagonal, axis, len(shape)), shape).copy()
            for side in filter(layout.grid.touches, mixed):
                link = rows[2 * side.end, -side.end]
                diagonal[layer(axis, -side.end, layout.whole)] += (1 - self._mixed[side]) * link
            group, periodic = processes.group(axis), processes.periodic[axis]
            sweeps.append(
                ImplicitLines(group, shape, axis, (lower, diagonal, upper), periodic, free)
            )
        return sweeps

    def solve(
        self, padded: Array, weight: float, wall_changes: Mapping[Side, Array], axes: Sequence[int]
    ) -> None:
        """Turn r into δ, for a = `weight` and these changes of the given values, along `axes`."""
        owned = self._layout.owned(self._faces)
        values = padded[owned]
        for axis in axes:
            for side, change in wall_changes.items():
                # A vent's faces are linked to the closed ones beside them, in every sweep.
                has_vents = side.axis == self._faces and side in self._mixed
                if axis == (axes[0] if has_vents else side.axis):
                    first = values[layer(side.axis, -side.end, self._layout.whole)]
                    if change.ndim:
                        change = np.broadcast_to(change, padded.shape)[layer(side.axis, 0, owned)]
                    if has_vents:
                        np.copyto(first, change, where=self._mixed[side])
                    elif axis == self._faces:
                        first[...] = change
                    else:
                        first -= weight * self._rows[axis][2 * side.end, -side.end] * change
            if self._fixed is not None:
                padded.reshape(-1)[self._fixed] = 0
            self._sweeps[axis].solve(values, weight)


def _rows(operator: Operator1D) -> Array:
    """The three diagonals of −δ²."""
    return np.array([operator.lower, operator.diagonal, operator.upper]) / operator.weights


def face_operator(axis: Axis) -> Operator1D:
    """For every face of an axis, with half a cell and no flux at each end."""
    if axis.periodic:
        return Operator1D(axis.gaps[:-1], 1 / axis.padded_widths[:-1], periodic=True)
    return Operator1D(np.diff(axis.centres_and_ends), np.pad(1 / axis.widths, 1))


def _face_rows(axis: Axis, given: tuple[bool, bool]) -> Array:
    """A wall's face is an unknown with an empty row."""
    rows = _rows(face_operator(axis))
    rows[:, [0, -1]] *= np.logical_not(given)
    return rows
