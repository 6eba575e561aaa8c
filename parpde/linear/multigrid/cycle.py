"""The V-cycle: red–black over-relaxation, sums of residuals, and piecewise constant corrections.

It is symmetric and positive definite, as conjugate gradients need, and the same on any number of
ranks to rounding.
"""

from collections.abc import Callable
from math import prod

import numpy as np

from parpde.arrays import Array, along, as_3d, layer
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
_CHEAP = 0.3  # of the finest level's nodes: a level with fewer is relaxed twice as often
_FOLD_TAG = 60


class Level:
    """`solve` reads the interior of `rhs`, and writes `x` with its halo.

    It has the `share` of the finest level's nodes. After changing the network, call `refresh`.
    """

    def __init__(self, network: Network, share: float = 1.0) -> None:
        self.network, self._share, partition = network, share, network.partition
        self.x, self.rhs, self._diagonal = (with_halo(partition) for _ in range(3))
        self.diagonal, self._colours = (
            self._diagonal[network.interior],
            np.zeros(self.x.shape, np.uint8),
        )
        self._halo = Halo(partition.processes, self.x)
        links = tuple(links.reshape(-1) for links in (network.links[0], *network.links)[-3:])
        strides = (0, *(stride // self.x.itemsize for stride in self.x.strides))[-3:-1]
        self._operator = self._diagonal.reshape(-1), links, strides, self._colours.reshape(-1)
        self._arrays = self._operator, self.rhs.reshape(-1), self.x.reshape(-1)
        self._scratch = np.zeros(max(kernels.CHUNK, 2 * self.x.shape[-1]))
        self._coarse: Level | None = None
        self._direct: Callable[[], None] | None = None

    def refresh(self, keeps_coarse: bool = False) -> None:
        network = self.network
        self.diagonal[...] = diagonal = network.diagonal()
        Halo(network.partition.processes, self._diagonal).exchange()
        places = (
            np.arange(part.start, part.stop).astype(np.uint8) for part in network.partition.box
        )
        parity = sum(along(at, axis, network.ndim) for axis, at in enumerate(places)) % 2
        self._colours[network.interior] = (1 + parity) * (diagonal != 0)
        if keeps_coarse and not self._direct:
            return
        self._coarse = self._direct = None
        diagonal *= _MILD
        if not largest(network.comm, (network.loss[network.interior] < diagonal).any()):
            return
        del diagonal
        if _needs_gathering(network) and network.comm.size > 1:
            self._direct = _repeated(network, self._share, self.rhs, self.x)
        elif prod(network.partition.shape) <= _MOST_FACTORISED:
            self._direct = _factorised(network, self.rhs, self.x)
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
        self._coarse = Level(coarse, self._share * prod(coarse.partition.shape) / prod(fine.shape))
        self._coarse.refresh()

    def multiply(self, values: Array, out: Array) -> None:
        """out = A values. It overwrites `x` and `rhs`."""
        self.x[self.network.interior] = values
        self._halo.exchange()
        kernels.multiply(self._operator, self._arrays[2], self._arrays[1])
        out[...] = self.rhs[self.network.interior]

    def solve(self) -> None:
        """One cycle from x = 0."""
        if self._direct:
            self._direct()
            return
        colours = [1, 2] * (1 if self._share > _CHEAP else 2)
        kernels.start(*self._arrays, colours[0], _OVER_RELAXATION)
        self._halo.exchange()
        self._relax(colours[1:])
        if coarse := self._coarse:
            self._restrict(coarse.rhs)
            coarse.solve()
            diagonal, correction, x = map(as_3d, (self._diagonal, coarse.x, self.x))
            kernels.prolong(diagonal, correction, self._parents, x, self._scratch[: x.shape[-1]])
        self._relax(colours[::-1])

    def _relax(self, colours: list[int]) -> None:
        for colour in colours:
            kernels.relax(*self._arrays, colour, _OVER_RELAXATION, self._scratch)
            self._halo.exchange()

    def _restrict(self, residual: Array) -> None:
        comm, whole = self.network.comm, (slice(None),) * residual.ndim
        residual.fill(0)
        kernels.restrict(*self._arrays, self._parents, as_3d(residual), self._scratch)
        for axis in self._split_axes:  # the second node of a pair may be on the next rank
            below, above = comm.Shift(axis, 1)
            sent, last = (residual[layer(axis, at, whole)] for at in (0, -2))
            received = np.zeros(last.shape)
            comm.Sendrecv(np.ascontiguousarray(sent), below, _FOLD_TAG, received, above, _FOLD_TAG)
            last += received


def _needs_gathering(network: Network) -> bool:
    partition = network.partition
    is_thin = any(len(bounds) > 2 and np.diff(bounds).min() < 2 for bounds in partition.bounds)
    return is_thin or prod(partition.shape) <= _MOST_REPEATED


def _repeated(network: Network, share: float, rhs: Array, x: Array) -> Callable[[], None]:
    """Every rank solves the whole of a small level."""
    whole, inside = Level(network.on_one_rank(), share), network.interior
    whole.refresh()
    mine = tuple(slice(part.start, part.stop + 2) for part in network.partition.box)

    def solve() -> None:
        whole.rhs[inside] = network.gathered(rhs[inside])
        whole.solve()
        x[...] = whole.x[mine]

    return solve


def _factorised(network: Network, rhs: Array, x: Array) -> Callable[[], None]:
    from scipy.sparse.linalg import splu

    halo, stencil, inside = (
        Halo(network.partition.processes, x),
        network.stencil(),
        network.interior,
    )
    stencil[(0,) * network.ndim] *= 1 + 1e-14  # a part with no level of its own has a zero pivot
    matrix = local_rows(network.partition, stencil).T
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def solve() -> None:
        x[inside] = factors.solve(rhs[inside].ravel()).reshape(network.partition.shape)
        halo.exchange()

    return solve
