"""The keys of a heat case."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Self

from pydantic import model_validator

from parpde.case.schema import GridSettings, InitialTable, SteadyTimeTable, empty_table
from parpde.case.values import (
    Count,
    KeyProblem,
    NonNegative,
    OfSpaceAndTime,
)
from parpde.geometry.settings import ShapeKeys, require_distinct_names
from parpde.models.heat.abilities import require_able_scheme
from parpde.transport.equation import Equation
from parpde.transport.scalar_settings import (
    Diffusivity,
    ScalarConditions,
    ScalarTable,
    require_known_scalars,
    require_scalars_fit,
)
from parpde.transport.settings import (
    Advection,
    MeltingKeys,
    Oblique,
    PartKeys,
    PatchKeys,
    Properties,
    Region,
    ThermalBody,
    ThermalKeys,
    require_patches_fit,
    set_temperature_unit,
)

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


class HeatPhysics(Properties, MeltingKeys):
    advection: Advection | None = None


class HeatRegion(Region, MeltingKeys):
    diffusivities: dict[str, Diffusivity] = {}

    @classmethod
    def _supplied(cls, name: str, table: Mapping[str, Any]) -> dict[str, Any]:
        """A fin of aluminium must not melt with the wax around it."""
        melting = {} if "melting_point" in table else {"latent_heat": 0}
        return super()._supplied(name, table) | melting


class HeatInitial(InitialTable):
    temperature: OfSpaceAndTime | None = None
    liquid_fraction: OfSpaceAndTime | None = None


class HeatSide(ThermalKeys, ScalarConditions):
    oblique: Oblique | None = None

    @model_validator(mode="after")
    def _oblique_stands_alone(self) -> Self:
        if self.oblique and self.thermal_keys:
            raise KeyProblem(self.thermal_keys[0], "cannot go with oblique; remove one.")
        return self


class HeatPatch(HeatSide, PatchKeys):
    pass


class HeatBody(ThermalBody, ScalarConditions):
    @model_validator(mode="before")
    @classmethod
    def _does_not_conduct(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key in PartKeys.model_fields and key not in cls.model_fields:
                raise KeyProblem(
                    key,
                    "a body is cut out of a heat case. For a part that conducts, use [[region]].",
                )
        return table


_DEFAULT_MODES = 20


class HeatTime(SteadyTimeTable):
    scheme: SchemeName = "tr_bdf2"
    theta: NonNegative | None = None
    basis: Literal["finite_difference", "galerkin", "collocation"] = "finite_difference"
    modes: Count | None = None

    @property
    def polynomials(self) -> int | None:
        """How many a modal scheme takes in place of the grid's own modes."""
        return None if self.basis == "finite_difference" else self.modes or _DEFAULT_MODES

    @property
    def solves_whole_systems(self) -> bool:
        return self.steady or self.scheme not in ("explicit", "adi", "brian", "dufort_frankel")

    @property
    def is_automatic(self) -> bool:
        return not (self.step or "scheme" in self.model_fields_set)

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
    region: list[HeatRegion] = []
    scalar: list[ScalarTable] = []
    body: list[HeatBody] = []
    initial: HeatInitial = empty_table()
    boundary: dict[str, HeatSide] = {}
    patch: list[HeatPatch] = []
    time: HeatTime = empty_table()

    @property
    def equation(self) -> Equation:
        sides = {name: side for name in self.grid.sides if (side := self.side(name))}
        return Equation(
            self.grid,
            self.physics,
            self.region,
            sides,
            self.body,
            self.physics.advection or "exponential",
            patches=self.patch,
            is_coupled=bool(self.scalar),
        )

    def equation_of(self, scalar: ScalarTable) -> Equation:
        """Of the regions, it has only their velocities and its own diffusivities."""
        name, heat = scalar.name, self.equation
        others = dict.fromkeys([*PartKeys.model_fields.keys() - ShapeKeys.model_fields, "reaction"])
        others |= dict.fromkeys([*MeltingKeys.model_fields, "name"])
        regions = {
            f"region[{n}]": region.model_copy(update=others | {"conductivity": own})
            for n, region in enumerate(self.region)
            if (own := region.diffusivities.get(name)) or region.velocity
        }
        return replace(
            heat,
            physics=Properties.model_construct(
                conductivity=scalar.diffusivity,
                source=scalar.source,
                velocity=self.physics.velocity,
            ),
            regions=list(regions.values()),
            region_keys=list(regions),
            sides={key: self.side(key).for_scalar(name) for key in heat.sides},
            bodies=[body.for_scalar(name) for body in self.body],
            patches=[patch.for_scalar(name) for patch in self.patch],
            name=name,
        )

    @property
    def melts(self) -> bool:
        return self.equation.melts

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
        if self.scalar:
            bodies["scalar"] = ", ".join(scalar.name for scalar in self.scalar)
        return super().identity() | bodies | {"time.scheme": time.scheme, "time.basis": time.basis}

    @model_validator(mode="after")
    def _tables_fit_together(self) -> Self:
        self.require_vector("physics.velocity", self.physics.velocity)
        for index, region in enumerate(self.region):
            self.require_vector(f"region[{index}].velocity", region.velocity)
        require_distinct_names(list(self.body), self.grid.sides)
        parts = [*(body.name for body in self.body), *(region.name for region in self.region)]
        require_patches_fit(self.patch, self.grid, parts)
        set_temperature_unit(
            [*self.boundary.values(), *self.patch, *self.body], self.temperature_unit
        )
        for index, patch in enumerate(self.patch):
            if patch.oblique and len(self.grid.axes) != 2:
                raise KeyProblem(f"patch[{index}].oblique", "needs a grid of two axes.")
        for name, side in self.boundary.items():
            if side.oblique and len(self.grid.axes) != 2:
                raise KeyProblem(f"boundary.{name}.oblique", "needs a grid of two axes.")
            insulated = not (side.oblique or side.scalars or side.scalar_fluxes)
            insulated &= not side.has(*side.thermal_keys)
            if (
                name == "r_min"
                and name not in self.grid.sides
                and (side.temperature or not insulated)
            ):
                raise KeyProblem("boundary.r_min", "the axis r = 0 has no area; remove this entry.")
        if not self.time.steady:
            time = self.time
            require_able_scheme(self.equation, time.scheme, time.basis, time.modes, time.theta)
        return self

    @model_validator(mode="after")
    def _scalars_fit(self) -> Self:
        surfaces: dict[str, Any] = {
            f"boundary.{name}": side for name, side in self.boundary.items()
        }
        surfaces |= {f"patch[{index}]": patch for index, patch in enumerate(self.patch)}
        surfaces |= {f"body[{index}]": body for index, body in enumerate(self.body)}
        taken = [*self.parameters, "liquid_fraction", *(f"T_{r.name}" for r in self.region)]
        require_scalars_fit(self.scalar, surfaces, taken)
        for index, region in enumerate(self.region):
            require_known_scalars(
                f"region[{index}].diffusivities", region.diffusivities, self.scalar
            )
        return self

    @model_validator(mode="after")
    def _what_melts_has_both_keys(self) -> Self:
        tables: dict[str, MeltingKeys] = {f"region[{n}]": r for n, r in enumerate(self.region)}
        physics, regions = self.physics, self.region
        for key, table in ({"physics": physics} | tables).items():
            others = regions if table is physics else [physics]
            if table.latent_heat and not (table.melting_point or physics.melting_point):
                raise KeyProblem(f"{key}.melting_point", "is missing. A latent_heat needs one.")
            if table.melting_point and all(t.latent_heat is None for t in (table, *others)):
                raise KeyProblem(f"{key}.latent_heat", "is missing. Give it, per unit mass.")
        if self.initial.liquid_fraction and not self.equation.melts:
            raise KeyProblem(
                "initial.liquid_fraction", "needs a latent_heat; give one or remove this."
            )
        return self
