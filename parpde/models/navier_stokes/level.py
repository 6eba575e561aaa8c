"""The unknowns at one time or stage."""

from typing import NamedTuple

from parpde.arrays import as_3d
from parpde.grid.grid import with_halo
from parpde.models.navier_stokes.staggered import Staggered
from parpde.parallel.halo import Halo


class Level:
    """`values` holds the velocity components, and then the temperature if there is one.

    The views are made once: on a small grid, slicing would cost as much as computing.
    """

    def __init__(self, layout: Staggered, thermal: bool) -> None:
        grid = layout.grid
        self.values = with_halo(grid.cells, grid.ndim + thermal)
        self.flat = self.values.reshape(-1)
        self.velocity = self.values[: grid.ndim]
        self.velocity_3d = as_3d(self.velocity, grid.ndim)
        self.halo = Halo(grid.processes, self.values)
        # By side and field: the (ghost, first, wall face) layers.
        self.layers = {
            (side, index): tuple(
                values[box(side)]
                for box in (layout.ghost_cells, layout.first_cells, layout.wall_faces)
            )
            for side in grid.sides
            for index, values in enumerate(self.values)
        }


class Weights(NamedTuple):
    """target = keep·target + base·(base level) + the three groups of terms, each so weighted."""

    keep: float
    base: float
    advection: float
    diffusion: float
    forcing: float


RATES = Weights(0.0, 0.0, 1.0, 1.0, 1.0)
