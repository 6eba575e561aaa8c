"""What every registered model must do. Each has small cases in tests/cases, named after it."""

import numpy as np
import pytest
from support.ranks import on_ranks
from support.runs import REPOSITORY, largest_difference, run

import parpde
from parpde.models.registry import MODELS

CASES = sorted((REPOSITORY / "tests" / "cases").glob("*.toml"))
ITERATED = ("heat_parts", "navier_stokes_room")  # to solver.tolerance, of values near 20 °C


def test_every_model_has_a_case():
    assert {parpde.Case(path).to_dict()["model"] for path in CASES} == set(MODELS)


def _stop_after(steps, case, out, keys=None):
    simulation = parpde.Simulation(parpde.Case(case, keys), out, restart=True)
    simulation.add_callback(lambda s: s.steps == steps and s.stop())
    simulation.run()
    return simulation.status


@pytest.mark.parametrize("case", CASES, ids=lambda path: path.stem)
def test_a_resumed_run_equals_the_unbroken_one(case, tmp_path):
    whole = run(case, tmp_path / "whole", 2)
    stop = whole.summary["steps"] * 3 // 5

    assert on_ranks(2, _stop_after, stop, case, tmp_path / "same") == "stopped"
    same = run(case, tmp_path / "same", 2, restart=True)
    assert largest_difference(same, whole) == 0
    assert same.times == whole.times
    assert (same.path / "history.csv").read_text() == (whole.path / "history.csv").read_text()

    assert on_ranks(3, _stop_after, stop, case, tmp_path / "other") == "stopped"
    other = run(case, tmp_path / "other", 1, restart=True)
    tolerance = 1e-7 if case.stem in ITERATED else 1e-10
    assert largest_difference(other, whole) < tolerance
    assert other.times == pytest.approx(whole.times, abs=1e-12)
    for name, column in whole.history.items():
        np.testing.assert_allclose(other.history[name], column, *[10 * tolerance] * 2, err_msg=name)


STEADY = {"time": {"steady": True}, "output": {}}


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("heat_parts", {"region[0].power": 2}),
        ("navier_stokes_room", {"patch[0].velocity": [0.02, 0], "body[0].power": 0.05}),
        ("navier_stokes_scalars", {"boundary.x_min.scalars.fuel": 1}),
    ],
)
def test_a_steady_solve_resumes_on_other_ranks(name, keys, tmp_path):
    case, keys = REPOSITORY / "tests" / "cases" / f"{name}.toml", STEADY | keys
    whole, out = run(case, tmp_path / "whole", 1, keys), tmp_path / "part"
    assert on_ranks(3, _stop_after, whole.summary["steps"] // 2, case, out, keys) == "stopped"
    assert largest_difference(run(case, out, 2, keys, restart=True), whole) < 1e-4
