"""Remove a velocity's divergence: ∇²φ = ∇·u/τ, then u −= τ∇φ."""

import numpy as np

from parpde.arrays import Array, along, as_3d
from parpde.grid.grid import with_halo
from parpde.grid.operator import Operator1D
from parpde.linear.krylov import BoxSolver
from parpde.linear.separable import Separable, line_axis
from parpde.models.navier_stokes import kernels
from parpde.models.navier_stokes.boundaries import Boundaries
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.models.navier_stokes.staggered import PER_WIDTH, Staggered
from parpde.parallel.halo import Halo


class Projection:
    """The Laplacian is the discrete divergence of the discrete gradient, so nothing is left over.

    φ has no gradient through a side whose velocity is given, and is 0 on an outflow.
    """

    def __init__(self, settings: FlowSettings, layout: Staggered, boundaries: Boundaries) -> None:
        self._layout, self._boundaries = layout, boundaries
        grid = layout.grid
        open_ends = {(side.axis, side.end) for side in boundaries.outflows}
        operators = [
            Operator1D.on_centres(axis, ((index, 0) in open_ends, (index, 1) in open_ends))
            for index, axis in enumerate(grid.axes)
        ]
        separable = Separable(grid.cells, operators, line_axis=line_axis(settings.grid))
        self.solver = BoxSolver("pressure", separable, settings.solver)
        self.potential = with_halo(grid.cells)
        self.halo = Halo(grid.processes, self.potential)
        self._solution = np.zeros(grid.cells.local_shape)
        # The right-hand side is spent before φ is stored, so they share their memory.
        self._rhs = self.potential.reshape(-1)[: self._solution.size].reshape(self._solution.shape)

    def project(self, velocity: Array, duration: float) -> None:
        """Needs the velocity's high faces in the halo, and leaves its halo out of date."""
        layout, ndim = self._layout, self._layout.grid.ndim
        kernels.net_outflow(as_3d(velocity, ndim), -1 / duration, layout.metrics, as_3d(self._rhs))
        self.solver.solve(self._rhs, self._solution)
        self.potential[layout.grid.interior] = self._solution
        self.fill(self.potential, self.halo)
        kernels.subtract_gradient(
            as_3d(velocity, ndim), as_3d(self.potential), duration, layout.metrics
        )
        for side in self._boundaries.outflows:
            if side.end and layout.grid.touches(side):
                slope = (
                    -2
                    * self.potential[layout.first_cells(side)]
                    * layout.metric(side.axis, PER_WIDTH)[-1]
                )
                velocity[side.axis][layout.wall_faces(side)] -= duration * slope

    def fill(self, pressure: Array, halo: Halo) -> None:
        """Set the halo and the ghost cells of φ, or of a pressure."""
        halo.exchange()
        for side in self._boundaries.local_sides:
            sign = -1 if side in self._boundaries.outflows else 1
            first = pressure[self._layout.first_cells(side)]
            np.multiply(first, sign, out=pressure[self._layout.ghost_cells(side)])

    def subtract_divergence(self, pressure: Array, velocity: Array, scale: float) -> None:
        """p −= scale·∇·u. This spoils φ."""
        layout, grid = self._layout, self._layout.grid
        kernels.net_outflow(as_3d(velocity, grid.ndim), scale, layout.metrics, as_3d(self._rhs))
        for axis in range(grid.ndim):
            self._rhs *= along(layout.metric(axis, PER_WIDTH)[1:-1], axis, grid.ndim)
        pressure[grid.interior] -= self._rhs
