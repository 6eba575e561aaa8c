"""The keys of [[scalar]]: named fields that obey  c_t + u·∇c = ∇·(diffusivity ∇c) + source."""

import keyword
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import model_validator

from parpde.case.expression import Expression
from parpde.case.parser import CONSTANTS
from parpde.case.values import KeyProblem, Name, OfSpaceAndTime, Table, varying
from parpde.errors import suggest
from parpde.transport.settings import ThermalKeys

_RESERVED = ("x", "y", "z", "r", "t", "T", "time", "body", *CONSTANTS)

Diffusivity = Annotated[Expression, varying("t", "T", sign="non-negative")]


class ScalarTable(Table):
    name: Name
    diffusivity: Diffusivity = 0  # type: ignore[assignment]
    initial: OfSpaceAndTime | None = None
    source: Annotated[Expression, varying("t", "T")] | None = None


class ScalarConditions(Table):
    """Of a side, a patch or a body: Dirichlet values, and fluxes into the domain, by scalar."""

    scalars: dict[str, OfSpaceAndTime] = {}
    scalar_fluxes: dict[str, OfSpaceAndTime] = {}

    def for_scalar(self, name: str) -> Any:
        """This table, with a scalar's condition in place of its thermal keys."""
        keys = dict.fromkeys({*ThermalKeys.model_fields, "oblique"} & set(type(self).model_fields))
        given = {"temperature": self.scalars.get(name), "heat_flux": self.scalar_fluxes.get(name)}
        return self.model_copy(update=keys | given)

    @model_validator(mode="after")
    def _one_condition_a_scalar(self) -> Self:
        for name in self.scalars.keys() & self.scalar_fluxes.keys():
            raise KeyProblem(f"scalar_fluxes.{name}", f"cannot go with scalars.{name}; remove one.")
        return self


def require_scalars_fit(
    scalars: Sequence[ScalarTable], surfaces: Mapping[str, ScalarConditions], taken: Collection[str]
) -> None:
    """`surfaces` are by their keys. The names in `taken` already have a meaning in the case."""
    names: list[str] = []
    for index, scalar in enumerate(scalars):
        key, name = f"scalar[{index}].name", scalar.name
        if not name.isidentifier() or keyword.iskeyword(name):
            raise KeyProblem(key, "is used in expressions: use letters, digits and _ only.")
        if name in (*_RESERVED, *taken, *names):
            raise KeyProblem(key, f"'{name}' is taken; choose another.")
        names.append(name)
    for key, surface in surfaces.items():
        for kind in ScalarConditions.model_fields:
            require_known_scalars(f"{key}.{kind}", getattr(surface, kind), scalars)


def require_known_scalars(key: str, used: Iterable[str], scalars: Sequence[ScalarTable]) -> None:
    names = [scalar.name for scalar in scalars]
    for name in (name for name in used if name not in names):
        cure = suggest(name, names) or "Add a [[scalar]] of that name."
        raise KeyProblem(f"{key}.{name}", f"there is no such scalar. {cure}")
