"""A rectilinear grid whose cells are split among ranks."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

from parpde.arrays import Array, Shape, along, staggered_zeros
from parpde.case.schema import GridTable
from parpde.grid.axis import Axis
from parpde.parallel.processes import Partition, ProcessGrid


class Side(NamedTuple):
    name: str  # such as "x_min"
    axis: int
    end: int  # 0 at the low end, 1 at the high end


def axes_of(table: GridTable) -> tuple[Axis, ...]:
    return tuple(Axis.from_table(name, axis) for name, axis in table.axes.items())


class Grid:
    """Arrays on it are C-ordered and indexed [x, y, z], with as many axes as the grid."""

    def __init__(self, axes: Sequence[Axis], comm: MPI.Intracomm, parts: Shape) -> None:
        self.axes = tuple(axes)
        self.ndim = len(self.axes)
        self.processes = ProcessGrid(comm, parts, [axis.periodic for axis in axes])
        self.comm = self.processes.comm
        self.cells = Partition.even(self.processes, [axis.cells for axis in axes])
        self.finest_width = min(axis.widths.min() for axis in self.axes)
        self.interior = (slice(1, -1),) * self.ndim  # of an array with a halo
        self.sides = [
            Side(f"{axis.name}_{word}", index, end)
            for index, axis in enumerate(axes)
            for end, word in enumerate(("min", "max"))
            if not axis.periodic
        ]

    @property
    def nodes(self) -> Partition:
        """A cell's rank owns the node below it. The last node of a periodic axis is the first."""
        partition = self.cells
        for index, axis in enumerate(self.axes):
            partition = partition.resized(index, high=int(not axis.periodic))
        return partition

    def touches(self, side: Side) -> bool:
        """Whether this rank's block lies against a side."""
        return self.processes.on_side(side.axis, side.end)

    def coordinates(self, positions: Sequence[Array]) -> dict[str, Array]:
        """An expression's variables, from the 1D positions along each axis."""
        return {
            axis.name: along(values, index, self.ndim)
            for index, (axis, values) in enumerate(zip(self.axes, positions, strict=True))
        }


def with_halo(partition: Partition, *leading: int) -> Array:
    """Zeros for this rank's block and its halo."""
    return staggered_zeros((*leading, *(size + 2 for size in partition.local_shape)))
