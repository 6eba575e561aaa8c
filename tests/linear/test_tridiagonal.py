import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.ranks import on_ranks


def _error_against_dense(shape, axis, cuts, kind, periodic, seed):
    from mpi4py import MPI

    from parpde.linear.implicit_lines import ImplicitLines
    from parpde.linear.tridiagonal import Tridiagonal

    comm, random, n = MPI.COMM_WORLD, np.random.default_rng(seed), shape[axis]
    lower, upper = random.uniform(-1, 1, (2, *(shape if kind == "general" else [n])))
    diagonal = random.uniform(2.1, 3, n if kind == "shared" else shape)
    rhs, free = random.normal(size=shape), None
    if kind == "masked":  # by a body that most lines miss
        diagonal, free = random.uniform(2.1, 3, n), np.ones(shape, bool)
        free[tuple(slice(size // 3, size // 2 + 1) for size in shape)] = False

    def lines(array):
        if array.ndim == 1:
            return np.broadcast_to(array, (rhs.size // n, n))
        return np.moveaxis(array, axis, -1).reshape(-1, n)

    expected = []
    mask = np.ones(shape, bool) if free is None else free
    for a, b, c, d, solved in zip(*map(lines, (lower, diagonal, upper, rhs, mask)), strict=True):
        matrix = np.diag(b)
        for i in range(n):
            matrix[i, i - 1] += a[i] * (periodic or i > 0)
            matrix[i, (i + 1) % n] += c[i] * (periodic or i < n - 1)
        expected.append(np.linalg.solve(np.where(solved[:, None], matrix, np.eye(n)), d))

    bounds = [0, *sorted(round(cut * n) for cut in cuts[: comm.size - 1]), n]
    mine = np.arange(bounds[comm.rank], bounds[comm.rank + 1])
    pieces = [a.take(mine, axis if a.ndim > 1 else 0) for a in (lower, diagonal, upper, rhs)]
    padded = np.pad(pieces[3], 1, constant_values=7.0)
    values = padded[(slice(1, -1),) * len(shape)]
    if free is not None or seed % 2:
        rows = (2 * pieces[0], 2 * (pieces[1] - 1), 2 * pieces[2])
        free = None if free is None else free.take(mine, axis)
        ImplicitLines(comm, values.shape, axis, rows, periodic, free).solve(values, 0.5)
    else:
        Tridiagonal(comm, values.shape, axis, tuple(pieces[:3]), periodic).solve(values)

    assert np.count_nonzero(padded == 7) == padded.size - values.size
    whole = np.concatenate(comm.allgather(values), axis)
    return np.abs(lines(whole) - expected).max()


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
@settings(max_examples=40)
@given(
    shape=st.lists(st.integers(1, 11), min_size=1, max_size=3).map(tuple),
    axis=st.integers(0, 2),
    cuts=st.lists(st.floats(0, 1), min_size=3, max_size=3),
    kind=st.sampled_from(["shared", "shifted", "general", "masked"]),
    periodic=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_any_split_gives_the_dense_solution(ranks, shape, axis, cuts, kind, periodic, seed):
    arguments = (shape, axis % len(shape), cuts, kind, periodic, seed)
    assert on_ranks(ranks, _error_against_dense, *arguments) < 1e-13


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("seed", [0, 1])
def test_more_lines_than_one_tile(axis, seed):
    shape = (333, 5) if axis else (5, 333)
    assert on_ranks(2, _error_against_dense, shape, axis, [0.4], "general", True, seed) < 1e-13
