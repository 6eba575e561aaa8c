"""A run's bodies, as its case describes them: which fields have values in them, and where they are.

The field `body` says so only to the nearest mesh point, which cannot tell a point on a surface from
one just inside. It serves where a shape cannot be made again: a Python function, or an STL file
that has since gone or changed.
"""

import warnings
from contextlib import suppress
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.case import reading
from parpde.case.definitions import define
from parpde.case.expression import Scope
from parpde.case.schema import GridTable
from parpde.errors import InputError, ParpdeWarning
from parpde.geometry.settings import MovingKeys
from parpde.geometry.shapes import Shapes, signed
from parpde.grid.axis import Axis
from parpde.grid.interpolation import enclosing_cell
from parpde.storage.folder import RunFolder
from parpde.storage.snapshot import Snapshot

_THERMAL = ("T", "T_mean", "T_rms")


class StoredBodies:
    def __init__(self, case: Path, stamp: int) -> None:
        self._case, self._stamp = case, stamp
        self._tables: dict[str, Any] = {}
        with suppress(InputError):
            self._tables = reading.read(case)
        self._entries = dict(enumerate(self._tables.get("body", ()), 1))
        self.names = [body.get("name") for body in self._entries.values()]

    @property
    def temperatures(self) -> dict[int, float]:
        """Of the bodies that are held at a number."""
        given = {number: body.get("temperature") for number, body in self._entries.items()}
        return {n: value for n, value in given.items() if isinstance(value, int | float)}

    def with_values(self, field: str) -> list[int]:
        """The numbers of the bodies in which a field is solved."""
        if field not in _THERMAL or self._tables.get("model") != "navier_stokes":
            return []
        return [n for n, body in self._entries.items() if {"conductivity", "material"} & set(body)]

    @cached_property
    def shapes(self) -> Shapes | None:
        """Key by key, as a Python function elsewhere in the case cannot be read back."""
        try:
            scope = Scope(folder=self._case.parent)
            define(scope, self._tables)
            grid = GridTable.model_validate(self._tables.get("grid"), context=scope)
            scope.axes = tuple(grid.axes)
            keys = [
                MovingKeys.model_validate(
                    {key: body[key] for key in MovingKeys.model_fields if key in body},
                    context=scope,
                )
                for body in self._entries.values()
            ]
            if not keys or any(k.stl and k.stl.stat().st_mtime_ns > self._stamp for k in keys):
                return None
            axes = [Axis.from_table(name, table) for name, table in grid.axes.items()]
            with warnings.catch_warnings(action="ignore", category=ParpdeWarning):
                return Shapes(keys, axes)
        except ValueError:
            return None


_stored = lru_cache(maxsize=4)(StoredBodies)


def bodies_of(snapshot: Snapshot) -> StoredBodies:
    case = RunFolder(snapshot.path.resolve().parents[1]).case
    return _stored(case, case.stat().st_mtime_ns if case.exists() else 0)


def lacks_value(snapshot: Snapshot, field: str, labels: Array) -> Any:
    """Where `labels`, from the field `body`, mark a body in which a field is not solved."""
    return (labels != 0) & ~np.isin(labels, bodies_of(snapshot).with_values(field))


def holders(snapshot: Snapshot, field: str, points: Array, marked: Any = ...) -> Any:
    """`Shapes.holders`, for each row of `points`. `marked` picks the points whose nearest mesh
    point is in a body, if that is known.
    """
    bodies = bodies_of(snapshot)
    solved = bodies.with_values(field)
    if bodies.shapes:
        return bodies.shapes.at(snapshot.time).holders(points.T, solved)
    body, held_by = snapshot.field("body"), np.zeros(len(points), int)
    cells = (enclosing_cell(body, point)[0] for point in points[marked].tolist())
    held_by[marked] = [signed(body.read(cell), solved).max() for cell in cells]
    return held_by
