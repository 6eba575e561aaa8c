"""Runs that a release wrote and left half done. They are never regenerated."""

import json
import shutil

import pytest
from support.runs import REPOSITORY, largest_difference, run, solve

import parpde

FIXTURES = sorted((REPOSITORY / "tests/fixtures").glob("format_*/*/"))


def as_it_was_solved(path):
    """The first release moved a region's border to the nearest grid line."""
    if path.parts[-2:] != ("format_1", "heat_mixed"):
        return {}
    nodes = parpde.open(path).coordinates["x"]
    return {"region.0.where": f"x < {float(nodes[abs(nodes - 0.3).argmin()])!r}"}


def test_every_model_has_a_fixture():
    from parpde.models.registry import MODELS

    assert {parpde.open(path).summary["model"] for path in FIXTURES} == set(MODELS)


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_released_run_opens_whole_and_resumes(path, tmp_path):
    old = parpde.open(path)
    for name, (shape, squares) in json.loads((path / "expected.json").read_text()).items():
        assert list(old.field(name).shape) == shape
        assert (old.field(name) ** 2).sum() == pytest.approx(squares, rel=1e-12)
    assert old.times[-1] == old.summary["time"]

    copy = shutil.copytree(path, tmp_path / "resumed")
    resumed = run(path / "case.toml", copy, 2, as_it_was_solved(path), restart=True)
    assert f"Continuing from t = {old.times[-1]:g}" in (copy / "run.log").read_text()
    unbroken = run(path / "case.toml", tmp_path / "unbroken", 1, as_it_was_solved(path))
    assert resumed.times == pytest.approx(unbroken.times)
    inherited = 0.0
    if path.parts[-2:] == ("format_1", "heat_mixed"):
        # That release did not integrate a specific heat that uses T. Its error can only fade.
        until_then = as_it_was_solved(path) | {"time.end": old.times[-1]}
        inherited = abs(old.field("T") - solve(path / "case.toml", 1, until_then)["T"]).max()
        assert inherited < 1e-4
    assert largest_difference(resumed, unbroken) < 1e-8 + inherited
