"""Each time scheme shows the order, the stability and the tables that define it."""

import numpy as np
import pytest
from support.heat_cases import box, error, following, heat
from support.ranks import on_ranks
from support.runs import REPOSITORY, orders, run

import parpde
from parpde.analysis.accuracy.checks import evaluate
from parpde.models.case import settings_of

DECAY = "sin(pi * x) * exp(-pi**2 * t)"
WAVE = "exp(-t) * sin(2 * x + y - z + 3 * t)"
WAVE_SOURCE = f"5 * {WAVE} + 3 * exp(-t) * cos(2 * x + y - z + 3 * t)"
EXAMPLES = """slab_explicit slab_crank_nicolson square_bar tube falling_film falling_film_marching
graetz graetz_flux heated_wire pipe_startup nafems_t2 nafems_t4 exponential_compact circuit_board
heat_sink"""


def table(name):
    lines = (REPOSITORY / "examples" / "reference" / f"{name}.csv").read_text().splitlines()
    return np.loadtxt([line for line in lines if line[0].isdigit()], delimiter=",")


@pytest.mark.parametrize("name", EXAMPLES.split())
def test_an_example_meets_its_references(name, tmp_path):
    result = run(name, tmp_path / "run")
    outcomes = [evaluate(result, check) for check in settings_of(parpde.Case(name)).check]
    assert outcomes
    assert all(outcome.passed for outcome in outcomes), list(map(str, outcomes))


@pytest.mark.parametrize(
    ("scheme", "ratio", "order"),
    [
        ("explicit", 0.4, 2),
        ("explicit", 1 / 6, 4),
        ("implicit", 1, 2),
        ("theta", 1, 4),
        ("theta", 20**-0.5, 6),
        ("dufort_frankel", 1, 2),
        ("saulyev", 1, 2),
        ("larkin", 1, 2),
    ],
)
def test_order_in_space_at_a_fixed_step_ratio(scheme, ratio, order):
    errors = []
    for cells in (16, 32):
        time = {"scheme": scheme, "step": ratio / cells**2, "end": 16 * ratio / 16**2}
        if scheme == "theta":
            time["theta"] = (6 * ratio - 1) / (12 * ratio)
        errors.append(error(heat(box(cells), time, **following(DECAY)), DECAY))
    assert orders(errors) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize("scheme", ["dufort_frankel", "saulyev", "larkin"])
def test_stable_at_ten_times_the_explicit_limit(scheme):
    time = {"scheme": scheme, "step": 0.05, "end": 20}
    assert error(heat(box(10), time, boundary={"default": {"temperature": 1}}), "1") < 1e-9


@pytest.mark.parametrize("scheme", ["adi", "crank_nicolson", "tr_bdf2"])
def test_second_order_in_3d_with_boundary_values_that_change(scheme):
    tables = following(WAVE, physics={"source": WAVE_SOURCE})
    errors = [
        error(heat(box(n, n, n), {"scheme": scheme, "step": 1 / n, "end": 0.5}, **tables), WAVE)
        for n in (16, 32)
    ]
    assert orders(errors) > 1.85


@pytest.mark.parametrize("scheme", ["adi", "crank_nicolson", "tr_bdf2"])
@pytest.mark.validation
def test_second_order_in_time_with_nonlinear_properties_and_a_body(scheme):
    tables = {
        "physics": {"conductivity": "0.1 + 0.1 * T", "density": "1 + T**2", "source": "t - T**3"},
        "body": [{"name": "pin", "where": "hypot(x - 0.5, y - 0.5) < 0.2", "temperature": "t**2"}],
        "boundary": {"x_max": {"h": "1 + t", "ambient": "sin(t)**2"}},
    }
    fields = [
        heat(box(8, 8), {"scheme": scheme, "step": 1 / n, "end": 1}, **tables)["T"]
        for n in (16, 32, 64)
    ]
    assert orders(np.abs(np.diff(fields, axis=0)).max(axis=(1, 2))) > 1.8


def test_brian_is_its_three_half_steps():
    cells, step = 5, 0.03
    start = "sin(pi * x) * y * (1 - y) * z**2 * (1 - z)"
    time = {"scheme": "brian", "step": step, "end": step}
    result = heat(box(cells, cells, cells), time, **following(start))
    x, y, z = (result[name][1:-1, 1:-1, 1:-1].ravel() for name in "xyz")
    u, one, whole = np.sin(np.pi * x) * y * (1 - y) * z**2 * (1 - z), np.eye(4), np.eye(64)
    half = (np.eye(4, k=1) - 2 * one + np.eye(4, k=-1)) * cells**2 * step / 2
    dx, dy, dz = (
        np.kron(np.kron(*f[:2]), f[2])
        for f in ([half, one, one], [one, half, one], [one, one, half])
    )
    v = np.linalg.solve(whole - dx, u + dy @ u + dz @ u)
    p = np.linalg.solve(whole - dy, u + dx @ v + dz @ u)
    expected = np.linalg.solve(whole - dz, p + dx @ v + dy @ p)
    np.testing.assert_allclose(result["T"][1:-1, 1:-1, 1:-1].ravel(), expected, atol=1e-15)


@pytest.mark.parametrize("scheme", ["explicit", "adi", "crank_nicolson"])
def test_the_constant_coefficient_path_equals_the_general_one(scheme):
    tables = {
        "initial": {"temperature": "x * y + z"},
        "boundary": {
            "x_min": {"temperature": "y + z * t"},
            "x_max": {"heat_flux": "z + t"},
            "y_min": {"h": 3, "ambient": "x"},
            "y_max": {"temperature": "x + t"},
            "z_min": {"h": 2, "ambient": "t"},
            "z_max": {"temperature": 1},
        },
    }
    grid, time = box(5, 6, 7, cluster="min", ratio=2), {"scheme": scheme, "step": 1e-3, "end": 0.01}
    fused, general = (
        heat(grid, time, physics={"conductivity": k, "reaction": 2, "source": "x"}, **tables)
        for k in (0.7, "0.7 + 0 * x * y * z")
    )
    for name, values in fused.items():
        np.testing.assert_allclose(values, general[name], atol=1e-9, err_msg=name)
    assert abs(fused["energy_imbalance"]) < 1e-12


def test_an_explicit_step_past_the_limit_is_refused_with_the_limit():
    with pytest.raises(parpde.InputError, match=r"time.step.*limit of 0.0025\b"):
        heat(box(10, 10), {"scheme": "explicit", "step": 0.0026, "end": 1})


@pytest.mark.parametrize("step", [None, 0.01, 0.3])
def test_the_default_scheme_does_not_ring(step, tmp_path):
    case = {
        "model": "heat",
        "grid": box(50),
        "boundary": {"default": {"temperature": 100}},
        "time": {"end": 3, "step": step},
        "output": {"probes": {"near": [0.02]}},
    }
    history = run(case, tmp_path / "run").history
    assert history["max_T"].max() < 100 + 1e-6
    assert history["min_T"].min() > -1e-6
    assert np.diff(history["near_T"]).min() > -1e-6


def test_the_error_of_the_default_step_falls_with_the_grid_and_with_its_tolerance():
    def error_in_time(cells, **time):
        tables = {"physics": {"source": 1}, "boundary": {"x_min": {"temperature": 1}}}
        exact = heat(box(cells), {"end": 0.1, "scheme": "modal"}, **tables)
        return np.abs(heat(box(cells), {"end": 0.1, **time}, **tables)["T"] - exact["T"]).max()

    assert error_in_time(40) < 0.2 / 40**2
    assert error_in_time(160) < 0.2 / 160**2
    assert error_in_time(20, tolerance=1e-9) < error_in_time(20, tolerance=1e-6) / 20


def test_the_default_step_finds_a_late_sudden_change():
    boundary = {"x_min": {"temperature": "where(t < 0.5, 0, 1)"}, "x_max": {"temperature": 0}}
    late = heat(box(20), {"end": 0.55}, boundary=boundary)
    boundary["x_min"] = {"temperature": 1}
    prompt = heat(box(20), {"end": 0.05, "scheme": "modal"}, boundary=boundary)
    assert np.abs(late["T"] - prompt["T"]).max() < 5e-4


def test_exponential_compact_meets_its_published_errors():
    tables = following("exp(x - t)", physics={"velocity": [1], "source": "-exp(x - t)"})
    for end, *bounds in table("exponential_compact_errors"):
        times = ({"scheme": "exponential_compact", "step": n**-2, "end": end} for n in (5, 10))
        runs = [heat(box(n), time, **tables) for n, time in zip((5, 10), times, strict=True)]
        errors = [error(result, "exp(x - t)") for result in runs]
        assert np.all(np.array(errors) < bounds)
        assert errors[0] / errors[1] == pytest.approx(16, rel=0.1)


def test_exponential_compact_solves_burgers_to_fourth_order():
    front = "0.5 - 0.5 * tanh((x - 0.3 - t / 2) / 0.4)"
    tables = following(front, physics={"velocity": ["T"], "conductivity": 0.1})
    errors = [
        error(
            heat(box(n), {"scheme": "exponential_compact", "step": 5 / n**2, "end": 0.4}, **tables),
            front,
        )
        for n in (10, 20)
    ]
    assert orders(errors) == pytest.approx(4, abs=0.3)


def _sherwood_numbers(points, distances):
    simulation = parpde.Simulation(
        parpde.Case("falling_film", {"time.modes": points, "time.step": 1})
    )
    return [simulation.run(until=z) or simulation.quantities()["sherwood"] for z in distances]


@pytest.mark.parametrize("points", [2, 3, 5, 10, 20])
def test_collocation_gives_the_film_table(points):
    rows = table("falling_film")
    _, distances, expected = rows[rows[:, 0] == points].T
    assert on_ranks(1, _sherwood_numbers, points, distances) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("basis", ["galerkin", "collocation"])
def test_polynomial_bases_agree_with_a_fine_grid(basis):
    tables = {
        "physics": {"conductivity": "1 + r**2", "reaction": 2, "source": "r"},
        "boundary": {"r_max": {"h": 3, "ambient": 1, "heat_flux": 1}},
    }
    grid = {"coordinates": "spherical", "r": {"range": [0, 1], "cells": 400}}
    fine = heat(grid, {"scheme": "modal", "end": 0.1}, **tables)
    result = heat(grid, {"scheme": "modal", "basis": basis, "end": 0.1}, **tables)
    for name in ("T", "mean_T", "heat_flow_r_max", "heat_generated", "slowest_decay_rate"):
        np.testing.assert_allclose(result[name], fine[name], rtol=1e-4, err_msg=name)
    assert abs(fine["energy_imbalance"]) < 1e-8


@pytest.mark.parametrize(
    ("time", "tables", "message"),
    [
        ({"scheme": "saulyev"}, {"grid": box(4, 4)}, "more than one axis"),
        ({"scheme": "modal"}, {"physics": {"source": "t"}}, "values that use t"),
        ({"scheme": "exponential_compact"}, {}, "without a given temperature"),
        ({"scheme": "theta"}, {}, "time.theta"),
        ({"scheme": "theta", "theta": 0.25, "step": 0.1}, {}, "limit of 0.0625"),
        ({"basis": "galerkin"}, {}, "time.basis"),
        ({"scheme": "adi"}, {"physics": {"density": "x > 0.6"}}, "heat capacity"),
        ({}, {"physics": {"conductivity": "x - 0.5"}}, "physics.conductivity"),
        ({}, {"body": [{"name": "far", "where": "x > 2"}]}, r"body\[0\]"),
        ({}, {"body": [{"name": "all", "where": "x > -1"}]}, "nothing of the domain"),
    ],
)
def test_what_cannot_run_is_refused_by_name(time, tables, message):
    with pytest.raises(parpde.InputError, match=message):
        heat(**{"grid": box(4), "time": {"end": 1, **time}, **tables})
