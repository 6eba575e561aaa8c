"""The keys of a flow's [physics], and of its bodies and regions."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import model_validator

from parpde.case.expression import Expression, Scope
from parpde.case.values import KeyProblem, Name, Number, OfSpaceAndTime, Positive, varying
from parpde.geometry.settings import MovingKeys, ShapeKeys
from parpde.transport.named_materials import MATERIALS
from parpde.transport.scalar_settings import ScalarConditions
from parpde.transport.settings import (
    MaterialKeys,
    PartKeys,
    Region,
    ThermalBody,
    require_one_source,
)

_OfTheSolution = Annotated[Expression, varying("t", "T")]


class FlowPhysics(MaterialKeys):
    """Once the case is valid, `diffusivity` and `buoyancy` are set whichever keys gave them."""

    viscosity: Annotated[Expression, varying("t", "T", "shear_rate", sign="positive")]
    density: Positive = 1.0
    specific_heat: Positive = 1.0
    force: list[_OfTheSolution] | None = None
    source: _OfTheSolution | None = None
    diffusivity: Positive | None = None
    conductivity: Positive | None = None
    buoyancy: list[Number] | None = None
    gravity: list[Number] | None = None
    expansion: Number | None = None
    reference_temperature: Number | None = None
    bulk_velocity: dict[str, Number] = {}
    advection: Literal["central", "bounded"] = "central"
    scalar_advection: Literal["bounded", "central"] = "bounded"
    turbulence: Literal["none", "les"] = "none"
    wall_model: bool | None = None

    @classmethod
    def _supplied(cls, name: str, table: Mapping[str, Any]) -> dict[str, Any]:
        """Its conductivity is left until the case is known to need a temperature."""
        fluid = MATERIALS[name]
        if not fluid.viscosity:
            fluids = ", ".join(name for name, other in MATERIALS.items() if other.viscosity)
            raise KeyProblem("material", f"'{name}' is a solid. The fluids are {fluids}.")
        keys = ("viscosity", "density", "specific_heat", *["expansion"] * ("gravity" in table))
        return {key: getattr(fluid, key) for key in keys}

    @property
    def heat_capacity(self) -> float:
        """Per unit volume."""
        return self.density * self.specific_heat

    @property
    def has_wall_model(self) -> bool:
        return self.turbulence == "les" and self.wall_model is not False

    def derived(self, is_heated: bool, ambient: float) -> Self:
        """With the kinematic keys filled in; `ambient` is the reference temperature by default."""
        found: dict[str, Any] = {}
        conductivity = self.conductivity
        if self.material and is_heated and not (conductivity or self.diffusivity):
            conductivity = MATERIALS[self.material].conductivity
        if conductivity:
            found["diffusivity"] = conductivity / self.heat_capacity
        if self.gravity and self.expansion is not None and (conductivity or self.diffusivity):
            found["buoyancy"] = [-self.expansion * component for component in self.gravity]
            if self.reference_temperature is None:
                found["reference_temperature"] = ambient
        return self.model_copy(update=found)

    @model_validator(mode="after")
    def _keys_fit_together(self) -> Self:
        if self.wall_model and self.turbulence != "les":
            raise KeyProblem("wall_model", 'goes with turbulence = "les"; set that or remove this.')
        if self.diffusivity and self.conductivity:
            raise KeyProblem(
                "diffusivity",
                "is conductivity/(density × specific_heat); give only one of the two.",
            )
        if self.gravity and self.buoyancy:
            raise KeyProblem("buoyancy", "is −expansion × gravity; give only one of the two.")
        if self.gravity and self.expansion is None:
            raise KeyProblem("expansion", "is missing. Give it, or a material, to go with gravity.")
        if self.expansion is not None and not self.gravity:
            raise KeyProblem("gravity", "is missing. Give it, such as [0, -9.81], or no expansion.")
        return self


class FlowRegion(ShapeKeys):
    """A porous part, a fan or a heater. It adds −(ν/permeability + ½ loss_coefficient |u|) u."""

    name: Name | None = None
    permeability: Annotated[Expression, varying("t", sign="positive")] | None = None
    loss_coefficient: Annotated[Expression, varying("t", sign="non-negative")] | None = None
    force: list[_OfTheSolution] | None = None
    source: _OfTheSolution | None = None
    power: Annotated[Expression, varying("t", space=False)] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        require_one_source(self.power, self.source)
        return self


class FlowBody(MovingKeys, ThermalBody, PartKeys, ScalarConditions):
    velocity: list[OfSpaceAndTime] | None = None

    @property
    def conducts(self) -> bool:
        return self.conductivity is not None

    def as_region(self) -> Region:
        """It inherits no property from the fluid, nor a source from a body that it overlaps."""
        keys = {key: getattr(self, key) for key in ("name", *PartKeys.model_fields)}
        for key, value in (("density", 1), ("specific_heat", 1), ("source", 0)):
            if not self.gives(key):
                keys[key] = Expression(value, Scope(), ())
        return Region.model_construct(**keys)

    @model_validator(mode="after")
    def _conducts_or_has_a_surface(self) -> Self:
        for key in ("power", "source", "contact_resistance", "density", "specific_heat"):
            if getattr(self, key) is not None and not self.conducts:
                raise KeyProblem(
                    key,
                    "needs a body that conducts. Give it a conductivity or a material, or else "
                    "give its surface a heat_flux.",
                )
        if self.conducts and self.thermal_keys:
            raise KeyProblem(
                self.thermal_keys[0],
                "the surface of a body that conducts takes no condition: the solution sets it. "
                "Remove this, or the conductivity or material.",
            )
        if self.conducts and self.velocity:
            raise KeyProblem("velocity", "a body that conducts must be at rest; remove this.")
        if self.conducts and self.moves:
            raise KeyProblem(
                self.motion_key,
                "a body that conducts cannot move. Remove its conductivity or material, and give "
                "its surface a temperature, a heat_flux, or h and ambient.",
            )
        if self.velocity and self.moves:
            raise KeyProblem("velocity", "follows from the motion of a body that moves; remove it.")
        return self
