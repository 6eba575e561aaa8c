"""Separation of variables: a Gaussian or a plane wave, as products of factors on fewer axes.

exp(a + b) = exp(a) exp(b), and likewise by the angle-sum identities. Each factor is then hoisted,
which leaves the loop a multiplication in place of a function.
"""

import ast
from collections.abc import Callable, Collection, Iterator

AxesOf = Callable[[ast.expr], int]  # the set of axes along which a branch varies, as bits

# While no factor of an exponential is larger, another's underflow loses less than 1e-280.
LARGEST_FACTOR = 1e25


class Separation:
    """`tree` is the result, and `exponentials` are its new factors of that kind.

    `functions` are those to separate. A wave's sum may pass ±1 by rounding.
    """

    def __init__(
        self, tree: ast.expr, axes_of: AxesOf, whole: int, functions: Collection[str]
    ) -> None:
        self._axes_of, self._whole, self._functions = axes_of, whole, functions
        self.exponentials: list[ast.expr] = []
        self.tree = self._rewritten(tree)

    def _rewritten(self, node: ast.expr) -> ast.expr:
        """Only within sums and products, which magnify no rounding error."""
        if self._axes_of(node) != self._whole:
            return node
        match node:
            case ast.UnaryOp(op=ast.USub() as op, operand=operand):
                return ast.UnaryOp(op, self._rewritten(operand))
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() | ast.Mult() as op, right=right):
                return ast.BinOp(self._rewritten(left), op, self._rewritten(right))
            case ast.BinOp(left=left, op=ast.Div() as op, right=right):
                return ast.BinOp(self._rewritten(left), op, right)
            case ast.Call(func=ast.Name(id=name), args=[argument]) if name in self._functions:
                for axis in (1, 2, 4):
                    a, b = (self._part(argument, axis, uses) for uses in (False, True))
                    if a and b and self._whole not in (self._axes_of(a), self._axes_of(b)):
                        return self._of_sum(name, a, b)
        return node

    def _part(self, node: ast.expr, axis: int, uses: bool) -> ast.expr | None:
        """The terms of a sum that use an axis, or those that do not."""
        match node:
            case ast.UnaryOp(op=ast.USub() as op, operand=operand):
                part = self._part(operand, axis, uses)
                return part and ast.UnaryOp(op, part)
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as op, right=right):
                a, b = (self._part(side, axis, uses) for side in (left, right))
                if a and b:
                    return ast.BinOp(a, op, b)
                return ast.UnaryOp(ast.USub(), b) if b and isinstance(op, ast.Sub) else a or b
            case ast.BinOp(op=ast.Mult() | ast.Div() as op):
                for terms, factor in _scalings(node):
                    if not self._axes_of(factor):
                        part = self._part(terms, axis, uses)
                        return part and ast.BinOp(part, op, factor)
        return node if bool(self._axes_of(node) & axis) == uses else None

    def _of_sum(self, name: str, a: ast.expr, b: ast.expr) -> ast.expr:
        if name == "exp":
            self.exponentials += (factors := [_call("exp", a), _call("exp", b)])
            return ast.BinOp(factors[0], ast.Mult(), factors[1])
        other, sign = ("cos", ast.Add()) if name == "sin" else ("sin", ast.Sub())
        first = ast.BinOp(_call(name, a), ast.Mult(), _call("cos", b))
        return ast.BinOp(first, sign, ast.BinOp(_call(other, a), ast.Mult(), _call("sin", b)))


def _scalings(node: ast.BinOp) -> Iterator[tuple[ast.expr, ast.expr]]:
    yield node.left, node.right
    if isinstance(node.op, ast.Mult):
        yield node.right, node.left


def _call(name: str, argument: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name), [argument], [])
