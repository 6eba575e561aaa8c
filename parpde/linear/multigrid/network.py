"""The symmetric operator  (A x)ᵢ = lossᵢ xᵢ + Σⱼ gᵢⱼ (xᵢ − xⱼ),  over a node's neighbours j."""

from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from parpde.arrays import Array, layer
from parpde.parallel.halo import Halo
from parpde.parallel.processes import Partition, ProcessGrid


class Network:
    """`links[axis]` joins each node to the one below it, and `lengths[axis]` says how far that is,
    along the whole axis. A node with neither loss nor links is no unknown: its x is 0.

    Write `loss` and `links` at the `interior`, then call `refresh`.
    """

    def __init__(self, partition: Partition, lengths: list[Array]) -> None:
        self.partition, self.lengths, self.ndim = partition, lengths, len(lengths)
        # Of the finest cells. It doubles with each level, whatever a node that found no pair has.
        self.spacing = min(along[1:].min(initial=np.inf) for along in lengths)
        self.comm = partition.processes.comm
        self.coefficients = np.zeros((self.ndim + 1, *np.add(partition.local_shape, 2)))
        self.loss, *self.links = self.coefficients
        self.interior = (slice(1, -1),) * self.ndim

    @cached_property
    def _halo(self) -> Halo:
        return Halo(self.partition.processes, self.coefficients)

    def refresh(self) -> None:
        self._halo.exchange()

    def either_side(self) -> list[Array]:
        """Each node's links: x−, x+, y−, ..."""
        return [
            links[layer(axis, part, self.interior)]
            for axis, links in enumerate(self.links)
            for part in (slice(1, -1), slice(2, None))
        ]

    def diagonal(self) -> Array:
        total = self.loss[self.interior].copy()
        for links in self.either_side():
            total += links
        return total

    def stencil(self) -> dict[tuple[int, ...], Array]:
        """With a row of the identity for each node that is no unknown."""
        diagonal, axes = self.diagonal(), range(self.ndim)
        offsets = [tuple(step * (a == axis) for a in axes) for axis in axes for step in (-1, 1)]
        entries = {at: -links for at, links in zip(offsets, self.either_side(), strict=True)}
        return {(0,) * self.ndim: np.where(diagonal != 0, diagonal, 1.0)} | entries

    def gathered(self, values: Any) -> Array:
        """The whole of an array of this rank's nodes, which may have leading axes."""
        whole: Any = np.zeros((*values.shape[: -self.ndim], *self.partition.shape))
        whole[(..., *self.partition.box)] = values
        self.comm.Allreduce(MPI.IN_PLACE, whole)
        return whole

    def on_one_rank(self) -> "Network":
        """A copy of the whole, for every rank to work on alone."""
        alone = ProcessGrid(MPI.COMM_SELF, (1,) * self.ndim, self.partition.processes.periodic)
        whole = Network(Partition.even(alone, self.partition.shape), self.lengths)
        inside = (slice(None), *self.interior)
        whole.coefficients[inside] = self.gathered(self.coefficients[inside])
        whole.spacing = self.spacing
        whole.refresh()
        return whole
