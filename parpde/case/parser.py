"""Turn an expression's text into a function of named arrays, by a whitelist of syntax.

Nothing is passed to eval, and every number is a float, so no text can run code or take long.
"""

import ast
import warnings
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from parpde.errors import InputError, suggest

MAX_LENGTH = 4000
MAX_DEPTH = 100
MAX_EXPONENT = 1000

Evaluator = Callable[[Mapping[str, Any]], Any]
_Tables = Mapping[str, Callable[[Any], Any]]

COORDINATES = "xyzr"
CONSTANTS = {"pi": np.pi, "e": np.e}


def _special(name: str) -> Callable[[Any], Any]:
    def call(value: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(value)

    return call


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    """Truth is 1.0 and falsehood 0.0, so that conditions can be added and negated."""
    return lambda *operands: test(*operands) * 1.0


_PLAIN = "sin cos tan sinh cosh tanh exp expm1 log log10 log2 log1p sqrt cbrt abs sign floor ceil"
_INVERSE = ("sin", "cos", "tan", "sinh", "cosh", "tanh")

# name: (function, number of arguments; None for two or more)
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in [*_PLAIN.split(), "round", "radians", "degrees"]},
    **{a + name: (getattr(np, "arc" + name), 1) for name in _INVERSE for a in ("a", "arc")},
    **{name: (_special(name), 1) for name in ("erf", "erfc", "gamma", "j0", "j1", "y0", "y1")},
    **{name: (_special(name), 1) for name in ("i0", "i1", "k0", "k1")},
    **dict.fromkeys(("atan2", "arctan2"), (np.arctan2, 2)),
    **dict.fromkeys(("min", "minimum"), (lambda *values: reduce(np.minimum, values), None)),
    **dict.fromkeys(("max", "maximum"), (lambda *values: reduce(np.maximum, values), None)),
    "hypot": (lambda *values: reduce(np.hypot, values), None),
    "ln": (np.log, 1),
    "mod": (np.mod, 2),
    "pow": (np.power, 2),
    "clip": (np.clip, 3),
    "where": (np.where, 3),
}

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: _as_number(np.logical_not),
    ast.And: _as_number(np.logical_and),
    ast.Or: _as_number(np.logical_or),
    ast.Lt: _as_number(np.less),
    ast.LtE: _as_number(np.less_equal),
    ast.Gt: _as_number(np.greater),
    ast.GtE: _as_number(np.greater_equal),
    ast.Eq: _as_number(np.equal),
    ast.NotEq: _as_number(np.not_equal),
}

_CURES: dict[type, str] = {
    ast.Tuple: "Write decimals with a point, and a vector as a list of expressions.",
    ast.List: "Write a vector as a list of expressions, each in its own quotes.",
    ast.IfExp: "Write where(condition, a, b).",
    ast.Attribute: "Call functions by their plain names, such as sin(x).",
    ast.BinOp: "Join conditions with 'and' and 'or'.",
}


def compiled(tree: ast.expr, tables: _Tables) -> tuple[Evaluator, frozenset[str]]:
    """The function that `tree` describes, and the names that it needs values for."""
    names: set[str] = set()
    return _build(tree, tables, names, depth=1), frozenset(names)


def names_in(tree: ast.expr) -> set[str]:
    """The variables and parameters in a tree that has passed the whitelist."""
    nodes = list(ast.walk(tree))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    return {n.id for n in nodes if isinstance(n, ast.Name) and n not in called} - CONSTANTS.keys()


def is_analytic(tree: ast.expr) -> bool:
    """Whether it has only arithmetic, and the commonest functions with neither jumps nor kinks."""
    for node in ast.walk(tree):
        match node:
            case ast.Call(func=ast.Name(id="sin" | "cos" | "exp" | "tanh" | "erf")):
                pass
            case ast.Call() | ast.Compare() | ast.BoolOp() | ast.Not() | ast.Mod() | ast.FloorDiv():
                return False
    return True


def syntax_tree(text: str) -> ast.expr:
    """It is `compiled` that holds the tree to the whitelist."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the expression has {len(text)} characters and the limit is {MAX_LENGTH}. "
            "Name its parts under [parameters]."
        )
    # Replacing the sign before parsing gives ^ the precedence of a power.
    source = " ".join(text.replace("^", "**").replace("−", "-").split())
    try:
        if "#" in source:
            raise SyntaxError("a comment belongs outside the quotes")
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval")
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    except (SyntaxError, ValueError) as error:
        raise InputError(
            f"cannot read the expression {_quoted(text)} ({getattr(error, 'msg', error)}). "
            "Check the brackets, and write every product with '*'."
        ) from None
    return tree.body


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")


def _too_deep() -> InputError:
    return InputError(
        f"the expression is nested deeper than the limit of {MAX_DEPTH}. "
        "Name its parts under [parameters], or bracket a long sum into groups."
    )


def _build(node: ast.expr, tables: _Tables, names: set[str], depth: int) -> Evaluator:
    if depth > MAX_DEPTH:
        raise _too_deep()

    def apply(function: Callable[..., Any], *operands: ast.expr) -> Evaluator:
        parts = [_build(operand, tables, names, depth + 1) for operand in operands]
        match parts:  # the usual cases, without the cost of a generator
            case [only]:
                return lambda values: function(only(values))
            case [left, right]:
                return lambda values: function(left(values), right(values))
        return lambda values: function(*(part(values) for part in parts))

    match node:
        case ast.Constant(value=int() | float() as literal):
            number = to_float(literal)
            return lambda _: number
        case ast.Name(id=name) if name in CONSTANTS:
            return lambda _: CONSTANTS[name]
        case ast.Name(id=name):
            names.add(name)
            return lambda values: values[name]
        case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], node.operand)
        case ast.BinOp(op=ast.Pow()):
            return _power(node, tables, names, depth)
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], node.left, node.right)
        case ast.BoolOp(op=op):
            return apply(lambda *operands: reduce(_OPERATORS[type(op)], operands), *node.values)
        case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
            tests = [_OPERATORS[type(op)] for op in ops]
            return apply(lambda *operands: _chain(tests, operands), node.left, *node.comparators)
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            return apply(_function(name, len(node.args), tables), *node.args)
    refused = node.func if isinstance(node, ast.Call) and not node.keywords else node
    cure = _CURES.get(type(refused), "Use numbers, names, operators and functions only.")
    raise InputError(f"this is not allowed in an expression ({type(refused).__name__}). {cure}")


def to_float(literal: Any) -> float:
    """An integer too large for a float counts as infinite."""
    try:
        return float(literal)
    except OverflowError:
        return np.inf


def _power(node: ast.BinOp, tables: _Tables, names: set[str], depth: int) -> Evaluator:
    in_exponent: set[str] = set()
    base = _build(node.left, tables, names, depth + 1)
    exponent = _build(node.right, tables, in_exponent, depth + 1)
    names |= in_exponent
    with np.errstate(all="ignore"):
        if not in_exponent and abs(exponent({})) > MAX_EXPONENT:
            raise InputError(f"the exponent {exponent({}):g} is past the limit of {MAX_EXPONENT}.")
    if isinstance(node.right, ast.Constant) and node.right.value == 0.5:
        return lambda values: np.sqrt(base(values))  # NumPy's versions differ on the power of −∞
    return lambda values: np.power(base(values), exponent(values))


def _chain(tests: list[Callable[..., Any]], operands: tuple[Any, ...]) -> Any:
    links = (test(a, b) for test, a, b in zip(tests, operands, operands[1:], strict=False))
    return reduce(np.multiply, links)


def _function(name: str, count: int, tables: _Tables) -> Callable[..., Any]:
    if name not in FUNCTIONS and name not in tables:
        hint = suggest(name, [*tables, *FUNCTIONS])
        raise InputError(
            f"unknown function '{name}'. {hint} A function from data goes under [tables]."
        )
    function, wanted = (tables[name], 1) if name in tables else FUNCTIONS[name]
    if count != wanted and (wanted is not None or count < 2):
        raise InputError(f"{name}() takes {wanted or '2 or more'} argument(s), not {count}.")
    return function
