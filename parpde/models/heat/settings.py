"""The keys of a heat case."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import model_validator

from parpde.case.expression import Expression
from parpde.case.schema import GridSettings, InitialTable, SteadyTimeTable, empty_table
from parpde.case.values import (
    Count,
    KeyProblem,
    Name,
    NonNegative,
    OfSpace,
    OfSpaceAndTime,
    Table,
    varying,
)
from parpde.models.heat.abilities import require_able_scheme
from parpde.models.shared_tables import ShapeKeys, ThermalKeys, require_distinct_names

_Property = Annotated[Expression, varying("t", "T")]
_Positive = Annotated[Expression, varying("t", "T", sign="positive")]
_NonNegative = Annotated[Expression, varying("t", "T", sign="non-negative")]

SchemeName = Literal[
    "tr_bdf2",
    "explicit",
    "implicit",
    "crank_nicolson",
    "theta",
    "adi",
    "brian",
    "dufort_frankel",
    "saulyev",
    "larkin",
    "exponential_compact",
    "modal",
]
Advection = Literal["exponential", "central", "upwind"]

MATERIAL = ("conductivity", "density", "specific_heat")
SURFACE = ("heat_flux", "h", "emissivity", "ambient", "normal", "tangential", "value", "equals")


class Properties(Table):
    conductivity: _Positive | None = None
    density: _NonNegative | None = None
    specific_heat: _NonNegative | None = None
    velocity: list[_Property] | None = None
    reaction: _Property | None = None
    source: _Property | None = None


class HeatPhysics(Properties):
    advection: Advection = "exponential"


class Region(Properties):
    name: Name | None = None
    where: OfSpace


class HeatInitial(InitialTable):
    temperature: OfSpaceAndTime | None = None


class Oblique(Table):
    """normal ∂T/∂n + tangential ∂T/∂s + value T = equals."""

    normal: OfSpaceAndTime
    tangential: OfSpaceAndTime | None = None
    value: OfSpaceAndTime | None = None
    equals: OfSpaceAndTime | None = None

    @model_validator(mode="after")
    def _has_a_normal_part(self) -> Self:
        if self.normal.constant == 0:
            raise KeyProblem("normal", "must not be 0. For a given value, use temperature.")
        return self


class HeatSide(ThermalKeys):
    oblique: Oblique | None = None

    @model_validator(mode="after")
    def _oblique_stands_alone(self) -> Self:
        if self.oblique and self.thermal_keys:
            raise KeyProblem(self.thermal_keys[0], "cannot go with oblique; remove one.")
        return self


class HeatBody(ShapeKeys, ThermalKeys):
    pass


class HeatTime(SteadyTimeTable):
    scheme: SchemeName = "tr_bdf2"
    theta: NonNegative | None = None
    basis: Literal["finite_difference", "galerkin", "collocation"] = "finite_difference"
    modes: Count | None = None

    @model_validator(mode="after")
    def _keys_fit_the_scheme(self) -> Self:
        for key, scheme in (("theta", "theta"), ("basis", "modal"), ("modes", "modal")):
            if key in self.model_fields_set and self.scheme != scheme:
                raise KeyProblem(key, f'goes with scheme = "{scheme}"; set that or remove this.')
        if self.scheme == "theta" and (self.theta is None or self.theta > 1):
            raise KeyProblem("theta", "must be given, from 0 (explicit) to 1 (implicit).")
        if self.modes and self.basis == "finite_difference":
            raise KeyProblem("modes", 'goes with basis = "galerkin" or "collocation".')
        if (self.tolerance or 0) >= 1:
            raise KeyProblem("tolerance", "is relative to the temperatures, so below 1.")
        return self


class HeatSettings(GridSettings):
    physics: HeatPhysics = empty_table()
    region: list[Region] = []
    body: list[HeatBody] = []
    initial: HeatInitial = empty_table()
    boundary: dict[str, HeatSide] = {}
    time: HeatTime = empty_table()

    @property
    def conditions(self) -> dict[str, HeatSide]:
        """The entry that serves each side."""
        return {name: self.side(name) for name in self.grid.sides}

    def properties(self, *keys: str) -> Iterator[Expression]:
        """Every expression that [physics] or a region gives for these keys."""
        for table in (self.physics, *self.region):
            for key in keys:
                given = getattr(table, key)
                yield from given if isinstance(given, list) else filter(None, [given])

    def surface_values(self, *keys: str) -> Iterator[Expression]:
        """Every expression that a side or a body gives for these keys, or those of `oblique`."""
        sides = self.conditions.values()
        for table in (*sides, *(side.oblique for side in sides), *self.body):
            yield from filter(None, (getattr(table, key, None) for key in keys))

    def has(self, key: str) -> bool:
        """Whether a property or a surface key is given, and not as zero."""
        own = key in Properties.model_fields
        return any(e.constant != 0 for e in (self.properties if own else self.surface_values)(key))

    def varies(self, name: str, *keys: str) -> bool:
        """Whether any of these keys, of a property or a surface, depends on `name`."""
        own = [key for key in keys if key in Properties.model_fields]
        return any(name in e.names for e in (*self.properties(*own), *self.surface_values(*keys)))

    def is_uniform(self, *keys: str) -> bool:
        """Whether each of these properties is one number everywhere."""
        in_regions = any(getattr(region, key) for region in self.region for key in keys)
        return not in_regions and all(not e.names for e in self.properties(*keys))

    @property
    def is_nonlinear(self) -> bool:
        return self.has("emissivity") or self.varies("T", *Properties.model_fields)

    @property
    def operator_varies(self) -> bool:
        """Whether the matrix, and not only the right-hand side, changes during a run."""
        keys = (*MATERIAL, "velocity", "reaction", "h", "normal", "tangential", "value")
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
            and self.is_uniform(*MATERIAL, "reaction")
            and all(not h.names for h in self.surface_values("h"))
            and not (self.body or self.is_nonlinear or self.has("velocity") or self.has("normal"))
        )

    @property
    def has_temperature(self) -> bool:
        return True

    @property
    def step_power(self) -> int:
        return 1 if self.time.scheme in ("tr_bdf2", "crank_nicolson", "adi", "brian") else 2

    @property
    def may_coarsen(self) -> bool:
        return super().may_coarsen and not self.region

    def identity(self) -> dict[str, Any]:
        time = self.time
        bodies = {f"body[{index}]": body.fingerprint() for index, body in enumerate(self.body)}
        return super().identity() | bodies | {"time.scheme": time.scheme, "time.basis": time.basis}

    @model_validator(mode="after")
    def _tables_fit_together(self) -> Self:
        self.require_vector("physics.velocity", self.physics.velocity)
        for index, region in enumerate(self.region):
            self.require_vector(f"region[{index}].velocity", region.velocity)
        require_distinct_names(list(self.body), self.grid.sides)
        for name, side in self.boundary.items():
            if side.oblique and len(self.grid.axes) != 2:
                raise KeyProblem(f"boundary.{name}.oblique", "needs a grid of two axes.")
            insulated = not side.oblique and all(not e or e.constant == 0 for _, e in side)
            if (
                name == "r_min"
                and name not in self.grid.sides
                and (side.temperature or not insulated)
            ):
                raise KeyProblem("boundary.r_min", "the axis r = 0 has no area; remove this entry.")
        if not self.time.steady:
            require_able_scheme(self)
        return self
