"""The branches of an expression that make it jump or kink everywhere at one time."""

import ast
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.case.expression import Expression
from parpde.case.table_function import TableFunction
from parpde.simulation.events.data import Datum

STAIRS = ("floor", "ceil", "round", "sign")
CORNERS = ("abs", "min", "minimum", "max", "maximum", "clip")

Rows = Callable[[TableFunction], Array]
_Level = Callable[[Any], Any]


@dataclass(frozen=True)
class Trigger:
    """The datum switches when `level(argument)` changes, unless one of the `guards` is 0 then.

    `level` gives whole numbers, and never falls as the argument rises.
    """

    datum: Datum
    argument: Expression
    level: _Level
    is_jump: bool
    guards: tuple[Expression, ...]

    def at(self, times: Array) -> Any:
        return self._levels(times, times)[0]

    def may_switch(self, starts: Array, stops: Array) -> Any:
        possible = np.not_equal(*self._levels(starts, stops))
        for guard in self.guards if possible.any() else ():
            low, high = self.datum.bounds(guard, starts, stops)
            possible &= (low != 0) | (high != 0)
        return possible

    def _levels(self, starts: Array, stops: Array) -> list[Any]:
        with np.errstate(all="ignore"):
            ends = self.datum.bounds(self.argument, starts, stops)
            return [self.level(np.clip(end, -1e300, 1e300)) for end in ends]


def triggers_of(datum: Datum, rows: Rows) -> list[Trigger]:
    expression, found = datum.expression, {}
    for node, guards in _guarded(datum, expression.tree, ()) if expression.tree else ():
        for number, (argument, level, is_jump) in enumerate(_switching(node, expression, rows)):
            name = (number, *map(ast.dump, (node, *guards)))
            if datum.variables_in(argument) == {"t"} and name not in found:
                parts = tuple(map(expression.part, guards))
                found[name] = Trigger(datum, expression.part(argument), level, is_jump, parts)
    return list(found.values())


def operands(node: ast.AST) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        return node.args
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def negation(node: ast.expr) -> ast.expr:
    return ast.UnaryOp(ast.Not(), node)


def _guarded(
    datum: Datum, node: ast.expr, guards: tuple[ast.expr, ...]
) -> Iterator[tuple[ast.expr, tuple[ast.expr, ...]]]:
    """Each branch that uses t, with the values that must not be 0 for it to count.

    A burst of fast pulses then costs nothing once it is over.
    """
    if "t" not in datum.variables_in(node):
        return
    yield node, guards
    children = operands(node)
    for child in children:
        needs: list[ast.expr] = []
        others = [other for other in children if other is not child]
        match node:
            case ast.Call(func=ast.Name(id="where"), args=[test, first, _]) if child is not test:
                needs = [test if child is first else negation(test)]
            case ast.BinOp(op=ast.Mult()) | ast.BoolOp(op=ast.And()):
                needs = others
            case ast.BoolOp(op=ast.Or()):
                needs = [negation(other) for other in others]
        varying = [need for need in needs if datum.variables_in(need) or _is_zero(datum, need)]
        yield from _guarded(datum, child, (*guards, *varying))


def _is_zero(datum: Datum, node: ast.expr) -> bool:
    return not np.any(datum.bounds(varying_part(datum, node), 0.0, 0.0))


def varying_part(datum: Datum, node: ast.expr) -> Expression:
    """A branch as an expression. A constant one is refused if it is not finite, though `where`
    may never choose it; so this one uses t.
    """
    never = ast.Compare(ast.Name("t"), [ast.Lt()], [ast.Constant(0)])
    return datum.expression.part(ast.Call(ast.Name("where"), [never, ast.Constant(0), node], []))


def _switching(
    node: ast.expr, expression: Expression, rows: Rows
) -> Iterator[tuple[ast.expr, _Level, bool]]:
    """The argument and level of each trigger that this node itself has, and whether it jumps."""
    match node:
        case ast.Compare(left=left, ops=tests, comparators=rest):
            links = list(zip(tests, pairwise([left, *rest]), strict=True))
            for test, (a, b) in links:
                yield ast.Compare(a, [test], [b]), np.positive, True
        case (
            ast.BinOp(left=a, op=ast.Mod() | ast.FloorDiv(), right=b)
            | ast.Call(func=ast.Name(id="mod"), args=[a, b])
        ):
            yield ast.BinOp(a, ast.FloorDiv(), b), np.positive, True
        case ast.Call(func=ast.Name(id=name), args=[argument]) if name in expression.tables:
            table = expression.tables[name]
            yield argument, partial(_row, table, rows), table.between == "step"
            if table.outside == "repeat" and table.between == "linear" and np.ptp(table.y[[0, -1]]):
                yield argument, lambda values: _turns(table, values)[0], True
        case ast.Call(func=ast.Name(id=name)) if name in STAIRS:
            yield node, np.positive, True
        case ast.Call(func=ast.Name(id=name), args=[first, *others]) if name in CORNERS:
            for count, other in enumerate(others or [ast.Constant(0)]):
                many = count and name != "clip"
                earlier = ast.Call(node.func, [first, *others[:count]], []) if many else first
                yield ast.Compare(earlier, [ast.Lt()], [other]), np.positive, False


def _turns(table: TableFunction, values: Any) -> tuple[Any, Any]:
    """The whole periods in an argument, and what is left: rounded just as the table does it."""
    first, last = table.x[0], table.x[-1]
    turns, rest = np.divmod(values - first, last - first)
    is_inside = (values >= first) & (values < last)
    rest = np.minimum(first + rest, np.nextafter(last, -np.inf))
    return np.where(is_inside, 0.0, turns), np.where(is_inside, values, rest)


def _row(table: TableFunction, rows: Rows, values: Any) -> Any:
    kept = rows(table)
    if table.outside != "repeat":
        return kept[table.between == "step" :].searchsorted(values, "right")
    turns, rest = _turns(table, values)
    return turns * len(kept) + kept.searchsorted(rest, "right")
