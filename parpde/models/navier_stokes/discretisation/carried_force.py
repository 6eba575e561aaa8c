"""The components of physics.force that use the temperature or the scalars."""

from collections.abc import Mapping, Sequence
from math import hypot
from typing import Any

import numpy as np

from parpde.arrays import Array, as_3d, staggered_zeros
from parpde.case.expression import Expression
from parpde.compiled import kernel
from parpde.errors import InputError
from parpde.models.navier_stokes.discretisation.staggered import LOW_SHARE, Staggered
from parpde.parallel.failure import together
from parpde.parallel.processes import largest
from parpde.transport.floored import is_all_finite, values_or_floored


@kernel
def _between_cells(faces: Array, values: Array, shares: Array, axis: int) -> None:
    """Each cell's value, with its share of the difference to the cell below along an axis."""
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            row, here = faces[i, j], values[i, j]
            if axis == 2:
                row[0] = here[0]
                for k in range(len(row) - 1):
                    row[k + 1] = here[k + 1] + shares[k + 1] * (here[k] - here[k + 1])
            else:
                below = values[max(i - 1, 0), j] if axis == 0 else values[i, max(j - 1, 0)]
                share = shares[i if axis == 0 else j]
                for k in range(len(row)):
                    row[k] = here[k] + share * (below[k] - here[k])


@kernel
def _add_finite(target: Array, values: Array, weight: float) -> None:
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            for k in range(values.shape[2]):
                value = values[i, j, k]
                target[i, j, k] += weight * value if abs(value) < np.inf else 0.0


class CarriedForce:
    """`carried` has the padded values of the fields with these `names`. `fluid` marks the padded
    cells outside the bodies, once there are any. Methods are collective.
    """

    def __init__(
        self, components: Mapping[int, Expression], names: Sequence[str], layout: Staggered
    ) -> None:
        self.components, self._names, self._layout = components, names, layout
        grid = layout.grid
        self._places = {a: grid.coordinates(layout.positions(a)) for a in (None, *components)}
        self.fluid: Any = True
        self._arrays: dict[Any, Array] = {}

    def _work(self, name: Any) -> Array:
        if name not in self._arrays:
            self._arrays[name] = staggered_zeros(self._layout.shape)
        return self._arrays[name]

    def _on_faces(self, values: Array, axis: int, faces: Array) -> Array:
        """The mean over each face's control volume, which on a side is half of the cell inside."""
        layout = self._layout
        shares = layout.metric(axis, LOW_SHARE)
        _between_cells(as_3d(faces), as_3d(values), shares, axis + 3 - values.ndim)
        for side in filter(layout.grid.touches, layout.grid.sides):
            if side.axis == axis:
                faces[layout.wall_faces(side)] = values[layout.first_cells(side)]
        return faces

    def _evaluate(
        self, axis: int, carried: Sequence[Array], faces: int | None, time: float
    ) -> Array:
        """The result is overwritten by the next call."""
        force = self.components[axis]
        fields = {
            name: values if faces is None else self._on_faces(values, faces, self._work(name))
            for name, values in zip(self._names, carried, strict=True)
            if name in force.names
        }
        variables = self._places[faces] | {"t": time} | fields
        return values_or_floored(force, variables, fields, self._work(None))

    def along(self, axis: int, carried: Sequence[Array], time: float) -> Array:
        """On the padded faces. Where it has no value, as it may inside a body, it is 0."""
        return np.nan_to_num(self._evaluate(axis, carried, axis, time), posinf=0, neginf=0)

    def add_to(
        self, target: Array, weight: float, axis: int, carried: Sequence[Array], time: float
    ) -> None:
        """target += weight × the force `along` an axis."""
        _add_finite(as_3d(target), as_3d(self._evaluate(axis, carried, axis, time)), weight)

    def at_centres(self, carried: Sequence[Array], time: float) -> list[Array]:
        return [self._evaluate(axis, carried, None, time).copy() for axis in self.components]

    def spread(self, carried: Sequence[Array], time: float) -> tuple[float, float]:
        """The size of its range over the fluid and the sides, and of its largest value. Refuses a
        force that has no value in the fluid.
        """
        grid, peaks = self._layout.grid, []
        fluid = np.broadcast_to(self.fluid, self._layout.shape)
        with together(grid.comm):
            for axis, force in self.components.items():
                values = self._evaluate(axis, carried, None, time)
                if self.fluid is True and not force.tables and is_all_finite(values):
                    peaks.append([-values.min(), values.max()])
                    continue
                is_finite = np.isfinite(values)
                is_missing = (fluid & ~is_finite)[grid.interior].any()
                if is_missing and all(np.isfinite(at).all() for at in carried):
                    raise InputError(
                        f"{force.key}: is not finite at t = {time:g}. Make it so for every value "
                        "that the fields in it take."
                    )
                counted = fluid & is_finite
                if force.tables:
                    fields = dict(zip(self._names, carried, strict=True))
                    own = np.pad(counted[grid.interior], 1)
                    force.note_use(self._places[None] | fields | {"t": time}, own)
                peaks.append([(s * values).max(where=counted, initial=-np.inf) for s in (-1, 1)])
        found = np.nan_to_num(largest(grid.comm, peaks), neginf=0)
        return hypot(*found.sum(axis=1)), hypot(*found.max(axis=1))
