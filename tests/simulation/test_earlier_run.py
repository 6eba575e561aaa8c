import shutil

import numpy as np
import pytest
from support.exact_flows import drifting_vortex
from support.runs import run

import parpde


@pytest.fixture
def earlier(tmp_path):
    return run(
        drifting_vortex(40, periodic=True)[0], tmp_path / "earlier", 1, {"output.every": 0.25}
    ).path


def test_a_run_starts_from_a_snapshot_on_another_grid(earlier, tmp_path):
    case, _ = drifting_vortex(27, stretched=True, periodic=True)
    keys = {"initial": {"run": earlier, "time": 0.25}, "time.end": 0.01}
    result = run(case, tmp_path / "later", 3, keys)
    x, y = np.meshgrid(*result.coordinates.values(), indexing="ij")
    exact = 1 + np.sin(x - 0.25) * np.cos(y - 0.125) * np.exp(-0.025)
    assert result.field("u", 0) == pytest.approx(exact, abs=0.025)

    shutil.rmtree(earlier)
    assert run(case, result.path, 1, keys | {"time.end": 0.02}, restart=True).times[-1] == 0.02


def test_a_missing_snapshot_is_named(earlier, tmp_path):
    case, _ = drifting_vortex(8, periodic=True)
    with pytest.raises(parpde.InputError, match="initial.time: .*nearest are at 0, 0.25, 0.5"):
        run(case, tmp_path / "later", 2, {"initial": {"run": earlier, "time": 0.3}})
    with pytest.raises(parpde.InputError, match="initial.run: .*no snapshots"):
        run(case, tmp_path / "later", 2, {"initial": {"run": tmp_path}})


def test_a_layer_without_temperature_takes_only_the_velocity(tmp_path):
    case = {
        "model": "boundary_layer",
        "grid": {"x": {"range": [0, 1], "cells": 6}, "y": {"range": [0, 1], "cells": 12}},
        "physics": {"viscosity": 0.01, "edge_velocity": 1},
        "time": {"end": 0.1},
    }
    heated = {"physics.diffusivity": 0.01, "boundary.y_min.temperature": 1}
    earlier = run(case, tmp_path / "earlier", 1, heated)
    later = run(case, tmp_path / "later", 2, {"initial.run": earlier.path})
    assert "T" not in later.fields
    assert later.field("u", 0) == pytest.approx(earlier.field("u"), abs=1e-12)


def test_a_field_that_the_case_sets_is_kept_and_noted(earlier, tmp_path):
    keys = {"initial": {"run": earlier, "velocity": [2, 0]}, "time.end": 0.01}
    result = run(drifting_vortex(8, periodic=True)[0], tmp_path / "later", 1, keys)
    assert result.field("u", 0) == pytest.approx(2)
    assert result.summary["notes"][0].startswith("initial.velocity: the case sets it")
