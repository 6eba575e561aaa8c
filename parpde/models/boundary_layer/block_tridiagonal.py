"""One block-tridiagonal system, whose rows are split among ranks."""

from functools import cache

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.linalg.lapack import dgbsv

from parpde.arrays import Array


def solve_blocks(comm: MPI.Intracomm, blocks: Array, rhs: Array) -> Array:
    """Solve Σₛ blocks[s, :, :, j] x[:, j + s − 1] = rhs[:, j], for s = 0, 1, 2.

    Each rank solves its piece for the right-hand side and for unit values of its neighbours'
    facing unknowns; the pieces' ends then form a small system of the same kind, which all solve.
    The result is NaN if the system is singular.
    """
    size, count = rhs.shape
    if comm.size == 1:
        return _solve_piece(blocks, rhs.T[:, :, None])[:, :, 0].T
    columns = np.zeros((count, size, 1 + 2 * size))
    columns[:, :, 0] = rhs.T
    columns[0, :, 1 : 1 + size] = -blocks[0, :, :, 0] * (comm.rank > 0)
    columns[-1, :, 1 + size :] = -blocks[2, :, :, -1] * (comm.rank < comm.size - 1)
    responses = _solve_piece(blocks, columns)

    ends = np.empty((comm.size, 2 * size, 1 + 2 * size))
    comm.Allgather(np.ascontiguousarray(responses[[0, -1]]), ends)
    joined = np.zeros((3, 2 * size, 2 * size, comm.size))
    joined[0, :, size:] = -ends[:, :, 1 : 1 + size].transpose(1, 2, 0)
    joined[1] = np.eye(2 * size)[:, :, None]
    joined[2, :, :size] = -ends[:, :, 1 + size :].transpose(1, 2, 0)
    faces = np.pad(_solve_piece(joined, ends[:, :, :1]).reshape(-1, size), ((1, 1), (0, 0)))
    below, above = faces[2 * comm.rank], faces[2 * comm.rank + 3]
    return (responses @ np.concatenate([[1.0], below, above])).T


def _solve_piece(blocks: Array, columns: Array) -> Array:
    """By banded elimination with pivoting; `columns` is indexed [row, unknown, right-hand side]."""
    count, size, _ = columns.shape
    width = 2 * size - 1
    # One block of padding at each end takes the entries that reach past the piece.
    band = np.zeros(((count + 2) * size, 3 * width + 1))
    band.reshape(-1)[_band_places(size, count)] = blocks
    *_, solution, failed = dgbsv(
        width, width, band[size:-size].T, columns.reshape(count * size, -1), overwrite_ab=True
    )
    return (solution + np.nan if failed else solution).reshape(columns.shape)


@cache
def _band_places(size: int, count: int) -> NDArray[np.intp]:
    """Where LAPACK's band storage keeps each entry of the blocks."""
    width = 2 * size - 1
    shift, equation, unknown, node = np.indices((3, size, size, count))
    row, column = node * size + equation, (node + shift - 1) * size + unknown
    return (column + size) * (3 * width + 1) + 2 * width + row - column
