"""Which evaluations of an expression take a compiled loop. This module does not import Numba.

The choice never rests on how often it has been called, so a resumed run repeats the arithmetic.
"""

import ast
from collections.abc import Collection, Mapping
from functools import lru_cache
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from parpde.arrays import Array, Shape
from parpde.case.parser import names_in
from parpde.case.table_function import TableFunction

if TYPE_CHECKING:
    from parpde.case.compiling.loop import Loop

LEAST_POINTS = 8_000  # fewer would not repay the compiling in a run of ordinary length


class Outcome(NamedTuple):
    values: Array
    is_good: bool  # whether they are all known to be finite and above the floor
    inside: Collection[ast.expr]  # the calls of tables that are known to be in range


class _Layout(NamedTuple):
    shape: Shape  # of the result
    loops: Shape  # the same as three axes, with those of length 1 first
    axes: tuple[int, ...]  # for each array: bits 4, 2 and 1 for the loops along which it varies


@lru_cache(maxsize=256)
def _layout_of(shapes: tuple[Shape, ...]) -> _Layout | None:
    """None if arrays of these shapes are better left to NumPy."""
    shape = np.broadcast_shapes(*shapes)
    long = [axis - len(shape) for axis, length in enumerate(shape) if length > 1]
    if prod(shape) < LEAST_POINTS or len(long) > 3 or shape[long[-1]] < 4:
        return None
    axes = tuple(
        sum(1 << bit for bit, axis in enumerate(long[::-1]) if -axis <= len(own) and own[axis] > 1)
        for own in shapes
    )
    return _Layout(shape, (1, 1, *(shape[axis] for axis in long))[-3:], axes)


class Loops:
    """Those of one tree, each built when it is first needed. Good values are above `floor`."""

    def __init__(
        self,
        tree: ast.expr,
        tables: Mapping[str, TableFunction],
        parameters: Mapping[str, float],
        floor: float,
    ) -> None:
        self._tree, self._tables, self._parameters, self._floor = tree, tables, parameters, floor
        self._names = sorted(names_in(tree) - parameters.keys())
        self.built: dict[tuple[Any, ...], Loop] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"built": {}}  # compiled code cannot be copied

    def run(
        self, variables: Mapping[str, Any], out: Array | None, weight: float | None = None
    ) -> Outcome | None:
        """Set `out` to the values, or add them with a `weight`. None if NumPy is to do it."""
        if getattr(variables.get("t"), "shape", ()):  # arrays of times are only samples
            return None
        shapes = [getattr(variables[name], "shape", None) for name in self._names]
        if None in shapes:
            shapes = [np.shape(variables[name]) for name in self._names]
        layout = _layout_of((*shapes, () if out is None else out.shape))
        if layout is None:
            return None
        if out is None:
            out = np.empty(layout.shape)
        elif out.shape != layout.shape or out.dtype != np.float64 or not out.flags.writeable:
            return None
        values = {**variables, **self._parameters}
        with np.errstate(all="ignore"):
            for separates in (True, False):
                loop = self._loop(layout, weight is not None, separates)
                if not loop.is_worthwhile:
                    break
                if found := loop(values, out.reshape(layout.loops), self._floor, weight or 0.0):
                    return Outcome(out, not found.is_bad, () if found.strays else loop.lookups)
        return None

    def _loop(self, layout: _Layout, adds: bool, separates: bool) -> "Loop":
        if (key := (layout.axes[:-1], layout.loops.count(1), adds, separates)) not in self.built:
            from parpde.case.compiling.loop import Loop

            axes = dict(zip(self._names, layout.axes, strict=False))
            whole = 7 >> layout.loops.count(1)
            functions = ("exp", "sin", "cos") if self._floor == -np.inf else ("exp",)
            self.built[key] = Loop(
                self._tree, self._tables, self._parameters, axes, whole, adds, functions * separates
            )
        return self.built[key]
