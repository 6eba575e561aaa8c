"""Split a datum into terms in time and space alone, so that a large one cannot hide a small one."""

import ast
from collections.abc import Iterator
from functools import reduce
from math import inf
from typing import NamedTuple

import numpy as np

from parpde.case.expression import Expression
from parpde.simulation.events.data import Datum
from parpde.simulation.events.triggers import CORNERS, STAIRS, negation, operands, varying_part

CURVED = 2
_Product = list[ast.expr]


class Term(NamedTuple):
    expression: Expression
    degree: int  # in t, between the datum's switches: 0, 1 or CURVED


def terms_of(datum: Datum) -> list[Term]:
    expression, found = datum.expression, {}
    if expression.tree is None:
        return [Term(expression, CURVED)]
    for product in _products(datum, expression.tree):
        for factors in _without_solution(datum, product):
            if factors := _that_vary(datum, factors):
                tree = reduce(lambda a, b: ast.BinOp(a, ast.Mult(), b), factors)
                found[ast.dump(tree)] = Term(expression.part(tree), _degree(datum, tree))
    return list(found.values())


def _products(datum: Datum, node: ast.expr) -> list[_Product]:
    """The factors of each term of a sum, signs aside.

    A sum that uses t is not multiplied out with another factor that does: it may be an envelope
    whose terms cancel.
    """

    def uses_time(branch: ast.expr) -> bool:
        return "t" in datum.variables_in(branch)

    def factors(branch: ast.expr) -> _Product:
        products = _products(datum, branch)
        return products[0] if len(products) == 1 else [branch]

    match node if uses_time(node) else None:
        case ast.BinOp(left=a, op=ast.Add() | ast.Sub(), right=b) if not _is_ramp(datum, node):
            return _products(datum, a) + _products(datum, b)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=a):
            return _products(datum, a)
        case ast.BinOp(left=a, op=ast.Mult() | ast.Div() as operator, right=b):
            if isinstance(operator, ast.Div):
                b = ast.BinOp(b, ast.Pow(), ast.Constant(-1))
            if uses_time(a) and uses_time(b):
                return [factors(a) + factors(b)]
            return [p + q for p in _products(datum, a) for q in _products(datum, b)]
        case ast.Call(func=ast.Name(id="where"), args=[test, a, b]):
            chosen = [_conditions(test) + product for product in _products(datum, a)]
            return chosen + [[negation(test), *product] for product in _products(datum, b)]
        case ast.BoolOp(op=ast.And()):
            return [_conditions(node)]
    return [[node]]


def _is_ramp(datum: Datum, node: ast.expr) -> bool:
    """Such as t − t0, whose size its terms would overstate."""
    return datum.variables_in(node) == {"t"} and _degree(datum, node) < CURVED


def _conditions(test: ast.expr) -> _Product:
    """Factors of 0 or 1, whose product is the test's truth."""
    if isinstance(test, ast.BoolOp) and isinstance(test.op, ast.And):
        return [factor for value in test.values for factor in _conditions(value)]
    return [test if isinstance(test, ast.Compare | ast.BoolOp) else negation(negation(test))]


def _without_solution(datum: Datum, product: _Product) -> Iterator[_Product]:
    """A factor that mixes t with a field is taken at a typical value of the field, and each of
    its branches that has no field is taken alone as well.
    """
    fields = set(datum.typical)
    plain = [factor for factor in product if not datum.variables_in(factor) & fields]
    mixed = [f for f in product if f not in plain and "t" in datum.variables_in(f)]
    # A test of a field flips at a time that a typical value says nothing of.
    yield plain + [
        factor
        for factor in mixed
        if not any(
            isinstance(inner, ast.Compare) and datum.variables_in(inner) & fields
            for inner in ast.walk(factor)
        )
    ]
    branches = [branch for factor in mixed for branch in operands(factor)]
    for branch in branches:
        if "t" in datum.variables_in(branch):
            for inner in _products(datum, branch):
                yield from _without_solution(datum, plain + inner)


def _that_vary(datum: Datum, product: _Product) -> _Product:
    """None of a term that is 0. A profile in space matters only to a factor that moves in it."""
    used = [datum.variables_in(factor) for factor in product]
    for factor, names in zip(product, used, strict=True):
        if "t" not in names and not np.any(datum.bounds(varying_part(datum, factor), 0.0, inf)):
            return []
    moves = any("t" in names and names & set(datum.nodes) for names in used)
    return [f for f, names in zip(product, used, strict=True) if "t" in names or (moves and names)]


def _degree(datum: Datum, node: ast.expr) -> int:
    names = datum.variables_in(node)
    if "t" not in names or isinstance(node, ast.Name):
        return int("t" in names)
    degrees = [_degree(datum, operand) for operand in operands(node)]
    is_landed_on, tables = names == {"t"}, datum.expression.tables
    match node:
        case ast.BinOp(op=ast.Add() | ast.Sub()) | ast.UnaryOp(op=ast.USub() | ast.UAdd()):
            return max(degrees)
        case ast.BinOp(op=ast.Mult()):
            return min(sum(degrees), CURVED)
        case ast.BinOp(op=ast.Div()) if not degrees[1]:
            return degrees[0]
        case ast.Call(func=ast.Name(id="where")) if not degrees[0]:
            return max(degrees)
        case ast.Compare() | ast.BinOp(op=ast.FloorDiv()) if is_landed_on:
            return 0
        case ast.BinOp(op=ast.Mod()) if is_landed_on:
            return max(degrees)
        case ast.Call(func=ast.Name(id=name)) if is_landed_on:
            if name in STAIRS or (name in tables and tables[name].between == "step"):
                return 0
            if name in (*CORNERS, "mod", *tables):
                return max(degrees)
    return CURVED if any(degrees) else 0
