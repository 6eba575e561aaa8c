"""The preconditioner for the steady 2D flows that multigrid cannot solve."""

from itertools import product
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.linear.matrix import global_numbers
from parpde.linear.schwarz import Schwarz
from parpde.models.navier_stokes.steady.residual import Residual

# Much less would let the pressure's level in a closed block swamp the Jacobian's differences.
_COMPRESSIBILITY = 3e-2
_OVERLAP = 6


class Factorised:
    """The Jacobian, found by colouring, factorised on each rank's block with an overlap."""

    def __init__(self, residual: Residual) -> None:
        self._residual, self._factors = residual, Schwarz(residual.flow.grid.comm, _OVERLAP)
        partition = residual.partition
        self._colours, steps = [], []
        for part, count, periodic in zip(
            partition.box, partition.shape, partition.processes.periodic, strict=True
        ):
            # Points of one colour are 3 apart; round a periodic axis the last few need their own.
            whole = count - count % 3 if periodic else count
            numbers = np.arange(count)
            colours = np.where(numbers < whole, numbers % 3, 3 + numbers - whole)
            self._colours.append((colours, np.arange(part.start, part.stop)))
            steps.append((0, -1, 1)[: min(count, 3) if periodic else 3])
        self._offsets = list(product(*steps))

    def _blocks(self, vector: Array, sizes: Array) -> Array:
        """Indexed [x, y, offset, row field, column field]."""
        residual, fields, ndim = self._residual, vector.shape[-1], vector.ndim - 1
        blocks = np.zeros((*vector.shape[:-1], len(self._offsets), fields, fields))
        base, moved = residual(vector, np.empty_like(vector), compact=True), np.empty_like(vector)

        def coloured(colour: tuple[int, ...], offset: tuple[int, ...]) -> Any:
            picks = zip(self._colours, colour, offset, strict=True)
            return np.ix_(
                *(colours[(mine + step) % len(colours)] == c for (colours, mine), c, step in picks)
            )

        for colour in product(*(np.unique(colours) for colours, _ in self._colours)):
            for field in range(fields):
                nudged, nudge = vector.copy(), 1e-6 * sizes[field]
                nudged[(*coloured(colour, (0,) * ndim), field)] += nudge
                slopes = (residual(nudged, moved, compact=True) - base) / nudge
                for index, offset in enumerate(self._offsets):
                    rows = coloured(colour, offset)
                    blocks[..., index, :, field][rows] = slopes[rows]
        return blocks

    def update(self, vector: Array, sizes: Array, rate: float, sigma: float) -> None:
        """`sigma` is the pseudo-time coefficient."""
        from scipy.sparse import bsr_array

        residual = self._residual
        partition, fields = residual.partition, vector.shape[-1]
        if residual.flow.viscosity:
            residual(vector, np.empty_like(vector))
        with residual.flow.frozen_viscosity():  # whose shear rate would reach too far
            blocks = self._blocks(vector, sizes)
        # A trace of compressibility gives each pressure a pivot, and fixes the pressure's level.
        added = np.append(
            [sigma] * (fields - 1),
            _COMPRESSIBILITY * sizes[0] / residual.flow.size / sizes[-1],
        )
        blocks[..., 0, range(fields), range(fields)] += residual.solved * added

        columns = np.stack(
            [global_numbers(partition, offset).ravel() for offset in self._offsets], 1
        )
        blocks = blocks.reshape(*columns.shape, fields, fields)
        # A staggered stencil has no corner whose offsets share a sign.
        kept = (columns >= 0) & [abs(sum(offset)) < 2 for offset in self._offsets]
        starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
        shape = (vector.size, fields * int(np.prod(partition.shape)))
        self._factors.factorise(bsr_array((blocks[kept], columns[kept], starts), shape=shape))

    def apply(self, given: Array, result: Array) -> None:
        result[...] = self._factors.solve(given)

    def destroy(self) -> None:
        self._factors.destroy()
