"""Remove a velocity's divergence: ∇²φ = ∇·u/τ, then u −= τ∇φ."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from parpde.arrays import Array, along, as_3d
from parpde.grid.grid import Side, with_halo
from parpde.grid.operator import Operator1D
from parpde.linear.krylov import BoxSolver
from parpde.linear.separable import Separable, line_axis
from parpde.models.navier_stokes.boundaries.sides import Boundaries
from parpde.models.navier_stokes.discretisation import kernels
from parpde.models.navier_stokes.discretisation.level import Level
from parpde.models.navier_stokes.discretisation.staggered import PER_WIDTH, Staggered
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.parallel.halo import Halo, Rows
from parpde.parallel.processes import total

if TYPE_CHECKING:
    from parpde.models.navier_stokes.discretisation.weighted_projection import WeightedPoisson


class Pressure:
    """A padded array that has no gradient through a closed face, and on an open one is 0, or the
    value that `given` has for it.
    """

    def __init__(self, layout: Staggered, boundaries: Boundaries) -> None:
        grid = layout.grid
        self.values = values = with_halo(grid.cells)
        self.interior = values[grid.interior]
        self._halo = Halo(grid.processes, values)
        self.given: Mapping[Side, Array] = {}
        mirrors: dict[Side, Any] = dict.fromkeys(boundaries.open_sides, np.negative)
        mirrors |= {s: partial(np.multiply, 1.0 - 2 * at) for s, at in boundaries.vents.items()}
        self._ghosts = [
            (
                side,
                mirrors.get(side, np.positive),
                values[layout.first_cells(side)],
                values[layout.ghost_cells(side)],
            )
            for side in filter(grid.touches, grid.sides)
        ]

    def fill(self) -> None:
        """Set the halo and the ghost cells."""
        self._halo.exchange()
        self._set_ghosts()

    def fill_around(self, work: Callable[[Rows], object]) -> None:
        """The same, with `work` done on every row meanwhile or after."""
        self._set_ghosts()
        self._halo.exchange_around(work)

    def _set_ghosts(self) -> None:
        for side, mirror, first, ghost in self._ghosts:
            mirror(first, ghost)
            if side in self.given:
                ghost += 2 * self.given[side]


def _pressure_solver(settings: FlowSettings, layout: Staggered, boundaries: Boundaries) -> Any:
    """A side with vents is separable as what most of its faces are, open or closed. The other faces
    each add to the diagonal, or take from it.
    """
    grid, open_sides = layout.grid, set(boundaries.open_sides)
    cells, entries = [np.empty(0, int)], [np.empty(0)]
    for side, is_open in boundaries.vents.items():
        areas = layout.areas(side) * grid.touches(side)
        opened, faces = total(grid.comm, [np.count_nonzero(a) for a in (areas * is_open, areas)])
        if 2 * opened <= faces:
            open_sides.remove(side)
        change = areas * (1.0 * is_open - (side in open_sides))
        at = np.nonzero(change)
        places = np.array(at) - 1
        places[side.axis] = side.end * (grid.cells.local_shape[side.axis] - 1)
        cells.append(np.ravel_multi_index(tuple(places), grid.cells.local_shape))
        entries.append(2 * change[at] / grid.axes[side.axis].widths[-side.end])
    open_ends = {(side.axis, side.end) for side in open_sides}
    operators = [
        Operator1D.on_centres(axis, ((index, 0) in open_ends, (index, 1) in open_ends))
        for index, axis in enumerate(grid.axes)
    ]
    separable = Separable(grid.cells, operators, line_axis=line_axis(settings.grid))
    if not boundaries.vents:
        return BoxSolver("pressure", separable, settings.solver)
    from parpde.linear.capacitance import solver_with_entries  # SciPy's LU is slow to import

    return solver_with_entries(
        "pressure", separable, np.concatenate(cells), np.concatenate(entries), settings.solver
    )


class Projection:
    """The Laplacian is the discrete divergence of the discrete gradient, so nothing is left over.

    `exempt` lists the cells of this rank, if any, in which mass need not be conserved. While it
    `is_weighted`, it is the projection through porous parts.
    """

    def __init__(
        self,
        settings: FlowSettings,
        layout: Staggered,
        boundaries: Boundaries,
        may_overlap: bool = False,
    ) -> None:
        self._layout, self._may_overlap = layout, may_overlap
        self.exempt: Any = None
        self._boundaries, self._settings, self.is_weighted = boundaries, settings.solver, False
        grid = layout.grid
        # On each open side at a high end, φ's slope over its value in the last cell.
        self._high_slopes = [
            (side, -2 * layout.metric(side.axis, PER_WIDTH)[-1] * boundaries.vents.get(side, 1))
            for side in boundaries.open_sides
            if side.end and grid.touches(side)
        ]
        self.solver = _pressure_solver(settings, layout, boundaries)
        self.potential = Pressure(layout, boundaries)
        self._solution = np.zeros(grid.cells.local_shape)
        # The right-hand side is spent before φ is stored, so they share their memory.
        self._rhs = self.potential.values.reshape(-1)[: self._solution.size].reshape(
            self._solution.shape
        )
        self._rhs_3d, self._potential_3d = as_3d(self._rhs), as_3d(self.potential.values)

    @cached_property
    def weighted(self) -> "WeightedPoisson":
        from parpde.models.navier_stokes.discretisation.weighted_projection import WeightedPoisson

        return WeightedPoisson(self._layout, self._boundaries, self._settings)

    def _net_outflow(self, level: Level, scale: float) -> Array:
        kernels.net_outflow(level.velocity_3d, scale, self._layout.metrics, self._rhs_3d)
        if self.exempt is not None:
            self._rhs.reshape(-1)[self.exempt] = 0
        return self._rhs

    def divergence(self, level: Level) -> Array:
        """∇·u without a halo, in memory that the next call reuses. This spoils φ."""
        values = self._net_outflow(level, 1.0)
        for axis, sizes in enumerate(self._layout.volumes(None)):
            values *= along(1 / sizes[1:-1], axis, values.ndim)
        return values

    def project(
        self,
        level: Level,
        duration: float,
        sources: Array | None = None,
        rotation: tuple[Pressure, Any] | None = None,
    ) -> None:
        """Needs the velocity's high faces in the halo, and leaves its halo out of date.

        `sources` is the net outflow to leave in each cell. A pressure given as `rotation` loses
        that multiple of the divergence: one number, or one for each cell.
        """
        layout, rhs = self._layout, self._net_outflow(level, -1 / duration)
        if rotation:
            pressure, share = rotation
            amounts, share = (as_3d(rhs * share), 1.0) if np.ndim(share) else (self._rhs_3d, share)
            kernels.add_per_volume(
                as_3d(pressure.values), amounts, share * duration, layout.metrics
            )
            pressure.fill()
        if sources is not None:
            rhs += sources / duration
        if self.is_weighted:
            self.weighted.solve(rhs, self._solution)
            self.potential.interior[...] = self._solution
            self.potential.fill()
            self.weighted.subtract_gradient(level.velocity, self.potential.values, duration)
            return
        if isinstance(self.solver, BoxSolver):
            self.solver.solve(rhs, self._solution, self.potential.interior)
        else:
            self.solver.solve(rhs, self._solution)
            self.potential.interior[...] = self._solution
        arguments = (level.velocity_3d, self._potential_3d, duration, layout.metrics)
        if self._may_overlap:
            self.potential.fill_around(partial(kernels.subtract_gradient, *arguments))
        else:
            self.potential.fill()
            kernels.subtract_gradient(*arguments, kernels.interior_rows(self._potential_3d))
        for side, factor in self._high_slopes:
            slope = factor * self.potential.values[layout.first_cells(side)]
            level.layers[side, side.axis][2][...] -= duration * slope
