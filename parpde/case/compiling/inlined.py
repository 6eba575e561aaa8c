"""An expression as a function that a generated kernel calls at each point."""

import ast
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from parpde.case.compiling.lookup import packed
from parpde.case.compiling.statements import HELPERS, Statements
from parpde.case.expression import Expression
from parpde.case.parser import compiled, names_in
from parpde.compiled import generated


class Inlined(NamedTuple):
    """In a kernel, `function(data, *variables)` is the unchecked value at one point.

    Give `function` to `compiled.generated` as a helper, and `data` to the kernel as an argument.
    """

    function: Any
    data: tuple[Any, ...]


def inlined(expression: Expression, variables: Sequence[str]) -> Inlined | None:
    """None for a Python function, or for a function with no compiled form, such as Bessel's."""
    tree = expression.tree if expression.constant is None else ast.Constant(expression.constant)
    if tree is None:
        return None

    def is_fixed(node: ast.expr) -> bool:
        return names_in(node).isdisjoint(expression.names)

    code = Statements(tree, expression.tables, is_fixed, keeps_jumps=False)
    data: list[Any] = [packed(table) for table in code.tables]
    lines = [f"table{number} = data[{number}]" for number in range(len(data))]
    for number, node in enumerate(code.inputs):
        if is_fixed(node):
            lines.append(f"a{number} = data[{len(data)}]")
            with np.errstate(all="ignore"):
                data.append(float(compiled(node, expression.tables)[0](expression.parameters)))
        elif isinstance(node, ast.Name):
            lines.append(f"a{number} = x{variables.index(node.id)}")
        else:
            return None
    arguments = "".join(f", x{number}" for number in range(len(variables)))
    body = "".join(f"    {line}\n" for line in (*lines, *code.lines, f"return {code.result}"))
    module = generated(f"@exact_inline\ndef value(data{arguments}):\n{body}", HELPERS)
    return Inlined(module.value, tuple(data))
