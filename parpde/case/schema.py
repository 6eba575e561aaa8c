"""The tables that every model's case shares. Each model extends them in its own settings.py."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, Literal, Self

from pydantic import (
    Field,
    StrictBool,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from parpde.case.checks import Check
from parpde.case.tables import Tables
from parpde.case.values import (
    Count,
    Duration,
    Folder,
    KeyProblem,
    Name,
    NonNegative,
    Number,
    OfAnyNames,
    Positive,
    Table,
)
from parpde.errors import InputError, suggest

_AXES = {"cartesian": ("x", "y", "z"), "cylindrical": ("r", "z"), "spherical": ("r",)}


def empty_table() -> Any:
    """The default of an optional table: validated like a given one, so it sees the parameters."""
    return Field(default_factory=dict)


class AxisTable(Table):
    range: list[Number] | None = None
    cells: Count | None = None
    periodic: StrictBool = False
    cluster: Literal["min", "max", "both"] | list[Number] | None = None
    ratio: Positive | None = None
    points: list[Number] | None = None

    @field_validator("cluster", mode="wrap")
    @classmethod
    def _ends_or_an_interval(cls, given: Any, check: ValidatorFunctionWrapHandler) -> Any:
        """One message, in place of one for each kind of value."""
        try:
            return check(given)
        except ValidationError:
            raise ValueError('must be "min", "max", "both" or an interval, [low, high].') from None

    @model_validator(mode="after")
    def _one_definition(self) -> Self:
        if self.points is not None:
            if self.range or self.cells or self.cluster or self.ratio:
                raise KeyProblem(
                    "points", "replaces range, cells, cluster and ratio; remove those."
                )
            if len(self.points) < 2 or any(a >= b for a, b in pairwise(self.points)):
                raise KeyProblem("points", "must be two or more numbers in increasing order.")
            return self
        for key in ("range", "cells"):
            if getattr(self, key) is None:
                raise KeyProblem(key, "is missing. Write { range = [0, 1], cells = 64 }.")
        if self.range is None or len(self.range) != 2 or self.range[0] >= self.range[1]:
            raise KeyProblem("range", "must be [low, high] with low < high and decimal points.")
        if isinstance(fine := self.cluster, list):
            if len(fine) != 2 or not self.range[0] <= fine[0] < fine[1] <= self.range[1]:
                raise KeyProblem("cluster", "must be [low, high] with low < high, inside range.")
            if self.size < 3:
                raise KeyProblem("cells", "must be 3 or more, to cluster them in an interval.")
        if self.cluster and self.ratio is None:
            raise KeyProblem("ratio", "is missing. Give the largest cell over the smallest.")
        if self.ratio is not None and self.ratio < 1:
            raise KeyProblem("ratio", "is the largest cell over the smallest, so at least 1.")
        if self.ratio not in (None, 1) and not self.cluster:
            raise KeyProblem("cluster", 'is missing. With a ratio, give "min", "max" or "both".')
        return self

    @property
    def size(self) -> int:
        """The number of cells."""
        return self.cells or len(self.points or ()) - 1

    @property
    def ends(self) -> tuple[float, float]:
        given = self.points or self.range or []
        return given[0], given[-1]


class GridTable(Table):
    coordinates: Literal["cartesian", "cylindrical", "spherical"] = "cartesian"
    x: AxisTable | None = None
    y: AxisTable | None = None
    r: AxisTable | None = None
    z: AxisTable | None = None

    @model_validator(mode="after")
    def _axes_fit_coordinates(self) -> Self:
        allowed = _AXES[self.coordinates]
        for name in self.axes:
            if name not in allowed:
                raise KeyProblem(
                    name,
                    f"is not an axis of {self.coordinates} coordinates ({', '.join(allowed)}). "
                    "Rename it, or change grid.coordinates.",
                )
        for name in allowed[: max(len(self.axes), 1)]:
            if name not in self.axes:
                raise KeyProblem(name, f"is missing. Use the axes in order: {', '.join(allowed)}.")
        if self.r and (self.r.ends[0] < 0 or self.r.periodic):
            raise KeyProblem("r", "a radius cannot be negative or periodic.")
        return self

    @property
    def axes(self) -> dict[str, AxisTable]:
        return {name: axis for name in "xyrz" if (axis := getattr(self, name))}

    @property
    def sides(self) -> list[str]:
        """The sides that need a boundary condition: not periodic, and not the axis r = 0."""
        return [
            f"{name}_{end}"
            for name, axis in self.axes.items()
            for end in ("min", "max")
            if not axis.periodic and (name, end, axis.ends[0]) != ("r", "min", 0)
        ]


class TimeTable(Table):
    end: Positive | None = None
    step: Positive | None = None
    cfl: Positive | None = None

    @property
    def is_steady(self) -> bool:
        return False

    @model_validator(mode="after")
    def _has_an_end(self) -> Self:
        if self.end is None and not self.is_steady:
            raise KeyProblem("end", "is missing. Give the time at which the run ends.")
        return self


class SteadyTimeTable(TimeTable):
    """For models that can also solve for a steady state."""

    steady: StrictBool = False
    tolerance: Positive | None = None

    @property
    def is_steady(self) -> bool:
        return self.steady


class InitialTable(Table):
    """A model adds its fields. Those left unset come from the snapshot of `run` at `time`."""

    run: Folder | None = None
    time: Number | None = None

    @model_validator(mode="after")
    def _time_is_a_runs(self) -> Self:
        if self.time is not None and self.run is None:
            raise KeyProblem("time", "picks a snapshot of initial.run; add that or remove this.")
        return self


class SolverTable(Table):
    petsc: str = ""
    tolerance: Positive = 1e-10
    process_grid: list[Count] | None = None

    @model_validator(mode="after")
    def _tolerance_is_relative(self) -> Self:
        if self.tolerance >= 1:
            raise KeyProblem("tolerance", "is relative to the first residual, so below 1.")
        return self


class OutputTable(Table):
    every: Positive | None = None
    history_every: Count = 1
    probes: dict[Name, list[Number]] = {}
    monitors: dict[Name, OfAnyNames] = {}
    checkpoint_every: Duration = 600.0
    average_from: NonNegative | None = None
    average_every: Count | None = None

    @model_validator(mode="after")
    def _samples_are_for_averages(self) -> Self:
        if self.average_every and self.average_from is None:
            raise KeyProblem("average_every", "goes with 'average_from'; add that or remove this.")
        return self


class Settings(Table):
    """A whole case."""

    model: str
    title: str = ""
    temperature_unit: Literal["K", "C"] | None = None
    parameters: dict[str, Any] = {}
    tables: Tables = {}
    time: TimeTable = empty_table()
    solver: SolverTable = empty_table()
    output: OutputTable = empty_table()
    check: list[Check] = []

    @model_validator(mode="after")
    def _averages_need_time(self) -> Self:
        if self.output.average_from is not None and self.time.is_steady:
            raise KeyProblem(
                "output.average_from",
                "a steady solve has no time to average over. Remove this key, or replace "
                "time.steady with time.end.",
            )
        return self

    @classmethod
    def axis_names(cls, tables: Mapping[str, Any]) -> tuple[str, ...]:
        """The coordinates that expressions may use, read from the case before validation."""
        raise NotImplementedError

    @property
    def has_temperature(self) -> bool:
        return False

    @property
    def step_power(self) -> int:
        """To refine the step with the cells, it goes as h to this power. That is 1 for a scheme
        with no diffusion limit, whose order in time matches that in space.
        """
        return 2

    @property
    def may_coarsen(self) -> bool:
        """False if the grid's lines were placed with care, which a coarser one would undo."""
        return True

    def identity(self) -> dict[str, Any]:
        """What a restart may not change, as JSON values under the names of their keys."""
        return {"model": self.model, "time.steady": self.time.is_steady}

    def resized(self, factor: float) -> dict[str, Any]:
        """Overrides that give each axis about `factor` times as many cells."""
        raise NotImplementedError


class GridSettings(Settings):
    """A case with [grid] and [boundary] tables."""

    grid: GridTable
    boundary: Mapping[str, Any] = {}

    @classmethod
    def axis_names(cls, tables: Mapping[str, Any]) -> tuple[str, ...]:
        grid = tables.get("grid")
        return tuple(name for name in "xyrz" if isinstance(grid, Mapping) and name in grid)

    @property
    def may_coarsen(self) -> bool:
        return not any(axis.points for axis in self.grid.axes.values())

    def identity(self) -> dict[str, Any]:
        described = super().identity() | {"grid.coordinates": self.grid.coordinates}
        for name, axis in self.grid.axes.items():
            described |= {f"grid.{name}.{key}": value for key, value in axis if value}
        return described

    def resized(self, factor: float) -> dict[str, Any]:
        import numpy as np

        overrides: dict[str, Any] = {}
        for name, axis in self.grid.axes.items():
            cells = max(round(axis.size * factor), min(axis.size, 4))
            if axis.points:
                places = np.linspace(0, axis.size, cells + 1)
                points = np.interp(places, range(axis.size + 1), axis.points)
                overrides[f"grid.{name}.points"] = points.tolist()
            else:
                overrides[f"grid.{name}.cells"] = cells
        return overrides

    def optional_sides(self) -> Sequence[str]:
        """Sides whose condition the model knows without an entry."""
        return ()

    def side(self, name: str) -> Any:
        """The entry that serves a side, such as 'x_min': its own, or else the default."""
        return self.boundary.get(name, self.boundary.get("default"))

    def require_vector(self, key: str, vector: Sequence[Any] | None) -> None:
        names = list(self.grid.axes)
        if vector is not None and len(vector) != len(names):
            raise InputError(
                f"{key}: needs {len(names)} values, one for each of {', '.join(names)}, "
                f"but has {len(vector)}."
            )

    @model_validator(mode="after")
    def _fits_the_grid(self) -> Self:
        sides = self.grid.sides
        for name in self.boundary:
            axis = self.grid.axes.get(name.removesuffix("_min").removesuffix("_max"))
            if name in (*sides, "default") or (name == "r_min" and axis):
                continue
            if axis and axis.periodic:
                raise KeyProblem(f"boundary.{name}", "that axis is periodic; remove this entry.")
            raise KeyProblem(
                f"boundary.{name}",
                f"the grid has no such side. {suggest(name, [*sides, 'default'])}",
            )
        for name in sides:
            if self.side(name) is None and name not in self.optional_sides():
                raise KeyProblem(
                    f"boundary.{name}", "is missing. Give this side an entry, or add a default."
                )
        self.require_vector("solver.process_grid", self.solver.process_grid)
        for name, point in self.output.probes.items():
            self.require_vector(f"output.probes.{name}", point)
        return self
