"""The Cartesian grid of ranks, and the blocks of a global array that they own."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import ArrayLike

from parpde.arrays import Array, Box, Shape, box_shape
from parpde.parallel.counting import counted
from parpde.parallel.splitting import split


def _free_derived(_comm: Any, _key: int, derived: dict[Hashable, MPI.Comm]) -> None:
    for comm in derived.values():
        comm.free()


@cache
def _derived_key() -> int:
    """Made on first use: MPI may not have started when this module is imported."""
    return MPI.Comm.Create_keyval(delete_fn=_free_derived)


def derived_comm(parent: MPI.Comm, key: Hashable, create: Callable[[], Any]) -> Any:
    """A communicator made once for each key and freed with its parent.

    MPI has only a few thousand, and a parameter sweep would use them up.
    """
    derived: Any = parent.Get_attr(_derived_key())
    if derived is None:
        parent.Set_attr(_derived_key(), derived := {})
    if key not in derived:
        derived[key] = create()
    return counted(derived[key])


def node_of(comm: MPI.Intracomm) -> MPI.Intracomm:
    """The ranks that share this one's memory."""
    return derived_comm(comm, "node", lambda: comm.Split_type(MPI.COMM_TYPE_SHARED))


class ProcessGrid:
    """`shape` ranks along each axis, numbered in C order."""

    def __init__(self, comm: MPI.Intracomm, shape: Shape, periodic: Sequence[bool]) -> None:
        self.shape = shape
        self.periodic = tuple(periodic)
        self.comm: MPI.Cartcomm = derived_comm(
            comm, (shape, self.periodic), lambda: comm.Create_cart(shape, self.periodic)
        )
        self.coords = tuple(self.comm.coords)

    def group(self, *axes: int) -> MPI.Intracomm:
        """The ranks that differ from this one only along `axes`, numbered in that order."""
        fixed = [0 if axis in axes else at for axis, at in enumerate(self.coords)]
        order = 0
        for axis in axes:
            order = order * self.shape[axis] + self.coords[axis]
        colour = self.comm.Get_cart_rank(fixed)
        return derived_comm(self.comm, axes, lambda: self.comm.Split(colour, order))

    def on_side(self, axis: int, end: int) -> bool:
        """Whether this rank touches the low (0) or high (1) boundary of an axis."""
        return not self.periodic[axis] and self.coords[axis] == end * (self.shape[axis] - 1)


def total(comm: MPI.Comm, values: ArrayLike) -> Array:
    """The sum of each value over all ranks."""
    result = np.array(values, dtype=np.float64)
    comm.Allreduce(MPI.IN_PLACE, result, MPI.SUM)
    return result


def largest(comm: MPI.Comm, values: ArrayLike) -> Array:
    """The maximum of each value over all ranks. NaN counts as infinite: MPI's MAX may drop it."""
    result = np.array(values, dtype=np.float64)
    np.fmin(result, np.inf, out=result)
    comm.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
    return result


def broadcast_large(comm: MPI.Comm, value: Any) -> Any:
    """Rank 0's object. Its arrays are not copied, and may pass the 2 GB of an MPI-3 message."""
    return pkl5.Intracomm(comm).bcast(value) if comm.size > 1 else value


@dataclass(frozen=True)
class Partition:
    """A global array in blocks: the p-th rank along an axis owns bounds[p] to bounds[p + 1]."""

    processes: ProcessGrid
    bounds: tuple[tuple[int, ...], ...]

    @classmethod
    def even(cls, processes: ProcessGrid, shape: Sequence[int]) -> "Partition":
        pairs = zip(shape, processes.shape, strict=True)
        return cls(processes, tuple(split(count, parts) for count, parts in pairs))

    @property
    def shape(self) -> Shape:
        return tuple(bounds[-1] for bounds in self.bounds)

    @property
    def box(self) -> Box:
        """The global indices that this rank owns."""
        pairs = zip(self.bounds, self.processes.coords, strict=True)
        return tuple(slice(bounds[at], bounds[at + 1]) for bounds, at in pairs)

    @property
    def local_shape(self) -> Shape:
        return box_shape(self.box)

    def resized(self, axis: int, low: int = 0, high: int = 0) -> "Partition":
        """With entries added at the ends of an axis (or removed, which may leave a block empty)."""
        count = self.shape[axis] + low + high
        inner = (min(max(bound + low, 0), count) for bound in self.bounds[axis][1:-1])
        bounds = (*self.bounds[:axis], (0, *inner, count), *self.bounds[axis + 1 :])
        return replace(self, bounds=bounds)
