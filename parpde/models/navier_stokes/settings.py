"""The keys of a navier_stokes case."""

from typing import Literal, Self

from pydantic import model_validator

from parpde.case.schema import GridSettings, TimeTable, empty_table
from parpde.case.values import KeyProblem, OfSpaceAndTime, Positive, Table


class FlowPhysics(Table):
    viscosity: Positive
    force: list[OfSpaceAndTime] | None = None


class FlowInitial(Table):
    velocity: list[OfSpaceAndTime] | None = None


class FlowSide(Table):
    """A wall at rest, unless it has a velocity or a type."""

    velocity: list[OfSpaceAndTime] | None = None
    type: Literal["slip", "outflow"] | None = None

    @model_validator(mode="after")
    def _velocity_or_type(self) -> Self:
        if self.velocity is not None and self.type:
            raise KeyProblem("velocity", f"cannot go with type = '{self.type}'; remove one.")
        return self


class FlowTime(TimeTable):
    scheme: Literal["explicit", "implicit"] | None = None


class FlowSettings(GridSettings):
    physics: FlowPhysics = empty_table()
    initial: FlowInitial = empty_table()
    boundary: dict[str, FlowSide] = {}
    time: FlowTime = empty_table()

    @model_validator(mode="after")
    def _vectors_fit_the_grid(self) -> Self:
        if self.grid.coordinates != "cartesian":
            raise KeyProblem("grid.coordinates", "flow needs cartesian coordinates.")
        if self.grid.y is None:
            raise KeyProblem("grid.y", "is missing. Flow needs two or three axes.")
        self.require_vector("physics.force", self.physics.force)
        self.require_vector("initial.velocity", self.initial.velocity)
        for name, side in self.boundary.items():
            self.require_vector(f"boundary.{name}.velocity", side.velocity)
        return self
