"""What set-up allocates, and what the plan counts. benchmarks/memory.py measures whole runs."""

import tracemalloc

import numpy as np
import pytest
from support.ranks import on_ranks
from support.runs import solve

import parpde
from parpde.geometry.census import census
from parpde.geometry.solid import Solid
from parpde.grid.axis import Axis


def _strip(cells, along):
    grid = {axis: {"range": [0, 0.01], "cells": 4} for axis in "xyz"[: 2 + (along == "z")]}
    grid[along] = {"range": [0, 1], "cells": cells}
    sides = {"default": {}, f"{along}_min": {"temperature": 1}}
    sides[f"{along}_max"] = {"h": 10, "ambient": 0}
    return {"model": "heat", "grid": grid, "boundary": sides, "time": {"steady": True}}


def _allocated(case):
    tracemalloc.start()
    try:
        parpde.Simulation(case).run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("along", "ranks"), [("x", 1), ("y", 2), ("z", 3)])
def test_a_convective_end_does_not_make_a_long_axis_dense(along, ranks):
    found = solve(_strip(3000, along), ranks)
    assert found["T"] == pytest.approx(1 - found[along] * 10 / 11, abs=1e-8)
    assert on_ranks(ranks, _allocated, _strip(3000, along)) < 8 * 3000**2 / 4


def test_the_census_counts_a_balls_crossings_in_the_blocks_that_have_them():
    axes = [Axis(name, np.linspace(0, 1, 401)) for name in "xyz"]
    ball = Solid(lambda p: (p[0] - 0.26) ** 2 + (p[1] - 0.5) ** 2 + (p[2] - 0.5) ** 2 < 0.22**2)
    counts = census(ball, axes, (2, 2, 1)).crossings
    assert counts[0] == pytest.approx(3 * np.pi * (0.22 * 400) ** 2, rel=0.1)
    assert not counts[1].any()
