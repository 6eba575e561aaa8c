"""How the Fourier modes are shared among the ranks."""

import numpy as np
from mpi4py import MPI

from parpde.arrays import Array
from parpde.grid.field import Block
from parpde.models.channel.galerkin import Complex
from parpde.parallel.splitting import split
from parpde.parallel.transpose import Transpose


def _share(comm: MPI.Comm, count: int) -> slice:
    return slice(*split(count, comm.size)[comm.rank : comm.rank + 2])


def real_view(values: Complex) -> Array:
    """Real and imaginary parts, alternating along the last axis."""
    return values.view(np.float64)


class Modes:
    """A real field is f₀ + 2 Re Σ fₙ exp(inαx). This rank has some n, in arrays [j, n]."""

    def __init__(self, comm: MPI.Intracomm, highest: int, wavenumber: float) -> None:
        self.comm, self.count = comm, highest + 1
        mine = _share(comm, self.count)
        self.harmonics = np.arange(mine.start, mine.stop)
        self.wavenumbers = wavenumber * self.harmonics
        self.multiplicity = np.where(self.harmonics == 0, 1.0, 2.0)
        self.real_columns = slice(2 * mine.start, 2 * mine.stop)

    def block(self, values: Complex) -> Block:
        rows = len(values)
        return Block((rows, 2 * self.count), (slice(0, rows), self.real_columns), real_view(values))


class Rows:
    """Trades arrays [field, y, n] of this rank's modes for all the modes at its share of the y."""

    def __init__(self, modes: Modes, fields: int, points: int) -> None:
        self.mine = _share(modes.comm, points)
        self.by_mode = self.by_row = np.zeros((fields, points, len(modes.harmonics)), complex)
        self._transpose = None
        if modes.comm.size > 1:
            self.by_row = np.zeros((fields, self.mine.stop - self.mine.start, modes.count), complex)
            self._transpose = Transpose(
                modes.comm,
                (slice(0, fields), slice(0, points), modes.real_columns),
                (slice(0, fields), self.mine, slice(0, 2 * modes.count)),
            )

    def to_rows(self) -> None:
        if self._transpose:
            self._transpose.forward(real_view(self.by_mode), real_view(self.by_row))

    def to_modes(self) -> None:
        if self._transpose:
            self._transpose.backward(real_view(self.by_row), real_view(self.by_mode))
