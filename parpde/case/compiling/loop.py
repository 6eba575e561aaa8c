"""An expression over whole arrays, in one compiled pass with no temporaries.

A branch that varies along fewer axes than the result, such as sin(x - t), is hoisted: NumPy
evaluates it on its own small shape, and the loop reads it. One of position alone is kept for
the next call at the same points.
"""

import ast
from collections.abc import Collection, Mapping
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from parpde.arrays import Array, Shape
from parpde.case.compiling.lookup import packed
from parpde.case.compiling.separation import LARGEST_FACTOR, Separation
from parpde.case.compiling.statements import HELPERS, Statements
from parpde.case.parser import COORDINATES, Evaluator, compiled, names_in
from parpde.case.table_function import TableFunction
from parpde.compiled import generated

_LAST_AXIS = 1  # a set of axes is a number, with bits 4, 2 and 1 for the first, middle and last
_MOST_KEPT = 6  # sets of points, such as the sides of a box
_Input = tuple[int, Evaluator, int]  # its number among the arguments, its value, and its axes
_READ = types.Array(types.float64, 3, "A", readonly=True)

_SOURCE = """\
@exact_kernel
def loop(out, weight, floor, rows, {arguments}):
    bad = strays = 0
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            target = row_at(out, i, j)
            {each_row}
            for k in range(out.shape[2]):
                {each_point}
                bad |= not (({result} > floor) & ({result} < np.inf))
                target[k] {store} {result}
    return bad + 2 * strays
"""
# A search would keep a loop from using vector instructions, so each has a pass along the row first.
_LOOKUP = """\
looked{number} = rows[{number}]
for k in range(out.shape[2]):
    {each_point}
    strays |= (not {repeats}) & is_outside({table}, {argument})
    looked{number}[k] = {argument}
look_up_all({table}, looked{number}, {repeats})"""


@intrinsic
def row_at(_: Any, array: Any, i: Any, j: Any) -> Any:
    """A pointer to array[i, j, 0]. One kernel then serves every view whose rows are contiguous."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view = context.make_array(array)(context, builder, values[0])
        address = builder.ptrtoint(view.data, values[1].type)
        for axis in range(2):
            stride = builder.extract_value(view.strides, axis)
            address = builder.add(address, builder.mul(values[1 + axis], stride))
        return builder.inttoptr(address, context.get_value_type(signature.return_type))

    return types.CPointer(types.float64)(array, types.intp, types.intp), build


def _with_inputs(
    known: list[Any], inputs: list[_Input], values: Mapping[str, Any], shape: Shape
) -> list[Any]:
    """A copy of a kernel's arguments, with some more of them evaluated."""
    arguments = known.copy()
    for number, evaluate, axes in inputs:
        array = np.asarray(evaluate(values), np.float64)
        if axes:
            array = array.reshape(shape[0] if axes & 4 else 1, shape[1] if axes & 2 else 1, -1)
            arguments[number] = array if array.strides[2] == 8 else array.copy()
        else:
            arguments[number] = array.item()
    return arguments


class Flags(NamedTuple):
    is_bad: bool  # a value is not finite, or not above the floor
    strays: bool  # one of the `lookups` is out of its table's range


class Loop:
    """For variables that vary along the given sets of `axes`, and an output along the `whole` set.

    If it `adds`, it adds a multiple of the value to the output. It may `separate` some functions.
    """

    def __init__(
        self,
        tree: ast.expr,
        tables: Mapping[str, TableFunction],
        parameters: Mapping[str, float],
        axes: Mapping[str, int],
        whole: int,
        adds: bool,
        separate: Collection[str],
    ) -> None:
        def axes_of(node: ast.expr) -> int:
            return reduce(or_, (axes.get(name, 0) for name in names_in(node)), 0)

        # Coordinates that span the block's axes are few enough to compare with the last call's.
        self._places = [name for name in COORDINATES if axes.get(name, whole) != whole]

        def is_still(node: ast.expr) -> bool:
            return names_in(node) <= {*self._places, *parameters}

        def is_hoisted(node: ast.expr) -> bool:
            dear = (n for n in ast.walk(node) if isinstance(n, ast.Call))
            is_dear = is_still(node) and any(axes_of(call) == whole for call in dear)
            return is_dear or axes_of(node) != whole

        separation = Separation(tree, axes_of, whole, set(separate) - tables.keys())
        code = Statements(separation.tree, tables, is_hoisted)
        self._factors = [n for n, node in enumerate(code.inputs) if node in separation.exponentials]
        self.lookups = set(code.lookups)
        self._rows = np.empty((len(code.lookups), 0))
        self._axes = [axes_of(node) for node in code.inputs]
        self._arguments: list[Any] = [None] * len(code.inputs) + [packed(t) for t in code.tables]
        self._varying: list[_Input] = []
        self._still: list[_Input] = []
        self._kept: dict[tuple[bytes, ...], list[Any]] = {}
        for number, node in enumerate(code.inputs):
            evaluate, names = compiled(node, tables)
            if names <= parameters.keys():
                self._arguments[number] = float(evaluate(parameters))
            else:
                is_kept = is_still(node) and not isinstance(node, ast.Name)  # that is the caller's
                inputs = self._still if is_kept else self._varying
                inputs.append((number, evaluate, self._axes[number]))
        self.kernel = self._compile(code, adds) if code.lines or adds else None

    @property
    def is_worthwhile(self) -> bool:
        """Not if all the work is left to NumPy."""
        return self.kernel is not None

    def _compile(self, code: Statements, adds: bool) -> Any:
        arguments, each_row, each_point = [], [], []
        for n, axes in enumerate(self._axes):
            arguments.append(f"array{n}" if axes else f"a{n}")
            row = f"row_at(array{n}, {'i' if axes & 4 else 0}, {'j' if axes & 2 else 0})"
            if axes & _LAST_AXIS:
                each_row.append(f"row{n} = {row}")
                each_point.append(f"a{n} = row{n}[k]")
            elif axes:
                each_row.append(f"a{n} = {row}[0]")
        lookups = {lookup.result: lookup for lookup in code.lookups.values()}
        for line in code.lines:
            if lookup := lookups.get(line.partition(" ")[0]):
                number, before = list(lookups).index(lookup.result), "\n    ".join(each_point)
                stage = _LOOKUP.format(number=number, each_point=before, **lookup._asdict())
                each_row += stage.splitlines()
                line = f"{lookup.result} = looked{number}[k]"
            each_point.append(line)
        source = _SOURCE.format(
            arguments=", ".join([*arguments, *(f"table{n}" for n in range(len(code.tables)))]),
            each_row=("\n" + 12 * " ").join(each_row),
            each_point=("\n" + 16 * " ").join(each_point),
            result=code.result,
            store="+= weight *" if adds else "=",
        )
        kinds = [_READ if axes else types.float64 for axes in self._axes]
        kinds += [types.float64[::1]] * len(code.tables)
        loop = generated(source, HELPERS | {"row_at": row_at}).loop
        real = types.float64
        return loop.compile((real[:, :, :], real, real, real[:, ::1], *kinds))

    def __call__(
        self, values: Mapping[str, Any], out: Array, floor: float, weight: float
    ) -> Flags | None:
        """`out` has three axes. None, with nothing done, if separated factors are out of range."""
        shape, key = out.shape, tuple([np.asarray(values[n]).tobytes() for n in self._places])
        if key not in self._kept:
            if len(self._kept) == _MOST_KEPT:
                self._kept.clear()
            self._kept[key] = _with_inputs(self._arguments, self._still, values, shape)
        arguments = _with_inputs(self._kept[key], self._varying, values, shape)
        if not all(arguments[number].max() < LARGEST_FACTOR for number in self._factors):
            return None
        rows = out if out.strides[2] == 8 else out.copy()
        assert self.kernel is not None
        if self._rows.shape[1] != shape[2]:
            self._rows = np.empty((len(self._rows), shape[2]))
        found = self.kernel(rows, weight, floor, self._rows, *arguments)
        if rows is not out:
            out[...] = rows
        return Flags(bool(found & 1), bool(found & 2))
