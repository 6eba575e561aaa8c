"""A heat case on this rank: the temperature and the scalars, which may depend on one another."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from parpde.arrays import Array
from parpde.grid.grid import Grid
from parpde.models.heat.settings import HeatSettings
from parpde.models.heat.unknown import Unknown
from parpde.parallel.failure import together
from parpde.parallel.processes import largest
from parpde.transport.balance import Balance
from parpde.transport.mesh import Mesh, Nodal
from parpde.transport.settings import MATERIAL

Levels = Sequence[Nodal]  # one for each of the unknowns


class Linearised(NamedTuple):
    """By unknown. With scalars, the sources that depend on the solution have no tangent in the
    `balances`: `slopes` has their derivatives, as [source, unknown, node].
    """

    balances: list[Balance]
    slopes: Array | None


class Problem(Unknown):
    """It is the temperature. `unknowns` has that first, unless only the scalars change."""

    def __init__(self, settings: HeatSettings, grid: Grid) -> None:
        mesh, initial = Mesh(grid, settings.grid.coordinates), settings.initial.temperature
        super().__init__(settings, settings.equation, mesh, initial)
        self.scalars = [
            Unknown(settings, settings.equation_of(scalar), mesh, scalar.initial)
            for scalar in settings.scalar
        ]
        self.fields: list[Unknown] = [self, *self.scalars]
        self.unknowns = self.scalars if self.scalars and self._is_idle() else self.fields
        is_nonlinear = self.is_nonlinear or bool(self.assembler.sources)
        if not initial and settings.time.steady and is_nonlinear:
            self.now.values[...] = self._first_guess()
            self.dirichlet.impose(self.now, 0.0)
            self.now.refresh()
        self.bind(self.present)
        self._tracks_range = bool(
            self.scalars or self.assembler.sources or self.equation.has("velocity")
        )
        self.note_ranges()

    def _is_idle(self) -> bool:
        """Whether the temperature stays as uniform as it starts."""
        equation, initial = self.equation, self.settings.initial.temperature
        is_heated = equation.has("source", "reaction") or any(
            keys.thermal_keys or getattr(keys, "oblique", None) for keys in equation.surfaces
        )
        return not (is_heated or equation.melts or (initial and initial.names))

    def _first_guess(self) -> float:
        """A uniform temperature from which to iterate: the hottest that the boundaries name."""
        given = [values.max(initial=-inf) for values in self.dirichlet.values(0.0)]
        for ambient in self.equation.surface_values("ambient"):
            values = ambient.unchecked(self.mesh.nodes | {"t": 0.0})
            given.append(values.max(where=np.isfinite(values), initial=-inf))
        hottest = float(largest(self.comm, max(given, default=-inf)))
        return hottest if hottest > -inf else 0.0

    @property
    def present(self) -> list[Nodal]:
        return [unknown.now for unknown in self.unknowns]

    def note_ranges(self, visited: Sequence[Sequence[float]] | None = None) -> None:
        """Widen each field's `visited` range to its present values, or else to what is given."""
        if not self._tracks_range:
            return
        for number, field in enumerate(self.fields):
            low, high = field.span(field.now)
            before: Sequence[float] = (inf, -inf) if self.settings.time.steady else field.visited
            before = visited[number] if visited else before
            if (found := (min(low, before[0]), max(high, before[1]))) != field.visited:
                field.visit(*found)
                field.now.derived.clear()
        for field in self.fields:
            if sources := field.assembler.sources:
                sources.magnitudes = {other.name: other.magnitude for other in self.fields}

    def bind(self, levels: Levels) -> dict[str, Nodal]:
        """Let each field's properties see the others at these levels; return all, by name."""
        named = {"T": self.now} | {
            u.name: level for u, level in zip(self.unknowns, levels, strict=True)
        }
        for field in self.fields if self.scalars else ():
            others = {name: level for name, level in named.items() if name != field.name}
            field.assembler.materials.others = others
            if field.assembler.materials.other_fields(*MATERIAL, "velocity"):
                named[field.name].derived.clear()
        return named

    def linearised(self, time: float, levels: Levels, with_slopes: bool = True) -> Linearised:
        if not self.scalars:
            return Linearised([self.balance(time, levels[0])], None)
        named, names = self.bind(levels), [unknown.name for unknown in self.unknowns]
        balances = [unknown.balance(time, named[unknown.name]) for unknown in self.unknowns]
        if not any(unknown.assembler.sources for unknown in self.unknowns):
            return Linearised(balances, None)
        flat = {name: level.values.ravel() for name, level in named.items()}
        slopes = np.zeros((len(names), len(names) * with_slopes, flat["T"].size))
        with together(self.comm):
            for number, unknown in enumerate(self.unknowns):
                if sources := unknown.assembler.sources:
                    rate, slopes[number] = sources.linearised(time, flat, names * with_slopes)
                    source = balances[number].source + rate.reshape(self.mesh.shape)
                    balances[number] = replace(balances[number], source=source)
        return Linearised(balances, slopes if with_slopes else None)
