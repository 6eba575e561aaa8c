"""Where an expression calls its tables, to tell when one is used outside its range."""

import ast
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from parpde.case.parser import Evaluator, compiled
from parpde.case.table_function import TableFunction

_GIVEN = frozenset("xyzrt")  # the variables that do not depend on the solution

_Guards = tuple[ast.expr, ...]


class TableCall(NamedTuple):
    """The call's value matters only where all `guards` are true, as in where(t < 5, f(t), 0)."""

    table: TableFunction
    argument: Evaluator
    guards: tuple[Evaluator, ...]
    names: frozenset[str]  # the variables in the argument and the guards
    node: ast.expr

    def note_use(self, variables: Mapping[str, Any], used: Any = True) -> None:
        if not self.table.is_watched:
            return
        argument = self.argument(variables)
        stray = self._furthest_outside(argument, variables, used)
        if not self.names <= _GIVEN:
            # One call serves several sets of points, such as nodes and faces.
            self.table.trials[id(self), np.shape(argument)] = stray
        elif stray is not None:
            self.table.note_use(stray)

    def note_inside(self, shape: tuple[int, ...]) -> None:
        """As `note_use`, for arguments of this shape that are known to be in range."""
        self.table.trials.pop((id(self), shape), None)

    def _furthest_outside(
        self, argument: Any, variables: Mapping[str, Any], used: Any
    ) -> float | None:
        outside = self.table.is_outside(argument)
        if not np.any(outside):
            return None
        # A value that has blown up gets a message of its own.
        outside = outside & np.isfinite(argument) & used
        for guard in self.guards:
            outside = outside & (guard(variables) != 0)
        return self.table.furthest(np.broadcast_to(argument, np.shape(outside))[outside])


def table_calls(
    tree: ast.expr, tables: Mapping[str, TableFunction], parameters: Collection[str]
) -> list[TableCall]:
    """`tree` has passed the parser's whitelist."""
    calls = []
    for name, call, guards in _guarded_calls(tree, ()):
        if name in tables:
            parts, names = zip(*(compiled(n, tables) for n in (*call.args, *guards)), strict=True)
            variables = frozenset().union(*names) - set(parameters)
            calls.append(TableCall(tables[name], parts[0], parts[1:], variables, call))
    return calls


def _guarded_calls(node: ast.AST, guards: _Guards) -> Iterator[tuple[str, ast.Call, _Guards]]:
    branches: list[tuple[ast.AST, _Guards]] = [(child, ()) for child in ast.iter_child_nodes(node)]
    match node:
        case ast.Call(func=ast.Name(id="where"), args=[test, yes, no]):
            branches = [(test, ()), (yes, (test,)), (no, (ast.UnaryOp(ast.Not(), test),))]
        case ast.BinOp(op=ast.Mult(), left=left, right=right):
            branches = [(left, _switches(right)), (right, _switches(left))]
        case ast.Call(func=ast.Name(id=name), args=[_]):
            yield name, node, guards
    for branch, more in branches:
        yield from _guarded_calls(branch, guards + more)


def _switches(factor: ast.expr) -> _Guards:
    """The conditions in a product, such as (t < 5) * 2."""
    if isinstance(factor, ast.BinOp) and isinstance(factor.op, ast.Mult):
        return _switches(factor.left) + _switches(factor.right)
    return (factor,) if isinstance(factor, ast.Compare | ast.BoolOp) else ()
