"""The keys of a navier_stokes case."""

from collections.abc import Collection
from functools import cached_property
from math import inf
from typing import Any, Literal, Self

from pydantic import model_validator

from parpde.case.expression import Expression
from parpde.case.schema import GridSettings, SteadyTimeTable, empty_table
from parpde.case.values import KeyProblem, NonNegative, OfSpaceAndTime, Positive
from parpde.errors import suggest
from parpde.geometry.settings import require_distinct_names
from parpde.models.navier_stokes import case_checks
from parpde.models.navier_stokes.physics_settings import FlowBody, FlowPhysics, FlowRegion
from parpde.models.navier_stokes.region_source import RegionSource
from parpde.models.navier_stokes.scalar_checks import require_flow_can_carry
from parpde.models.navier_stokes.typical import Typical, typical_of
from parpde.models.velocity_tables import InitialVelocity, VelocityKeys
from parpde.transport.scalar_settings import ScalarConditions, ScalarTable
from parpde.transport.settings import (
    PatchKeys,
    ThermalKeys,
    require_patches_fit,
    set_temperature_unit,
)


class FlowInitial(InitialVelocity):
    temperature: OfSpaceAndTime | None = None
    noise: NonNegative = 0.0


class FlowSide(VelocityKeys, ThermalKeys, ScalarConditions):
    pressure: OfSpaceAndTime | None = None

    @property
    def is_open(self) -> bool:
        """Whether the pressure is given there, and not the flow through it."""
        return self.type == "outflow" or self.pressure is not None

    @property
    def is_wall(self) -> bool:
        """Whether it has the no-slip condition, wherever it lets nothing through."""
        return self.type is None and self.pressure is None

    def is_closed_wall(self, axis: int) -> bool:
        """Whether, across this axis, it is a no-slip wall that lets nothing through."""
        return self.is_wall and (not self.velocity or self.velocity[axis].constant == 0)

    def is_impermeable(self, axis: int) -> bool:
        return self.is_closed_wall(axis) or self.type == "slip"

    def fixes(self, *, normal: bool) -> bool:
        return self.pressure is None and super().fixes(normal=normal)

    @model_validator(mode="after")
    def _an_opening_has_only_a_temperature(self) -> Self:
        if self.pressure is None:
            return self
        for key in ("velocity", "type"):
            if getattr(self, key) is not None:
                raise KeyProblem(key, "cannot go with a pressure; remove one.")
        if self.thermal_keys and not self.temperature:
            raise KeyProblem(
                self.thermal_keys[0],
                "an opening has no wall to pass heat. Give the temperature of what enters.",
            )
        return self


_AXIS = FlowSide.model_construct(type="slip")


class FlowPatch(FlowSide, PatchKeys):
    pass


class FlowTime(SteadyTimeTable):
    scheme: Literal["explicit", "implicit", "continuity_first"] | None = None
    solid_speedup: Positive = 1.0


class FlowSettings(GridSettings):
    physics: FlowPhysics = empty_table()
    initial: FlowInitial = empty_table()
    boundary: dict[str, FlowSide] = {}
    patch: list[FlowPatch] = []
    body: list[FlowBody] = []
    region: list[FlowRegion] = []
    scalar: list[ScalarTable] = []
    time: FlowTime = empty_table()
    _has_true_capacities = False

    @property
    def solid_speedup(self) -> float:
        """A steady state does not depend on it, and is found best with an infinite one."""
        return (
            inf if self.time.steady and not self._has_true_capacities else self.time.solid_speedup
        )

    def with_true_capacities(self) -> Self:
        """For the rates at which a steady state's disturbances change."""
        changed = self.model_copy()
        changed._has_true_capacities = True
        return changed

    @property
    def surfaces(self) -> dict[str, FlowSide | FlowBody]:
        """Every boundary entry, patch and body, by its key."""
        sides = {f"boundary.{name}": side for name, side in self.boundary.items()}
        sides |= {f"patch[{index}]": patch for index, patch in enumerate(self.patch)}
        return sides | {f"body[{index}]": body for index, body in enumerate(self.body)}

    @property
    def has_axis(self) -> bool:
        """Whether the grid reaches r = 0, which then serves as a side of symmetry."""
        return self.grid.r is not None and self.grid.r.ends[0] == 0

    def side(self, name: str) -> Any:
        return _AXIS if name == "r_min" and self.has_axis else super().side(name)

    @property
    def vectors(self) -> dict[str, list[Expression]]:
        """The velocities and forces that are given, by their keys."""
        given = {f"{key}.velocity": table.velocity for key, table in self.surfaces.items()}
        given |= {"initial.velocity": self.initial.velocity, "physics.force": self.physics.force}
        given |= {f"region[{n}].force": region.force for n, region in enumerate(self.region)}
        return {key: vector for key, vector in given.items() if vector is not None}

    @property
    def has_swirl(self) -> bool:
        return bool(self.grid.r) and any(len(vector) == 3 for vector in self.vectors.values())

    @cached_property
    def typical(self) -> Typical:
        """The viscosity, if it is one number; or else one that sets the scales."""
        return typical_of(self)

    @property
    def moving(self) -> dict[int, FlowBody]:
        """The bodies that move, by their numbers from 1."""
        return {number: body for number, body in enumerate(self.body, 1) if body.moves}

    @property
    def has_still_bodies(self) -> bool:
        return len(self.moving) < len(self.body)

    @property
    def surface_names(self) -> list[str]:
        """Of the sides with any axis, the bodies and the patches."""
        sides = [*["r_min"] * self.has_axis, *self.grid.sides]
        return [*sides, *(b.name for b in self.body), *(p.name for p in self.patch)]

    @property
    def conditions(self) -> list[FlowSide]:
        """Those of the sides, and then of the patches."""
        return [*(self.side(name) for name in self.grid.sides), *self.patch]

    @property
    def is_driven(self) -> bool:
        """Whether anything can give the fluid kinetic energy."""
        physics, sides = self.physics, self.conditions
        given = (vector for key, vector in self.vectors.items() if key != "initial.velocity")
        return (
            any(expression.constant != 0 for vector in given for expression in vector)
            or bool(self.moving)
            or any(side.is_open for side in sides)
            or any(physics.buoyancy or ())
            or bool(physics.bulk_velocity)
        )

    @property
    def has_temperature(self) -> bool:
        return self.physics.diffusivity is not None

    @property
    def scalar_names(self) -> list[str]:
        return [scalar.name for scalar in self.scalar]

    @property
    def carried_names(self) -> list[str]:
        """Of the fields that the flow carries, in the order in which they are stored."""
        return ["T"] * self.has_temperature + self.scalar_names

    @property
    def forces(self) -> dict[str, Expression]:
        """Their components, in [physics] and in the regions."""
        vectors = ((key, vector) for key, vector in self.vectors.items() if key.endswith(".force"))
        return {f"{key}[{n}]": force for key, vector in vectors for n, force in enumerate(vector)}

    @property
    def is_porous(self) -> bool:
        return any(region.permeability or region.loss_coefficient for region in self.region)

    @property
    def sources(self) -> dict[str, Expression]:
        """Of the carried fields that have one."""
        is_heated = self.has_temperature and any(r.source or r.power for r in self.region)
        heat = RegionSource(self.physics.source, self.region) if is_heated else self.physics.source
        given = {"T": heat} | {s.name: s.source for s in self.scalar}
        return {name: source for name, source in given.items() if source and source.constant != 0}

    @property
    def active_names(self) -> set[str]:
        """Of the carried fields that act on the flow, be it only through another's source."""
        names = set(self.physics.viscosity.names).union(*(f.names for f in self.forces.values()))
        names |= {"T"} if any(self.physics.buoyancy or ()) else set()
        for _ in self.sources:
            names = names.union(*(s.names for name, s in self.sources.items() if name in names))
        return names.intersection(self.carried_names)

    @property
    def is_conjugate(self) -> bool:
        """Whether heat is conducted through bodies."""
        return self.has_temperature and any(body.conducts for body in self.body)

    @property
    def ambient_temperature(self) -> float:
        """The first that is one number: of an opening, the start, an inlet, or the coldest wall."""
        sides = [*self.boundary.values(), *self.patch]
        for expressions in (
            [side.temperature for side in sides if side.pressure],
            [self.initial.temperature],
            [side.temperature for side in sides if side.velocity],
            [table.temperature or table.ambient for table in self.surfaces.values()],
        ):
            if numbers := [e.constant for e in expressions if e and e.constant is not None]:
                return min(numbers)
        return 0.0

    @property
    def is_in_si(self) -> bool:
        """Whether 0 may be far from every temperature, and so a poor first guess."""
        return bool(self.physics.material or self.physics.conductivity or self.physics.gravity)

    def without(self, names: Collection[str]) -> Self:
        """The case without some of its carried fields."""
        thermal = {"diffusivity": None, "source": None} if "T" in names else {}
        scalars = [scalar for scalar in self.scalar if scalar.name not in names]
        return self.model_copy(
            update={"physics": self.physics.model_copy(update=thermal), "scalar": scalars}
        )

    @property
    def step_power(self) -> int:
        return 2 if self.time.scheme == "explicit" else 1

    def identity(self) -> dict[str, Any]:
        described = super().identity() | {"physics.diffusivity": self.physics.diffusivity and "set"}
        if self.scalar:
            described["scalar"] = ", ".join(self.scalar_names)
        for index, body in enumerate(self.body):
            described[f"body[{index}]"] = body.fingerprint()
            if body.conducts:
                described[f"body[{index}].conductivity"] = "set"
        return described

    @model_validator(mode="after")
    def _vectors_fit_the_grid(self) -> Self:
        case_checks.require_vectors_fit(self)
        case_checks.require_a_plain_axis(self)
        case_checks.require_motions_fit(self)
        case_checks.require_regions_fit(self)
        require_distinct_names(list(self.body), self.grid.sides)
        require_patches_fit(self.patch, self.grid, (body.name for body in self.body))
        require_flow_can_carry(self)
        return self

    @model_validator(mode="after")
    def _temperature_is_on_if_used(self) -> Self:
        used = [f"{key}.{name}" for key, s in self.surfaces.items() for name in s.thermal_keys]
        used += ["physics.buoyancy"] * bool(self.physics.buoyancy)
        used += ["initial.temperature"] * bool(self.initial.temperature)
        used += [f"body[{n}].conductivity" for n, body in enumerate(self.body) if body.conducts]
        used += ["physics.source"] * bool(self.physics.source)
        for index, region in enumerate(self.region):
            used += [
                f"region[{index}].{key}" for key in ("source", "power") if getattr(region, key)
            ]
        given = self.forces | {"physics.viscosity": self.physics.viscosity}
        given |= {f"scalar[{n}].source": s.source for n, s in enumerate(self.scalar) if s.source}
        used += [key for key, expression in given.items() if "T" in expression.names]
        is_heated = bool(used or self.initial.run)
        self.__dict__["physics"] = self.physics.derived(is_heated, self.ambient_temperature)
        used += ["physics.gravity"] * bool(self.physics.gravity and not self.physics.material)
        if used and not self.physics.diffusivity:
            raise KeyProblem(
                used[0],
                "needs a temperature field. Turn it on with physics.diffusivity, "
                "physics.conductivity or physics.material.",
            )
        if self.time.solid_speedup != 1 and (self.time.steady or not self.is_conjugate):
            raise KeyProblem("time.solid_speedup", "is for bodies that conduct, in a run in time.")
        set_temperature_unit(self.surfaces.values(), self.temperature_unit)
        return self

    @model_validator(mode="after")
    def _steady_heat_has_a_way_out(self) -> Self:
        tables = self.surfaces.values()
        if not self.time.steady or any(table.thermal_keys for table in tables):
            return self
        made = {
            f"{kind}[{index}].{key}": given.constant
            for kind in ("body", "region")
            for index, part in enumerate(getattr(self, kind))
            for key in ("power", "source")
            if (given := getattr(part, key))
        }
        if self.physics.source:
            made["physics.source"] = self.physics.source.constant
        if made and all(heat and heat > 0 for heat in made.values()):
            raise KeyProblem(
                next(iter(made)),
                "there is no steady state, as nothing sets the level of the temperature. Give "
                "the inflow a temperature, or a side a temperature, or h and ambient.",
            )
        return self

    @model_validator(mode="after")
    def _driving_and_turbulence_fit(self) -> Self:
        axes = self.grid.axes
        for name in self.physics.bulk_velocity:
            key = f"physics.bulk_velocity.{name}"
            if name not in axes:
                raise KeyProblem(key, f"the grid has no such axis. {suggest(name, axes)}")
            if not axes[name].periodic:
                raise KeyProblem(
                    key, f"needs a periodic axis. Set grid.{name}.periodic, or give an inflow."
                )
        if self.time.steady and self.physics.turbulence == "les":
            raise KeyProblem(
                "physics.turbulence",
                "a large-eddy simulation has no steady state. Replace time.steady by time.end, "
                "and set output.average_from for the mean flow.",
            )
        return self

    @model_validator(mode="after")
    def _scheme_can_solve_it(self) -> Self:
        case_checks.require_continuity_first_can(self)
        return self
