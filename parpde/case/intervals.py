"""Interval arithmetic on a parsed expression: bounds on its value over ranges of its variables.

The bounds are those of the value as floating point computes it, so they are not rounded outwards,
and a range of one point gives that point's value. They are tight where each variable appears once.
Otherwise they are wider, by an amount that shrinks with the ranges.
"""

import ast
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from parpde.case.parser import CONSTANTS, FUNCTIONS, to_float
from parpde.case.table_function import TableFunction


class Interval(NamedTuple):
    """The ends bound the values that are not NaN, and are NaN if all are."""

    low: Any
    high: Any
    gaps: Any = np.False_  # whether some values may be NaN


def bound(
    node: ast.expr,
    ranges: Mapping[str, Interval],
    tables: Mapping[str, TableFunction] | None = None,
) -> Interval:
    """`node` has passed the parser's whitelist."""

    def each(*operands: ast.expr) -> list[Interval]:
        return [bound(operand, ranges, tables) for operand in operands]

    match node:
        case ast.Constant(value=literal):
            return _point(to_float(literal))
        case ast.Name(id=name):
            return _point(CONSTANTS[name]) if name in CONSTANTS else ranges[name]
        case ast.UnaryOp(op=op):
            return _OPERATORS[type(op)](*each(node.operand))
        case ast.BinOp(op=op):
            return _OPERATORS[type(op)](*each(node.left, node.right))
        case ast.BoolOp(op=op):
            return reduce(_OPERATORS[type(op)], each(*node.values))
        case ast.Compare(ops=ops):
            terms = each(node.left, *node.comparators)
            links = zip(ops, terms, terms[1:], strict=False)
            return reduce(_and, (_OPERATORS[type(op)](a, b) for op, a, b in links))
    assert isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    if tables and node.func.id in tables:
        (a,) = each(*node.args)
        return _result(*tables[node.func.id].bounds(a.low, a.high), a)
    return _FUNCTIONS[node.func.id](*each(*node.args))


def _point(value: float) -> Interval:
    return Interval(np.float64(value), np.float64(value))


def _result(low: Any, high: Any, *operands: Interval, gaps: Any = np.False_) -> Interval:
    """An end such as ∞ − ∞ says nothing, unless it is NaN because an operand is."""
    gaps = reduce(np.logical_or, (operand.gaps for operand in operands), gaps)
    lost = np.isnan(low) | np.isnan(high)
    if not lost.any():
        return Interval(low, high, gaps)
    void = reduce(np.logical_or, (np.isnan(operand.low) for operand in operands))
    end = np.where(void, np.nan, np.inf)
    return Interval(np.where(lost, -end, low), np.where(lost, end, high), gaps | lost)


def _corners(function: Callable[..., Any], a: Interval, b: Interval) -> tuple[Any, Any]:
    """The range of a function that is monotonic in each argument."""
    values = [function(p, q) for p in _ends(a) for q in _ends(b)]
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _ends(a: Interval) -> tuple[Any, ...]:
    return (a.low,) if a.low is a.high else (a.low, a.high)


def _holds_zero(a: Interval) -> Any:
    return (a.low <= 0) & (a.high >= 0)


def _within(a: Interval, least: float, most: float = np.inf) -> Interval:
    """The part in a function's domain."""
    void = (a.high < least) | (a.low > most)
    low, high = (np.where(void, np.nan, np.clip(end, least, most)) for end in a[:2])
    return Interval(low, high, a.gaps | (a.low < least) | (a.high > most))


# Arithmetic


def _add(a: Interval, b: Interval) -> Interval:
    return _result(a.low + b.low, a.high + b.high, a, b)


def _negative(a: Interval) -> Interval:
    return Interval(-a.high, -a.low, a.gaps)


def _multiply(a: Interval, b: Interval) -> Interval:
    return _result(*_corners(np.multiply, a, b), a, b)


def _divide(a: Interval, b: Interval, function: Callable[..., Any] = np.divide) -> Interval:
    low, high = _corners(function, a, b)
    return _result(np.where(_holds_zero(b), np.nan, low), high, a, b)


def _mod(a: Interval, b: Interval) -> Interval:
    turns = _divide(a, b, np.floor_divide)
    smooth, (low, high) = turns.low == turns.high, _corners(np.mod, a, b)
    low = np.where(smooth | np.isnan(a.low), low, np.minimum(b.low, 0))
    return _result(low, np.where(smooth, high, np.maximum(b.high, 0)), a, b, gaps=turns.gaps)


def _abs(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high), a.gaps)


def _power(a: Interval, b: Interval) -> Interval:
    """A negative base has a power only for a whole exponent."""
    fixed = b.low == b.high
    whole = fixed & (b.low == np.round(b.low))
    even = whole & (b.low % 2 == 0)
    if np.all(even):
        base = _abs(a)
    else:
        choices = zip(_abs(a), a, _within(a, 0), strict=True)
        base = Interval(*(np.where(even, p, np.where(whole, q, r)) for p, q, r in choices))
    low, high = _corners(np.power, base, b)
    unknown = (whole & ~even & (b.low < 0) & _holds_zero(a)) | (~fixed & (a.low < 0))
    unknown |= (a.gaps & _holds_zero(b)) | b.gaps  # NaN⁰ and 1^NaN are 1
    low, high, gaps = _result(low, high, base, b)
    if not np.any(unknown):
        return Interval(low, high, gaps)
    return Interval(np.where(unknown, -np.inf, low), np.where(unknown, np.inf, high), gaps)


# Conditions


def _condition(surely: Any, possibly: Any) -> Interval:
    return Interval(surely * 1.0, possibly * 1.0)


def truth(a: Interval) -> tuple[Any, Any]:
    """Whether a value is surely true, and whether it possibly is. NaN is true, as in NumPy."""
    return ~_holds_zero(a), (a.low != 0) | (a.high != 0) | a.gaps


def _not(a: Interval) -> Interval:
    surely, possibly = truth(a)
    return _condition(~possibly, ~surely)


def _and(a: Interval, b: Interval) -> Interval:
    return _condition(*map(np.logical_and, truth(a), truth(b)))


def _or(a: Interval, b: Interval) -> Interval:
    return _condition(*map(np.logical_or, truth(a), truth(b)))


def _ordered(test: Callable[..., Any], a: Interval, b: Interval) -> Interval:
    return _condition(test(a.high, b.low) & ~(a.gaps | b.gaps), test(a.low, b.high))


def _equal(a: Interval, b: Interval) -> Interval:
    return _and(_ordered(np.less_equal, a, b), _ordered(np.less_equal, b, a))


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    surely, possibly = truth(condition)
    either = np.fmin(a.low, b.low), np.fmax(a.high, b.high), a.gaps | b.gaps
    choices = zip(a, either, b, strict=True)
    return Interval(*(np.where(surely, p, np.where(possibly, q, r)) for p, q, r in choices))


# Functions


def _rising(name: str, *operands: Interval) -> Interval:
    lows, highs, _ = zip(*operands, strict=True)
    return _result(FUNCTIONS[name][0](*lows), FUNCTIONS[name][0](*highs), *operands)


def _falling(name: str, a: Interval) -> Interval:
    return _rising(name, Interval(a.high, a.low, a.gaps))


def _restricted(
    rule: Callable[..., Interval], name: str, *domain: float
) -> Callable[..., Interval]:
    return lambda a: rule(name, _within(a, *domain))


def _of_magnitudes(name: str, *operands: Interval) -> Interval:
    return _rising(name, *map(_abs, operands))


def _passes(a: Interval, phase: float, period: float) -> Any:
    """Whether the range holds a point phase + n period, and is more than a point."""
    turns = np.floor((a.high - phase) / period) >= np.ceil((a.low - phase) / period)
    return turns & (a.low < a.high)


def _wave(function: Callable[..., Any], crest: float, a: Interval) -> Interval:
    ends = function(a.low), function(a.high)
    low = np.where(_passes(a, crest + np.pi, 2 * np.pi), -1, np.minimum(*ends))
    high = np.where(_passes(a, crest, 2 * np.pi), 1, np.maximum(*ends))
    return _result(low, high, a, gaps=np.isnan(ends[0] + ends[1]))


def _tan(a: Interval) -> Interval:
    low, high = np.tan(a.low), np.tan(a.high)
    pole = (a.high - a.low >= np.pi) | (low > high)
    return _result(np.where(pole, -np.inf, low), np.where(pole, np.inf, high), a)


def _atan2(y: Interval, x: Interval) -> Interval:
    low, high = _corners(np.arctan2, y, x)
    cut = _holds_zero(y) & (x.low <= 0)
    return _result(np.where(cut, -np.pi, low), np.where(cut, np.pi, high), y, x)


def _gamma(a: Interval) -> Interval:
    """|Γ| is convex between its poles, and has one minimum for a positive argument."""
    gamma, turning = FUNCTIONS["gamma"][0], 1.4616321449683623
    ends = gamma(a.low), gamma(a.high)
    low, high = np.minimum(*ends), np.maximum(*ends)
    low = np.where((a.low < turning) & (a.high > turning), gamma(turning), low)
    # With no pole in the range, reflection gives |Γ(x)| ≥ π / Γ(1 − x).
    least = np.pi / np.maximum(gamma(1 - a.low), gamma(1 - a.high))
    negative = (a.high < 0) & (a.low < a.high)
    low = np.where(negative & (low > 0), least, low)
    high = np.where(negative & (high < 0), -least, high)
    pole = (a.low <= 0) & (np.ceil(a.low) <= a.high)
    return _result(np.where(pole, np.nan, low), high, a)


def _bessel(name: str, a: Interval) -> Interval:
    """From a bound on the slope. Y₀ and Y₁ rise up to 2, and no slope exceeds 1 beyond that."""
    function = FUNCTIONS[name][0]
    a = _within(a, 0) if name[0] == "y" else a
    start = np.clip(2, a.low, a.high) if name[0] == "y" else a.low
    first, ends = function(a.low), (function(start), function(a.high))
    middle, reach = (ends[0] + ends[1]) / 2, (a.high - start) / 2
    low, high = np.maximum(middle - reach, -1), np.minimum(middle + reach, 1)
    return _result(np.minimum(low, first), np.where(reach > 0, high, ends[1]), a)


_OPERATORS: dict[type, Callable[..., Interval]] = {
    ast.Add: _add,
    ast.Sub: lambda a, b: _add(a, _negative(b)),
    ast.Mult: _multiply,
    ast.Div: _divide,
    ast.FloorDiv: partial(_divide, function=np.floor_divide),
    ast.Mod: _mod,
    ast.Pow: _power,
    ast.USub: _negative,
    ast.UAdd: lambda a: a,
    ast.Not: _not,
    ast.And: _and,
    ast.Or: _or,
    ast.Lt: partial(_ordered, np.less),
    ast.LtE: partial(_ordered, np.less_equal),
    ast.Gt: lambda a, b: _ordered(np.less, b, a),
    ast.GtE: lambda a, b: _ordered(np.less_equal, b, a),
    ast.Eq: _equal,
    ast.NotEq: lambda a, b: _not(_equal(a, b)),
}

_RISING = (
    "sinh tanh exp expm1 cbrt sign floor ceil round radians degrees atan arctan asinh arcsinh "
    "erf i1 min minimum max maximum clip"
)
_FUNCTIONS: dict[str, Callable[..., Interval]] = {
    **{name: partial(_rising, name) for name in _RISING.split()},
    **{name: _restricted(_rising, name, 0) for name in ("log", "ln", "log10", "log2", "sqrt")},
    **{n: _restricted(_rising, n, -1, 1) for n in ("asin", "arcsin", "atanh", "arctanh")},
    **{name: _restricted(_rising, name, 1) for name in ("acosh", "arccosh")},
    **{name: _restricted(_falling, name, -1, 1) for name in ("acos", "arccos")},
    **{name: _restricted(_falling, name, 0) for name in ("k0", "k1")},
    **{name: partial(_of_magnitudes, name) for name in ("cosh", "i0", "hypot")},
    **{name: partial(_bessel, name) for name in ("j0", "j1", "y0", "y1")},
    **dict.fromkeys(("atan2", "arctan2"), _atan2),
    "log1p": _restricted(_rising, "log1p", -1),
    "erfc": partial(_falling, "erfc"),
    "sin": partial(_wave, np.sin, np.pi / 2),
    "cos": partial(_wave, np.cos, 0.0),
    "tan": _tan,
    "abs": _abs,
    "gamma": _gamma,
    "mod": _mod,
    "pow": _power,
    "where": _where,
}
