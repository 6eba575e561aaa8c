"""The unknowns at one time or stage."""

from typing import NamedTuple

from parpde.arrays import as_3d
from parpde.grid.grid import with_halo
from parpde.models.navier_stokes.discretisation.staggered import Staggered
from parpde.parallel.halo import Halo, HighFaces
from parpde.transport.mesh import Nodal


class Level:
    """`values` holds the velocity components, and then the scalars. `momentum` is all the
    components, and `velocity` those along the grid's axes, without any swirl.

    The views are made once: on a small grid, slicing would cost as much as computing.
    """

    def __init__(self, layout: Staggered, scalars: int) -> None:
        grid, count = layout.grid, len(layout.components)
        self.values = with_halo(grid.cells, count + scalars)
        self.flat = self.values.reshape(-1)
        self.momentum, self.velocity = self.values[:count], self.values[: grid.ndim]
        self.velocity_3d = as_3d(self.velocity, grid.ndim)
        self.scalars = [Nodal(layout.mesh, values) for values in self.values[count:]]
        self.carried = [values.padded for values in self.scalars]
        self.halo = Halo(grid.processes, self.values)
        self.velocity_halo = Halo(grid.processes, self.momentum) if scalars else self.halo
        self.high_faces = HighFaces(grid.processes, self.velocity)
        # By side and component: the (ghost, first, wall face) layers.
        self.layers = {
            (side, index): tuple(
                values[box(side)]
                for box in (layout.ghost_cells, layout.first_cells, layout.wall_faces)
            )
            for side in grid.sides
            for index, values in enumerate(self.momentum)
        }


class Weights(NamedTuple):
    """target = keep·target + base·(base level) + the three groups of terms, each so weighted."""

    keep: float = 0.0
    base: float = 0.0
    advection: float = 0.0
    diffusion: float = 0.0
    forcing: float = 0.0


RATES = Weights(advection=1.0, diffusion=1.0, forcing=1.0)
