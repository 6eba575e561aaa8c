"""The solids that a case's bodies or regions describe, and which of them holds each point.

Points are arrays shaped (axis, ...).
"""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.errors import InputError, warn
from parpde.geometry import fit
from parpde.geometry.formula import Condition, Formula
from parpde.geometry.motion import MovingShape
from parpde.geometry.part import Part, around, earlier, wrapped
from parpde.geometry.placement import Placement
from parpde.geometry.settings import ShapeKeys
from parpde.geometry.solid import Hits, Mask, Solid
from parpde.grid.axis import Axis

__all__ = ["Hits", "Mask", "Shapes", "Solid", "Union", "label", "signed", "why_no_value"]

_ON_SURFACE = 1e-3  # of the smallest cell: a point typed to a few figures is no nearer


def label(
    solids: Mapping[int, Solid], points: Sequence[Array] | Array, closed: bool = False
) -> Any:
    """The number of the last solid that holds each point, or 0. `closed` counts surfaces in."""
    labels = np.zeros(np.broadcast_shapes(*map(np.shape, points)), np.int16)
    for number, solid in solids.items():
        labels[solid.closure(points) if closed else solid.contains(points)] = number
    return labels


def signed(labels: Any, solved: Sequence[int]) -> Any:
    """Negative for the bodies in which a field is not `solved`."""
    return np.where(np.isin(labels, solved), labels, -labels).astype(int)


class Union(Solid):
    """A way enters it where it enters the solids that hold its end, unless another is before."""

    def __init__(self, solids: Mapping[int, Solid]) -> None:
        super().__init__(lambda points: label(solids, points) > 0)
        self._solids = list(solids.values())

    def closure(self, points: Sequence[Array] | Array) -> Mask:
        return np.any([solid.closure(points) for solid in self._solids], axis=0)

    def closure_and_interior(self, points: Sequence[Array] | Array) -> tuple[Mask, Mask]:
        """A surface between two of the solids is not in the interior."""
        states = np.zeros((2, *np.broadcast_shapes(*map(np.shape, points))), bool)
        for solid in self._solids:
            states |= solid.closure_and_interior(points)
        return states[0], states[1]

    def entry(self, outside: Array, inside: Array) -> Array:
        return self._first(outside, inside, closed=False)

    def crossing(self, outside: Array, inside: Array) -> Array:
        return self._first(outside, inside, closed=True)

    def _first(self, outside: Array, inside: Array, closed: bool) -> Array:
        fractions = np.ones(outside.shape[1])
        for solid in self._solids:
            held = label({1: solid}, inside, closed) > 0
            find = solid.crossing if closed else solid.entry
            fractions[held] = np.minimum(fractions[held], find(outside[:, held], inside[:, held]))
        if len(self._solids) == 1:
            return fractions
        return earlier(
            self,
            self.crossing if closed else self.entry,
            outside,
            inside - outside,
            fractions,
            closed,
        )


class Shapes:
    """A case's bodies, numbered from 1 as in the field that marks them, and repeated along
    periodic axes. Where they overlap, the later one wins. `outside` has the keys of the regions
    that were reported to miss the grid.

    The `solids` are those at rest. The `moving` ones join them in the shapes `at` a time.
    """

    def __init__(
        self, bodies: Sequence[ShapeKeys], axes: Sequence[Axis], key: str = "body"
    ) -> None:
        self._axes, self.outside = axes, set[str]()
        self.solids: dict[int, Solid] = {}
        self.moving: dict[int, MovingShape] = {}
        for index, keys in enumerate(bodies):
            if keys.moves:
                self.moving[index + 1] = self._moving_shape(f"{key}[{index}]", keys)
            else:
                self.solids[index + 1] = self._solid(f"{key}[{index}]", keys)
        self.union = Union(self.solids)

    def at(self, time: float) -> "Shapes":
        if not self.moving:
            return self
        placed, moved = copy(self), {n: shape.at(time) for n, shape in self.moving.items()}
        placed.solids, placed.moving = dict(sorted((self.solids | moved).items())), {}
        placed.union = Union(placed.solids)
        return placed

    def _moving_shape(self, key: str, keys: ShapeKeys) -> MovingShape:
        """It may start outside the grid."""
        ndim = len(self._axes)
        extent: Any = np.outer([-np.inf, np.inf], np.ones(ndim))
        shape: Any = self._condition(keys) if keys.where else self._polyhedron(key, keys)
        if not keys.where:
            extent = shape.low[:ndim], shape.high[:ndim]
        elif isinstance(shape, Formula):
            extent = shape.extent() or extent
        return MovingShape(key, keys, shape, np.array(extent), self._axes)

    def _condition(self, keys: ShapeKeys) -> Condition:
        assert keys.where
        kind = Formula if keys.where.has_bounds else Condition
        return kind(keys.where, Placement(keys), [axis.name for axis in self._axes])

    def _solid(self, key: str, keys: ShapeKeys) -> Solid:
        if keys.where is None:
            return self._from_file(key, keys)
        axes, shape = self._axes, self._condition(keys)
        if (
            isinstance(shape, Formula)
            and fit.surface_is_absent(shape, axes, 0)
            and fit.holds_middle(shape, axes) == keys.invert
            and (extent := shape.extent())
        ):
            refusal = fit.refuse_outside(f"{key}.where", keys, extent, axes)
            if key.startswith("body"):
                raise refusal
            self.outside.add(key)
            warn(str(refusal))  # a sweep may move a region out of the domain
        return Part(shape, axes, keys.invert)

    def _polyhedron(self, key: str, keys: ShapeKeys) -> Any:
        from parpde.geometry.stl.polyhedron import Polyhedron
        from parpde.geometry.stl.surface import load

        assert keys.stl is not None
        try:
            surface = load(keys.stl)
        except InputError as error:
            raise InputError(f"{key}.stl: {keys.stl}: {error}") from None
        if surface.warning:
            warn(f"{key}.stl: {keys.stl.name}: {surface.warning}")
        return Polyhedron(surface, Placement(keys), self._axes)

    def _from_file(self, key: str, keys: ShapeKeys) -> Solid:
        shape, ndim = self._polyhedron(key, keys), len(self._axes)
        fit.require_fit(key, keys, shape, (shape.low[:ndim], shape.high[:ndim]), self._axes)
        return Part(shape, self._axes, keys.invert, shape.noise)

    def variables(self, points: Sequence[Array] | Array) -> dict[str, Array]:
        """The points' coordinates by name, brought into the first period."""
        return {axis.name: wrapped(axis, at) for axis, at in zip(self._axes, points, strict=True)}

    def label(self, points: Sequence[Array] | Array) -> Any:
        """k inside the k-th body or on its surface, and 0 outside them all."""
        # One 0 stands for all points, so that uniform boundary values stay single numbers.
        return label(self.solids, points, closed=True) if self.solids else np.zeros((), np.int16)

    def holders(self, points: Array, solved: Sequence[int]) -> Any:
        """The `signed` number of the body that gives each point a field's value, or 0 outside them
        all. On a surface, the side with a value counts.
        """
        reach = np.array([_ON_SURFACE * axis.widths.min() for axis in self._axes])
        box = list(points - reach[:, None]), list(points + reach[:, None])
        near = np.any([solid.may_cross(*box) for solid in self.solids.values()], axis=0)
        held_by = signed(label(self.solids, points), solved)
        nearby = around(self._axes, points[:, near], reach)
        held_by[near] = np.max([signed(label(self.solids, at), solved) for at in nearby], axis=0)
        return held_by


def why_no_value(model: str, names: Sequence[str | None], field: str, held_by: Any) -> str:
    """`names` are the bodies'. `held_by` is from `Shapes.holders`, and has a negative entry."""
    hidden, known = held_by[held_by < 0], dict(enumerate(names))
    bodies = (
        f"the body '{known[n]}'" if known.get(n) else f"body[{n}]" for n in np.unique(-hidden) - 1
    )
    count = "the point is" if len(held_by) == 1 else f"{len(hidden)} of {len(held_by)} points are"
    cure = ", or give the body a conductivity" * (field[0] == "T" and model == "navier_stokes")
    return (
        f"{count} inside {' or '.join(bodies)}, where {field} is not solved, so the value is nan. "
        f"Sample on the surface or outside it{cure}."
    )
