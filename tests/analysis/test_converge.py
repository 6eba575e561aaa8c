"""Error bars against exact answers."""

import json
import runpy

import numpy as np
import pytest
import tomli_w
from support.exact_flows import drifting_vortex
from support.heat_cases import STEADY, box, heat_case
from support.ranks import on_ranks
from support.runs import REPOSITORY, command

import parpde

EXACT_PROBLEMS = runpy.run_path(str(REPOSITORY / "benchmarks/exact_problems.py"))


def _study(case, accuracy=1e-3, **refinement):
    from mpi4py import MPI

    from parpde.analysis.accuracy.convergence import Refinement, Study

    study = Study(parpde.Case(case), Refinement(**refinement))
    return study.run(MPI.COMM_WORLD, lambda text: None, accuracy)


def study(case, ranks=1, **options):
    return on_ranks(ranks, _study, case, **options)


def assert_honest(found, exact):
    """The bar contains the true error without dwarfing it, and extrapolation gains a digit."""
    error = abs(found["values"][-1] - exact)
    assert error <= found["error"] <= 5 * error
    assert abs(found["extrapolated"] - exact) < error / 5


def vortex(cells):
    case, _ = drifting_vortex(cells, periodic=True)
    return case | {"boundary": {"default": {}}, "output": {"probes": {"a": [np.pi / 2, np.pi / 4]}}}


VORTEX_U = 1 + np.sin(np.pi / 2 - 0.5) * np.cos(np.pi / 4 - 0.25) * np.exp(-0.05)


def test_flow():
    quantities = study(vortex(16))["quantities"]
    assert_honest(quantities["a_u"], VORTEX_U)
    energy = quantities["kinetic_energy"]  # its errors in space and time nearly cancel
    assert abs(energy["values"][-1] - 0.625 - np.exp(-0.1) / 4) <= energy["error"]
    assert "max_divergence" not in quantities


def test_the_suggested_grid_reaches_the_accuracy():
    cells = study(vortex(8), accuracy=2e-4)["quantities"]["a_u"]["cells_for_accuracy"]
    found = study(vortex(cells[0]), coarser=2)["quantities"]["a_u"]
    assert 2e-5 < abs(found["values"][-1] / VORTEX_U - 1) < 2e-4


@pytest.mark.parametrize(
    ("time", "growth"), [({"step": 0.1}, 2), ({"step": 0.1, "scheme": "explicit"}, 4)]
)
def test_the_step_is_refined_as_the_scheme_needs(time, growth):
    case = vortex(8)
    steps = [grid["steps"] for grid in study(case | {"time": case["time"] | time})["grids"]]
    assert steps[1:] == [growth * steps[0], growth**2 * steps[0]]


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (12, {}, [12, 24, 48]),
        (32, {}, [16, 32, 64]),
        (64, {}, [16, 32, 64]),
        (12, {"grids": 4, "ratio": 1.5, "coarser": 1}, [8, 12, 18, 27]),
    ],
)
def test_the_grids_lie_around_the_cases_own(cells, options, expected):
    report = study(vortex(cells) | {"time": {"end": 0.01}}, **options)
    assert [grid["cells"][0] for grid in report["grids"]] == expected


@pytest.mark.parametrize(
    ("options", "message"), [({"coarser": 3}, "less than"), ({"ratio": 1.01}, "do not all differ")]
)
def test_useless_grids_are_refused(options, message):
    with pytest.raises(parpde.InputError, match=message):
        study(vortex(8), **options)


def test_a_grid_too_small_for_the_ranks_uses_fewer():
    alone, shared = (study(vortex(2), ranks) for ranks in (1, 3))
    assert alone["grids"] == shared["grids"]
    assert shared["quantities"]["a_u"]["values"] == pytest.approx(
        alone["quantities"]["a_u"]["values"], rel=1e-11
    )


def test_the_command_keeps_its_runs_and_prints_json(tmp_path):
    (tmp_path / "vortex.toml").write_text(tomli_w.dumps(vortex(8)))
    line = ["converge", "vortex.toml", "--set", "time.end=0.25", "--out", "kept", "--json"]
    done = command(*line, "-n", 2, cwd=tmp_path)
    finest = parpde.open(tmp_path / "kept/32x32").summary
    assert (finest["ranks"], finest["time"]) == (2, 0.25)
    assert json.loads(done.stdout)["quantities"]["a_u"]["values"][2] == finest["quantities"]["a_u"]
    again = command(*line, cwd=tmp_path)
    assert again.returncode == 2 and "--overwrite" in again.stderr


def test_the_command_warns_of_a_singular_quantity(tmp_path):
    """The corners of a lid dissipate without limit."""
    small = ["--set", "grid.x.cells=8", "--set", "grid.y.cells=8", "--set", "parameters.Re=10"]
    done = command("converge", "cavity", *small, "--set", "time.end=0.2", cwd=tmp_path)
    (row,) = [line for line in done.stdout.splitlines() if line.startswith("dissipation")]
    assert "asymptotic" not in row and "not asymptotic" in done.stdout
    assert done.returncode == 0 and not list(tmp_path.iterdir())


def rod(time):
    """T = exp(−π²t) sin πx + (1 − cos 20t) x (1 − x), which a source drives."""
    return {
        "model": "heat",
        "grid": {"x": {"range": [0, 1], "cells": 12}},
        "physics": {"source": "20 * sin(20 * t) * x * (1 - x) + 2 * (1 - cos(20 * t))"},
        "initial": {"temperature": "sin(pi * x)"},
        "boundary": {"default": {"temperature": 0}},
        "time": {"end": 0.2, **time},
        "output": {"probes": {"a": [0.25]}},
    }


@pytest.mark.parametrize(
    "time",
    [
        {},
        {"scheme": "explicit"},
        {"scheme": "implicit", "step": 0.01},
        {"scheme": "crank_nicolson", "step": 0.02},
    ],
)
def test_heat_in_time(time):
    exact = np.exp(-0.2 * np.pi**2) * np.sin(np.pi / 4) + (1 - np.cos(4)) * 3 / 16
    found = study(rod(time))["quantities"]["a_T"]
    assert found["status"] == "asymptotic"
    assert_honest(found, exact)


def test_the_bar_covers_an_error_that_is_all_in_automatic_steps():
    """A uniform temperature, T = sin 5t, has no error in space."""
    case = rod({"end": 1}) | {
        "physics": {"source": "5 * cos(5 * t)"},
        "initial": {},
        "boundary": {"default": {}},
    }
    assert_honest(study(case)["quantities"]["a_T"], np.sin(5))


def test_steady_heat():
    side = {"range": [0, 1], "cells": 12, "cluster": "max", "ratio": 2}
    case = {
        "model": "heat",
        "grid": {"x": side, "y": side},
        "boundary": {"default": {"temperature": "exp(2 * x) * sin(2 * y)"}},
        "time": {"steady": True},
        "output": {"probes": {"a": [0.3, 0.6]}},
    }
    quantities = study(case)["quantities"]
    assert_honest(quantities["a_T"], np.exp(0.6) * np.sin(1.2))
    assert_honest(quantities["mean_T"], (np.exp(2) - 1) * (1 - np.cos(2)) / 4)


def test_blasius_layer():
    found = study("blasius")["quantities"]["check: wall shear as f''(0)"]
    assert_honest(found, 0.3320573362)


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_border_between_grid_lines_needs_no_note(ranks):
    walls = {"x_min": {"temperature": 1}, "x_max": {"temperature": 0}}
    regions = [{"where": f"x < {at}", "conductivity": 1 / at} for at in (0.8, 0.403)]
    found = study(heat_case(box(10), STEADY, walls, region=regions), ranks)
    assert found["notes"] == []
    exact = 1 / (0.403**2 + 0.397 * 0.8 + 0.2)
    assert found["quantities"]["heat_flow_x_min"]["values"] == pytest.approx([exact] * 3)


@pytest.mark.parametrize(
    "name", ["hot_rod", "wire_with_a_contact", "edge_of_a_patch", "step_in_the_source"]
)
def test_a_surface_that_cuts_each_grid_differently_gets_a_bar_that_holds(name):
    case, exact = EXACT_PROBLEMS[name](0.2)
    report = study(case, 2)
    assert len(report["grids"]) == len(report["extra_grids"]) == 3
    for quantity, value in exact.items():
        found = report["quantities"][quantity]
        assert abs(found["values"][-1] - value) <= found["error"] < 0.1 * abs(value)


def test_a_value_that_doubled_grids_get_wrong_alike_is_not_called_unchanged():
    case, exact = EXACT_PROBLEMS["jump_in_a_formula"](0.3)
    found = study(case)["quantities"]["heat_flow_x_min"]
    assert np.ptp(found["values"]) < 1e-12
    assert found["status"] == "fitted"
    assert 1e-3 < abs(found["values"][-1] - exact["heat_flow_x_min"]) <= found["error"]


def test_polynomials_are_refined_with_the_cells():
    case = rod({"scheme": "modal", "basis": "galerkin", "modes": 2}) | {"physics": {}}
    found = study(case | {"initial": {"temperature": 1}})["quantities"]["mean_T"]
    assert found["status"] != "unchanged"
    assert abs(found["values"][-1] - 8 / np.pi**2 * np.exp(-0.2 * np.pi**2)) <= found["error"]


def test_an_average_has_the_grids_error_and_the_interval_in_time():
    """About its mean of sin πx, the rod swings with a period that the run does not complete."""
    case = rod({"end": 6, "scheme": "crank_nicolson", "step": 0.02}) | {
        "physics": {"source": "pi^2 * sin(pi * x) * (1 + sin(29 * t))"}
    }
    case["output"] = {"probes": {"a": [0.5]}, "average_from": 1}
    found = study(case)["averages"]["a_T"]
    assert 0 < found["time_error"] < found["error"] < 0.1
    assert abs(found["values"][-1] - 1) <= found["error"]


def test_until_refines_to_the_bar_or_stops_at_a_limit(tmp_path):
    case, exact = EXACT_PROBLEMS["heated_bar"](0.5)
    (tmp_path / "bar.toml").write_text(tomli_w.dumps(case))
    done = command("converge", "bar.toml", "--until", "mean_T=0.02%", "--json", cwd=tmp_path)
    report = json.loads(done.stdout)
    found = report["quantities"]["mean_T"]
    assert (done.returncode, report["until"]["met"], len(report["grids"])) == (0, True, 5)
    assert abs(found["values"][-1] - exact["mean_T"]) <= found["error"] <= 2e-4 * exact["mean_T"]
    assert "The next grid, of 80x80 cells, would take about" in done.stderr

    line = ["converge", "bar.toml", "--until", "mean_T=1e-12", "--max-memory", "2MB"]
    done = command(*line, cwd=tmp_path)
    assert done.returncode == 1 and "stopped at the memory limit of 2.0 MB" in done.stderr
    assert "80x80" in done.stdout and "160x160" not in done.stdout


def _until(case, text, seconds):
    from mpi4py import MPI

    from parpde.analysis.accuracy.convergence import Refinement, Study
    from parpde.analysis.accuracy.targets import Limits, Target

    wishes = {"targets": [Target.parse(text)], "limits": Limits(seconds)}
    return Study(parpde.Case(case), Refinement()).run(MPI.COMM_WORLD, len, 1e-3, **wishes)["until"]


def test_until_keeps_to_its_time_and_refuses_what_it_cannot_read():
    case, _ = EXACT_PROBLEMS["heated_bar"](0.5)
    outcome = on_ranks(2, _until, case, "mean_T=1e-9", 1e-3)
    assert "the time limit" in outcome["stopped_by"] and outcome["next"]["cells"] == (80, 80)
    for text, words in (("mean_t=1%", "Did you mean 'mean_T'"), ("mean_T", "cannot read")):
        with pytest.raises(parpde.InputError, match=words):
            on_ranks(2, _until, case, text, 1)


def test_a_grid_that_loses_a_body_is_left_out_unless_it_was_asked_for():
    pin = {"name": "pin", "where": "abs(x - 0.515) < 0.012", "temperature": 1}
    case = heat_case(box(64), STEADY, {"default": {"temperature": 0}}, body=[pin])
    assert [grid["cells"] for grid in study(case, 2)["grids"]] == [(64,), (128,), (256,)]
    with pytest.raises(parpde.InputError, match="on 16 cells: .*body.* --coarser 0"):
        study(case, coarser=2)
