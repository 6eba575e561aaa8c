"""What a case says of one scalar:  ρc (T_t + u·∇T) = ∇·(k∇T) − reaction T + source."""

import ast
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from parpde.case.expression import Expression
from parpde.case.schema import GridTable
from parpde.transport.settings import (
    COEFFICIENTS,
    MATERIAL,
    NONLINEAR,
    SURFACE,
    Advection,
    PatchKeys,
    Properties,
    Region,
    ThermalBody,
    ThermalKeys,
)

_NO_FIELDS = frozenset("xyzrt")
_JUMPING_FUNCTIONS = ("floor", "ceil", "round", "sign", "mod")
_ABRUPT_FUNCTIONS = ("clip", "min", "max", "minimum", "maximum", "abs", "tanh", "erf", "erfc")


def fields_in(expression: Expression) -> frozenset[str]:
    """The names of the solution's fields that it uses: T and the scalars."""
    return expression.names - _NO_FIELDS


def switches_in(
    expression: Expression, or_nearly: bool = False, ignoring: Collection[str] = _NO_FIELDS
) -> list[str]:
    """The variables in which it may jump, `or_nearly` do so. Of a Python function, all of them."""
    variables = expression.names.difference(ignoring)
    if expression.tree is None:
        return sorted(variables)
    steps = [name for name, table in expression.tables.items() if table.between == "step"]
    steps += [*_ABRUPT_FUNCTIONS, *expression.tables] * or_nearly
    names = set()
    for node in ast.walk(expression.tree):
        match node:
            case ast.Call(func=ast.Name(id=name)) if name not in (*_JUMPING_FUNCTIONS, *steps):
                pass
            case ast.Call() | ast.Compare() | ast.BinOp(op=ast.Mod() | ast.FloorDiv()):
                names |= {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
    return sorted(names & variables)


@dataclass(frozen=True)
class Equation:
    """`advection` is the scheme for a velocity among the properties; a flow brings its own.

    Formulas know the unknown by its `name`. If it `is_coupled` to others, the sources that depend
    on the solution are left out of its balance, as they are solved for all together.
    """

    grid: GridTable
    physics: Properties
    regions: Sequence[Region]
    sides: Mapping[str, ThermalKeys]
    bodies: Sequence[ThermalBody]
    advection: Advection = "exponential"
    region_keys: Sequence[str] = ()  # how messages name the regions, if not as region[n]
    patches: Sequence[PatchKeys] = ()
    name: str = "T"
    is_coupled: bool = False

    @property
    def surfaces(self) -> list[ThermalKeys]:
        return [*self.sides.values(), *self.patches, *self.bodies]

    def patches_on(self, side: str) -> list[PatchKeys]:
        return [patch for patch in self.patches if patch.side == side]

    def tables_on(self, side: str) -> list[tuple[str, Any]]:
        """The name and keys of a side, which may have none, and then of its patches."""
        return [(side, self.sides.get(side)), *((p.name, p) for p in self.patches_on(side))]

    def constant(self, key: str) -> float:
        """A property that [physics] gives as one number."""
        return getattr(self.physics, key).constant

    def properties(self, *keys: str) -> Iterator[Expression]:
        """Every expression that [physics] or a region gives for these keys."""
        for table in (self.physics, *self.regions):
            for key in (key for key in keys if key != "material"):
                given = getattr(table, key)
                yield from given if isinstance(given, list) else filter(None, [given])
        if "source" in keys:
            yield from filter(None, (region.power for region in self.regions))

    def surface_values(self, *keys: str) -> Iterator[Expression]:
        """Every expression that a surface gives for these keys, or those of `oblique`."""
        sides = (*self.sides.values(), *self.patches)
        for table in (*sides, *(getattr(side, "oblique", None) for side in sides), *self.bodies):
            yield from filter(None, (getattr(table, key, None) for key in keys))

    def _given(self, keys: Sequence[str]) -> tuple[Expression, ...]:
        own = [key for key in keys if key in Properties.model_fields]
        return (*self.properties(*own), *self.surface_values(*set(keys) - set(own)))

    def has(self, *keys: str) -> bool:
        """Whether any of these keys, of a property or a surface, is given, and not as zero."""
        return any(expression.constant != 0 for expression in self._given(keys))

    def varies(self, name: str, *keys: str) -> bool:
        """Whether any of them depends on `name`."""
        return any(name in expression.names for expression in self._given(keys))

    def uses_fields(self, *keys: str) -> bool:
        """Whether any of these properties depends on the solution."""
        return any(fields_in(expression) for expression in self.properties(*keys))

    def is_uniform(self, *keys: str) -> bool:
        """Whether each of these properties is one number everywhere."""
        in_regions = any(region.gives(key) for region in self.regions for key in keys)
        in_regions |= "conductivity" in keys and any(r.contact_resistance for r in self.regions)
        return not in_regions and all(not e.names for e in self.properties(*keys))

    @property
    def robin_axes(self) -> set[str]:
        """Those with a transfer coefficient at either end."""
        sides = self.sides.items()
        return {name.split("_")[0] for name, side in sides if side.has(*COEFFICIENTS)}

    @property
    def melts(self) -> bool:
        return any(getattr(table, "latent_heat", None) for table in (self.physics, *self.regions))

    @property
    def has_enthalpy(self) -> bool:
        """Whether the heat that it holds is not proportional to T."""
        return self.melts or self.varies("T", "density", "specific_heat")

    @property
    def is_nonlinear(self) -> bool:
        """Of the balance, apart from a limiter."""
        keys = (*MATERIAL, "velocity", *(() if self.is_coupled else ("source", "reaction")))
        return self.has(*NONLINEAR) or self.melts or self.uses_fields(*keys)

    @property
    def operator_varies(self) -> bool:
        """Whether the matrix, and not only the right-hand side, changes during a run."""
        keys = (*MATERIAL, "velocity", "reaction", *COEFFICIENTS, "normal", "tangential", "value")
        return self.is_nonlinear or self.varies("t", *keys)

    @property
    def is_driven(self) -> bool:
        """Whether any property or surface value uses t."""
        return self.varies("t", *Properties.model_fields, *SURFACE, "temperature")

    @property
    def is_box(self) -> bool:
        """Whether the operator is a sum of constant, symmetric 1D operators, in 2D or 3D."""
        return (
            len(self.grid.axes) > 1
            and not self.patches
            and self.is_uniform(*MATERIAL, "reaction")
            and all(not h.names for h in self.surface_values(*COEFFICIENTS))
            and not (self.bodies or self.is_nonlinear or self.has("velocity", "normal"))
        )
