"""Results do not depend on the split, and every step conserves energy."""

import numpy as np
import pytest
from support.heat_cases import STEADY, box, error, heat, heat_case
from support.ranks import on_ranks
from support.runs import REPOSITORY, run, serial, solve

import parpde

MIXED = REPOSITORY / "tests" / "cases" / "heat_mixed.toml"
SPLITS = [[2, 1, 1], [1, 3, 1], [3, 1, 1], [1, 2, 2], [5, 1, 1], [1, 2, 3], [1, 1, 7], [2, 2, 2]]
WALLS = {
    "x_min": {"temperature": "sin(3 * t + y)"},
    "x_max": {"h": 4, "ambient": "z"},
    "z_min": {"temperature": "x * t"},
    "z_max": {"heat_flux": "x - t"},
}
LAYERS = [{"where": "x + y * z > 0.6", "conductivity": 30, "density": 2}]


def assert_same(first, second, tolerance):
    for name, values in first.items():
        np.testing.assert_allclose(
            second[name], values, rtol=tolerance, atol=tolerance, err_msg=name
        )


@pytest.mark.parametrize("split", SPLITS, ids=str)
@pytest.mark.parametrize("regions", [[], LAYERS], ids=["uniform", "layered"])
def test_adi_on_prime_sizes_is_the_same_on_any_process_grid(split, regions):
    grid, time = box(11, 7, 13), {"scheme": "adi", "step": 0.01, "end": 0.03}
    grid["y"]["periodic"] = bool(regions)
    tables = {"boundary": WALLS, "region": regions, "initial": {"temperature": "x * sin(6 * y)"}}
    spread = heat(grid, time, int(np.prod(split)), solver={"process_grid": split}, **tables)
    assert_same(heat(grid, time, **tables), spread, 1e-11)
    assert abs(spread["energy_imbalance"]) < 1e-12


@pytest.mark.parametrize("ranks", [1, 2])
def test_adi_along_a_periodic_first_axis_damps_a_mode_exactly(ranks):
    grid = box(7, 3, 3) | {"x": box(7, periodic=True)["x"]}
    time, start = {"scheme": "adi", "step": 0.02, "end": 0.02}, "sin(2 * pi * x + 1)"
    result = heat(grid, time, ranks, initial={"temperature": start})
    half = 0.01 * (14 * np.sin(np.pi / 7)) ** 2
    expected = np.sin(2 * np.pi * result["x"] + 1) * (1 - half) / (1 + half)
    np.testing.assert_allclose(result["T"], expected, atol=1e-14)


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize(
    "scheme", ["tr_bdf2", "dufort_frankel", "saulyev", "larkin", "exponential_compact", "modal"]
)
def test_1d_schemes_are_the_same_on_any_rank_count(scheme, ranks):
    time = {"scheme": scheme, "step": 0.005, "end": 0.03}
    tables = {"boundary": {"default": {"temperature": "1 + x"}}, "physics": {"source": "x"}}
    assert_same(heat(box(11), time, **tables), heat(box(11), time, ranks, **tables), 1e-11)


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize(
    "time",
    [
        STEADY,
        {"scheme": "explicit", "end": 0.004, "step": 0.001},
        {"scheme": "implicit", "end": 0.1, "step": 0.05},
    ],
    ids=str,
)
def test_a_box_is_the_same_on_any_rank_count(time, ranks):
    assert_same(*(heat(box(7, 5, 3), time, n, boundary=WALLS) for n in (1, ranks)), 1e-11)


@pytest.mark.parametrize("ranks", [2, 3])
def test_a_steady_state_with_everything_at_once_is_the_same_on_any_rank_count(ranks):
    alone = serial(MIXED, {"time": STEADY})
    assert_same(alone, solve(MIXED, ranks, {"time": STEADY}), 1e-10)
    assert abs(alone["energy_imbalance"]) < 1e-9


@pytest.mark.parametrize("scheme", ["tr_bdf2", "explicit", "implicit", "crank_nicolson", "adi"])
def test_the_energy_balance_closes_at_every_step(scheme, tmp_path):
    time = {"scheme": scheme, "end": 1e-4, "step": 2e-5}
    history = run(MIXED, tmp_path / "run", overrides={"time": time}).history
    assert np.abs(history["energy_imbalance"]).max() < 1e-8


@pytest.mark.parametrize("scheme", ["tr_bdf2", "explicit", "implicit", "adi"])
def test_the_mean_rises_by_the_heat_put_in(scheme):
    tables = {
        "region": [{"where": "x > 0.5", "conductivity": 3, "density": 5, "source": 2}],
        "boundary": {"y_min": {"heat_flux": 3}},
    }
    result = heat(box(6, 5), {"scheme": scheme, "end": 0.3}, **tables)
    assert result["mean_T"] == pytest.approx(0.3 * (3 + 1) / 3, rel=1e-9)


PAIRED = {
    "3D": (box(7, 5, 3), [-1, 1, 1]),
    "3D, split across planes": (box(3, 7, 5), [1, -1, 1]),
    "2D": (box(9, 6), [-1, 1]),
    "2D, in several tiles": (box(40, 8000), [-1, 1]),
    "periodic": (box(6, 4, periodic=True) | {"z": box(5)["x"]}, [-1, 1, 1]),
}


def _every_row(case, pairs):
    """The pause shortens a step that has been taken ahead."""
    simulation, rows = parpde.Simulation(case), []
    simulation._model._scheme._box._may_pair &= pairs
    simulation.add_callback(lambda s: rows.append(s.quantities()))
    simulation.step()
    simulation.run(until=3.5 * simulation.time)
    simulation.run()
    return rows, simulation.field("T")


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize("name", PAIRED)
def test_explicit_steps_in_pairs_give_what_single_steps_do(name, ranks):
    grid, split = PAIRED[name]
    last, finest = list(grid)[-1], max(axis["cells"] for axis in grid.values())
    case = heat_case(
        grid,
        {"scheme": "explicit", "end": 2.3 / finest**2},
        {f"{last}_min": {"temperature": 2}, f"{last}_max": {"h": 3, "ambient": "x"}},
        initial={"temperature": f"sin(5 * x + 3 * y) + {last}"},
        output={"probes": {"p": [0.4] * len(grid)}},
        physics={"source": 1 if "tiles" in name else "1 + x", "reaction": 2},
        solver={"process_grid": [ranks if n < 0 else n for n in split]},
    )
    single, paired = (on_ranks(ranks, _every_row, case, pairs) for pairs in (False, True))
    assert len(single[0]) > 5
    np.testing.assert_equal(paired, single)


@pytest.mark.parametrize("split", [[1, 1, 1], [2, 1, 1], [1, 2, 1], [1, 1, 3]], ids=str)
@pytest.mark.parametrize("periodic", [False, True])
def test_the_fused_step_and_its_history_match_the_general_ones(periodic, split):
    grid = box(4, 37, 11)
    grid["z"]["periodic"] = periodic
    tables = {
        "boundary": {name: keys for name, keys in WALLS.items() if name[0] == "x" or not periodic},
        "initial": {"temperature": "sin(5 * x + 3 * y) + z"},
        "physics": {"source": "1 + x", "reaction": 2},
        "solver": {"process_grid": split},
    }
    time = {"scheme": "explicit", "step": 2e-4, "end": 0.01}
    fused, general = (
        heat(grid, time, np.prod(split), region=regions, **tables)
        for regions in ([], [{"where": "x < 2", "conductivity": 1}])
    )
    assert_same(fused, general, 1e-12)


def test_a_fused_step_along_a_held_side_of_very_thin_cells_stays_finite():
    """That side's own nodes would be unstable at this step, were they not held."""
    grid = box(4, 6, 6) | {"x": {"points": [0, 0.002, 0.3, 0.6, 1]}}
    exact = {"temperature": "1 + x"}
    walls = {"x_min": exact, "x_max": exact}
    result = heat(grid, {"scheme": "explicit", "end": 0.2}, initial=exact, boundary=walls)
    assert result["steps"] > 500
    assert error(result, "1 + x") < 1e-12


def _rows_and_calls(case, out):
    simulation, calls = parpde.Simulation(case, out), []
    simulation.add_callback(lambda s: calls.append(s.steps), every=0.007)
    simulation.step()
    calls.append(simulation.steps)
    simulation.run()
    return calls, parpde.open(out).history["time"]


def test_pairs_of_steps_skip_no_row_and_no_callback(tmp_path):
    time = {"scheme": "explicit", "step": 0.001, "end": 0.015}
    case = heat_case(box(4, 4), time, output={"history_every": 3})
    calls, times = on_ranks(1, _rows_and_calls, case, tmp_path)
    assert calls == [1, 7, 14]
    assert times == pytest.approx(0.001 * np.arange(0, 16, 3))
