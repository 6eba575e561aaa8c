"""Weighted sums of values that may lie anywhere in a distributed array."""

from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parpde.arrays import Array, Shape
from parpde.parallel.processes import Partition
from parpde.profile import timed

Indices = NDArray[np.intp]

_TAG = 100


class RemoteSums:
    """result[rows[k]] += weights[k]·array[indices[:, k]], for stencils that outreach the halo.

    Each rank's array has `local_shape`: leading axes, then its block and a halo. `indices` are
    global, and wrap on periodic axes. Only ranks that need each other's values exchange messages.
    """

    def __init__(
        self,
        partition: Partition,
        local_shape: Shape,
        count: int,
        terms: tuple[Indices, Indices, Array],
    ) -> None:
        rows, indices, weights = terms
        self._comm, self._count = partition.processes.comm, count
        leading = len(local_shape) - len(partition.shape)
        sizes = (*local_shape[:leading], *partition.shape)
        distinct, terms_places = np.unique(
            np.ravel_multi_index(tuple(indices), sizes, mode="wrap"), return_inverse=True
        )
        local, coords = np.array(np.unravel_index(distinct, sizes)), []
        for along, bounds in zip(local[leading:], partition.bounds, strict=True):
            coords.append(np.searchsorted(bounds, along, side="right") - 1)
            along += 1 - np.take(bounds, coords[-1])
        owners = np.ravel_multi_index(tuple(coords), partition.processes.shape)
        order = np.argsort(owners, kind="stable")
        self._rows, self._weights, self._places = rows, weights, np.argsort(order)[terms_places]
        self._received = np.empty(len(distinct))

        cuts = np.searchsorted(owners[order], np.arange(1, self._comm.size))
        wanted = self._comm.alltoall(np.split(local[:, order], cuts, axis=1))
        self._sends = {
            rank: np.ravel_multi_index(tuple(where), local_shape)
            for rank, where in enumerate(wanted)
            if where.size
        }
        self._receives = {
            r: part for r, part in enumerate(np.split(self._received, cuts)) if part.size
        }

    @timed("halos")
    def __call__(self, array: Array, averaged: int | None = None) -> Any:
        """With an axis to be `averaged`, each value is the mean of itself and the next along it."""
        comm, flat = self._comm, array.reshape(-1)
        outgoing = {rank: flat[where] for rank, where in self._sends.items()}
        if averaged is not None:
            step = prod(array.shape[averaged + 1 :])
            outgoing = {r: (outgoing[r] + flat[at + step]) / 2 for r, at in self._sends.items()}
        requests = [comm.Irecv(part, rank, _TAG) for rank, part in self._receives.items()]
        requests += [comm.Isend(values, rank, _TAG) for rank, values in outgoing.items()]
        MPI.Request.Waitall(requests)
        terms = self._weights * self._received[self._places]
        return np.bincount(self._rows, terms, self._count).astype(float, copy=False)
