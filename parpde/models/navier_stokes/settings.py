"""The keys of a navier_stokes case."""

from typing import Any, Literal, Self

from pydantic import model_validator

from parpde.case.schema import GridSettings, SteadyTimeTable, empty_table
from parpde.case.values import KeyProblem, Number, OfSpaceAndTime, Positive, Table
from parpde.models.shared_tables import ShapeKeys, ThermalKeys, require_distinct_names
from parpde.models.velocity_tables import InitialVelocity, VelocityKeys, require_velocities_fit


class FlowPhysics(Table):
    viscosity: Positive
    force: list[OfSpaceAndTime] | None = None
    diffusivity: Positive | None = None
    buoyancy: list[Number] | None = None


class FlowInitial(InitialVelocity):
    temperature: OfSpaceAndTime | None = None


class FlowSide(VelocityKeys, ThermalKeys):
    pass


class FlowBody(ShapeKeys, ThermalKeys):
    velocity: list[OfSpaceAndTime] | None = None


class FlowTime(SteadyTimeTable):
    scheme: Literal["explicit", "implicit", "continuity_first"] | None = None


class FlowSettings(GridSettings):
    physics: FlowPhysics = empty_table()
    initial: FlowInitial = empty_table()
    boundary: dict[str, FlowSide] = {}
    body: list[FlowBody] = []
    time: FlowTime = empty_table()

    @property
    def surfaces(self) -> dict[str, FlowSide | FlowBody]:
        """Every boundary entry and body, by its key."""
        sides = {f"boundary.{name}": side for name, side in self.boundary.items()}
        return sides | {f"body[{index}]": body for index, body in enumerate(self.body)}

    @property
    def has_temperature(self) -> bool:
        return self.physics.diffusivity is not None

    @property
    def step_power(self) -> int:
        return 2 if self.time.scheme == "explicit" else 1

    def identity(self) -> dict[str, Any]:
        described = super().identity() | {"physics.diffusivity": self.physics.diffusivity and "set"}
        for index, body in enumerate(self.body):
            described[f"body[{index}]"] = body.fingerprint()
        return described

    @model_validator(mode="after")
    def _vectors_fit_the_grid(self) -> Self:
        if self.grid.coordinates != "cartesian":
            raise KeyProblem("grid.coordinates", "flow needs cartesian coordinates.")
        if self.grid.y is None:
            raise KeyProblem("grid.y", "is missing. Flow needs two or three axes.")
        self.require_vector("physics.force", self.physics.force)
        self.require_vector("physics.buoyancy", self.physics.buoyancy)
        require_velocities_fit(self, self.initial)
        for index, body in enumerate(self.body):
            self.require_vector(f"body[{index}].velocity", body.velocity)
        require_distinct_names(list(self.body), self.grid.sides)
        return self

    @model_validator(mode="after")
    def _temperature_is_on_if_used(self) -> Self:
        used = [f"{key}.{name}" for key, s in self.surfaces.items() for name in s.thermal_keys]
        used += ["physics.buoyancy"] * bool(self.physics.buoyancy)
        used += ["initial.temperature"] * bool(self.initial.temperature)
        if used and not self.physics.diffusivity:
            raise KeyProblem(
                used[0], "needs a temperature field. Turn it on with physics.diffusivity."
            )
        return self

    @model_validator(mode="after")
    def _continuity_first_can_solve_it(self) -> Self:
        if self.time.scheme != "continuity_first":
            return self
        if not self.time.steady:
            raise KeyProblem(
                "time.scheme",
                "'continuity_first' finds only steady flows. Set time.steady = true, or remove it.",
            )
        axes, sides = self.grid.axes, self.boundary
        obstacles = ["a third axis (grid.z)"] * (len(axes) > 2)
        obstacles += [f"a periodic axis (grid.{name})" for name in axes if axes[name].periodic]
        obstacles += [f"an outflow (boundary.{n})" for n in sides if sides[n].type == "outflow"]
        obstacles += ["bodies ([[body]])"] * bool(self.body)
        obstacles += ["temperature (physics.diffusivity)"] * self.has_temperature
        if obstacles:
            raise KeyProblem(
                "time.scheme",
                f"'continuity_first' cannot solve a flow with {' or '.join(obstacles)}. "
                "Remove time.scheme to use Newton's method, which can.",
            )
        return self
