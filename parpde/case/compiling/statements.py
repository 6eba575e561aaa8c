"""A checked tree as straight-line code for one point.

The code is put together from the templates here and from numbered names. Nothing that the user
wrote is in it: numbers, parameters and tables are its inputs, so it serves any values of them.
"""

import ast
import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from parpde.case.compiling import elementary, lookup
from parpde.case.table_function import TableFunction

_OWN = ("exp", "log", "sin", "cos", "tanh", "power", "minimum", "maximum", "sign", "floor_divide")
HELPERS: dict[str, Any] = {
    "np": np,
    "math": math,
    **{name: getattr(elementary, name) for name in _OWN},
    **{name: getattr(lookup, name) for name in ("look_up", "look_up_all", "is_outside")},
}

# These give NumPy's result to the last bit.
_EXACT: dict[Any, str] = {
    ast.Add: "{0} + {1}",
    ast.Sub: "{0} - {1}",
    ast.Mult: "{0} * {1}",
    ast.Div: "{0} / {1}",
    ast.USub: "-{0}",
    ast.UAdd: "{0}",
    **{name: f"np.{name}({{0}})" for name in ("sqrt", "abs")},
    **dict.fromkeys(("min", "minimum"), "minimum({0}, {1})"),
    **dict.fromkeys(("max", "maximum"), "maximum({0}, {1})"),
    "clip": "minimum(maximum({0}, {1}), {2})",
    "radians": "{0} * (np.pi / 180.0)",
    "degrees": "{0} * (180.0 / np.pi)",
    "where": "{1} if {0} != 0.0 else {2}",
}
# So do these, but they jump.
_TESTS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_JUMPS: dict[Any, str] = {
    **{test: f"1.0 if {{0}} {symbol} {{1}} else 0.0" for test, symbol in _TESTS.items()},
    ast.Not: "1.0 if {0} == 0.0 else 0.0",
    ast.And: "1.0 if ({0} != 0.0) & ({1} != 0.0) else 0.0",
    ast.Or: "1.0 if ({0} != 0.0) | ({1} != 0.0) else 0.0",
    ast.FloorDiv: "floor_divide({0}, {1})",
    **dict.fromkeys((ast.Mod, "mod"), "np.mod({0}, {1})"),
    **{name: f"np.{name}({{0}})" for name in ("floor", "ceil")},
    "round": "np.rint({0})",
    "sign": "sign({0})",
}
# These agree with NumPy to rounding.
_INVERSE = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_ROUNDED: dict[Any, str] = {
    **{name: f"{name}({{0}})" for name in ("exp", "log", "sin", "cos", "tanh")},
    **{n: f"np.{n}({{0}})" for n in ("tan", "sinh", "cosh", "expm1", "log10", "log2", "log1p")},
    **{a + name: f"np.arc{name}({{0}})" for name in _INVERSE for a in ("a", "arc")},
    **{name: f"math.{name}({{0}})" for name in ("erf", "erfc")},
    **dict.fromkeys(("atan2", "arctan2"), "np.arctan2({0}, {1})"),
    **dict.fromkeys((ast.Pow, "pow"), "power({0}, {1})"),
    "hypot": "np.hypot({0}, {1})",
    "ln": "log({0})",
}
_TEMPLATES = _EXACT | _JUMPS | _ROUNDED
_EXACT_POWERS = {1: "{0}", 2: "{0} * {0}", 0.5: "np.sqrt({0})", -1: "1.0 / {0}"}
_POWERS = _EXACT_POWERS | {n: " * ".join(["{0}"] * n) for n in range(3, 7)}


class Lookup(NamedTuple):
    """The names in a line that calls a table."""

    result: str
    table: str
    argument: str
    repeats: bool


class Statements:
    """`lines` leave the value of `tree` in the name `result`.

    They read `a0`, `a1`, ..., which are the values of the branches in `inputs`, and `table0`, ...,
    which are `lookup.packed` of `tables`. An input is a branch that `is_input` picks, a name or a
    number, or a function that has no compiled form.

    So is any function that might round otherwise than NumPy's and so move a jump, as in
    where(sin(x * y) > 0.5, 1, 0).
    """

    def __init__(
        self,
        tree: ast.expr,
        tables: Mapping[str, TableFunction],
        is_input: Callable[[ast.expr], bool],
    ) -> None:
        self._known, self._is_input = tables, is_input
        self.lines: list[str] = []
        self.inputs: list[ast.expr] = []
        self.tables: list[TableFunction] = []
        self.lookups: dict[ast.expr, Lookup] = {}  # by the call of a table
        self._names: dict[str, str] = {}
        self.result = self._value(tree, feeds_jump=False)

    def _value(self, node: ast.expr, feeds_jump: bool) -> str:
        if isinstance(node, ast.Name | ast.Constant) or self._is_input(node):
            return self._input(node)
        if isinstance(node, ast.Compare):
            values = [self._value(part, True) for part in (node.left, *node.comparators)]
            links = zip(node.ops, values, values[1:], strict=False)
            tests = [self._assign(_JUMPS[type(test)], a, b) for test, a, b in links]
            return reduce(lambda a, b: self._assign(_EXACT[ast.Mult], a, b), tests)
        operation, operands = _operation(node)
        if operation in self._known:
            return self._lookup(node, self._known[operation], operands[0], feeds_jump)
        template, is_rounded = _TEMPLATES.get(operation), operation in _ROUNDED
        if operation in (ast.Pow, "pow") and (exponent := _literal(operands[1])) in _POWERS:
            template, is_rounded = _POWERS[exponent], exponent not in _EXACT_POWERS
            operands = operands[:1]
        if template is None or (is_rounded and feeds_jump):
            return self._input(node)
        values = [
            self._value(part, feeds_jump or operation in _JUMPS or (operation, n) == ("where", 0))
            for n, part in enumerate(operands)
        ]
        if len(values) > 2 and "{2}" not in template:
            return reduce(lambda a, b: self._assign(template, a, b), values)
        return self._assign(template, *values)

    def _lookup(self, node: ast.expr, table: TableFunction, at: ast.expr, feeds_jump: bool) -> str:
        repeats = table.outside == "repeat"
        argument = self._value(at, feeds_jump or repeats or table.between == "step")
        if table not in self.tables:
            self.tables.append(table)
        name = f"table{self.tables.index(table)}"
        result = self._assign("look_up({0}, {1}, {2})", name, argument, str(repeats))
        self.lookups[node] = Lookup(result, name, argument, repeats)
        return result

    def _input(self, node: ast.expr) -> str:
        # Numbers that happen to be equal stay apart, or the code would depend on their values.
        if isinstance(node, ast.Name):
            for number, known in enumerate(self.inputs):
                if isinstance(known, ast.Name) and known.id == node.id:
                    return f"a{number}"
        self.inputs.append(node)
        return f"a{len(self.inputs) - 1}"

    def _assign(self, template: str, *operands: str) -> str:
        code = template.format(*operands)
        if code not in self._names:
            self._names[code] = f"v{len(self._names)}"
            self.lines.append(f"{self._names[code]} = {code}")
        return self._names[code]


def _operation(node: ast.expr) -> tuple[Any, list[ast.expr]]:
    match node:
        case ast.UnaryOp(op=op, operand=operand):
            return type(op), [operand]
        case ast.BinOp(op=op, left=left, right=right):
            return type(op), [left, right]
        case ast.BoolOp(op=op, values=values):
            return type(op), values
        case ast.Call(func=ast.Name(id=name), args=arguments):
            return name, arguments
    raise TypeError(f"the parser has let {type(node).__name__} through")


def _literal(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
            return -value
    return None
