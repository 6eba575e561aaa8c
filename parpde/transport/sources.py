"""The part of  source − reaction·T  that depends on the solution, and its derivatives.

A formula that jumps at some value, such as a thermostat's, has no solution that stays there: it
is neither on nor off. So it is interpolated linearly between values 2⁻²² of the field's magnitude
apart. That turns each jump into a steep ramp, on which an implicit step finds the mean power.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, Self

import numpy as np

from parpde.arrays import Array
from parpde.case.expression import Expression
from parpde.transport.equation import Equation, fields_in, switches_in
from parpde.transport.floored import floored, values_or_floored
from parpde.transport.layers import Givers
from parpde.transport.materials import Materials
from parpde.transport.mesh import Weights
from parpde.transport.terms import Terms, Variables

_SPACING_BITS = 22


class Sources:
    """Fields are flat arrays, by name. `magnitudes` are theirs over all ranks, and 1 by default.

    Only a solver that iterates `has_ramps`: to any other, their slope would only do harm.
    """

    has_ramps = False

    def __init__(self, equation: Equation, materials: Materials) -> None:
        self._name, self._materials = equation.name, materials
        self._keys = [key for key in ("source", "reaction") if equation.uses_fields(key)]
        expressions = [e for e in equation.properties(*self._keys) if fields_in(e)]
        self._switches = {e: switches_in(e, or_nearly=True) for e in expressions}
        used = {name for expression in expressions for name in fields_in(expression)}
        self.names = sorted(used | ({self._name} if "reaction" in self._keys else set()))
        self.can_switch = any(self._name in names for names in self._switches.values())
        self.surely_switches = any(e.tree and switches_in(e) for e in expressions)
        if not equation.is_coupled:  # with one field, it costs little to be ready for any formula
            self._switches = {expression: [self._name] for expression in expressions}
        self.magnitudes: dict[str, float] = {}
        self._weights: Weights = None
        self._chosen: dict[str, Terms] = {}

    def weigh(self, weights: Weights) -> None:
        """Say how much of each half cell counts."""
        self._weights = weights

    def only(self, chosen: Any) -> Self:
        """For some nodes, in order."""
        part = copy(self)
        part._chosen = {
            k: self._materials.terms([k], self._weights).only(chosen) for k in self._keys
        }
        return part

    def rate(self, time: float, fields: Mapping[str, Array]) -> Array:
        """At trial values, which may be outside a formula's range: the result is then NaN."""
        return self._sum(time, fields, None)[0]

    def linearised(
        self, time: float, fields: Mapping[str, Array], names: Sequence[str]
    ) -> tuple[Array, Array]:
        """The rate, and its derivative with respect to each of some fields."""
        found = self._sum(time, fields, names)
        found[1:][~np.isfinite(found[1:])] = 0
        return found[0], found[1:]

    def _sum(self, time: float, fields: Mapping[str, Array], names: Sequence[str] | None) -> Array:
        fields, parts = {name: fields[name] for name in self.names}, []
        for key in self._keys:

            def of(givers: Givers, variables: Variables, key: str = key) -> Any:
                (expression,) = self._materials.given_by([key], givers)
                if expression not in self._switches:
                    return 0.0
                rows = self._rows(expression, variables, names)
                if key == "reaction":
                    own = [rows[0] * (name == self._name) for name in names or ()]
                    rows = -(rows * variables[self._name] + np.array([0 * rows[0], *own]))
                return rows

            terms = (
                self._chosen[key] if self._chosen else self._materials.terms([key], self._weights)
            )
            parts.append(terms.sum(of, time, fields, (1 + len(names or ()),)))
        return sum(parts[1:], parts[0])

    def _rows(
        self, expression: Expression, variables: Variables, names: Sequence[str] | None
    ) -> Array:
        switches = self._switches[expression] if self.has_ramps else []
        shape = np.broadcast_shapes(*(variables[name].shape for name in self.names))
        rows = np.zeros((1 + len(names or ()), *shape))
        rows[0] = self._ramped(expression, variables, switches)
        if names is not None:
            expression.note_use(variables)
            if (is_bad := ~np.isfinite(rows[0])).any():
                expression.evaluate(floored(variables, _scalars_in(expression), is_bad))  # raises
        for row, name in zip(rows[1:], names or (), strict=True):
            if name in switches:
                below, spacing = self._lattice(name, variables[name])
                others = [other for other in switches if other != name]
                low, high = (
                    self._ramped(expression, variables | {name: at}, others)
                    for at in (below, below + spacing)
                )
                row[...] = (high - low) / spacing
            elif name in expression.names:
                spacing = self._lattice(name, variables[name], 4)[1]
                nudged = variables | {name: variables[name] + spacing}
                row[...] = (self._ramped(expression, nudged, switches) - rows[0]) / spacing
                if name in self._switches[expression]:  # a jump lies to one side at most
                    nudged = variables | {name: variables[name] - spacing}
                    behind = (rows[0] - self._ramped(expression, nudged, switches)) / spacing
                    row[...] = np.where(np.abs(behind) < np.abs(row), behind, row)
        return rows

    def _lattice(self, name: str, values: Array, finer: int = 0) -> tuple[Any, Any]:
        """The point of the lattice at or below each value, and the spacing there."""
        size: Any = 1.37 * (self.magnitudes.get(name) or 1.0)  # a round threshold is on no border
        if max(values.max(initial=0), -values.min(initial=0)) > size:
            size = np.maximum(np.abs(values), size)
        spacing = np.ldexp(1.0, np.frexp(size)[1] - _SPACING_BITS - finer)
        return None if finer else np.floor(values / spacing) * spacing, spacing

    def _ramped(self, expression: Expression, variables: Variables, names: Sequence[str]) -> Array:
        if not names:
            return values_or_floored(expression, variables, _scalars_in(expression))
        name, *others = names
        below, spacing = self._lattice(name, variables[name])
        low, high = (
            self._ramped(expression, variables | {name: at}, others)
            for at in (below, below + spacing)
        )
        values = low + (high - low) * ((variables[name] - below) / spacing)
        if not (
            is_good := np.isfinite(values)
        ).all():  # the lattice reaches past the formula's range
            values = np.where(is_good, values, self._ramped(expression, variables, others))
        return values


def _scalars_in(expression: Expression) -> frozenset[str]:
    return fields_in(expression) - {"T"}
