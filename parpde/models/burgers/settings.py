"""The keys of a burgers case."""

from typing import Literal, Self

from pydantic import model_validator

from parpde.case.schema import GridSettings, TimeTable, empty_table
from parpde.case.values import Count, KeyProblem, Positive, Table
from parpde.models.velocity_tables import InitialVelocity, VelocityKeys, require_velocities_fit


class BurgersPhysics(Table):
    viscosity: Positive


class BurgersTime(TimeTable):
    scheme: Literal["taylor"] = "taylor"
    order: Count = 4


class BurgersSettings(GridSettings):
    physics: BurgersPhysics = empty_table()
    initial: InitialVelocity = empty_table()
    boundary: dict[str, VelocityKeys] = {}
    time: BurgersTime = empty_table()

    @model_validator(mode="after")
    def _is_a_line_or_a_plane(self) -> Self:
        if self.grid.coordinates != "cartesian":
            raise KeyProblem("grid.coordinates", "burgers needs cartesian coordinates.")
        if self.grid.z:
            raise KeyProblem("grid.z", "burgers has one or two axes; remove this one.")
        require_velocities_fit(self, self.initial)
        return self
