"""The ways in which a case may be written, and splits of it among ranks."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.ranks import on_ranks
from support.runs import REPOSITORY, run, serial, solve

import parpde
from parpde.errors import InputError

CASES = REPOSITORY / "tests" / "cases"
REST, STREAM = {"velocity": [0, 0]}, {"velocity": [1, 0]}
HOT, OUTFLOW = {"temperature": 1}, {"type": "outflow"}
SMALL = {"grid.x.cells": 4, "grid.y.cells": 12}
TIMES = {"steady": {"steady": True}, "transient": {"end": 2, "step": 0.2}}


@cache
def _as_shipped(example, time):
    return solve(example, 1, SMALL | {"time": TIMES[time]})


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize(
    ("edge", "sides"),
    [
        (1, {"y_min": HOT, "default": REST}),
        (1, {"y_min": HOT, "default": REST | {"temperature": 0}, "x_max": OUTFLOW}),
        (1, {"y_min": HOT, "x_min": STREAM, "y_max": {"type": "slip", "heat_flux": 0}}),
        (1, {"y_min": HOT, "x_min": REST, "y_max": REST}),
        (None, {"y_min": HOT, "default": STREAM}),
        (None, {"y_min": HOT, "y_max": STREAM, "default": REST}),
        (None, {"y_min": HOT, "x_min": STREAM, "default": OUTFLOW}),
    ],
)
def test_ways_to_pose_the_flat_plate(edge, sides, time):
    keys = SMALL | {"physics.edge_velocity": edge, "boundary": sides, "time": TIMES[time]}
    found = solve("blasius", 1, keys)
    for name in "uvT":
        np.testing.assert_array_equal(found[name], _as_shipped("blasius", time)[name])


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("side", [None, "x_min", "y_max", "default"])
def test_buoyancy_counts_from_the_outer_temperature(side, time):
    sides = {"y_min": {"temperature": 301}} | ({side: {"temperature": 300}} if side else {})
    keys = SMALL | {"boundary": sides, "initial.temperature": 300, "time": TIMES[time]}
    found, expected = solve("vertical_plate", 1, keys), _as_shipped("vertical_plate", time)
    for name in ("u", "v", "nusselt", "thermal_thickness"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-8)


def test_a_far_edge_that_contradicts_the_edge_velocity_is_warned_of(tmp_path):
    result = run("howarth", tmp_path, 1, SMALL | {"boundary.y_max": STREAM})
    assert "y_max.velocity[0] differs from physics.edge_velocity" in result.summary["warnings"][0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"boundary.y_min": HOT}, r"physics\.diffusivity: is missing, and boundary\.y_min"),
        ({"physics.buoyancy": 1}, r"physics\.diffusivity"),
        ({"physics.diffusivity": 1, "boundary.y_max.heat_flux": 1}, "only the wall"),
        ({"physics.edge_velocity": "1 - y"}, "cannot depend on 'y'"),
        ({"boundary.y_min": OUTFLOW}, r"y_min\.type"),
        ({"grid.x.periodic": True}, r"grid\.x\.periodic"),
        ({"grid.y.cells": 2}, r"grid\.y"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(InputError, match=message):
        parpde.Case("howarth", keys)


@pytest.mark.parametrize("edge", ["-x", "sqrt(0.1 - x)"])
def test_an_unusable_edge_velocity_is_refused_before_the_march(edge):
    with pytest.raises(InputError, match=r"physics\.edge_velocity"):
        solve("howarth", 1, {"physics.edge_velocity": edge})


@pytest.mark.parametrize("parts", [(2, 1), (1, 3), (2, 2)], ids=str)
@pytest.mark.parametrize(
    ("case", "keys"),
    [
        ("boundary_layer", {}),
        ("boundary_layer", {"time": {"end": 0.1, "scheme": "explicit", "step": 0.005}}),
        ("boundary_layer", {"grid.x.cells": 2, "grid.y.cells": 3}),
        ("boundary_layer_steady", {"grid.x": {"range": [0, 0.06], "cells": 2}, "grid.y.cells": 7}),
    ],
    ids=["implicit", "explicit", "thin blocks", "steady"],
)
def test_any_split_agrees_with_one_rank(case, keys, parts):
    path = CASES / f"{case}.toml"
    found = solve(path, int(np.prod(parts)), keys | {"solver.process_grid": parts})
    for name, values in serial(path, keys).items():
        np.testing.assert_allclose(found[name], values, rtol=1e-10, atol=1e-10, err_msg=name)


def _block_residual(size, count, seed):
    from mpi4py import MPI

    from parpde.models.boundary_layer.block_tridiagonal import solve_blocks

    comm, random = MPI.COMM_WORLD, np.random.default_rng(seed)
    blocks, rhs = random.normal(size=(3, size, size, count)), random.normal(size=(size, count))
    mine = np.array_split(np.arange(count), comm.size)[comm.rank]
    solution = np.hstack(comm.allgather(solve_blocks(comm, blocks[..., mine], rhs[:, mine])))
    padded = np.pad(solution, ((0, 0), (1, 1)))
    products = sum(np.einsum("abj,bj->aj", blocks[s], padded[:, s : s + count]) for s in range(3))
    return np.abs(products - rhs).max()


@given(st.integers(1, 3), st.integers(1, 3), st.integers(3, 9), st.integers(0, 999))
def test_block_solution_satisfies_its_equations(ranks, size, count, seed):
    assert on_ranks(ranks, _block_residual, size, count, seed) < 1e-8
