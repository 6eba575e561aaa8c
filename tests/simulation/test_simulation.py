import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.ranks import on_ranks
from support.runs import REPOSITORY, run, solve

import parpde
from parpde.models.case import settings_of
from parpde.parallel.splitting import traffic
from parpde.simulation.clock import Clock, next_multiple

CASE = REPOSITORY / "tests/cases/navier_stokes.toml"


def test_the_public_names():
    names = "Case InputError ParpdeError Result Simulation SolverError __version__ open run"
    assert sorted(parpde.__all__) == names.split()


@given(st.integers(1, 2000), st.sampled_from([0.1, 1e-3, 1 / 3, 0.005]))
def test_equal_steps_land_on_their_multiple_without_a_sliver(count, step):
    clock = Clock()
    while clock.time < count * step:
        clock.tick(clock.step_towards(count * step, step, adaptive=False), count * step)
    assert (clock.steps, clock.last_step) == (count, step)


@given(st.integers(0, 10**7), st.floats(1e-6, 1e3))
def test_each_output_time_is_followed_by_the_next(index, every):
    reached = next_multiple(every, (index + 0.5) * every)
    assert next_multiple(every, reached) == pytest.approx((index + 2) * every, rel=1e-12)


def test_steps_are_shortened_to_land_on_outputs_and_the_end(tmp_path):
    keys = {"time": {"step": 0.04, "end": 0.35}, "output.every": 0.1}
    result = run(
        CASE, tmp_path, 2, keys | {"output.monitors.twice": "2 * kinetic_energy + inner_u"}
    )
    history, summary = result.history, result.summary
    assert result.times == [0, 0.1, 0.2, 0.3, 0.35]
    assert history["dt"] == pytest.approx([0, *[0.04, 0.04, 0.02] * 3, 0.04, 0.01])
    assert np.array_equal(history["twice"], 2 * history["kinetic_energy"] + history["inner_u"])
    assert history["inner_p"][-1] == pytest.approx(result.sample("p", [(0.4, 0.55)])[0], abs=1e-14)
    assert [summary[key] for key in ("status", "time", "steps", "ranks")] == [
        "finished",
        0.35,
        11,
        2,
    ]
    assert summary["linear_solver"] == "PETSc KSP preonly + separable"
    assert summary["quantities"]["twice"] == history["twice"][-1]
    assert parpde.Case(tmp_path / "case.toml").to_dict()["time"] == keys["time"]


def _step_by_hand():
    simulation, seen = parpde.Simulation(CASE), []
    simulation.add_callback(
        lambda s: seen.append((s.time, *s.sample("u", [(0.3, 0.8)]))), every=0.3
    )
    simulation.step()
    assert simulation.steps == 1
    simulation.run(until=0.7)
    assert (simulation.time, simulation.finished) == (0.7, False)
    simulation.run()
    return np.array(seen), simulation.status


def test_stepping_with_a_callback():
    seen, status = on_ranks(2, _step_by_hand)
    assert status == "finished"
    assert seen == pytest.approx(np.array([(t, np.cos(2 * t)) for t in (0.3, 0.6, 0.9)]))


def _sweep_on_split_communicators(folder):
    from mpi4py import MPI

    group = MPI.COMM_WORLD.rank // 2
    comm = MPI.COMM_WORLD.Split(group)
    lid = {"boundary.y_max.velocity": [lambda t: np.cos(2 * t), 0], "time.end": 0.2}
    parpde.run(parpde.Case(CASE, lid), folder / str(group), comm=comm)
    comm.Free()


def test_functions_and_split_communicators(tmp_path):
    on_ranks(3, _sweep_on_split_communicators, tmp_path)
    expected = solve(CASE, 1, {"time.end": 0.2})["u"]
    for group, ranks in (("0", 2), ("1", 1)):
        result = parpde.open(tmp_path / group)
        assert result.summary["ranks"] == ranks
        assert result.field("u") == pytest.approx(expected, abs=1e-12)


def test_an_unused_petsc_option_is_reported(tmp_path):
    result = run(CASE, tmp_path, 2, {"solver.petsc": "-pc_typo gamg", "time.end": 0.01})
    assert result.summary["warnings"] == [
        "solver.petsc: PETSc did not use -pc_typo. Check the spelling."
    ]


def _bytes_allocated_in_steps(scheme):
    import tracemalloc

    keys = {f"grid.{axis}.cells": 48 for axis in "xyz"} | {"time.scheme": scheme, "time.step": 1e-3}
    simulation = parpde.Simulation(parpde.Case("cavity_3d", keys | {"output": {}}))
    simulation.step()
    tracemalloc.start()
    simulation.step()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
def test_a_step_allocates_no_field(scheme):
    assert on_ranks(1, _bytes_allocated_in_steps, scheme) < 8 * 48**3 / 4


def _workload():
    from parpde.models.navier_stokes.model import FlowModel

    return FlowModel.workload(settings_of(parpde.Case("cavity_3d")))


@pytest.mark.parametrize(
    ("parts", "cells"),
    [((3, 1, 1), 12), ((2, 2, 1), 12), ((1, 2, 2), 12), ((1, 3, 1), 48)],
    ids=str,
)
def test_the_profile_counts_what_the_scaling_model_predicts(parts, cells, tmp_path):
    keys = {f"grid.{axis}.cells": cells for axis in "xyz"} | {"solver.process_grid": parts}
    keys |= {"time": {"step": 1e-3, "end": 5e-3}}
    result = run("cavity_3d", tmp_path, int(np.prod(parts)), keys, profile=True)
    profile = result.summary["profile"]
    counted = [
        sum(profile[part][figure][2] for part in ("halos", "transposes")) / 5
        for figure in ("messages", "bytes")
    ]
    assert counted == pytest.approx(traffic((cells,) * 3, parts, on_ranks(1, _workload)))
    for part in ("kernels", "solves", "halos", "transposes", "output"):
        assert 0 < profile[part]["seconds"][0] <= profile[part]["seconds"][2]
        assert part in (tmp_path / "run.log").read_text()
