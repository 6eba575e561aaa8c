"""Move a distributed array between two ways of cutting it into boxes."""

from mpi4py import MPI

from parpde.arrays import Array, Box, box_shape, overlap, within
from parpde.parallel.datatypes import box_type, free_with
from parpde.profile import timed


class Transpose:
    """Each rank of `comm` owns the box `before`, and then the box `after`; either may be empty."""

    def __init__(self, comm: MPI.Intracomm, before: Box, after: Box) -> None:
        self._comm, self._request = comm, MPI.REQUEST_NULL
        everyone = comm.allgather((before, after))
        self._before = self._pieces(before, [theirs for _, theirs in everyone])
        self._after = self._pieces(after, [theirs for theirs, _ in everyone])

    def _pieces(
        self, mine: Box, others: list[Box]
    ) -> tuple[list[int], list[int], list[MPI.Datatype]]:
        shared = [overlap(mine, theirs) for theirs in others]
        types = [box_type(box_shape(mine), within(b, mine)) if b else MPI.DOUBLE for b in shared]
        free_with(self, types)
        return [int(box is not None) for box in shared], [0] * len(shared), types

    def forward(self, before: Array, after: Array) -> None:
        self._comm.Alltoallw([before, *self._before], [after, *self._after])

    def backward(self, after: Array, before: Array) -> None:
        self._comm.Alltoallw([after, *self._after], [before, *self._before])

    def start(self, source: Array, target: Array, *, forward: bool) -> None:
        """Either of those, in the background. `finish` must follow."""
        sent, received = (self._before, self._after) if forward else (self._after, self._before)
        self._request = self._comm.Ialltoallw([source, *sent], [target, *received])

    def poll(self) -> None:
        """MPI may move a large message on only when it is called."""
        self._request.Test()

    @timed("transposes")
    def finish(self) -> None:
        self._request.Wait()
