import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.exact_flows import axis, errors, kovasznay
from support.ranks import on_ranks
from support.runs import largest_difference, orders, run, serial, solve

import parpde
from parpde.analysis.accuracy.checks import evaluate
from parpde.models.case import settings_of

CAVITY = "continuity_first_re100"
SCHEME = {"time": {"steady": True, "scheme": "continuity_first"}, "initial": {}}
COARSE = {"grid.x.cells": 11, "grid.y.cells": 10}


def _box(x, y, viscosity, **tables):
    case = {"model": "navier_stokes", "grid": {"x": x, "y": y}, "physics": {"viscosity": viscosity}}
    return case | SCHEME | tables


@pytest.mark.parametrize("name", [CAVITY, "continuity_first_re400"])
def test_the_cavity_meets_ghia_and_every_iterate_conserves_mass(name, tmp_path):
    result = run(name, tmp_path, 1, {"output.history_every": 1})
    assert all(evaluate(result, check).passed for check in settings_of(parpde.Case(name)).check)
    assert result.history["max_divergence"][1:].max() < 1e-13
    assert result.history["residual"][-1] < 1e-8 < result.history["residual"][-2]


@pytest.mark.parametrize("stretched", [False, True])
def test_kovasznay_flow_is_second_order(stretched):
    cases = [kovasznay(cells, stretched) for cells in (32, 64)]
    found = [errors(solve(case, 1, SCHEME), exact) for case, exact in cases]
    for name in "uvp":
        assert orders([error[name] for error in found])[0] > 1.8, name


def test_a_suction_layer_is_exact_however_thin():
    """The exponential scheme's mark: central differences would oscillate on this grid."""
    velocity = ["1 - exp(-y / 0.02)", -1]
    case = _box(
        axis(0, 1, 5), axis(0, 1, 9, True), 0.02, boundary={"default": {"velocity": velocity}}
    )
    found = solve(case, 1, {"time.tolerance": 1e-12})
    assert found["u"] == pytest.approx(1 - np.exp(-found["y"] / 0.02), abs=1e-10)


def test_a_force_and_slip_sides_give_a_known_vortex():
    exact = {"u": "sin(x) * cos(y)", "v": "-cos(x) * sin(y)", "p": "(cos(2*x) + cos(2*y)) / 4"}
    side = axis(0, np.pi, 32, True)
    case = _box(side, side, 0.5, boundary={"default": {"type": "slip"}})
    found = solve(case, 1, {"physics.force": [exact["u"], exact["v"]]})
    assert max(errors(found, exact).values()) < 5e-3


@settings(max_examples=8)
@given(st.tuples(st.integers(2, 9), st.integers(2, 9)), st.tuples(*[st.floats(-2, 2)] * 3))
def test_mass_is_conserved_long_before_convergence(cells, sizes):
    a, b, c = (round(size, 2) for size in sizes)
    velocity = [f"{a} + {c} * x * cos(y)", f"{b} - {c} * sin(y)"]
    x, y = axis(0, 2, cells[0], "min"), axis(0, 1, cells[1], "max")
    case = _box(x, y, 0.1, boundary={"default": {"velocity": velocity}})
    assert solve(case, 1, {"time.tolerance": 0.05})["max_divergence"] < 1e-13


@pytest.mark.parametrize("parts", [[1, 2], [3, 1]])
def test_any_rank_count_reaches_the_same_state(parts):
    case, keys = kovasznay(9, stretched=True)[0], SCHEME | {"time.tolerance": 1e-12}
    found = solve(case, int(np.prod(parts)), keys | {"solver.process_grid": parts})
    expected = serial(case, keys)
    assert found["max_divergence"] < 1e-13
    for name in "uvp":
        assert found[name] == pytest.approx(expected[name], abs=1e-10)


def _stop_early(out):
    simulation = parpde.Simulation(parpde.Case(CAVITY, COARSE), out)
    simulation.add_callback(lambda s: s.steps == 5 and s.stop())
    simulation.run()
    return simulation.status


def test_a_stopped_solve_resumes_where_it_was(tmp_path):
    whole = run(CAVITY, tmp_path / "whole", 1, COARSE)
    assert on_ranks(1, _stop_early, tmp_path / "part") == "stopped"
    resumed = run(CAVITY, tmp_path / "part", 1, COARSE, restart=True)
    assert resumed.summary["steps"] <= whole.summary["steps"] + 2
    assert largest_difference(resumed, whole) < 1e-6


def test_failing_to_converge_is_an_error_that_keeps_the_last_state(tmp_path):
    keys = {"grid.x.cells": 5, "grid.y.cells": 5}
    with pytest.raises(parpde.SolverError, match="did not converge: the residual is"):
        run(CAVITY, tmp_path, 1, keys | {"time.tolerance": 1e-30})
    assert parpde.open(tmp_path).field("u") == pytest.approx(solve(CAVITY, 1, keys)["u"], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        (CAVITY, {"time.steady": False, "time.end": 1}, "time.steady = true"),
        (CAVITY, {"boundary.x_max": {"type": "outflow"}}, "boundary.x_max"),
        (CAVITY, {"grid.x": axis(0, 1, 8, periodic=True)}, "periodic axis"),
        ("cavity_3d", SCHEME, "grid.z"),
        ("cylinder", SCHEME, "bodies"),
        ("heated_cavity", SCHEME, "temperature"),
    ],
)
def test_what_it_cannot_solve_is_refused(name, keys, message):
    with pytest.raises(parpde.InputError, match=f"time.scheme.*{message}"):
        settings_of(parpde.Case(name, keys))
