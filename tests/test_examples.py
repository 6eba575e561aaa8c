"""`make verify` runs the quick examples whole. The others run here, shortened and coarsened."""

import subprocess
import sys
from itertools import chain

import numpy as np
import pytest
from support.ranks import TIMEOUT, on_ranks
from support.runs import REPOSITORY, run
from support.shortening import shortened

import parpde
from parpde.analysis.accuracy import verification
from parpde.case.examples import by_topic, catalogue
from parpde.case.reading import read
from parpde.models.case import settings_of
from parpde.parallel.launch import launch_command


def _run_briefly(name, out):
    parpde.run(shortened(parpde.Case(name)), out)


@pytest.mark.parametrize("name", sorted(set(catalogue()) - set(verification.examples())))
@pytest.mark.validation
def test_an_example_runs(name, tmp_path):
    on_ranks(1, _run_briefly, name, tmp_path)
    result = parpde.open(tmp_path)
    assert result.summary["status"] == "finished"
    assert all(np.isfinite(result.field(field)).all() for field in result.fields)


@pytest.mark.parametrize("name", catalogue())
def test_an_example_has_a_title_and_its_checks_their_kind_and_source(name):
    settings = settings_of(parpde.Case(name))
    assert settings.title and all(check.source for check in settings.check)
    checks = read(catalogue()[name]).get("check", [])
    assert [check for check in checks if "kind" not in check] == []


def test_every_example_has_a_topic():
    assert "Others" not in by_topic()
    assert sorted(chain(*by_topic().values())) == list(catalogue())


def script(name, ranks, folder, *arguments):
    line = [sys.executable, str(REPOSITORY / "examples" / name), *map(str, arguments)]
    line, environment = launch_command(ranks, line)
    done = subprocess.run(
        line, env=environment, cwd=folder, capture_output=True, text=True, timeout=TIMEOUT
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_the_sweep_gives_what_single_runs_give(tmp_path):
    _, *rows = script("sweep.py", 4, tmp_path, "--team", 2, "--cells", 10, "--end", 0.2)
    found = dict(np.loadtxt(rows, delimiter=","))
    assert list(found) == [50, 100, 200, 400]
    assert parpde.open(tmp_path / "runs/sweep/Re100").summary["ranks"] == 2
    for reynolds, u in found.items():
        same = {"parameters.Re": reynolds, "grid.x.cells": 10, "grid.y.cells": 10, "time.end": 0.2}
        alone = run("cavity", tmp_path / f"{reynolds}", overrides=same)
        assert u == pytest.approx(alone.sample("u", [(0.5, 0.5)])[0], abs=1e-8)


def test_the_callback_stops_the_run_early(tmp_path):
    *reports, last = script("stepping.py", 1, tmp_path)
    assert 3 < len(reports) < 30 and last.startswith(f"Settled at t = {len(reports)},")
