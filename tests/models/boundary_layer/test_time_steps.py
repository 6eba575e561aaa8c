"""The explicit and implicit schemes, against the published table and exact solutions."""

import csv

import numpy as np
import pytest
from scipy.special import erf, erfc
from support.runs import REPOSITORY, orders, solve

from parpde.errors import InputError, SolverError

COARSE = {"parameters.cells": 10, "time.step": 0.5}
SCHEMES = ["explicit", "implicit"]


def _forced(physics, wall, time, x=(1, 10), y=(6, 60), **stretch):
    grid = {"x": {"range": [0, x[0]], "cells": x[1]}, "y": {"range": [0, y[0]], "cells": y[1]}}
    grid["y"] |= stretch
    case = {"model": "boundary_layer", "grid": grid, "boundary": {"y_min": wall}, "time": time}
    return solve(case | {"physics": {"viscosity": 1} | physics})


@pytest.mark.parametrize(("ranks", "cells"), [(1, 40), (1, 10), (2, 10), (3, 10), (4, 10)])
def test_published_table(ranks, cells):
    found = solve("vertical_plate_explicit", ranks, COARSE if cells == 10 else {})
    lines = (REPOSITORY / "examples/reference/vertical_plate_explicit.csv").read_text().splitlines()
    errors = [
        found[field][round(float(x) * cells / 100), round(float(y) * cells / 25)] - float(value)
        for count, x, y, field, value in csv.reader(lines[3:])
        if int(count) == cells
    ]
    assert len(errors) == 330
    assert np.abs(errors).max() < 1e-5


@pytest.mark.parametrize("step", [2.5, 100])
def test_implicit_far_past_the_limit_finds_the_explicit_steady_state(step):
    keys = {"time.end": 200, "output.every": None}
    explicit = solve("vertical_plate_explicit", 1, keys | {"time.step": None})
    assert step > 20 * 200 / explicit["steps"] / 0.9
    implicit = solve("vertical_plate_implicit", 1, keys | {"time.step": step})
    for name in "uvT":
        assert np.abs(implicit[name] - explicit[name]).max() < 1e-8


def test_implicit_tends_to_ostrach_under_refinement():
    errors = []
    for cells in (20, 40, 80):
        keys = {"parameters.cells": cells, "grid.y.range": [0, 35], "time.end": 150}
        found = solve("vertical_plate_implicit", 1, keys)
        errors.append(abs(found["nusselt"] / (1e6 / 4) ** 0.25 - 0.5080))
    assert orders(errors).min() > 0.7  # the leading edge's cost: test_order.py has first order
    assert errors[-1] < 0.01


@pytest.mark.parametrize("scheme", SCHEMES)
def test_rayleigh_layer_and_conduction_ahead_of_the_leading_edge(scheme):
    physics, time = {"edge_velocity": 1, "diffusivity": 0.5}, {"end": 0.25, "scheme": scheme}
    found = _forced(physics, {"heat_flux": 2}, time, x=(4, 10), y=(4, 60), cluster="min", ratio=2)
    y = found["y"][-1]
    assert np.abs(found["u"][-1] - erf(y)).max() < 2e-3
    depth = 2 * np.sqrt(0.5 * 0.25)
    heated = 4 * (depth / np.pi**0.5 * np.exp(-((y / depth) ** 2)) - y * erfc(y / depth))
    assert np.abs(found["T"][-1] - heated).max() < 4e-3


@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_accelerating_stream(scheme):
    found = _forced({"edge_velocity": "t"}, {}, {"end": 0.5, "scheme": scheme}, x=(4, 10))
    assert found["wall_shear"] == pytest.approx(2 * np.sqrt(0.5 / np.pi), rel=5e-3)


@pytest.mark.parametrize("step", [None, 5])
def test_a_sudden_start_on_fine_wall_cells_settles_near_blasius(step):
    time = {"end": 15, "step": step}
    found = _forced({"edge_velocity": 1}, {}, time, (1, 40), (10, 80), cluster="min", ratio=100)
    assert found["attached"] == 1
    assert found["wall_shear"] == pytest.approx(0.33206, rel=0.03)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_retarded_stream_stops_when_it_first_runs_backwards(scheme):
    time = {"end": 5, "scheme": scheme}
    found = _forced({"edge_velocity": "1 - x"}, {}, time, x=(0.2, 20), y=(4, 40))
    assert (found["attached"], found["time"] < 1) == (0, True)
    assert 0.1199 < found["x_separation"] <= 0.2


def test_an_unstable_explicit_step_is_not_taken_for_separation():
    with pytest.raises(InputError, match=r"time\.step: .* stability limit"):
        solve("vertical_plate_explicit", 1, {"time.step": 0.2})
    with pytest.raises(SolverError, match=r"Lower time\.step"):
        solve("vertical_plate_explicit", 1, COARSE | {"time.step": 2, "time.end": 400})
