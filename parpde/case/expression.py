"""A value in a case that may vary: a number, an expression's text, or a Python function."""

import ast
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np

from parpde.arrays import Array
from parpde.case.compiling.loops import Loops, Outcome
from parpde.case.intervals import Interval, bound
from parpde.case.parser import COORDINATES, Evaluator, compiled, syntax_tree, to_float
from parpde.case.table_calls import table_calls
from parpde.case.table_function import TableFunction
from parpde.errors import InputError, suggest

Sign = Literal["any", "positive", "non-negative"]

_FLOORS = {"any": -np.inf, "positive": 0.0, "non-negative": -5e-324}  # a value must be above


@dataclass
class Scope:
    """What the values in one case may refer to."""

    axes: tuple[str, ...] = ()
    scalars: tuple[str, ...] = ()  # allowed wherever T is
    folder: Path = Path()
    parameters: dict[str, float] = field(default_factory=dict)
    tables: dict[str, TableFunction] = field(default_factory=dict)
    declared: tuple[str, ...] = ()  # the names of both, even before they have values
    used: set[str] = field(default_factory=set)


class Expression:
    """Call it with arrays that broadcast together; `names` are the ones that it depends on.

    Results are finite and have the sign asked for, or else an InputError names `key`. They go into
    `out`, if it is given. Large arrays take a compiled loop, unless only position is used: such an
    expression is evaluated once.
    """

    def __init__(
        self, source: Any, scope: Scope, variables: Collection[str] | None, sign: Sign = "any"
    ) -> None:
        """With `variables` None, any name passes until `require_names` is called."""
        self.source = source
        self.key = ""
        self._sign = sign
        self._scope = scope
        self.tree = syntax_tree(source) if isinstance(source, str) else None
        self._evaluate, names = (
            compiled(self.tree, scope.tables) if self.tree else _evaluator(source)
        )
        self._calls = (
            table_calls(self.tree, scope.tables, scope.parameters)
            if self.tree and scope.tables
            else []
        )
        self.tables = {call.table.name: call.table for call in self._calls}
        self.parameters = {n: scope.parameters[n] for n in names if n in scope.parameters}
        self.names = frozenset(names - set(self.parameters))
        self.loops = None
        if self.tree and not self.names <= set(COORDINATES):
            self.loops = Loops(self.tree, self.tables, self.parameters, _FLOORS[sign])
        scope.used |= set(self.parameters)
        self._known = (*scope.parameters, *scope.declared)
        if variables is not None:
            self.require_names(variables)
        self.constant = None if self.names else float(self.evaluate({}))

    def __repr__(self) -> str:
        return f"Expression({self.source!r})"

    def part(self, node: ast.expr) -> "Expression":
        """A branch of `tree`, or a tree that is built of such, as an expression of its own."""
        part = Expression(ast.unparse(node), self._scope, None)
        part.key = self.key
        return part

    def fingerprint(self) -> str:
        """The text and the values of its parameters and tables, to tell whether it has changed."""
        text = "a function" if callable(self.source) else "".join(str(self.source).split())
        values = self.parameters | {name: table.digest for name, table in self.tables.items()}
        return ", ".join([text, *(f"{n}={v!r}" for n, v in sorted(values.items()))])

    def require_names(self, variables: Collection[str]) -> None:
        """Refuse the expression if it uses a name other than these and the parameters."""
        for name in sorted(self.names - set(variables)):
            if name in ("x", "y", "z", "r", "t", "T", *self._scope.scalars):
                allowed = ", ".join([*variables, "[parameters]"])
                raise self._error(f"cannot depend on '{name}' here, only on {allowed}.")
            if name == "liquid_fraction":
                raise self._error("cannot use liquid_fraction. Use T, as in where(T < 0, a, b).")
            if name in self._scope.tables:
                raise self._error(f"'{name}' is a table: give it an argument, as in {name}(t).")
            hint = suggest(name, [*self._known, *variables])
            raise self._error(f"unknown name '{name}'. Define it under [parameters]. {hint}")

    def __call__(self, **variables: Any) -> Array:
        return self.evaluate(variables)

    def evaluate(
        self, variables: Mapping[str, Any], used: Any = True, out: Array | None = None
    ) -> Array:
        """A table's range matters only where `used`, which broadcasts with the variables."""
        values, is_good, inside = self._values(variables, out)
        self._note_use(variables, used, inside)
        if not is_good:
            good = np.isfinite(values)
            if self._sign != "any":
                good &= values > _FLOORS[self._sign]
            if not good.all():
                raise self._bad_value(values, good, variables)
        return values

    def unchecked(self, variables: Mapping[str, Any], out: Array | None = None) -> Array:
        """The values as they come, for a caller that uses only some of them."""
        return self._values(variables, out).values

    def add_to(self, target: Array, weight: float, variables: Mapping[str, Any]) -> None:
        """target += weight × the checked values, with no array of them if they are many."""
        outcome = self.loops.run(variables, target, weight) if self.loops else None
        if outcome is None:
            target += weight * self.evaluate(variables)
        elif outcome.is_good:
            self._note_use(variables, True, outcome.inside)
        else:
            self.evaluate(variables)  # which raises

    def interpreted(self, variables: Mapping[str, Any]) -> Array:
        """As `unchecked`, but never compiled: for a caller that needs the values only once."""
        with np.errstate(all="ignore"):
            return np.asarray(self._evaluate({**variables, **self.parameters}), dtype=np.float64)

    def _values(self, variables: Mapping[str, Any], out: Array | None) -> Outcome:
        if self.loops and (outcome := self.loops.run(variables, out)):
            return outcome
        values = self.interpreted(variables)
        if out is not None:
            out[...] = values
        return Outcome(values if out is None else out, False, ())

    def note_use(self, variables: Mapping[str, Any], used: Any = True) -> None:
        """Tell the tables of any argument outside their range: `unchecked` does not."""
        self._note_use(variables, used, ())

    def _note_use(
        self, variables: Mapping[str, Any], used: Any, inside: Collection[ast.expr]
    ) -> None:
        for call in self._calls:
            if call.node in inside:
                call.note_inside(np.broadcast_shapes(*(np.shape(variables[n]) for n in call.names)))
                continue
            try:
                with np.errstate(all="ignore"):
                    call.note_use({**variables, **self.parameters}, used)
            except InputError as error:
                raise self._error(str(error)) from None

    def require_tables_until(self, end: float) -> None:
        """Refuse now what a table with outside = "error" would refuse at a time up to `end`."""
        for call in self._calls:
            if call.table.outside == "error" and call.names == {"t"}:
                try:
                    with np.errstate(all="ignore"):
                        call.note_use({"t": np.linspace(0, end, 1001), **self.parameters})
                except InputError as error:
                    raise self._error(f"by time.end, {error}") from None

    @property
    def has_bounds(self) -> bool:
        """False for a Python function of variables, of which `bounds` can say nothing."""
        return self.tree is not None or self.constant is not None

    def bounds(self, ranges: Mapping[str, tuple[Any, Any]]) -> tuple[Any, Any]:
        """The least and greatest value, or wider, with each variable between (low, high).

        The arrays broadcast together. Where the value may be NaN, the bounds are infinite.
        """
        known = {name: ranges[name] for name in self.names}
        shape = np.broadcast_shapes(*(np.shape(end) for pair in known.values() for end in pair))
        ends: Any = (-np.inf, np.inf) if self.constant is None else (self.constant, self.constant)
        if self.tree is not None:
            known |= {name: (value, value) for name, value in self.parameters.items()}
            intervals = {
                name: Interval(np.asarray(low, float), np.asarray(high, float))
                for name, (low, high) in known.items()
            }
            with np.errstate(all="ignore"):
                low, high, gaps = bound(self.tree, intervals, self.tables)
            ends = low, high
            if np.any(gaps):
                ends = np.where(gaps, -np.inf, low), np.where(gaps, np.inf, high)
        return np.broadcast_to(ends[0], shape), np.broadcast_to(ends[1], shape)

    def _bad_value(self, values: Any, good: Any, variables: Mapping[str, Any]) -> InputError:
        first = np.unravel_index(np.argmin(good), np.shape(good))
        place = ", ".join(
            f"{name} = {np.broadcast_to(variables[name], values.shape)[first]:.6g}"
            for name in sorted(self.names)
            if np.ndim(variables[name]) <= values.ndim
        )
        wanted = "finite" if self._sign == "any" else f"finite and {self._sign}"
        origin = f" from {self.source!r}" if isinstance(self.source, str) else ""
        return self._error(
            f"must be {wanted}, but is {values[first]:g}{origin}{place and ' at ' + place}."
        )

    def _error(self, message: str) -> InputError:
        return InputError(f"{self.key}: {message}".strip() if self.key else message.strip())


def _evaluator(source: Any) -> tuple[Evaluator, frozenset[str]]:
    if callable(source):
        return _from_function(source)
    if isinstance(source, Real) and not isinstance(source, bool):
        number = to_float(source)
        return (lambda _: number), frozenset()
    raise InputError(f"must be a number or an expression in quotes, not {source!r}.")


def _from_function(function: Callable[..., Any]) -> tuple[Evaluator, frozenset[str]]:
    """A function's arguments are matched by name, as the names in an expression are."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        raise InputError("wrap this function so that its arguments have names.") from None
    names = [
        a.name
        for a in arguments
        if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)
        and (a.default is a.empty or a.name == "t")
    ]
    by_position = sum(a.kind is a.POSITIONAL_ONLY and a.name in names for a in arguments)

    def call(*values: Any) -> Any:
        by_name = dict(zip(names[by_position:], values[by_position:], strict=True))
        return function(*values[:by_position], **by_name)

    def evaluate(variables: Mapping[str, Any]) -> Any:
        values = [variables[name] for name in names]
        shaped = np.broadcast_arrays(*(value for value in values if np.ndim(value)))
        arrays = iter(shaped)
        values = [next(arrays) if np.ndim(value) else value for value in values]
        try:
            return call(*values)
        except (TypeError, ValueError):
            # Written for single numbers, with math.sin or an if statement.
            return np.vectorize(call, otypes=[float])(*values)

    return evaluate, frozenset(names)
