"""Which key of a case is the likely cause of a step that collapses, and what cures it."""

import ast
from collections.abc import Iterator
from math import inf
from typing import Literal

import numpy as np

from parpde.case.expression import Expression
from parpde.case.schema import Settings
from parpde.simulation.events.data import Datum, data_of, expressions_of, fields_in
from parpde.simulation.events.triggers import STAIRS

# The step goes on falling; error control holds it down; or a limit of stability does.
Symptom = Literal["fall", "chatter", "limit"]

_GROWN = 4  # times, while the step fell
_SOURCES = ("source", "reaction", "force")


def _size(datum: Datum, start: float, stop: float) -> float:
    """The largest between two times, at typical values of the solution."""
    ranges = {name: (value, value) for name, value in {**datum.typical, **datum.fixed}.items()}
    if datum.expression.has_bounds:
        ranges |= {name: (at[0], at[-1]) for name, at in datum.nodes.items()}
        edges = np.linspace(start, stop, 257)
        return float(np.abs(datum.expression.bounds(ranges | {"t": (edges[:-1], edges[1:])})).max())
    middle = {name: at[len(at) // 2] for name, at in datum.nodes.items()}
    values = {**datum.typical, **datum.fixed, **middle}
    return float(np.abs(datum.expression.unchecked(values | {"t": stop})).max())


def growing(settings: Settings, since: float, time: float) -> tuple[str, float] | None:
    """The key whose value has grown most between two times, if any has grown much; and how many
    times larger still it gets before the end.
    """
    found = []
    for datum in data_of(settings):
        then, now = _size(datum, since, since), _size(datum, time, time)
        if now > _GROWN * then > 0:
            most = _size(datum, time, settings.time.end or time) if datum.expression.tree else inf
            found.append((now / then, datum.key, most / now))
    return max(found)[1:] if found else None


def _branches_with_fields(expression: Expression) -> Iterator[ast.AST]:
    for node in ast.walk(expression.tree) if expression.tree else ():
        if any(isinstance(n, ast.Name) and n.id in fields_in(expression) for n in ast.walk(node)):
            yield node


def _switches(expression: Expression) -> bool:
    steps = [name for name, table in expression.tables.items() if table.between == "step"]
    return any(
        isinstance(node, ast.Compare)
        or (isinstance(node, ast.Call) and ast.unparse(node.func) in (*STAIRS, "mod", *steps))
        for node in _branches_with_fields(expression)
    )


def _is_source(expression: Expression) -> bool:
    return expression.key.rpartition(".")[2].partition("[")[0] in _SOURCES


def _is_curved(expression: Expression) -> bool:
    """Whether it is more than a multiple of one field, as far as its form tells."""
    return len(fields_in(expression)) > 1 or any(
        (isinstance(node, ast.Call) and ast.unparse(node.func) != "where")
        or (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow))
        for node in _branches_with_fields(expression)
    )


def blame_growth(key: str) -> str:
    return (
        f"The likely cause is {key}, which grows very large with t. Bound it with min(..., limit), "
        "or lower time.end."
    )


def blame_data(key: str) -> str:
    return (
        f"The likely cause is {key}, which is singular there, or changes faster than steps can "
        "follow. Bound or smooth it, replace a fast cycle by its mean, or lower time.end."
    )


def blame_solution(settings: Settings, symptom: Symptom) -> str | None:
    """Among the values that use the solution, if there are any."""

    def likelihood(expression: Expression) -> tuple[bool, ...]:
        return (
            symptom == "chatter" and _switches(expression),
            _is_source(expression) != (symptom == "limit"),
            _is_curved(expression),
            _switches(expression),
        )

    suspects = [expression for expression in expressions_of(settings) if fields_in(expression)]
    if not suspects:
        return None
    first, *others = sorted(suspects, key=likelihood, reverse=True)
    field = " and ".join(sorted(fields_in(first)))
    if symptom == "limit":
        fault = f"has grown too stiff with {field}. Bound it, or remove time.scheme"
    elif _switches(first) and (symptom == "chatter" or not _is_curved(first)):
        fault = f"switches back and forth with {field}. Spread the switch over a range, with tanh"
    elif _is_source(first):
        fault = f"runs away with {field}. Check its sign and units, bound it, or lower time.end"
    else:
        fault = f"changes steeply with {field}. Check it at the values reached; smooth or bound it"
    rest = f" Otherwise, check {', '.join(other.key for other in others[:3])}." if others else ""
    return f"The likely cause is {first.key}, which {fault}.{rest}"
