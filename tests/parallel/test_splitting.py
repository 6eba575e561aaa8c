from math import prod

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.ranks import on_ranks

from parpde import InputError
from parpde.parallel.splitting import Workload, choose_process_grid, split


@given(st.integers(0, 10**4), st.integers(1, 300))
def test_pieces_tile_the_axis_and_differ_by_at_most_one(count, parts):
    bounds = split(count, parts)
    assert (len(bounds), bounds[0], bounds[-1]) == (parts + 1, 0, count)
    assert np.ptp(np.diff(bounds)) <= 1


@given(st.lists(st.integers(1, 12), min_size=1, max_size=3).map(tuple), st.integers(1, 64))
def test_a_process_grid_is_found_whenever_one_fits(cells, ranks):
    fits = any(prod(n + 1 for n in parts) == ranks for parts in np.ndindex(cells))
    if fits:
        parts = choose_process_grid(cells, ranks, Workload())
        assert prod(parts) == ranks
        assert np.all(np.less_equal(parts, cells))
    else:
        with pytest.raises(InputError, match="cannot be split"):
            choose_process_grid(cells, ranks, Workload())


def test_transposes_favour_slabs_and_halos_alone_favour_cubes():
    assert choose_process_grid((256,) * 3, 8, Workload(separable_solves=2)) == (8, 1, 1)
    assert choose_process_grid((256,) * 3, 64, Workload()) == (4, 4, 4)


def _check_halo(shape, parts, periodic):
    from mpi4py import MPI

    from parpde.grid.grid import with_halo
    from parpde.parallel.halo import Halo
    from parpde.parallel.processes import Partition, ProcessGrid

    partition = Partition.even(ProcessGrid(MPI.COMM_WORLD, parts, periodic), shape)
    expected = 1 + np.arange(2.0 * prod(shape)).reshape(2, *shape)
    local = with_halo(partition, 2)
    local[(..., *[slice(1, -1)] * len(shape))] = expected[(..., *partition.box)]
    Halo(partition.processes, local).exchange()
    for axis, wraps in enumerate(periodic, 1):
        widths = [(int(a == axis),) * 2 for a in range(expected.ndim)]
        expected = np.pad(expected, widths, "wrap" if wraps else "constant")
    padded_box = (slice(part.start, part.stop + 2) for part in partition.box)
    return MPI.COMM_WORLD.allreduce(np.count_nonzero(local != expected[(..., *padded_box)]))


@pytest.mark.parametrize("parts", [(1, 1), (2,), (1, 3), (2, 2), (1, 2, 2), (3, 1, 1)], ids=str)
@settings(max_examples=15)
@given(data=st.data())
def test_halos_hold_the_neighbours_values_corners_included(parts, data):
    shape = [data.draw(st.integers(count, 7)) for count in parts]
    periodic = [data.draw(st.booleans()) for _ in parts]
    assert on_ranks(prod(parts), _check_halo, shape, parts, periodic) == 0
