"""The names that a case defines: [parameters] and [tables], which may use each other."""

import ast
import keyword
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter
from typing import Any

from pydantic import ValidationError

from parpde.case.expression import Expression, Scope
from parpde.case.parser import CONSTANTS, FUNCTIONS, syntax_tree
from parpde.case.tables import table_function
from parpde.case.wording import describe_problems
from parpde.errors import InputError


def define(scope: Scope, case: Mapping[str, Any]) -> None:
    """Put a case's parameters and tables into `scope`, each after those that it uses."""
    parameters = _entries(case, "parameters", "numbers", scope)
    tables = _entries(case, "tables", 'files, such as load = "load.csv"', scope)
    others = {"function": FUNCTIONS, "parameter": parameters, "scalar": scope.scalars}
    for name in tables:
        if kinds := [kind for kind, names in others.items() if name in names]:
            raise InputError(f"tables.{name}: a {kinds[0]} has this name; rename the table.")
    scope.declared = (*parameters, *tables)
    keys = {name: f"parameters.{name}" for name in parameters}
    keys |= {name: f"tables.{name}" for name in tables}
    needs = {}
    for name, entry in (parameters | tables).items():
        with _naming(keys[name]):
            needs[name] = _mentioned(entry, parameters, tables, is_table=name in tables)
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = " -> ".join(error.args[1])
        raise InputError(f"parameters: {circle} is circular; give one a number.") from None
    for name in order:
        with _naming(keys[name]):
            if name in tables:
                scope.tables[name] = table_function(name, tables[name], scope)
            else:
                scope.parameters[name] = float(Expression(parameters[name], scope, ())())


def _entries(case: Mapping[str, Any], table: str, content: str, scope: Scope) -> dict[str, Any]:
    given = case.get(table, {})
    if not isinstance(given, Mapping):
        raise InputError(f"{table}: must be a table of names and {content}.")
    entries = {}
    for key, value in given.items():
        name = unicodedata.normalize("NFKC", str(key))  # as Python's parser reads names
        taken = name in (*scope.axes, "t", "T", *CONSTANTS) or keyword.iskeyword(name)
        if taken or not name.isidentifier():
            raise InputError(f"{table}.{key}: this name is reserved or invalid; rename it.")
        entries[name] = value
    return entries


def _mentioned(
    entry: Any, parameters: Mapping[str, Any], tables: Mapping[str, Any], *, is_table: bool
) -> set[str]:
    """The parameters and tables that an entry uses."""
    values = [entry]
    if is_table:
        rows = entry.get("points") if isinstance(entry, Mapping) else None
        pairs = [row for row in rows if isinstance(row, list)] if isinstance(rows, list) else []
        values = [cell for row in pairs for cell in row if not isinstance(cell, float | int)]
    names: set[str] = set()
    for value in values:
        if isinstance(value, str):
            nodes = list(ast.walk(syntax_tree(value)))
            # A parameter may have a function's name, as gamma does.
            called = [node.func for node in nodes if isinstance(node, ast.Call)]
            found = [node for node in nodes if isinstance(node, ast.Name)]
            names |= {n.id for n in found if n.id in tables or n not in called}
        elif callable(value):
            names |= Expression(value, Scope(), None).names
    return names & {*parameters, *tables}


@contextmanager
def _naming(key: str) -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        raise InputError(describe_problems(error, key)) from None
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
