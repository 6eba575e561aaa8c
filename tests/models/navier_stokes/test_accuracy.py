"""Observed orders and exact solutions."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.special import erfc
from support.exact_flows import axis, drifting_vortex, errors, ethier_steinman
from support.runs import orders, run, solve


def _orders_in_space(problem, sizes, **keys):
    found = []
    for cells in sizes:
        case, exact = problem(cells, **keys)
        solution = solve(case, 1, {"time.step": case["time"]["end"] / (2 * cells)})
        assert solution["max_divergence"] < 1e-11
        found.append(errors(solution, exact))
    return {name: orders([error[name] for error in found])[-1] for name in exact}


@pytest.mark.parametrize(
    ("stretched", "periodic"),
    [(False, False), (True, False), ("min", False), (False, True), (True, True)],
)
def test_second_order_in_space_2d(stretched, periodic):
    observed = _orders_in_space(drifting_vortex, [32, 64], stretched=stretched, periodic=periodic)
    assert observed == pytest.approx(dict.fromkeys("uvp", 2), abs=0.2)


@pytest.mark.parametrize("stretched", [False, True])
@pytest.mark.validation
def test_second_order_in_space_3d(stretched):
    observed = _orders_in_space(ethier_steinman, [16, 32], stretched=stretched)
    assert observed == pytest.approx(dict.fromkeys("uvwp", 2), abs=0.25)


@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
@pytest.mark.parametrize("stretched", [False, True])
@pytest.mark.parametrize("problem", [drifting_vortex, ethier_steinman])
def test_at_least_second_order_in_time(problem, stretched, scheme):
    case, exact = problem(10, stretched, viscosity=0.05)
    steps = [case["time"]["end"] / count for count in (20, 40, 80)]
    runs = [solve(case, 1, {"time.step": step, "time.scheme": scheme}) for step in steps]
    for name in exact:
        changes = [np.abs(a[name] - b[name]).max() for a, b in pairwise(runs)]
        assert orders(changes)[0] > 1.9, name


def _channel(viscosity, **keys):
    return {
        "model": "navier_stokes",
        "grid": {"x": axis(0, 1, 4, periodic=True), "y": axis(0, 1, 64)},
        "physics": {"viscosity": viscosity},
        "boundary": {"default": {"velocity": [0, 0]}},
    } | keys


@pytest.mark.parametrize(
    ("keys", "taken"),
    [
        ({"grid.y.cluster": "both", "grid.y.ratio": 40}, "implicit along y"),
        ({"physics": {"viscosity": 0.01, "diffusivity": 2}}, "for the scalars alone"),
    ],
)
def test_only_what_is_stiff_is_implicit_and_of_second_order(keys, taken, tmp_path):
    case, _ = drifting_vortex(16, False, viscosity=0.05)
    end = case["time"]["end"]
    summary = run(case, tmp_path, 2, keys | {"time.step": end / 20, "time.end": end / 10}).summary
    assert taken in summary["time_scheme"]
    expected = solve(case, 1, keys | {"time.step": end / 160, "time.scheme": "implicit"})["u"]
    found = [
        solve(case, ranks, keys | {"time.step": end / n})["u"] for ranks, n in ((3, 10), (1, 20))
    ]
    assert orders([np.abs(u - expected).max() for u in found])[0] > 1.9


def test_a_force_drives_a_half_channel_with_a_slip_side():
    keys = {"physics.force": [2, 0], "boundary.y_max": {"type": "slip"}}
    flow = solve(_channel(1, time={"end": 8}), 2, keys)
    assert flow["u"] == pytest.approx(flow["y"] * (2 - flow["y"]), abs=1e-4)
    assert flow["kinetic_energy"] == pytest.approx(4 / 15, rel=1e-3)
    assert flow["dissipation"] == pytest.approx(4 / 3, rel=1e-3)


def test_the_automatic_step_resolves_an_oscillating_wall():
    keys = {"boundary.y_min.velocity": ["sin(200 * t)", 0], "grid.y": axis(0, 1, 128, "min")}
    keys["initial.velocity"] = ["-exp(-10 * y) * sin(10 * y)", 0]
    flow = solve(_channel(1, time={"end": 0.2}), 1, keys)
    stokes = np.exp(-10 * flow["y"]) * np.sin(40 - 10 * flow["y"])
    assert flow["u"] == pytest.approx(stokes, abs=2e-3)


def test_the_automatic_step_notices_a_late_sudden_start():
    keys = {"boundary.y_min.velocity": ["where(t > 0.1, 1, 0)", 0], "grid.y.cells": 128}
    flow = solve(_channel(1, time={"end": 0.11}), 1, keys)
    assert flow["u"] == pytest.approx(erfc(flow["y"] / 0.2), abs=2e-3)


def test_a_force_that_is_a_gradient_moves_nothing():
    case = _channel(0.01, time={"end": 1}, grid={"x": axis(0, 2, 9, "max"), "y": axis(0, 1, 8)})
    flow = solve(case, 2, {"physics.force": [3, -10]})
    assert np.abs([flow["u"], flow["v"]]).max() < 1e-12
    assert np.ptp(flow["p"] - 3 * flow["x"] + 10 * flow["y"]) < 1e-11


def test_momentum_is_conserved_and_inviscid_energy_nearly_so():
    case, _ = drifting_vortex(16, stretched=True, periodic=True, viscosity=1e-12)
    case["initial"]["velocity"] = ["sin(y) + cos(2 * y + x)", "sin(x + 1) * cos(y)"]
    start, end = (solve(case, 1, {"time.end": t, "time.step": 0.002}) for t in (1e-9, 1))
    assert end["kinetic_energy"] == pytest.approx(start["kinetic_energy"], rel=1e-7)
    widths = np.diff(np.cumsum([0, *2 ** (np.minimum(np.arange(16), np.arange(16)[::-1]) / 7)]))
    momentum = [widths @ flow["u"][1:-1, 1:-1] @ widths for flow in (start, end)]
    assert momentum[1] == pytest.approx(momentum[0], abs=1e-10)


@pytest.mark.parametrize("viscosity", [1, 1000])
def test_low_reynolds_numbers_do_not_set_the_step(viscosity):
    keys = {"grid.x": axis(0, 1, 64), "grid.y": axis(0, 1, 64), "physics.viscosity": viscosity}
    flow = solve("cavity", 1, keys | {"time.end": 0.5 / viscosity, "output": {}})
    explicit_steps = 0.5 * 8 * 64**2 / 2.51
    assert flow["steps"] < explicit_steps / 30
    # The Stokes cavity's centre velocity; Re = 1 changes it in the fifth place only.
    assert flow["u"][32:34, 32:34].mean() == pytest.approx(-0.2052, abs=5e-4)


@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
@pytest.mark.parametrize("side", ["x_min", "x_max", "y_min", "y_max"])
def test_poiseuille_flow_leaves_through_any_side(side, scheme):
    along, sign = side[0], 1 if side.endswith("max") else -1
    across, inlet = "xy".replace(along, ""), f"{along}_{'min' if sign > 0 else 'max'}"
    profile = f"{4 * sign} * {across} * (1 - {across})"
    case = {
        "model": "navier_stokes",
        "grid": {along: axis(0, 2, 14, "min"), across: axis(0, 1, 24)},
        "physics": {"viscosity": 0.05},
        "boundary": {
            "default": {"velocity": [0, 0]},
            inlet: {"velocity": [profile if name == along else 0 for name in "xy"]},
            side: {"type": "outflow"},
        },
        "time": {"end": 6, "scheme": scheme},
    }
    flow = solve(case, 2)
    expected = 4 * sign * flow[across] * (1 - flow[across])
    assert flow["u" if along == "x" else "v"] == pytest.approx(expected, abs=3e-3)
    assert flow["p"] == pytest.approx(0.4 * np.abs(flow[along] - 1 - sign), abs=0.01)
    assert flow["max_divergence"] < 1e-12
