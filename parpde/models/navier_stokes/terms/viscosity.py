"""A viscosity that depends on position, time, the carried fields or the shear rate."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from parpde.arrays import Array, along, as_3d, layer
from parpde.errors import InputError
from parpde.grid.grid import Side, with_halo
from parpde.models.navier_stokes.bodies.immersed import Bodies
from parpde.models.navier_stokes.discretisation import stress
from parpde.models.navier_stokes.discretisation.level import Level
from parpde.models.navier_stokes.discretisation.momentum import radial_spreading
from parpde.models.navier_stokes.discretisation.staggered import (
    FACE_DEPTH,
    PER_DEPTH,
    PER_GAP,
    PER_WIDTH,
    WIDTH,
    Staggered,
)
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.models.navier_stokes.terms.swirl import Swirl
from parpde.parallel.failure import together
from parpde.parallel.halo import Halo
from parpde.parallel.processes import largest, total

# Of the largest shear rate: a power law has no value at rest, so this much is always added.
_LEAST_SHEAR = 1e-4
_NUDGE = 0.01
_LAYERS = 2
_MOST_RISE = 1.5  # a factor, within a step


class Viscosity:
    """`centres` and `edges` are padded, and hold the viscosity since the last `update`. It is 0 in
    the cells that are not `wetted`. Methods are collective.

    For continuation, it is scale·ν_typical·(ν/ν_typical)^exponent.
    """

    def __init__(
        self,
        settings: FlowSettings,
        layout: Staggered,
        open_sides: Sequence[Side],
        swirl: Swirl | None,
    ) -> None:
        self._layout, self._swirl, grid = layout, swirl, layout.grid
        self._law, self._names = settings.physics.viscosity, settings.carried_names
        self._typical, self._open_sides = settings.typical, list(filter(grid.touches, open_sides))
        self.uses_shear = "shear_rate" in self._law.names
        self.varies = not self._law.names <= {axis.name for axis in grid.axes}
        self._values = with_halo(grid.cells, 2)
        self.centres, self._fluidity = self._values
        self._halo, self._shear_rates = Halo(grid.processes, self._values), with_halo(grid.cells)
        self.edges = with_halo(grid.cells, 2 * grid.ndim - 3)
        self.scale = self.exponent = 1.0
        self.is_frozen, self._least_shear = False, _LEAST_SHEAR * self._typical.shear_rate
        self._covered: Any = None
        self._most: Array | None = None
        self.leave_out(None)

    def leave_out(self, bodies: Bodies | None) -> None:
        """An edge beside a face inside a body does not show the fluid's shear."""
        self._found_for: Any = None
        self._outside: Any = bodies.active_padded & bodies.fluid if bodies else True
        self.wetted: Any = self._outside
        self._wetted_edges = None
        self._fluid = bodies.fluid if bodies else None
        if bodies and not bodies.is_staircase:
            fluid = [f.lattice.body[f.lattice.padded] == 0 for f in bodies.faces]
            edges = [
                fluid[a] & np.roll(fluid[a], 1, b) & fluid[b] & np.roll(fluid[b], 1, a)
                for a, b in combinations(range(self._layout.grid.ndim), 2)
            ]
            self._wetted_edges = as_3d(np.array(edges[::-1]), self._layout.grid.ndim)

    def cover(self, cells: Any) -> None:
        """Leave out these padded cells too, in which a body is for now. Its outer layers take the
        values beside them, as the fluid may be there within a step.
        """
        self._covered = np.flatnonzero(
            np.pad((cells & self._outside)[self._layout.grid.interior], 1)
        )
        self.wetted, self._found_for = self._outside & ~cells, None

    def between(self, a: int, b: int) -> Array:
        """On the low edges between two axes."""
        return self.edges[3 - a - b if self._layout.grid.ndim == 3 else 0]

    def on_faces(self, axis: int) -> Array:
        """The harmonic mean on each padded cell's low face."""
        here, below = self._fluidity, np.roll(self._fluidity, 1, axis)
        return (1.0 * (here > 0) + (below > 0)) / (here + below + 1e-300)

    def largest_around(self) -> Array:
        """Of each padded cell, and those below it."""
        return np.max(
            [self.centres, *(np.roll(self.centres, 1, a) for a in range(self.centres.ndim))], 0
        )

    def shear_rates(self, level: Level, floor: float = 0.0, spread: float = 0.0) -> Array:
        """Of this rank's cells, in memory that the next call reuses."""
        layout, rates = self._layout, self._shear_rates
        stress.shear_rates(
            level.velocity_3d, self._wetted_edges, layout.metrics, (floor, spread), as_3d(rates)
        )
        rates = rates[layout.grid.interior]
        if self._swirl:
            np.sqrt(rates**2 + self._swirl.shear_squared(level, self._fluid), out=rates)
        return rates

    @property
    def _own(self) -> Any:
        return self.wetted[self._layout.grid.interior] if np.ndim(self.wetted) else True

    def _variables(self, level: Level, carried: Sequence[Array], time: float) -> dict[str, Any]:
        inside = self._layout.grid.interior
        variables = {
            name: values[inside] for name, values in zip(self._names, carried, strict=True)
        }
        if self.uses_shear:
            # It is the stress that is smooth. If that grows faster than γ̇, so should the mean.
            spread = 1.0 * (self._typical.thickening > 0)
            variables["shear_rate"] = self.shear_rates(level, self._least_shear, spread)
        return self._layout.mesh.nodes | variables | {"t": time}

    def update(self, level: Level, carried: Sequence[Array], time: float) -> None:
        """Within a step or an iteration, a value that is not positive is replaced: see `review`."""
        found_for = self.scale, self.exponent
        if self.is_frozen or (self._found_for == found_for and not self.varies):
            return
        self._found_for, layout, typical = found_for, self._layout, self._typical.viscosity
        centres, fluidity = (values[layout.grid.interior] for values in self._values)
        self._law.unchecked(self._variables(level, carried, time), centres)
        if not 0 < centres.min() <= centres.max() < np.inf:
            centres[~((centres > 0) & (centres < np.inf))] = typical
        if found_for != (1, 1):
            centres[...] = self.scale * typical * (centres / typical) ** self.exponent
        if self._most is not None:
            np.minimum(centres, self._most, out=centres)
        np.divide(1, centres, out=fluidity)
        if self.wetted is not True:
            self._values *= self.wetted
        self._halo.exchange()
        for _ in range(0 if self._covered is None else _LAYERS):
            self._extend()
        for side in filter(layout.grid.touches, layout.grid.sides):
            self._extrapolate(side)
        edges = as_3d(self.edges, layout.grid.ndim)
        stress.edge_viscosities(as_3d(self._fluidity), layout.metrics, edges)

    def begin_step(self, step: float) -> None:
        """Until it ends, ν may not far outgrow what the step was chosen for, or it would blow up.
        So a jump with T or a scalar waits for the next step.
        """
        grid = self._layout.grid
        harmless = 1 / (16 * step * sum(axis.widths.min() ** -2 for axis in grid.axes))
        self._most = _MOST_RISE * self.centres[grid.interior] + harmless

    def end_step(self) -> None:
        self._most = None

    def _extend(self) -> None:
        fluidity, grid = self._fluidity, self._layout.grid
        for side in filter(grid.touches, grid.sides):
            fluidity[self._layout.ghost_cells(side)] = 0
        cells = self._covered[fluidity.take(self._covered) == 0]
        steps = np.outer([-1, 1], self._layout.strides).reshape(-1, 1)
        around = fluidity.take(cells + steps)
        counts, sums = np.count_nonzero(around, axis=0), around.sum(axis=0)
        fluidity.put(cells, sums / np.maximum(counts, 1))
        self.centres.put(cells, counts / (sums + 1e-300))
        self._halo.exchange()

    def _extrapolate(self, side: Side) -> None:
        """So that 1/ν is linear up to the side, if it follows the shear; otherwise the first cell's
        serves as well. The ghost cell's centre has the side's own ν.
        """
        layout, fluidity = self._layout, self._fluidity
        first, ghost = fluidity[layout.first_cells(side)], layout.ghost_cells(side)
        second = fluidity[layer(side.axis, -3 if side.end else 2, layout.whole)]
        widths = layout.metric(side.axis, WIDTH)[[-2, -3] if side.end else [1, 2]]
        reach = (
            2
            * widths[0]
            / widths.sum()
            * (layout.grid.axes[side.axis].cells > 1 and self.uses_shear)
        )
        fluidity[ghost] = np.clip(
            first + reach * (first - second) * (second > 0), first / 2, 2 * first
        )
        self.centres[ghost] = 2.0 * (first > 0) / (first + fluidity[ghost] + 1e-300)

    def review(self, level: Level, time: float) -> None:
        """For a solution: `update`, with the least shear rate that suits it."""
        if self.uses_shear:
            peak = self.shear_rates(level).max(where=self._own, initial=self._typical.shear_rate)
            self._least_shear = _LEAST_SHEAR * float(largest(self._layout.grid.comm, peak))
        self.update(level, level.carried, time)

    def require_positive(self, level: Level, time: float) -> None:
        """In the fluid, unless the flow has blown up."""
        variables, own = self._variables(level, level.carried, time), self._own
        with together(self._layout.grid.comm):
            values = self._law.unchecked(variables)
            self._law.note_use(variables, own)
            is_bad = np.broadcast_to(
                own & ~((values > 0) & (values < np.inf)), self._layout.mesh.shape
            )
            if is_bad.any() and np.isfinite(level.flat).all():
                places = {
                    n: np.broadcast_to(at, is_bad.shape)[is_bad][:1] for n, at in variables.items()
                }
                try:
                    self._law.evaluate(places)
                except InputError as error:
                    raise InputError(
                        f"{error} Keep it above 0 for every value that the flow reaches, as with "
                        "max(..., 1e-6)."
                    ) from None

    def thickening(self, level: Level, time: float) -> Any:
        """∂(ν γ̇)/∂γ̇ over ν, where that is above 1: the largest of any cell."""
        if not self.uses_shear:
            return 1.0
        variables = self._variables(level, level.carried, time)
        present = self._law.unchecked(variables).copy()
        variables["shear_rate"] *= 1 + _NUDGE
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num(self._law.unchecked(variables) / present - 1, posinf=0) / _NUDGE
        return 1 + round(
            float(largest(self._layout.grid.comm, slopes.max(where=self._own, initial=0))), 2
        )

    def harmonic_mean(self) -> float:
        layout = self._layout
        sums = [layout.integral(self._fluidity > 0), layout.integral(self._fluidity)]
        volume, fluidity = total(layout.grid.comm, sums)
        return float(volume / fluidity)

    def diffusive_rate(self) -> float:
        """The largest eigenvalue of the stress, or a little more: a normal one counts twice."""
        layout, ndim = self._layout, self._layout.grid.ndim
        terms = [along(4 * layout.metric(a, PER_WIDTH) ** 2, a, ndim) for a in range(ndim)]
        peak = (self.centres * sum(terms))[layout.grid.interior].max()
        return 2 * float(largest(layout.grid.comm, peak))

    def dissipation(self, level: Level) -> float:
        """∫ ν γ̇² dV."""
        self.shear_rates(level, spread=1.0)
        layout = self._layout
        return float(total(layout.grid.comm, layout.integral(self.centres * self._shear_rates**2)))

    def add_stress(self, target: Array, source: Level, weight: float) -> None:
        """To the components along the grid's axes."""
        layout, ndim = self._layout, self._layout.grid.ndim
        faces = [target[side.axis][layout.wall_faces(side)] for side in self._open_sides]
        before = [values.copy() for values in faces]
        viscosities = as_3d(self.centres), as_3d(self.edges, ndim)
        stress.add_stress(
            source.velocity_3d, *viscosities, layout.metrics, (1.0, weight), as_3d(target, ndim)
        )
        for side, values, old in zip(self._open_sides, faces, before, strict=True):
            values[...] = old + weight * self._on_open_side(side, source.velocity[side.axis])

    def _on_open_side(self, side: Side, normal: Array) -> Array:
        """∇·(ν∇uₙ) in its half cells, as for one viscosity, so that a developed flow passes."""
        layout, axis = self._layout, side.axis
        faces, inner = layout.wall_faces(side), layer(axis, -2 if side.end else 2, layout.whole)
        centres, values = self.centres[layout.first_cells(side)], normal[faces]
        per_width = layout.metric(axis, PER_WIDTH)[-2 if side.end else 1]
        rates = 2 * centres * (normal[inner] - values) * per_width**2
        if layout.is_axisymmetric and not axis:
            rates += centres * radial_spreading(layout, side, values, normal[inner])
        for other in set(range(normal.ndim)) - {axis}:
            scales = [layout.metric(other, row) for row in (PER_GAP, PER_WIDTH)]
            if not other:
                scales = [
                    scales[0] * layout.depths[FACE_DEPTH],
                    scales[1] * layout.depths[PER_DEPTH],
                ]
            flux = self.between(axis, other)[faces] * (values - np.roll(values, 1, other))
            flux *= along(scales[0], other, normal.ndim)
            rates += (np.roll(flux, -1, other) - flux) * along(scales[1], other, normal.ndim)
        return rates
