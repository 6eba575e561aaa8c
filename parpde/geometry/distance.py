"""The signed distance to a solid's surface, negative inside, tabulated once in its own frame.

The table is a lattice of half a cell's spacing, in blocks. Only those near the surface have values;
any other has a lower bound. So its size goes as the surface's area.
"""

from collections.abc import Callable
from itertools import product
from math import floor, prod
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numba import uint64

from parpde.arrays import Array, as_3d
from parpde.compiled import inline
from parpde.geometry.solid import Solid
from parpde.parallel.failure import together

BLOCK = 5  # intervals of the lattice
_LINES = {2: 4, 3: 2}  # to an interval, on which the surface is found
_MARGIN, _BATCH = 3, 256  # blocks
_CORE, _NEAR_CORE = 0.4, 1.2  # cells: a depth, and how near to it a thick part's surface is


class Table(NamedTuple):
    """As kernels take it, with three axes. A block's entry in `blocks` is its row of `values`, or
    else −1. `bounds` has a signed lower bound for those.
    """

    blocks: Any
    bounds: Any
    values: Any


class SignedDistance:
    """Over a `box`, for cells of a size. The lattice's first node is at `origin`.

    `surface` has points all over it, and `thin_share` of those are on parts under a cell thick.
    Making one is collective.
    """

    def __init__(self, solid: Solid, invert: bool, box: Array, cell: float, comm: MPI.Comm) -> None:
        from scipy.ndimage import binary_dilation, distance_transform_cdt
        from scipy.spatial import KDTree

        self._solid, self._comm, self._ndim, self.spacing = solid, comm, box.shape[1], cell / 2
        size, around = BLOCK * self.spacing, np.ones((3,) * self._ndim, bool)
        self.origin = (np.floor(box[0] / size) - _MARGIN) * size
        counts = np.ceil((box[1] - self.origin) / size).astype(int) + _MARGIN
        lows = np.ix_(
            *(at + size * np.arange(n) for at, n in zip(self.origin, counts, strict=True))
        )
        slack = 1e-6 * size
        doubtful = solid.may_cross([at - slack for at in lows], [at + size + slack for at in lows])
        if not solid.is_exact:
            doubtful = binary_dilation(doubtful, around)
        self.surface = self._in_batches(self._crossings, np.argwhere(doubtful))
        is_crossed = np.zeros(counts, bool)
        is_crossed[
            tuple(((self.surface - self.origin) // size).astype(int).clip(0, counts - 1).T)
        ] = True
        is_near, tree = binary_dilation(is_crossed, around), KDTree(self.surface)

        def distances(blocks: Any) -> Array:
            points = self._points(blocks, 1)
            found = tree.query(np.stack(points, -1), eps=0.02, distance_upper_bound=1.2 * size)[0]
            return np.minimum(found, 1.2 * size) * np.where(solid.contains(points) != invert, -1, 1)

        values = self._in_batches(distances, np.argwhere(is_near))
        signs = np.where(solid.contains([at + size / 2 for at in lows]) != invert, -size, size)
        bounds = signs * np.maximum(distance_transform_cdt(~is_crossed) - 1, 1)
        blocks = np.where(is_near, np.cumsum(is_near).reshape(counts) - 1, -1).astype(np.int32)
        self.table = Table(
            as_3d(blocks),
            as_3d(bounds.astype(np.float32)),
            as_3d(values.astype(np.float32), self._ndim),
        )
        core = np.stack(self._points(np.argwhere(is_near), 1), -1)[values < -_CORE * cell]
        gaps = KDTree(core).query(self.surface[::7], distance_upper_bound=_NEAR_CORE * cell)[0]
        self.thin_share = float(np.isinf(gaps).mean()) if len(gaps) else 1.0

    @staticmethod
    def block_count(box: Array, cell: float) -> float:
        return prod(((box[1] - box[0]) / (BLOCK * cell / 2) + 2 * _MARGIN).tolist())

    def _in_batches(self, find: Callable[[Any], Array], blocks: Any) -> Array:
        """Each rank takes a share, and gets all the results."""
        mine = np.array_split(blocks, self._comm.size)[self._comm.rank]
        with together(self._comm):
            found = [find(batch) for batch in np.split(mine, range(_BATCH, len(mine), _BATCH))]
        return np.concatenate(self._comm.allgather(np.concatenate(found)))

    def _points(self, blocks: Any, refinement: int) -> Any:
        """By axis, as [block, x, y, z]."""
        count = BLOCK * refinement
        steps = np.ix_(range(1), *[range(count + 1)] * self._ndim)[1:]
        firsts = (count * at.reshape(-1, *[1] * self._ndim) for at in blocks.T)
        triples = zip(self.origin, firsts, steps, strict=True)
        return np.broadcast_arrays(
            *(o + (f + s) * (self.spacing / refinement) for o, f, s in triples)
        )

    def _crossings(self, blocks: Any) -> Array:
        points = np.array(self._points(blocks, _LINES[self._ndim]))
        inside, ends = self._solid.contains(points), []
        for axis, is_entering in product(range(1, self._ndim + 1), (True, False)):
            low = np.nonzero(
                np.diff(inside.astype(np.int8), axis=axis) == (1 if is_entering else -1)
            )
            high = tuple(at + (a == axis) for a, at in enumerate(low))
            pair: Any = (low, high) if is_entering else (high, low)
            ends.append([points[:, *at] for at in pair])
        outer, inner = (np.concatenate(part, axis=1) for part in zip(*ends, strict=True))
        return (outer + self._solid.entry(outer, inner) * (inner - outer)).T


@inline
def _locate(position: float, count: int) -> Any:
    """A block, an interval in it and the share of that; and how far it is beyond the lattice."""
    within = min(max(position, 0.0), BLOCK * count - 1e-9)
    node = floor(within)
    block = uint64(node) // uint64(BLOCK)
    return block, uint64(node) - block * uint64(BLOCK), within - node, abs(position - within)


@inline
def _in_plane(values: Any, row: Any, a: Any, y: Any, z: Any) -> float:
    one, b, c = uint64(1), y[1], z[1]
    low = values[row, a, b, c] + z[2] * (values[row, a, b, c + one] - values[row, a, b, c])
    high = values[row, a, b + one, c] + z[2] * (
        values[row, a, b + one, c + one] - values[row, a, b + one, c]
    )
    return low + y[2] * (high - low)


@inline
def distance_at(table: Any, spacing: float, position: Any) -> float:
    """By linear interpolation, at a position that is counted in intervals of the lattice."""
    blocks, bounds, values = table
    x, y = _locate(position[0], blocks.shape[0]), _locate(position[1], blocks.shape[1])
    z = _locate(position[2], blocks.shape[2])
    row = blocks[x[0], y[0], z[0]]
    if row < 0:
        bound, beyond = 1.0 * bounds[x[0], y[0], z[0]], spacing * max(x[3], y[3], z[3])
        return bound + beyond if bound > 0 else bound - beyond
    found = _in_plane(values, uint64(row), x[1], y, z)
    if values.shape[1] > 1:
        found += x[2] * (_in_plane(values, uint64(row), x[1] + uint64(1), y, z) - found)
    return found
