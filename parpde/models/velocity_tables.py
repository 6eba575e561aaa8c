"""Keys that give a velocity, at the start and on a side."""

from typing import Literal, Self

from pydantic import model_validator

from parpde.case.schema import GridSettings, InitialTable
from parpde.case.values import KeyProblem, OfSpaceAndTime, Table


class InitialVelocity(InitialTable):
    velocity: list[OfSpaceAndTime] | None = None


class VelocityKeys(Table):
    """A wall at rest, unless it has a velocity or a type."""

    velocity: list[OfSpaceAndTime] | None = None
    type: Literal["slip", "outflow"] | None = None

    def fixes(self, *, normal: bool) -> bool:
        """Whether the normal component, or else a tangential one, is given rather than free."""
        return self.type is None or (self.type == "slip" and normal)

    @model_validator(mode="after")
    def _velocity_or_type(self) -> Self:
        if self.velocity is not None and self.type:
            raise KeyProblem("velocity", f"cannot go with type = '{self.type}'; remove one.")
        return self


def require_velocities_fit(settings: GridSettings, initial: InitialVelocity) -> None:
    settings.require_vector("initial.velocity", initial.velocity)
    for name, side in settings.boundary.items():
        settings.require_vector(f"boundary.{name}.velocity", side.velocity)
