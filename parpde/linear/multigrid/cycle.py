"""The V-cycle: red–black over-relaxation, sums of residuals, and piecewise constant corrections.

It is symmetric and positive definite, as conjugate gradients need, and the same on any number of
ranks to rounding.
"""

from math import prod
from typing import Any, Protocol

import numpy as np

from parpde.arrays import Array, as_3d, layer
from parpde.grid.grid import with_halo
from parpde.linear.matrix import local_rows
from parpde.linear.multigrid import kernels
from parpde.linear.multigrid.coarsening import Firsts, coarsened
from parpde.linear.multigrid.network import Network
from parpde.parallel.halo import Halo
from parpde.parallel.processes import largest

_MOST_FACTORISED = 600  # nodes
_MOST_REPEATED = 6000  # nodes: on fewer, messages cost more than each rank's doing it all
_MILD = 0.093  # of the diagonal: with more loss than this at every node, relaxation is enough
_OVER_RELAXATION = 1.15
_FOLD_TAG = 60


class _Solver(Protocol):
    def solve(self, rhs: Array) -> Array:
        """Returns an array of its own, with a halo that is up to date."""


class Level:
    """A network as the kernels take it. After changing the network, call `refresh`."""

    def __init__(self, network: Network, sweeps: int = 1) -> None:
        self.network, self._sweeps, partition = network, sweeps, network.partition
        self.x, self._diagonal = with_halo(partition), with_halo(partition)
        self._halo = Halo(partition.processes, self.x)
        links = [as_3d(links) for links in (network.links[0], *network.links)[-3:]]
        self._operator, self._x = (as_3d(self._diagonal), tuple(links)), as_3d(self.x)
        self.diagonal = self._diagonal[network.interior]
        self._red = sum(part.start for part in partition.box) % 2
        self._lines, self._line = np.zeros((2, self.x.shape[-1] - 2)), np.zeros(self.x.shape[-1])
        self._coarse: _Solver | None = None
        self._direct: _Solver | None = None

    def refresh(self, keeps_coarse: bool = False) -> None:
        network = self.network
        self.diagonal[...] = diagonal = network.diagonal()
        Halo(network.partition.processes, self._diagonal).exchange()
        if keeps_coarse and not self._direct:
            return
        self._coarse = self._direct = None
        diagonal *= _MILD
        if not largest(network.comm, (network.loss[network.interior] < diagonal).any()):
            return
        del diagonal
        if _needs_gathering(network) and network.comm.size > 1:
            self._direct = _Repeated(network, self._sweeps)
        elif prod(network.partition.shape) <= _MOST_FACTORISED:
            self._direct = _Factorised(network)
        else:
            self._add_coarse_level(*coarsened(network))

    def _add_coarse_level(self, coarse: Network, chosen: list[Firsts]) -> None:
        fine, parents, self._split_axes = self.network.partition, [], []
        for axis, (firsts, part) in enumerate(zip(chosen, fine.box, strict=True)):
            nodes = np.arange(part.start - 1, part.stop + 1)
            above = np.searchsorted(firsts, nodes, "right")
            parents.append((above - coarse.partition.box[axis].start).astype(np.uint64))
            if not np.isin(fine.bounds[axis], firsts).all():
                self._split_axes.append(axis)
        self._parents = (np.zeros(1, np.uint64), *parents)[-3:]
        self._coarse = level = Level(coarse, 2)
        level.refresh()
        self._residual = with_halo(coarse.partition)
        self._coarse_rhs = np.empty(coarse.partition.local_shape)

    def multiply(self, values: Array, out: Array) -> None:
        """out = A values."""
        self.x[self.network.interior] = values
        self._halo.exchange()
        kernels.multiply(*self._operator, self._x, as_3d(out))

    def solve(self, rhs: Array) -> Array:
        """One cycle from x = 0."""
        if self._direct:
            return self._direct.solve(rhs)
        rhs, colours = as_3d(rhs), [self._red, 1 - self._red] * self._sweeps
        kernels.start(self._operator[0], rhs, self._x, colours[0], _OVER_RELAXATION)
        self._halo.exchange()
        self._relax(rhs, colours[1:])
        if self._coarse:
            correction = as_3d(self._coarse.solve(self._restricted(rhs)))
            kernels.prolong(self._operator[0], correction, self._parents, self._x, self._line)
        self._relax(rhs, colours[::-1])
        return self.x

    def _relax(self, rhs: Array, colours: list[int]) -> None:
        for colour in colours:
            kernels.relax(*self._operator, rhs, self._x, colour, _OVER_RELAXATION, self._lines[0])
            self._halo.exchange()

    def _restricted(self, rhs: Array) -> Array:
        residual, comm = self._residual, self.network.comm
        residual.fill(0)
        kernels.restrict(*self._operator, rhs, self._x, self._parents, as_3d(residual), self._lines)
        for axis in self._split_axes:  # the second node of a pair may be on the next rank
            below, above = comm.Shift(axis, 1)
            sent, last = (
                residual[layer(axis, at, (slice(None),) * residual.ndim)] for at in (0, -2)
            )
            received = np.zeros(last.shape)
            comm.Sendrecv(np.ascontiguousarray(sent), below, _FOLD_TAG, received, above, _FOLD_TAG)
            last += received
        self._coarse_rhs[...] = residual[self.network.interior]
        return self._coarse_rhs


def _needs_gathering(network: Network) -> bool:
    partition = network.partition
    is_thin = any(len(bounds) > 2 and np.diff(bounds).min() < 2 for bounds in partition.bounds)
    return is_thin or prod(partition.shape) <= _MOST_REPEATED


class _Repeated:
    """Every rank solves the whole of a small level."""

    def __init__(self, network: Network, sweeps: int) -> None:
        self._network, self._whole = network, Level(network.on_one_rank(), sweeps)
        self._whole.refresh()
        self._mine = tuple(slice(part.start, part.stop + 2) for part in network.partition.box)

    def solve(self, rhs: Array) -> Array:
        return np.ascontiguousarray(self._whole.solve(self._network.gathered(rhs))[self._mine])


class _Factorised:
    def __init__(self, network: Network) -> None:
        from scipy.sparse.linalg import splu

        self._interior, self._x = network.interior, with_halo(network.partition)
        self._halo = Halo(network.partition.processes, self._x)
        stencil, centre = network.stencil(), (0,) * network.ndim
        stencil[centre] *= 1 + 1e-14  # a part that nothing ties to a level has a zero pivot
        matrix = local_rows(network.partition, stencil)
        self._factors: Any = splu(
            matrix.T, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    def solve(self, rhs: Array) -> Array:
        self._x[self._interior] = self._factors.solve(rhs.ravel()).reshape(rhs.shape)
        self._halo.exchange()
        return self._x
