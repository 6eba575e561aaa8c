"""What regions add to the momentum: a force f, and the drag −(ν/K + ½ C |u|) u of Darcy and
Forchheimer. Each acts on a face by the share of its control volume, so that a part has its true
resistance along a flow, even if it is thinner than a cell.
"""

from collections.abc import Iterator, Sequence
from math import hypot
from typing import Any

import numpy as np

from parpde.arrays import Array, outer
from parpde.case.expression import Expression
from parpde.errors import warn
from parpde.geometry.shapes import Shapes
from parpde.geometry.shares import volume_shares
from parpde.models.navier_stokes.discretisation.level import Level
from parpde.models.navier_stokes.discretisation.staggered import Staggered
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.models.navier_stokes.terms.viscosity import Viscosity
from parpde.parallel.failure import together
from parpde.parallel.processes import largest, total

_DRAGS = ("permeability", "loss_coefficient")


class _Term:
    """One key of one region, on the padded values of one component that it reaches."""

    def __init__(self, layout: Staggered, component: int, given: Expression, shares: Array) -> None:
        faces, grid = layout.faces[component], layout.grid
        owned = np.zeros(layout.shape, bool)
        owned[layout.owned(faces)] = True
        index = np.nonzero((shares > 0) & owned)
        self.component, self.given, self.shares = component, given, shares[index]
        self.flat = np.ravel_multi_index(index, layout.shape)
        self.volumes = outer(layout.volumes(faces))[index]
        for side in filter(grid.touches, grid.sides):
            if side.axis == faces:
                self.volumes[index[faces] == (layout.shape[faces] - 1 if side.end else 1)] /= 2
        self._strides = layout.strides
        self._back = 0 if faces is None else self._strides[faces]
        places = zip(grid.axes, layout.positions(faces), index, strict=True)
        self._points = {a.name: at[i] for a, at, i in places if a.name in given.names}
        self._fixed = given.evaluate(self._points) if given.names <= set(self._points) else None

    def between_cells(self, values: Array, ahead: int = 0) -> Array:
        below, above = (values.take(self.flat + ahead - by, mode="clip") for by in (self._back, 0))
        return (below + above) / 2

    def values(self, time: float, carried: dict[str, Array]) -> Array:
        if self._fixed is not None:
            return self._fixed
        fields = {n: self.between_cells(at) for n, at in carried.items() if n in self.given.names}
        variables = self._points | fields | {"t": time}
        if not fields:
            return self.given.evaluate(variables)
        return np.nan_to_num(self.given.unchecked(variables), posinf=0, neginf=0)

    def quadratic_tangent(self, level: Level, time: float) -> Array:
        """C |u|, for a loss coefficient C."""
        squares = level.momentum[self.component].take(self.flat) ** 2
        for other, values in enumerate(level.momentum):
            if other != self.component:
                ahead = (*self._strides, 0)[other]
                squares += (
                    (self.between_cells(values) + self.between_cells(values, ahead)) / 2
                ) ** 2
        return self.shares * self.values(time, {}) * np.sqrt(squares)


class Regions:
    """A later region's key hides an earlier one's. `physics.force` comes here too for its swirl."""

    def __init__(
        self, settings: FlowSettings, layout: Staggered, viscosity: Viscosity | None
    ) -> None:
        self._layout, self._names, self._varying = layout, settings.carried_names, viscosity
        self._regions, grid = dict(enumerate(settings.region, 1)), layout.grid
        self.viscosity, self._shares = settings.typical.viscosity, dict[Any, dict[int, Array]]()
        self._terms: dict[str, list[_Term]] = {key: [] for key in (*_DRAGS, "force")}
        with together(grid.comm):
            self.shapes = Shapes(settings.region, grid.axes, "region")
            for key, terms in self._terms.items():
                numbers = [n for n, region in self._regions.items() if getattr(region, key)]
                terms += self._terms_of(key, numbers)
            if settings.has_swirl and settings.physics.force:
                self._terms["force"].append(
                    _Term(layout, 2, settings.physics.force[2], np.ones(layout.shape))
                )
            whole = [self.shares([n], None)[n] for n in self._regions]
        self._shares.clear()
        self._most_drags: dict[_Term, Array] = {}
        self.is_porous = settings.is_porous
        self.drag_varies = bool(viscosity and viscosity.varies) or any(
            key == "loss_coefficient" or "t" in term.given.names
            for key in _DRAGS
            for term in self._terms[key]
        )
        for index in np.flatnonzero(total(grid.comm, [layout.integral(at) for at in whole]) == 0):
            if (key := f"region[{index}]") not in self.shapes.outside:
                warn(f"{key}: holds nowhere in the domain, so it does nothing. Check its shape.")

    def shares(self, numbers: Sequence[int], faces: int | None) -> dict[int, Array]:
        """Of the padded control volumes, among some regions."""
        if (key := (*numbers, faces)) not in self._shares:
            solids, grid = {n: self.shapes.solids[n] for n in numbers}, self._layout.grid
            self._shares[key] = (
                volume_shares(solids, grid.axes, grid.cells.box, faces) if solids else {}
            )
        return self._shares[key]

    def _terms_of(self, key: str, numbers: Sequence[int]) -> Iterator[_Term]:
        for component, faces in enumerate(self._layout.faces):
            for number, shares in self.shares(numbers, faces).items():
                given = getattr(self._regions[number], key)
                given = given[component] if key == "force" else given
                if given.constant != 0:
                    yield _Term(self._layout, component, given, shares)

    def _drags(
        self, level: Level, time: float, tangent: bool = False
    ) -> Iterator[tuple[_Term, Array]]:
        """Each term's coefficient; or its `tangent`, at most."""
        for term in self._terms["permeability"]:
            viscosity: Any = self.viscosity
            if self._varying:
                viscosity = term.between_cells(self._varying.centres)
            yield term, term.shares * viscosity / term.values(time, {})
        for term in self._terms["loss_coefficient"]:
            yield term, (1.0 if tangent else 0.5) * term.quadratic_tangent(level, time)

    def add_drag(self, target: Array, source: Level, weight: float, time: float) -> None:
        for term, drag in self._drags(source, time):
            speeds = source.momentum[term.component].take(term.flat)
            bounded = np.minimum(drag, self._most_drags.get(term, np.inf))
            target[term.component].reshape(-1)[term.flat] -= weight * bounded * speeds

    def begin_step(self, level: Level, time: float, step: float) -> None:
        """A quadratic drag may not outgrow what the step was chosen for, or it would blow up."""
        for term in self._terms["loss_coefficient"]:
            self._most_drags[term] = term.quadratic_tangent(level, time) + 1 / step

    def end_step(self) -> None:
        self._most_drags.clear()

    def losses_of_a_cell(self, time: float) -> float:
        """The most dynamic pressures that the finest cell could take. Collective."""
        grid, terms = self._layout.grid, self._terms["loss_coefficient"]
        peak = max((np.max(t.shares * t.values(time, {}), initial=0) for t in terms), default=0.0)
        return float(largest(grid.comm, peak)) * grid.finest_width

    def add_force(
        self, target: Array, carried: Sequence[Array], weight: float, time: float
    ) -> None:
        fields = dict(zip(self._names, carried, strict=True))
        for term in self._terms["force"]:
            target[term.component].reshape(-1)[term.flat] += (
                weight * term.shares * term.values(time, fields)
            )

    def resistances(self, level: Level, time: float) -> Array:
        """The drag's tangent, for each component's padded values that this rank owns."""
        found = np.zeros(level.momentum.shape)
        for term, drag in self._drags(level, time, tangent=True):
            found[term.component].reshape(-1)[term.flat] += drag
        return found

    def drag_rate(self, level: Level, time: float) -> float:
        """The largest of those, or a little more. Collective."""
        peaks = np.zeros(len(level.momentum))
        for term, drag in self._drags(level, time, tangent=True):
            peaks[term.component] += drag.max(initial=0)
        return float(largest(self._layout.grid.comm, peaks).max())

    def largest_force(self, level: Level, time: float) -> float:
        """Collective."""
        fields, peaks = dict(zip(self._names, level.carried, strict=True)), np.zeros(3)
        for term in self._terms["force"]:
            peak = np.abs(term.shares * term.values(time, fields)).max(initial=0)
            peaks[term.component] = max(peaks[term.component], peak)
        return hypot(*largest(self._layout.grid.comm, peaks))

    def dissipation(self, level: Level, time: float) -> float:
        """The drag's power. Collective."""
        powers = (
            (term.volumes * drag) @ level.momentum[term.component].take(term.flat) ** 2
            for term, drag in self._drags(level, time)
        )
        return float(total(self._layout.grid.comm, sum(powers, 0.0)))
