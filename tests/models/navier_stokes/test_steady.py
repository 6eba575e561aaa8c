import numpy as np
import pytest
from support.exact_flows import drifting_vortex, errors, ethier_steinman, kovasznay
from support.ranks import on_ranks
from support.runs import largest_difference, orders, run, serial, solve

import parpde
from parpde.analysis.accuracy.checks import evaluate
from parpde.models.case import settings_of

STEADY = {"time": {"steady": True}}
COARSE = STEADY | {"grid.x.cells": 50, "grid.y.cells": 49}


def test_the_cavity_meets_botella_and_peyret_with_its_vortex(tmp_path):
    result = run("cavity", tmp_path, 1, STEADY)
    assert all(evaluate(result, check).passed for check in settings_of(parpde.Case("cavity")).check)
    assert result.summary["quantities"]["residual"] < 1e-8
    assert result.sample("stream_function", [(0.5308, 0.5652)])[0] == pytest.approx(
        -0.1189366, rel=6e-3
    )
    assert np.abs(result.field("stream_function")[[0, -1]]).max() < 1e-9


def test_kovasznay_flow_is_second_order():
    found = []
    for cells in (24, 48):
        case, exact = kovasznay(cells, stretched=True)
        found.append(errors(solve(case, 1, STEADY | {"initial": {}}), exact))
    for name in "uvp":
        assert orders([error[name] for error in found])[0] > 1.8, name


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize(
    ("case", "keys"),
    [
        ("cavity", COARSE),
        ("heated_cube", {f"grid.{a}.cells": n for a, n in zip("xyz", (11, 7, 5), strict=True)}),
    ],
    ids=["2D", "3D"],
)
def test_any_rank_count_reaches_the_same_state(case, keys, ranks):
    keys = keys | {"time.tolerance": 1e-12}
    found, expected = solve(case, ranks, keys), serial(case, keys)
    for name in "uvp":
        assert found[name] == pytest.approx(expected[name], abs=1e-10)


@pytest.mark.validation
def test_newton_keeps_its_pace_on_closed_blocks_at_a_high_reynolds_number():
    keys = {"grid.x.cells": 60, "grid.y.cells": 60, "solver.process_grid": [4, 1]}
    found, alone = (
        solve("cavity_re5000", 4, keys),
        solve("cavity_re5000", 1, keys | {"solver": {}}),
    )
    assert found["steps"] <= alone["steps"] + 2
    assert found["u"] == pytest.approx(alone["u"], abs=1e-5)


def test_failing_to_converge_is_an_error_that_keeps_the_last_state(tmp_path):
    keys = STEADY | {"grid.x.cells": 12, "grid.y.cells": 12, "time.tolerance": 1e-30}
    with pytest.raises(parpde.SolverError, match="did not converge: the residual is"):
        run("cavity_re100", tmp_path, 2, keys)
    assert parpde.open(tmp_path).summary["status"] == "failed"
    kept = parpde.open(tmp_path).field("u")
    resumed = run("cavity_re100", tmp_path, 1, keys | {"time.tolerance": 1e-8}, restart=True)
    assert resumed.field("u") == pytest.approx(kept, abs=1e-9)


def _stop_after(steps, out):
    simulation = parpde.Simulation(parpde.Case("cavity", COARSE), out)
    simulation.add_callback(lambda s: s.steps == steps and s.stop())
    simulation.run()
    return simulation.status


@pytest.mark.parametrize("share", [0.2, 0.9])
def test_a_stopped_solve_resumes(share, tmp_path):
    whole = run("cavity", tmp_path / "whole", 1, COARSE)
    assert (
        on_ranks(1, _stop_after, int(share * whole.summary["steps"]), tmp_path / "part")
        == "stopped"
    )
    resumed = run("cavity", tmp_path / "part", 2, COARSE, restart=True)
    assert resumed.times == [0]
    assert largest_difference(resumed, whole) < 1e-5


def test_vorticity_and_stream_function_of_a_known_flow(tmp_path):
    result = run(drifting_vortex(48, stretched=True)[0], tmp_path, 1, {"time.end": 1e-4})
    x, y = np.meshgrid(*result.coordinates.values(), indexing="ij")
    inner = (slice(1, -1),) * 2
    assert result.field("vorticity", 0)[inner] == pytest.approx(
        (2 * np.sin(x) * np.sin(y))[inner], abs=8e-3
    )
    assert result.field("stream_function", 0) == pytest.approx(
        y - x / 2 + np.sin(x) * np.sin(y), abs=1e-3
    )


def test_a_beltrami_flows_vorticity_is_parallel_to_its_velocity(tmp_path):
    result = run(ethier_steinman(16)[0], tmp_path, 1, {"time.end": 1e-4})
    point = [(0.1, -0.2, 0.3)]
    velocity, vorticity = (
        np.ravel([result.sample(name, point) for name in names])
        for names in ("uvw", ["vorticity_x", "vorticity_y", "vorticity_z"])
    )
    assert vorticity == pytest.approx(np.pi / 2 * velocity, rel=5e-3)
    assert result.sample("vorticity", point)[0] == pytest.approx(
        np.linalg.norm(vorticity), rel=1e-4
    )


def test_bounded_advection_starts_from_rest():
    keys = STEADY | {"grid.x.cells": 20, "grid.y.cells": 20}
    bounded = solve("cavity_re100", 1, keys | {"physics.advection": "bounded"})
    assert bounded["u"] == pytest.approx(solve("cavity_re100", 1, keys)["u"], abs=0.01)
