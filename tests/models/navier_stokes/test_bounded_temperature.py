"""The limited advection of T: its order, its bounds and its conservation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.exact_flows import axis
from support.runs import orders, run, solve


@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
def test_a_smooth_wave_is_second_order_with_its_peaks(scheme):
    found = []
    for count in (32, 64):
        periodic = {"range": [0, "2 * pi"], "cells": count, "periodic": True}
        case = {
            "model": "navier_stokes",
            "grid": {"x": periodic, "y": periodic},
            "physics": {"viscosity": 1e-6, "diffusivity": 1e-9},
            "initial": {"velocity": [1, -0.5], "temperature": "sin(x) * cos(y)"},
            "time": {"end": 3, "scheme": scheme},
        }
        flow = solve(case)
        error = flow["T"] - np.sin(flow["x"] - 3) * np.cos(flow["y"] + 1.5)
        found.append([np.abs(error).mean(), np.abs(error).max()])
    assert orders(found).min() > 1.8


@settings(max_examples=12)
@given(
    diffusivity=st.sampled_from([1e-9, 1e-3, 3e-2]),
    viscosity=st.sampled_from([1e-6, 1e-2]),
    cluster=st.sampled_from([None, "both", "min"]),
    rod=st.none() | st.floats(0.3, 0.7),
    scheme=st.sampled_from([None, "implicit"]),
    ranks=st.sampled_from([1, 2, 3]),
)
@pytest.mark.validation
def test_a_stirred_step_keeps_its_bounds_and_its_heat(
    tmp_path_factory, diffusivity, viscosity, cluster, rod, scheme, ranks
):
    case = {
        "model": "navier_stokes",
        "grid": {"x": axis(0, 1, 29, cluster), "y": axis(0, 1, 26)},
        "physics": {"viscosity": viscosity, "diffusivity": diffusivity},
        "body": [{"name": "rod", "where": f"hypot(x - {rod}, y - 0.43) < 0.17"}] if rod else [],
        "initial": {"temperature": "where(x + y < 0.9, 293, 294)", "noise": 0.5},
        "boundary": {"default": {}, "y_max": {"velocity": [1, 0]}},
        "time": {"end": 1},
    }
    keys = {"time.scheme": scheme} if scheme else {}
    history = run(case, tmp_path_factory.mktemp("step"), ranks, keys).history
    assert history["min_T"].min() > 293 - 1e-3 and history["max_T"].max() < 294 + 1e-3
    assert np.ptp(history["mean_T"]) < 1e-9


@pytest.mark.parametrize("outlet", [{"type": "outflow"}, {"pressure": 0, "temperature": 0.2}])
def test_backflow_keeps_the_bounds(outlet, tmp_path):
    case = {
        "model": "navier_stokes",
        "grid": {"x": axis(0, 2, 32), "y": axis(0, 1, 16)},
        "physics": {"viscosity": 1e-3, "diffusivity": 1e-7},
        "initial": {"temperature": "where(x > 1.5 + y / 3, 1, 0)"},
        "boundary": {
            "default": {},
            "x_min": {"velocity": ["cos(2 * t)", 0], "temperature": 0},
            "x_max": outlet,
        },
        "time": {"end": 4},
    }
    history = run(case, tmp_path, 2).history
    assert history["flow_rate_x_max"].max() > 0.9
    assert history["min_T"].min() > -1e-3 and history["max_T"].max() < 1 + 1e-3


@pytest.mark.parametrize(("profile", "warns"), [("sin(x)", False), ("where(x < 3, 1, 0)", True)])
def test_only_a_sharp_front_is_called_unresolved(profile, warns, tmp_path):
    periodic = {"range": [0, "2 * pi"], "cells": 48, "periodic": True}
    case = {
        "model": "navier_stokes",
        "grid": {"x": periodic, "y": periodic},
        "physics": {"viscosity": 1e-9, "diffusivity": 1e-9},
        "initial": {"velocity": [1, "0.1 * cos(x)"], "temperature": profile},
        "time": {"end": 1},
    }
    warnings = run(case, tmp_path).summary["warnings"]
    assert ["does not resolve the temperature" in text for text in warnings] == [True] * warns
