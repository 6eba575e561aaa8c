"""Tables in whole runs: their warnings on any rank, and the copies in a run's folder."""

import os
import shutil

import jsonschema
import numpy as np
import pytest
import tomli_w
from support.periodic_wall import periodic_state
from support.runs import command, run, solve

import parpde
from parpde.analysis.accuracy.checks import evaluate
from parpde.case.reading import read
from parpde.models.case import settings_of
from parpde.models.json_schema import case_schema

# An insulated rod, whose temperature is the integral of its source.
ROD = {
    "model": "heat",
    "tables": {"load": "a/data.csv", "extra": {"file": "b/data.csv", "x": "t", "y": 2}},
    "grid": {"x": {"range": [0, 1], "cells": 12}},
    "physics": {"conductivity": 1, "source": "load(t) + extra(t)"},
    "initial": {"temperature": 0},
    "boundary": {"default": {"heat_flux": 0}},
    "time": {"end": 1, "step": 0.25, "scheme": "adi"},
    "check": [
        {"field": "T", "at": [0.5], "value": "T", "table": "end.csv", "tolerance": 1e-9},
        {"field": "T", "value": "t * load(t) / 2 + 3 * t", "tolerance": 1e-9},
    ],
}
FILES = {"a/data.csv": "0 0\n4 8\n", "b/data.csv": "t;°C\n0;3,0\n4;3,0\n", "end.csv": "T\n10\n"}


@pytest.fixture
def case(tmp_path):
    for name, text in (FILES | {"rod.toml": tomli_w.dumps(ROD)}).items():
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "in" / name).write_text(text, encoding="utf-8")
    return tmp_path / "in" / "rod.toml"


def copies(folder):
    return sorted(path.read_text("utf-8") for path in folder.glob("tables/*/*"))


def test_a_moved_folder_restarts_without_the_original_files(case, tmp_path):
    run(case, tmp_path / "first", 3)
    shutil.rmtree(case.parent)
    out = (tmp_path / "first").rename(tmp_path / "moved")
    result = run(out / "case.toml", out, 3, {"time.end": 2}, restart=True)
    assert result.field("T") == pytest.approx(10) and result.summary["warnings"] == []
    checks = settings_of(parpde.Case(out / "case.toml")).check
    assert [evaluate(result, check).passed for check in checks] == [True, True]
    assert run(out / "case.toml", out, 1, overwrite=True).field("T") == pytest.approx(10)
    assert copies(out) == sorted(FILES.values())


def test_the_original_case_restarts_from_the_copies_in_an_ascii_locale(case):
    run(case, case.parent / "runs/rod")
    for name in FILES:
        (case.parent / name).unlink()
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0"}
    arguments = ["run", "rod.toml", "--restart", "--set", "time.end=2"]
    done = command(*arguments, cwd=case.parent, env=ascii_only)
    assert "Continuing from t = 1" in done.stdout, done.stderr
    assert done.stdout.count("Check passed") == 2


def test_a_changed_table_is_used_from_the_restart_on_with_a_warning(case, tmp_path):
    run(case, out := tmp_path / "out")
    (case.parent / "a/data.csv").write_text("0 0\n4 0\n")
    result = run(case, out, overrides={"time.end": 2}, restart=True)
    (warning,) = result.summary["warnings"]
    assert "tables.load has changed since the checkpoint: the results up to t = 1" in warning
    assert result.field("T") == pytest.approx(7)
    assert copies(out) == sorted([*FILES.values(), "0 0\n4 0\n"])


def test_overwrite_drops_old_copies_and_no_file_of_the_users(case):
    out = case.parent
    run(case, out)
    (out / "tables/mine.csv").write_text("kept")
    edited = next(out.glob("tables/*/end.csv"))
    edited.write_text("edited")
    run(case, out, overrides={"tables.load": "b/data.csv", "check": []}, overwrite=True)
    assert copies(out) == ["edited", FILES["b/data.csv"]]
    assert all((out / name).exists() for name in [*FILES, "tables/mine.csv"])
    history = {"file": "history.csv", "x": "time", "y": "dt"}
    with pytest.raises(parpde.InputError, match=r"history\.csv, which this run would replace"):
        run(case, out, overrides={"tables.load": history}, overwrite=True)


def test_many_points_from_numpy_are_kept_as_a_file(tmp_path):
    t = np.linspace(0, 1, 1500)
    tables = {"load": {"points": np.c_[t, 2 * t]}, "extra": {"points": [(0, 3), (1, 3)]}}
    result = run(ROD | {"tables": tables, "check": []}, tmp_path)
    assert result.field("T") == pytest.approx(4)
    stored = settings_of(parpde.Case(tmp_path / "case.toml")).tables["load"]
    assert stored.sheet and np.array_equal([stored.x, stored.y], [t, 2 * t])
    for tables in (read(tmp_path / "case.toml"), ROD):
        jsonschema.validate(tables, case_schema())


HOT_END = ROD | {
    "tables": {"k": {"points": [[0, 1], [100, 3]]}},
    "physics": {"conductivity": "k(T)"},
    "boundary": {"x_min": {"temperature": 0}, "x_max": {"temperature": "130 * t"}},
    "check": [],
}


def test_the_last_rank_alone_leaves_the_range_and_the_run_warns_once(tmp_path):
    result = run(HOT_END, tmp_path, 3)
    assert result.field("T")[:9].max() < 100
    (warning,) = result.summary["warnings"]
    assert warning.startswith("tables.k covers 0 to 100, but is needed at 1")
    assert (tmp_path / "run.log").read_text().count("tables.k covers") == 1


def test_a_strict_table_fails_the_run_on_every_rank(tmp_path):
    with pytest.raises(parpde.SolverError, match=r"tables\.k covers 0 to 100.* reached t = 1"):
        run(HOT_END, tmp_path, 3, {"tables.k.outside": "error"})
    assert parpde.open(tmp_path).summary["status"] == "failed"


def test_steady_conduction_follows_kirchhoffs_transform_from_a_guess_outside_the_table():
    steady = {"time": {"steady": True}, "boundary.x_max.temperature": 100}
    steady |= {"initial.temperature": 500, "tables.k.outside": "error"}
    found = solve(HOT_END, 1, steady)
    assert found["T"] + found["T"] ** 2 / 100 == pytest.approx(200 * found["x"], abs=1e-4)
    with pytest.raises(parpde.SolverError, match="covers 0 to 100, but is needed at 1"):
        solve(HOT_END, 1, steady | {"boundary.x_max.temperature": 110})


def test_a_strict_table_that_ends_early_is_refused_before_the_run(case):
    strict = {"tables.extra.outside": "error"}
    parpde.Case(case, strict | {"time.end": 4})
    with pytest.raises(parpde.InputError, match=r"physics\.source: by time\.end, tables\.extra"):
        parpde.Case(case, strict | {"time.end": 4.001})


PAIRS = {"points": [[0, 1], [1, 2]]}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"tables.k0": PAIRS}, "tables.k0: a function has this name"),
        ({"parameters.load": 1}, "tables.load: a parameter has this name"),
        ({"tables.x": PAIRS}, "tables.x: this name is reserved"),
        ({"tables.dye": PAIRS, "scalar": [{"name": "dye"}]}, "tables.dye: a scalar has this name"),
        ({"physics.source": "2 * load"}, "physics.source: 'load' is a table: give it an argument"),
        ({"physics.source": "load(t, x)"}, "physics.source: load() takes 1 argument"),
        ({"physics.source": "laod(t)"}, "unknown function 'laod'. Did you mean 'load'?"),
        ({"tables.load": "gone.csv"}, "tables.load.file: there is no file 'gone.csv'"),
        ({"tables.load": [[0, 1], [1, 2]]}, "tables.load: must be a file"),
        ({"tables.load": PAIRS | {"betwen": "step"}}, "Did you mean 'between'?"),
        ({"tables.load": {"points": [[0, 1], [0, 2]]}}, "points: the arguments must increase"),
        ({"tables.load": {"points": [[0, 1], [1, np.nan]]}}, "points: pair 2: must be finite"),
        ({"tables.extra.y": "K"}, "data.csv has no column 'K'"),
    ],
)
def test_a_mistake_names_its_key(case, overrides, message):
    with pytest.raises(parpde.InputError) as refusal:
        parpde.Case(case, overrides)
    assert message in str(refusal.value)


def test_the_weather_walls_reference_is_the_periodic_state_of_its_weather():
    settings = settings_of(parpde.Case("weather_wall"))
    outer, loss = (check.columns() for check in settings.check)
    air, sun = (settings.tables[name](3600 * np.arange(24)) for name in ("air", "sun"))
    exact = periodic_state(air, sun, outer["hour"])
    assert np.array([outer["outer"], loss["loss"]]) == pytest.approx(np.array(exact), abs=5e-5)
