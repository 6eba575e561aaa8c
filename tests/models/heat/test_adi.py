"""ADI gives the default scheme's answer across sharp contrasts, or says that it does not."""

import numpy as np
import pytest
from support.heat_cases import box, heat, heat_case
from support.ranks import on_ranks
from support.runs import run, solve

import parpde

HOT_WALL = {"x_min": {"temperature": 1}}
BALL = "(x - 0.5)^2 + (y - 0.45)^2 + (z - 0.55)^2 < 0.1"
COPPER = {"conductivity": 400, "density": 8900, "specific_heat": 385}
AIR = {"conductivity": 0.026, "density": 1.2, "specific_heat": 1005}
CHECKERBOARD = "where(sin(3 * pi * x) * sin(2 * pi * y) * sin(3 * pi * z) > 0, {}, 1)"
SWIRL = ["60 * sin(pi * x) * cos(pi * y)", "-60 * cos(pi * x) * sin(pi * y)", 0]
STRETCHED = box(12, 12, cluster="both", ratio=60)

# The grid, the end, and the other tables.
HARD = {
    "copper in air": (
        box(6, 6, 6, high=0.1),
        300,
        {"physics": AIR, "region": [{"where": "x < 0.06 and y < 0.04 and z > 0.03", **COPPER}]},
    ),
    "checkerboard": (box(6, 6, 6), 0.05, {"physics": {"conductivity": CHECKERBOARD.format(300)}}),
    "light ball": (box(6, 6, 6), 0.005, {"physics": {"density": f"where({BALL}, 1e-3, 1)"}}),
    "k(T)": (box(5, 5, 5), 0.01, {"physics": {"conductivity": "exp(6 * T)"}}),
    "swirl": (box(6, 6, 4), 0.1, {"physics": {"velocity": SWIRL, "advection": "exponential"}}),
    "island in 2D": (
        box(10, 10),
        0.3,
        {"region": [{"where": "hypot(x - 0.5, y - 0.4) < 0.3", "conductivity": 1000}]},
    ),
}


def hard(name, **time):
    grid, end, tables = HARD[name]
    return heat_case(grid, {"end": end, **time}, HOT_WALL, **tables)


def _stop_after(case, out, steps):
    simulation = parpde.Simulation(case, out)
    for _ in range(steps - 1):
        simulation.step()
    simulation.stop()
    simulation.run()
    return simulation.status


def interrupted(case, out, steps):
    assert on_ranks(1, _stop_after, case, out, steps) == "stopped"
    return run(case, out, restart=True)


@pytest.mark.parametrize("name", HARD)
@pytest.mark.validation
def test_chosen_and_long_given_steps_agree_with_the_default_scheme(name):
    expected = solve(hard(name, tolerance=1e-4))["T"]
    for step in (None, HARD[name][1] / 8):
        found = solve(hard(name, scheme="adi", step=step))
        assert np.abs(found["T"] - expected).max() < 0.005
        assert abs(found["energy_imbalance"]) < 1e-10


def test_the_chosen_step_does_not_ring_in_a_stretched_box():
    time, tables = {"end": 0.05}, {"boundary": {"default": {"temperature": 1}}}
    found, expected = (heat(STRETCHED, time | s, **tables) for s in ({"scheme": "adi"}, {}))
    assert np.abs(found["T"] - expected["T"]).max() < 0.005


@pytest.mark.parametrize(("step", "warnings"), [(1e-4, 0), (0.1, 1)])
def test_a_box_keeps_a_given_step_and_warns_if_it_freezes(step, warnings, tmp_path):
    time = {"scheme": "adi", "step": step, "end": 10 * step}
    result = run(heat_case(STRETCHED, time, {"default": {"temperature": 1}}), tmp_path / "run")
    assert len(result.history["time"]) == 11
    assert ["splitting holds back" in w for w in result.summary["warnings"]] == [True] * warnings


def test_the_published_bar_draws_no_warning(tmp_path):
    assert not run("square_bar", tmp_path / "run").summary["warnings"]


def test_parts_of_a_given_step_end_on_its_multiples_and_keep_the_energy(tmp_path):
    result = run(hard("checkerboard", scheme="adi", step=0.01), tmp_path / "run")
    (warning,), history = result.summary["warnings"], result.history
    assert warning.startswith("time.step: ADI would be inaccurate or unstable")
    assert np.abs(history["time"][:, None] - 0.01 * np.arange(6)).min(axis=0).max() < 1e-14
    assert np.abs(history["energy_imbalance"]).max() < 1e-10
    assert history["max_T"].max() < 1.02


@pytest.mark.parametrize("step", [None, 0.001])
def test_steps_are_the_same_on_three_ranks_and_after_a_restart(step, tmp_path):
    case = hard("checkerboard", scheme="adi", step=step, end=0.002)
    whole, spread = (run(case, tmp_path / f"on_{ranks}", ranks) for ranks in (1, 3))
    np.testing.assert_array_equal(spread.history["time"], whole.history["time"])
    np.testing.assert_allclose(spread.field("T"), whole.field("T"), atol=1e-10)
    resumed = interrupted(case, tmp_path / "halves", 13)
    np.testing.assert_array_equal(resumed.field("T"), whole.field("T"))


def test_a_run_that_would_crawl_goes_on_with_the_default_scheme(tmp_path):
    physics = {"conductivity": CHECKERBOARD.format(1e6)}
    case = heat_case(box(6, 6, 6), {"end": 0.05}, HOT_WALL, physics=physics)
    case["output"] = {"history_every": 100}
    expected = solve(case)["T"]
    case["time"]["scheme"] = "adi"
    result = run(case, tmp_path / "run")
    assert "goes on with the default scheme" in result.summary["warnings"][0]
    assert result.summary["steps"] < 2500
    assert np.abs(result.field("T") - expected).max() < 0.005
    resumed = interrupted(case, tmp_path / "halves", result.summary["steps"] - 5)
    np.testing.assert_array_equal(resumed.field("T"), result.field("T"))


def test_a_wall_that_varies_beside_two_bodies_that_touch_stays_finite():
    bodies = [
        {"name": "pin", "where": "hypot(x - 0.6, y - 0.5) < 0.2", "temperature": 0.5},
        {"name": "hole", "where": "hypot(x - 0.35, y - 0.5) < 0.22"},
    ]
    tables = {"body": bodies, "boundary": {"y_min": {"temperature": "10 * t"}}}
    found, expected = (
        heat(box(10, 10), {"end": 0.1} | scheme, **tables) for scheme in ({"scheme": "adi"}, {})
    )
    assert np.abs(found["T"] - expected["T"])[found["body"] == 0].max() < 0.005
