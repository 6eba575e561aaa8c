"""The LU factors of the coarsest grid's equations, which each rank has whole."""

import numpy as np

from parpde.models.navier_stokes.steady.multigrid.level import Level

# On the scaled diagonal. It fixes any level that the equations leave free, such as the pressure's.
_TRACE = 1e-6


class Direct:
    def __init__(self, level: Level) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        self._level, matrix, diagonals = level, level.matrix, np.array(level.diagonals)
        self._unknowns = np.flatnonzero(level.free & (diagonals > 0))
        self._scales = scales = diagonals.flat[self._unknowns] ** -0.5
        count, places = len(scales), np.zeros(level.solution.shape)
        places.flat[self._unknowns] = 1 + np.arange(count)
        numbers = level.block.filled(places).reshape(len(places), -1).astype(int) - 1
        bands, cells = np.nonzero(matrix.entries)
        row, column, stride = matrix.places[bands].T
        rows, columns = numbers[row, cells], numbers[column, cells + stride]
        kept = (rows >= 0) & (columns >= 0)
        rows, columns = rows[kept], columns[kept]
        entries = matrix.entries[bands, cells][kept] * scales[rows] * scales[columns]
        scaled = sparse.csc_array((entries, (rows, columns)), shape=(count, count))
        scaled += _TRACE * sparse.eye_array(count, format="csc")
        try:
            self._solve = splu(scaled, diag_pivot_thresh=0.1).solve
        except RuntimeError:  # a zero pivot, or an iterate that is not finite: the smoother is left
            self._solve = np.zeros_like

    def solve(self) -> None:
        level = self._level
        found = self._solve(self._scales * level.rhs.reshape(-1)[self._unknowns])
        level.solution.reshape(-1)[self._unknowns] = self._scales * found
        level.halo.exchange()
