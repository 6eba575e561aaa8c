"""What every registered model must do. Each has small cases in tests/cases, named after it."""

import numpy as np
import pytest
from support.ranks import on_ranks
from support.runs import REPOSITORY, largest_difference, run

import parpde
from parpde.models.registry import MODELS

CASES = sorted((REPOSITORY / "tests" / "cases").glob("*.toml"))


def test_every_model_has_a_case():
    assert {parpde.Case(path).to_dict()["model"] for path in CASES} == set(MODELS)


def _stop_after(steps, case, out):
    simulation = parpde.Simulation(case, out, restart=True)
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
    assert largest_difference(other, whole) < 1e-10
    assert other.times == pytest.approx(whole.times, abs=1e-12)
    for name, column in whole.history.items():
        np.testing.assert_allclose(other.history[name], column, rtol=1e-9, atol=1e-9, err_msg=name)
