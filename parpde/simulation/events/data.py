"""The values of a case that use t, each with the part of the grid on which it applies."""

import ast
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import inf, isfinite
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.case.expression import Expression
from parpde.case.schema import GridSettings, Settings
from parpde.case.validation import walk
from parpde.grid.grid import axes_of

_NOT_DATA = re.compile(r"(output|check|initial|parameters)\b|scalar\[\d+\]\.initial")
_COORDINATES = frozenset("xyzr")


@dataclass(frozen=True)
class Datum:
    """One expression on one side, or in one volume."""

    expression: Expression
    fixed: Mapping[str, float]  # the coordinate of its side
    nodes: Mapping[str, Array]  # along each other axis that it uses
    typical: Mapping[str, float]  # a value for each field of the solution that it uses

    @property
    def key(self) -> str:
        return self.expression.key

    def variables_in(self, node: ast.AST) -> set[str]:
        """Those that vary: t, coordinates and fields."""
        names = {inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name)}
        return (names & self.expression.names) - set(self.fixed)

    def bounds(self, part: Expression, start: Any, stop: Any) -> tuple[Any, Any]:
        """Of a branch between two times, anywhere, and whatever the solution is."""
        ranges: dict[str, tuple[Any, Any]] = dict.fromkeys(self.typical, (-inf, inf))
        ranges |= {name: (at[0], at[-1]) for name, at in self.nodes.items()}
        ranges |= {name: (at, at) for name, at in self.fixed.items()}
        return part.bounds(ranges | {"t": (start, stop)})


def expressions_of(settings: Settings) -> list[Expression]:
    """Those that enter the equations as a run goes."""
    return [
        value
        for key, value in walk(settings)
        if isinstance(value, Expression) and not _NOT_DATA.match(key)
    ]


def fields_in(expression: Expression) -> frozenset[str]:
    """The fields of the solution that it uses."""
    return expression.names - _COORDINATES - {"t"}


def data_of(settings: Settings) -> list[Datum]:
    driven = [expression for expression in expressions_of(settings) if "t" in expression.names]
    if not driven or not isinstance(settings, GridSettings):
        return []
    nodes = {axis.name: axis.nodes for axis in axes_of(settings.grid)}
    data = []
    for expression in driven:
        typical = {name: _typical(settings, name, nodes) for name in fields_in(expression)}
        seen = []
        for side, shape in _places(settings, expression.key):
            fixed = {side[0]: float(nodes[side[0]][-side.endswith("max")])} if side else {}
            spans = _around(shape, nodes | {name: np.array([at, at]) for name, at in fixed.items()})
            fixed = {name: at for name, at in fixed.items() if name in expression.names}
            if fixed not in seen:
                seen.append(fixed)
                free = {n: at for n, at in spans.items() if n in expression.names - set(fixed)}
                data.append(Datum(expression, fixed, free, typical))
    return data


def _places(settings: GridSettings, key: str) -> Iterator[tuple[str | None, Expression | None]]:
    """Each side on which a key applies, or None for the volume; and a condition that holds it."""
    table, name = re.split(r"[.\[\]]", f"{key}.")[:2]
    if table == "boundary":
        for side in settings.grid.sides:
            if side == name or (name == "default" and side not in settings.boundary):
                yield side, None
    elif table in ("patch", "region", "body"):
        part = getattr(settings, table)[int(name)]
        is_placed = any(getattr(part, k, None) for k in ("scale", "rotate", "translate", "invert"))
        # A shape that crosses a periodic side comes in again at the other.
        wraps = table != "patch" and any(axis.periodic for axis in settings.grid.axes.values())
        yield getattr(part, "side", None), None if is_placed or wraps else part.where
    else:
        yield None, None


def _around(shape: Expression | None, nodes: dict[str, Array]) -> dict[str, Array]:
    """The nodes of a box of cells that holds the shape."""
    if shape is None:
        return nodes
    whole, found = {name: (at[0], at[-1]) for name, at in nodes.items()}, dict(nodes)
    for name in shape.names:
        at = nodes[name]
        low, high = shape.bounds(whole | {name: (at[:-1], at[1:])})
        if len(cells := np.flatnonzero((low != 0) | (high != 0))):
            found[name] = at[cells[0] : cells[-1] + 2]
    return found


def _typical(settings: Settings, field: str, nodes: Mapping[str, Array]) -> float:
    """The first temperature at the middle. In place of 0, which would hide a product, 1."""
    given = getattr(getattr(settings, "initial", None), "temperature", None)
    if field != "T" or given is None:
        return 1.0
    middle = {name: at[len(at) // 2] for name, at in nodes.items()}
    value = float(given.unchecked(middle | {"t": 0.0}))
    return value if value and isfinite(value) else 1.0
