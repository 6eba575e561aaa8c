"""A fast flow neither smears nor overshoots what it carries."""

from pathlib import Path

import numpy as np
import pytest
from support.heat_cases import STEADY, box, error, following, heat
from support.runs import orders, run, solve

SLUG = Path(__file__).parent / "cases" / "slug_of_dye.toml"


def test_a_slug_returns_whole(tmp_path):
    history = run(SLUG, tmp_path / "run").history
    assert history["max_T"][-1] > 0.999
    assert history["min_T"].min() > -1e-9
    assert history["max_T"].max() < 1 + 1e-9
    np.testing.assert_allclose(history["mean_T"], history["mean_T"][0], rtol=1e-10)


def test_a_slug_is_the_same_on_three_ranks_and_backwards():
    short = {"time.end": 0.3, "grid.x.cells": 50, "initial.temperature": "abs(x - 0.5) < 0.11"}
    forwards, backwards = (
        solve(SLUG, 1, short),
        solve(SLUG, 3, short | {"physics.velocity": [-0.1]}),
    )
    np.testing.assert_allclose(backwards["T"], forwards["T"][::-1], atol=1e-7)


def test_a_wave_through_an_inlet_on_a_stretched_grid_is_of_second_order():
    exact, physics = "sin(5 * (x - t))", {"conductivity": 1e-9, "velocity": [1]}
    sides = {"x_min": {"temperature": exact}}
    tables = {"physics": physics, "initial": {"temperature": exact}, "boundary": sides}
    results = [heat(box(n, cluster="max", ratio=2), {"end": 0.6}, **tables) for n in (20, 40)]
    errors = [np.abs(r["T"] - np.sin(5 * (r["x"] - 0.6)))[:-1].mean() for r in results]
    assert orders(errors).min() > 1.8


def test_a_steady_state_is_of_second_order_where_the_default_is_of_first():
    exact = "sin(2 * (y - x / 2)) + x**2"
    physics = {"conductivity": 1e-7, "velocity": [1, 0.5], "source": "2 * x"}
    errors = []
    for cells in (12, 24):
        result = heat(
            box(cells, cells),
            STEADY,
            2,
            **following(exact, physics=physics | {"advection": "bounded"}),
        )
        inner = {key: result[key][:-3, :-3] for key in ("x", "y", "T")}
        errors.append(
            np.abs(inner["T"] - np.sin(2 * inner["y"] - inner["x"]) - inner["x"] ** 2).mean()
        )
    assert orders(errors).min() > 1.7
    assert (
        errors[-1]
        < error(heat(box(24, 24), STEADY, **following(exact, physics=physics)), exact) / 10
    )


@pytest.mark.parametrize(("scheme", "slack"), [("explicit", 1e-12), ("adi", 0.01)])
def test_another_scheme_warns_of_smearing_or_takes_the_limiter(scheme, slack, tmp_path):
    short = {"time.scheme": scheme, "time.end": 1}
    assert "physics.advection" in run(SLUG, tmp_path / "run", 1, short).summary["warnings"][0]
    result = solve(SLUG, 1, short | {"physics.advection": "bounded"})
    assert -slack < result["min_T"] < 0.9999 < result["max_T"] < 1 + slack
