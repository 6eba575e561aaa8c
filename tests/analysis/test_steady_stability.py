"""The least stable mode of steady flows, against exact rates and published onsets."""

import json

import numpy as np
import pytest
from scipy.optimize import brentq
from support.flow_cases import WALLS, axis, flow
from support.ranks import on_ranks
from support.runs import REPOSITORY, command, run

import parpde

UNSTABLE = "the motionless state that was found is unstable"


def _analyse(folder):
    from mpi4py import MPI

    from parpde.analysis.stability.steady_run import analyse

    return analyse(MPI.COMM_WORLD, folder, lambda text: None)


def least_stable(case, folder, ranks=1, overrides=None):
    run(case, folder, 1, overrides, overwrite=True)
    return on_ranks(ranks, _analyse, folder)


def onset(example, parameter, around, folder, ranks):
    """Where the growth rate is 0, between two values of a parameter."""
    rates = [
        least_stable(example, folder, ranks, {f"parameters.{parameter}": value})["growth_rate"]
        for value in around
    ]
    assert rates[0] < 0 < rates[1]
    return np.interp(0, rates, around)


@pytest.mark.validation
def test_rayleigh_benard_convection_sets_in_at_1708(tmp_path):
    found = onset("rayleigh_benard", "Ra", (1690, 1725), tmp_path, 2)
    assert found == pytest.approx(1707.76, rel=0.005)


@pytest.mark.validation
def test_taylor_vortices_set_in_at_68(tmp_path):
    assert onset("taylor_couette", "Re", (67, 69.5), tmp_path, 1) == pytest.approx(68.19, rel=0.01)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_fluid_at_rest_in_a_square_decays_at_the_first_stokes_eigenvalue(ranks, tmp_path):
    case = flow({"x": axis(0, 1, 24), "y": axis(0, 1, 24)}, {"viscosity": 1})
    found = least_stable(case, tmp_path, ranks)
    assert found["growth_rate"] == pytest.approx(-52.3447, rel=0.007)
    assert (found["frequency"], found["verdict"]) == (0, "stable")


def test_a_channel_at_a_fixed_flow_rate_has_orszags_wave(tmp_path):
    grid = {
        "x": axis(0, 2 * np.pi, 16, periodic=True),
        "y": axis(-1, 1, 64, cluster="both", ratio=10),
    }
    found = least_stable(flow(grid, {"viscosity": 1e-4, "bulk_velocity": {"x": 2 / 3}}), tmp_path)
    assert found["growth_rate"] == pytest.approx(0.00374, rel=0.2)
    assert found["angular_frequency"] == pytest.approx(0.23753, rel=0.04)


def test_a_solid_slows_the_decay_by_its_true_capacity(tmp_path):
    """A slab of 50 times the capacity under a stably heated fluid, in 3D."""
    grid = {"x": axis(0, 0.3, 3, periodic=True), "y": axis(0, 0.3, 3), "z": axis(0, 1, 30)}
    slab = {"name": "slab", "where": "z < 0.5", "conductivity": 4, "density": 50}
    physics = {"viscosity": 1, "conductivity": 1, "buoyancy": [0, 0, 1e-3]}
    sides = WALLS | {"z_min": {"temperature": 0}, "z_max": {"temperature": 1}}
    found = least_stable(flow(grid, physics, sides, body=[slab]), tmp_path, 2)

    def mismatch(rate):
        solid, fluid = np.sqrt(rate * 50 / 4), np.sqrt(rate)
        return 4 * solid / np.tan(solid / 2) + fluid / np.tan(fluid / 2)

    assert found["growth_rate"] == pytest.approx(-brentq(mismatch, 0.1, 3), rel=0.005)


def test_a_solid_whose_source_rises_with_its_temperature_runs_away(tmp_path):
    grid = {"x": axis(0, 0.3, 3, periodic=True), "y": axis(0, 1, 30)}
    slab = {"name": "slab", "where": "y < 0.5", "conductivity": 1, "source": "1 + 30 * T"}
    case = flow(grid, {"viscosity": 1, "conductivity": 1}, {"default": {"temperature": 0}})
    found = least_stable(case | {"body": [slab]}, tmp_path)

    def mismatch(rate):
        solid, fluid = np.sqrt(30 - rate), np.sqrt(rate)
        return solid / np.tan(solid / 2) + fluid / np.tanh(fluid / 2)

    assert found["growth_rate"] == pytest.approx(brentq(mismatch, 1, 20), rel=0.01)
    assert least_stable(case, tmp_path)["left_out"] == ["T"]


@pytest.mark.validation
def test_the_wake_of_a_post_oscillates_as_the_marched_one_does(tmp_path):
    grid = {"x": axis(-3, 10, 36, cluster=[-0.5, 1], ratio=3), "y": axis(-3, 3, 24)}
    sides = {"default": {"type": "slip"}, "x_min": {"velocity": [1, 0]}, "x_max": {"pressure": 0}}
    post = [{"name": "post", "where": "hypot(x, y) < 0.55"}]
    case = flow(grid, {"viscosity": 1 / 40}, sides, body=post)
    found = least_stable(case, tmp_path / "steady", 3)
    marched = {"time": {"end": 70}, "initial": {"run": str(tmp_path / "steady"), "noise": 1e-7}}
    history = run(case | marched, tmp_path / "marched").history
    late = history["time"] > 40
    times, lift = history["time"][late], history["force_y_post"][late]
    peaks = 1 + np.flatnonzero((lift[1:-1] > lift[:-2]) & (lift[1:-1] > lift[2:]))
    rate = np.polyfit(times[peaks], np.log(lift[peaks]), 1)[0]
    assert found["growth_rate"] == pytest.approx(rate, abs=0.003)
    assert found["frequency"] == pytest.approx(1 / np.diff(times[peaks]).mean(), rel=0.02)


@pytest.mark.parametrize(
    ("keys", "warns"),
    [
        ({}, True),
        ({"parameters.Ra": 1500}, False),
        ({"physics.buoyancy": [0, -7100]}, False),
        ({"physics.buoyancy": None, "physics.force": [0, "7100 * T"]}, True),
    ],
)
def test_a_steady_solve_that_ends_at_rest_past_onset_says_so(keys, warns, tmp_path):
    coarse = {"grid.x.cells": 12, "grid.y.cells": 10, "parameters.Ra": 1e4}
    result = run("rayleigh_benard", tmp_path, 2, coarse | keys)
    assert any(UNSTABLE in text for text in result.summary["warnings"]) == warns
    assert np.abs(result.field("v")).max() < 1e-4


def test_the_command_prints_json_draws_the_mode_and_keeps_it_with_the_run(tmp_path):
    keys = {"grid.x.cells": 12, "grid.y.cells": 10, "parameters.Ra": 1e4}
    run("rayleigh_benard", tmp_path, 1, keys)
    done = command("stability", tmp_path, "--json", "-n", 2)
    report = json.loads(done.stdout)
    assert report["verdict"] == "unstable"
    assert (report["growth_rate"], report["frequency"]) == (pytest.approx(33, rel=0.05), 0)
    made = [tmp_path / name for name in ("plots/mode.png", "stability/mode.h5")]
    assert all(path.exists() for path in made)
    run("rayleigh_benard", tmp_path, 1, keys | {"parameters.Ra": 100}, overwrite=True)
    assert not any(path.exists() for path in made)


@pytest.mark.parametrize(
    ("name", "words"), [("navier_stokes", "steady=true"), ("heat_adi", "the heat model")]
)
def test_any_other_run_is_refused_with_the_cure(name, words, tmp_path):
    run(REPOSITORY / f"tests/cases/{name}.toml", tmp_path)
    with pytest.raises(parpde.InputError, match=words):
        on_ranks(1, _analyse, tmp_path)
