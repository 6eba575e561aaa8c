"""The projection through porous parts:  ∇·(β∇φ) = ∇·u/τ,  then  u −= τβ∇φ.

An implicit drag c leaves a face only β = 1/(1 + cΔt) of its response to the pressure. If the
projection did not know that, the pressure would take cΔt steps to build up.
"""

import numpy as np

from parpde.arrays import Array, along, layer
from parpde.case.schema import SolverTable
from parpde.linear.multigrid.network import Network
from parpde.linear.multigrid.solver import NetworkSolver
from parpde.models.navier_stokes.boundaries.sides import Boundaries
from parpde.models.navier_stokes.discretisation.staggered import PER_GAP, Staggered
from parpde.parallel.processes import total


class WeightedPoisson:
    """`mobilities` is β, on each component's padded faces."""

    def __init__(self, layout: Staggered, boundaries: Boundaries, settings: SolverTable) -> None:
        self._layout, self._boundaries, grid = layout, boundaries, layout.grid
        self._solver = NetworkSolver(
            "pressure", Network(grid.cells, layout.link_lengths(None)), settings
        )
        self._tolerance = 0.0 if "tolerance" in settings.model_fields_set else 1e-8
        self.mobilities = np.zeros((grid.ndim, *layout.shape))

    def weigh(self, mobilities: Array) -> None:
        layout, grid, network = self._layout, self._layout.grid, self._solver.network
        self.mobilities[...], network.loss[...] = mobilities, 0
        for axis, links in enumerate(network.links):
            links[...] = self._conductances(axis)
        for side in self._boundaries.local_sides:
            links = network.links[side.axis][layout.wall_faces(side)]
            is_open = ~self._boundaries.given_share(side, side.axis)
            network.loss[layout.first_cells(side)] += 2 * links * is_open
            links[...] = network.links[side.axis][layer(side.axis, 0, layout.whole)] = 0
        if not self._boundaries.open_sides and not any(part.start for part in grid.cells.box):
            # Tying one cell sets the level of φ, and changes no difference of it.
            network.loss[(1,) * grid.ndim] = (
                layout.sections(0)[(2, *[1] * (grid.ndim - 1))] * layout.metric(0, PER_GAP)[1]
            )
        self._solver.refresh()

    def _conductances(self, axis: int) -> Array:
        per_gap = along(self._layout.metric(axis, PER_GAP), axis, self._layout.grid.ndim)
        return self.mobilities[axis] * self._layout.sections(axis) * per_gap

    def solve(self, rhs: Array, solution: Array) -> None:
        """As the separable solver: in a closed box, the means of both are removed."""
        layout, is_closed = self._layout, not self._boundaries.open_sides
        shares = layout.cell_volumes / layout.volume
        if is_closed:
            rhs -= shares * total(layout.grid.comm, rhs.sum())
        self._solver.solve(rhs, solution, self._tolerance)
        if is_closed:
            solution -= total(layout.grid.comm, np.vdot(shares, solution))

    def subtract_gradient(self, velocity: Array, potential: Array, duration: float) -> None:
        """The potential's halo and ghost cells must be set."""
        for axis, (values, mobility) in enumerate(zip(velocity, self.mobilities, strict=True)):
            upper = layer(axis, slice(1, None), self._layout.whole)
            per_gap = along(duration * self._layout.metric(axis, PER_GAP)[1:], axis, values.ndim)
            values[upper] -= np.diff(potential, axis=axis) * per_gap * mobility[upper]
