"""The keys of a transport equation, which mean the same in every model: materials and walls."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import (
    PrivateAttr,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from parpde.case.expression import Expression
from parpde.case.schema import GridTable
from parpde.case.values import (
    KeyProblem,
    Name,
    NonNegative,
    Number,
    OfSpace,
    OfSpaceAndTime,
    Table,
    varying,
)
from parpde.errors import suggest
from parpde.geometry.settings import BodyKeys, ShapeKeys
from parpde.transport.named_materials import MATERIALS, OTHER_SPELLINGS

_Coefficient = Annotated[Expression, varying("t", sign="non-negative")]
_Property = Annotated[Expression, varying("t", "T")]
_Positive = Annotated[Expression, varying("t", "T", sign="positive")]
_NonNegative = Annotated[Expression, varying("t", "T", sign="non-negative")]

Advection = Literal["exponential", "central", "upwind", "bounded"]

MATERIAL = ("conductivity", "density", "specific_heat")

# The keys of the wall law, by their part in it. Solvers ask for these groups, and not for keys.
FLUXES = ("heat_flux",)  # supply heat, whatever T is
COEFFICIENTS = ("h", "emissivity")  # draw T towards the ambient one, so they enter the matrix
NONLINEAR = ("emissivity",)  # the coefficients whose conductance depends on T
TEMPERATURES = ("temperature", "ambient")
SURFACE = (*FLUXES, *COEFFICIENTS, "ambient", "normal", "tangential", "value", "equals")


class MaterialKeys(Table):
    """A named `material` gives each of the table's properties that has no key beside it."""

    material: Name | None = None

    @classmethod
    def _supplied(cls, name: str, table: Mapping[str, Any]) -> dict[str, Any]:
        return {key: getattr(MATERIALS[name], key) for key in MATERIAL}

    @model_validator(mode="before")
    @classmethod
    def _look_up(cls, table: Any) -> Any:
        if not isinstance(table, Mapping) or not isinstance(given := table.get("material"), str):
            return table
        name = given.strip().lower().replace(" ", "_")
        if (name := OTHER_SPELLINGS.get(name, name)) not in MATERIALS:
            hint = suggest(name, MATERIALS)
            raise KeyProblem("material", f"'{given}' is not in 'parpde materials'. {hint}")
        return cls._supplied(name, table) | dict(table) | {"material": name}


class SolidProperties(MaterialKeys):
    conductivity: _Positive | None = None
    density: _NonNegative | None = None
    specific_heat: _NonNegative | None = None
    source: _Property | None = None


class Properties(SolidProperties):
    velocity: list[_Property] | None = None
    reaction: _Property | None = None


class MeltingKeys(Table):
    latent_heat: NonNegative | None = None
    melting_point: Number | list[Number] | None = None

    @field_validator("melting_point", mode="wrap")
    @classmethod
    def _a_point_or_a_range(cls, given: Any, check: ValidatorFunctionWrapHandler) -> Any:
        """It is kept as a list."""
        try:
            found = given if given is None else check(given if isinstance(given, list) else [given])
        except ValidationError:
            found = []
        if found is not None and (len(found) not in (1, 2) or found[0] > found[-1]):
            raise ValueError("must be a number, or [solidus, liquidus] with the lower one first.")
        return found


def require_one_source(power: Expression | None, source: Expression | None) -> None:
    if power and source:
        raise KeyProblem("power", "is the total of a source; remove it or 'source'.")


class PartKeys(SolidProperties, ShapeKeys):
    """Of a region, or of a body that conducts."""

    power: Annotated[Expression, varying("t", space=False)] | None = None
    contact_resistance: NonNegative | None = None

    def gives(self, key: str) -> bool:
        """Whether it sets a property in its shape."""
        return bool(getattr(self, key) or (key == "source" and self.power))

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        require_one_source(self.power, self.source)
        return self


class Region(Properties, PartKeys):
    name: Name | None = None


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


class ThermalKeys(Table):
    """A Dirichlet `temperature`, or else the heat flux into the domain is

    heat_flux + h (ambient − T) + emissivity σ (ambient⁴ − T⁴).
    """

    temperature: OfSpaceAndTime | None = None
    heat_flux: OfSpaceAndTime | None = None
    h: _Coefficient | None = None
    emissivity: _Coefficient | None = None
    ambient: OfSpaceAndTime | None = None
    _unit: str | None = PrivateAttr(None)

    @property
    def unit(self) -> str | None:
        """The case's temperature_unit."""
        return self._unit

    @property
    def absolute_zero(self) -> float:
        return -273.15 if self._unit == "C" else 0.0

    @property
    def thermal_keys(self) -> list[str]:
        """The ones that are given."""
        return [key for key in ThermalKeys.model_fields if getattr(self, key) is not None]

    def has(self, *keys: str) -> bool:
        """Whether any of these is given, and not as zero."""
        return any(getattr(self, key).constant != 0 for key in self.thermal_keys if key in keys)

    @model_validator(mode="after")
    def _one_thermal_condition(self) -> Self:
        if self.temperature and len(self.thermal_keys) > 1:
            raise KeyProblem(self.thermal_keys[1], "cannot go with a temperature; remove one.")
        if (self.h or self.emissivity) and not self.ambient:
            raise KeyProblem("ambient", "is missing. Give the temperature of the surroundings.")
        if self.ambient and not (self.h or self.emissivity):
            raise KeyProblem("h", "is missing. An ambient needs h, emissivity or both.")
        if self.emissivity and (self.emissivity.constant or 0) > 1:
            raise KeyProblem("emissivity", "must be from 0 to 1.")
        return self


class ThermalBody(BodyKeys, ThermalKeys):
    pass


class PatchKeys(ThermalKeys):
    """The part of a `side` on which `where` is true. Each model adds its other boundary keys."""

    name: Name
    side: Name
    where: OfSpace


def require_patches_fit(
    patches: Sequence[PatchKeys], grid: GridTable, other_names: Iterable[str | None]
) -> None:
    taken = {*grid.sides, *other_names}
    for index, patch in enumerate(patches):
        key, side = f"patch[{index}]", patch.side
        if not patch.name.isidentifier():
            raise KeyProblem(
                f"{key}.name", "is part of quantities' names: use letters, digits and _ only."
            )
        if patch.name in taken:
            raise KeyProblem(f"{key}.name", f"'{patch.name}' is taken; choose another.")
        taken.add(patch.name)
        if len(grid.axes) == 1:
            raise KeyProblem(key, "a side of a 1D grid is one point. Give its keys in [boundary].")
        if side not in grid.sides:
            problem = f"the grid has no side '{side}'."
            if side[1:] in ("_min", "_max") and (axis := grid.axes.get(side[0])):
                reason = f"grid.{side[0]} is periodic" if axis.periodic else "r = 0 has no area"
                problem = f"{reason}, so there is no side '{side}'."
            raise KeyProblem(f"{key}.side", f"{problem} {suggest(side, grid.sides)}".strip())


def set_temperature_unit(surfaces: Iterable[ThermalKeys], unit: str | None) -> None:
    for keys in surfaces:
        keys._unit = unit
