"""The exchange of the one-cell halo around each rank's block, and of the layer beyond it."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from mpi4py import MPI

from parpde.arrays import Array, Shape, layer
from parpde.parallel.datatypes import box_type, free_with
from parpde.parallel.processes import ProcessGrid
from parpde.parallel.splitting import split
from parpde.profile import Profile, timed

_FACES_TAG, _OUTER_TAG = 20, 50
_POLLS = 4  # during an exchange: MPI may move a large message on only when it is called

Rows = tuple[int, int, int, int]  # the start and stop along the first two axes of `as_3d`


def _transfer(
    owner: object, comm: MPI.Cartcomm, array: Array, axis: int, direction: int, tag: int
) -> tuple[list[MPI.Prequest], list[tuple[Array, Array]]]:
    """Send a layer one way along an axis: the requests for that, or else the copy to make."""
    position = array.ndim - comm.ndim + axis
    last, whole = array.shape[position] - 1, tuple(slice(0, size) for size in array.shape)
    sent, received = (last - 1, 0) if direction > 0 else (1, last)
    outgoing, incoming = (layer(position, index, whole) for index in (sent, received))
    source, target = comm.Shift(axis, direction)
    if source == comm.rank:
        return [], [(array[incoming], array[outgoing])]
    requests = []
    for post, box, peer in ((comm.Recv_init, incoming, source), (comm.Send_init, outgoing, target)):
        if peer != MPI.PROC_NULL:
            datatype = box_type(array.shape, box)
            requests.append(post([array, 1, datatype], peer, tag + 2 * axis + (direction < 0)))
            free_with(owner, [requests[-1], datatype])
    return requests, []


class Halo:
    """Bound to one C-ordered array whose last axes are the grid's, each padded by one.

    Leading axes, such as a vector's components, travel in the same message.
    Halos beyond a physical boundary are left to the model.
    """

    def __init__(self, processes: ProcessGrid, array: Array) -> None:
        if not array.flags.c_contiguous:
            raise ValueError("a halo needs a C-ordered array")
        self._requests: list[list[MPI.Prequest]] = []
        self._wraps: list[list[tuple[Array, Array]]] = []
        self._traffic: list[tuple[int, int]] = []
        ndim = len(processes.shape)
        self._block = array.shape[-ndim:]
        for axis in range(ndim):
            up, down = (_transfer(self, processes.comm, array, axis, way, 0) for way in (1, -1))
            self._requests.append(up[0] + down[0])
            self._wraps.append(up[1] + down[1])
            sends = len(self._requests[-1]) // 2  # each neighbour gets one message and sends one
            self._traffic.append((sends, sends * array.nbytes // self._block[axis]))
        self._busy_axes = [a for a in range(ndim) if self._requests[a] or self._wraps[a]]

    def exchange(self) -> None:
        """Fill every halo. Going axis by axis carries edges and corners along too."""
        for axis in self._busy_axes:
            self._exchange_along(axis)

    def exchange_around(self, work: Callable[[Rows], object]) -> None:
        """Exchange, and meanwhile do the `work` that needs no halo; then do the rest. It is given
        each interior row along the last axis once. All ranks must exchange in this way.
        """
        waiting, inner, rim = self._overlap
        for axis in self._busy_axes:
            if axis not in waiting:
                self._exchange_along(axis)
        for number, axis in enumerate(waiting):
            self._start(axis)
            for rows in inner[number * _POLLS : (number + 1) * _POLLS]:
                work(rows)
                MPI.Request.Testall(self._requests[axis])
            self._finish(axis)
        for rows in rim:
            work(rows)

    @cached_property
    def _overlap(self) -> tuple[list[int], list[Any], list[Any]]:
        """The axes whose messages are overlapped; and the rows that need none, and the others."""
        absent = 3 - len(self._block)
        waiting = [axis for axis in range(2 - absent) if self._requests[axis]]
        box = [0, 1] * absent + [end for size in self._block[:-1] for end in (1, size - 1)]
        rim = []
        for low in (2 * (axis + absent) for axis in waiting):
            start, stop = box[low : low + 2]
            inside = [start + 1, max(stop - 1, start + 1)]
            for ends in ([start, inside[0]], [inside[1], stop]):
                rim.append([*box[:low], *ends, *box[low + 2 :]])
            box[low : low + 2] = inside
        low = 2 * absent
        cuts = [box[low] + n for n in split(box[low + 1] - box[low], _POLLS * len(waiting) or 1)]
        inner = [[*box[:low], *ends, *box[low + 2 :]] for ends in pairwise(cuts)]
        return waiting, list(map(tuple, inner)), list(map(tuple, rim if waiting else inner))

    @timed("halos")
    def _exchange_along(self, axis: int) -> None:
        if self._requests[axis]:
            self._start(axis)
            self._finish(axis)
        for halo, interior in self._wraps[axis]:
            halo[...] = interior

    @timed("halos")
    def _start(self, axis: int) -> None:
        MPI.Prequest.Startall(self._requests[axis])
        if Profile.active:
            Profile.active.count(*self._traffic[axis])

    @timed("halos")
    def _finish(self, axis: int) -> None:
        MPI.Request.Waitall(self._requests[axis])


class OuterHalo:
    """The layer beyond the halo of an array of the padded `shape`, for a five-point stencil.

    `layers[axis][end]` lacks that axis. Past a side of the domain, it is extrapolated linearly.
    """

    def __init__(self, processes: ProcessGrid, shape: Shape) -> None:
        self._comm = processes.comm
        self.layers = [np.zeros((2, *shape[:a], *shape[a + 1 :])) for a in range(len(shape))]

    @timed("halos")
    def exchange(self, array: Array) -> None:
        """Its halo and ghost cells must be set: a block that is one cell thick passes them on."""
        for axis, layers in enumerate(self.layers):
            values = array.swapaxes(0, axis) if axis < 2 else array.transpose(2, 0, 1)
            for end, (sent, ghost, first) in enumerate([(-3, 0, 1), (2, -1, -2)]):
                source, target = self._comm.Shift(axis, 1 - 2 * end)
                if source == self._comm.rank:
                    layers[end] = values[sent]
                    continue
                if max(source, target) >= 0:
                    outgoing = np.ascontiguousarray(values[sent])
                    self._comm.Sendrecv(
                        outgoing, target, _OUTER_TAG, layers[end], source, _OUTER_TAG
                    )
                if source == MPI.PROC_NULL:
                    np.subtract(2 * values[ghost], values[first], out=layers[end])

    def widened(self, array: Array, wide: Array) -> Array:
        """Copy an array and its outer layers into `wide`, which is padded by one more."""
        self.exchange(array)
        inner = (slice(1, -1),) * array.ndim
        wide[inner] = array
        for axis, layers in enumerate(self.layers):
            for end in (0, 1):
                wide[(*inner[:axis], -end, *inner[axis + 1 :])] = layers[end]
        return wide


class HighFaces:
    """Only the part of a staggered velocity's halo that its divergence needs: each component's
    first faces along its own axis, which are the last ones of the block below.
    """

    def __init__(self, processes: ProcessGrid, velocity: Array) -> None:
        self._requests: list[MPI.Prequest] = []
        self._wraps, self._traffic = [], [0, 0]
        for axis, values in enumerate(velocity):
            requests, wraps = _transfer(self, processes.comm, values, axis, -1, _FACES_TAG)
            self._requests += requests
            self._wraps += wraps
            if requests and not processes.on_side(axis, 0):
                self._traffic[0] += 1
                self._traffic[1] += values.nbytes // values.shape[axis]

    @timed("halos")
    def exchange(self) -> None:
        if self._requests:
            MPI.Prequest.Startall(self._requests)
            MPI.Request.Waitall(self._requests)
            if Profile.active:
                Profile.active.count(*self._traffic)
        for halo, interior in self._wraps:
            halo[...] = interior
