"""The components of physics.force that use the temperature or the scalars."""

from collections.abc import Mapping, Sequence
from math import hypot
from typing import Any

import numpy as np

from parpde.arrays import Array, along, layer
from parpde.case.expression import Expression
from parpde.errors import InputError
from parpde.models.navier_stokes.discretisation.staggered import LOW_SHARE, Staggered
from parpde.parallel.failure import together
from parpde.parallel.processes import largest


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

    def _on_faces(self, values: Array, axis: int) -> Array:
        """The mean over each face's control volume, which on a side is half of the cell inside."""
        layout, faces = self._layout, values.copy()
        below, above = (layer(axis, part, layout.whole) for part in (slice(-1), slice(1, None)))
        share = along(layout.metric(axis, LOW_SHARE)[1:], axis, values.ndim)
        faces[above] += share * (values[below] - values[above])
        for side in filter(layout.grid.touches, layout.grid.sides):
            if side.axis == axis:
                faces[layout.wall_faces(side)] = values[layout.first_cells(side)]
        return faces

    def _evaluate(
        self, force: Expression, carried: Sequence[Array], faces: int | None, time: float
    ) -> Array:
        fields = {
            name: values if faces is None else self._on_faces(values, faces)
            for name, values in zip(self._names, carried, strict=True)
            if name in force.names
        }
        places = self._places[faces] | {"t": time}
        values = np.broadcast_to(force.unchecked(places | fields), self._layout.shape)
        if np.isfinite(values).all():
            return values
        # Within a step a concentration may dip below 0, where its root or power has no value.
        floored = force.unchecked(places | {n: np.maximum(at, 0) for n, at in fields.items()})
        return np.where(np.isfinite(values), values, floored)

    def along(self, axis: int, carried: Sequence[Array], time: float) -> Array:
        """On the padded faces. Where it has no value, as it may inside a body, it is 0."""
        values = self._evaluate(self.components[axis], carried, axis, time)
        return np.nan_to_num(values, posinf=0, neginf=0)

    def at_centres(self, carried: Sequence[Array], time: float) -> list[Array]:
        return [self._evaluate(force, carried, None, time) for force in self.components.values()]

    def spread(self, carried: Sequence[Array], time: float) -> tuple[float, float]:
        """The size of its range over the fluid and the sides, and of its largest value. Refuses a
        force that has no value in the fluid.
        """
        grid, peaks = self._layout.grid, []
        fluid = np.broadcast_to(self.fluid, self._layout.shape)
        with together(grid.comm):
            for force, values in zip(
                self.components.values(), self.at_centres(carried, time), strict=True
            ):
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
