"""Keys that mean the same in several models: a wall's thermal condition, and a body's shape."""

import hashlib
from typing import Annotated, Self

from pydantic import model_validator

from parpde.case.expression import Expression
from parpde.case.values import File, KeyProblem, Name, OfSpace, OfSpaceAndTime, Table, varying

_Coefficient = Annotated[Expression, varying("t", sign="non-negative")]


class ThermalKeys(Table):
    """A given `temperature`, or else the heat flux into the domain is

    heat_flux + h (ambient − T) + emissivity σ (ambient⁴ − T⁴).
    """

    temperature: OfSpaceAndTime | None = None
    heat_flux: OfSpaceAndTime | None = None
    h: _Coefficient | None = None
    emissivity: _Coefficient | None = None
    ambient: OfSpaceAndTime | None = None

    @property
    def thermal_keys(self) -> list[str]:
        """The ones that are given."""
        return [key for key in ThermalKeys.model_fields if getattr(self, key) is not None]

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


class ShapeKeys(Table):
    name: Name
    where: OfSpace | None = None
    stl: File | None = None

    def fingerprint(self) -> str:
        """Changes when the shape does, as far as can be told without evaluating it."""
        if self.where is None:
            assert self.stl is not None
            return (
                f"an STL file with digest {hashlib.sha256(self.stl.read_bytes()).hexdigest()[:12]}"
            )
        return self.where.fingerprint()

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if (self.where is None) == (self.stl is None):
            raise KeyProblem("where", "give either a condition on the coordinates or an stl file.")
        if not self.name.isidentifier():
            raise KeyProblem(
                "name", "is part of quantities' names: use letters, digits and _ only."
            )
        return self


def require_distinct_names(bodies: list[ShapeKeys], sides: list[str]) -> None:
    taken = list(sides)
    for index, body in enumerate(bodies):
        if body.name in taken:
            raise KeyProblem(f"body[{index}].name", f"'{body.name}' is taken; choose another.")
        taken.append(body.name)
