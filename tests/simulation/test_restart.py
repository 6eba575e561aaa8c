import shutil

import numpy as np
import pytest
from support.ranks import on_ranks
from support.runs import REPOSITORY, largest_difference, run

import parpde

CASE = REPOSITORY / "tests/cases/navier_stokes.toml"
OFTEN = {"output.checkpoint_every": 1e-9}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return run(CASE, tmp_path_factory.mktemp("whole"))


@pytest.fixture(scope="module")
def _first_half(tmp_path_factory):
    return run(CASE, tmp_path_factory.mktemp("half"), 1, OFTEN | {"time.end": 0.5}).path


@pytest.fixture
def half(_first_half, tmp_path):
    return shutil.copytree(_first_half, tmp_path / "half")


def _contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def _assert_identical(resumed, whole):
    assert largest_difference(resumed, whole) == 0
    assert resumed.times == whole.times
    for name in ("history.csv", "fields.xdmf"):
        assert (resumed.path / name).read_text() == (whole.path / name).read_text()


def test_the_end_can_be_extended_and_two_checkpoints_are_kept(half, whole):
    _assert_identical(run(CASE, half, restart=True), whole)
    assert len(list(half.glob("checkpoints/*"))) == 2


def test_restarting_a_finished_run_changes_nothing(half):
    before = parpde.open(half).summary, parpde.open(half).times
    result = run(CASE, half, 1, {"time.end": 0.5}, restart=True)
    assert (result.summary, result.times) == before


@pytest.mark.parametrize(
    ("name", "keys", "change", "quantity"),
    [
        (
            "heat_parts",
            {"time": {"steady": True}, "output": {}},
            {"patch[0].temperature": 50},
            "max_T",
        ),
        ("navier_stokes", {"time": {"steady": True}}, {"physics.viscosity": 0.3}, "dissipation"),
        ("boundary_layer_steady", {}, {"physics.viscosity": 0.02}, "wall_shear"),
    ],
)
def test_a_finished_steady_run_is_solved_again_only_if_its_case_has_changed(
    name, keys, change, quantity, tmp_path
):
    case, out = REPOSITORY / f"tests/cases/{name}.toml", tmp_path / "run"
    first = run(case, out, 1, keys).summary
    assert run(case, out, 1, keys, restart=True).summary == first
    again = run(case, out, 2, keys | change, restart=True).summary["quantities"][quantity]
    fresh = run(case, tmp_path / "fresh", 1, keys | change).summary["quantities"][quantity]
    assert again == pytest.approx(fresh, rel=1e-6)
    assert again != pytest.approx(first["quantities"][quantity], rel=0.01)
    assert parpde.open(out / "earlier-1").summary == first


def _flip(content, place):
    return content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]


DAMAGE = {
    "emptied": lambda content, _: b"",
    "truncated": lambda content, _: content[: len(content) // 2],
    "a bit of a field": lambda content, value: _flip(content, content.index(value)),
    "a bit of the record": lambda content, _: _flip(content, content.index(b'"carry": ') + 9),
    "a bit of the layout": lambda content, _: _flip(content, content.index(b"OHDR") + 12),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_checkpoint_falls_back_to_the_older(half, whole, damage):
    import h5py

    newest = max(half.glob("checkpoints/*.h5"))
    with h5py.File(newest) as file:
        value = file["v"][5, 11].tobytes()
    newest.write_bytes(DAMAGE[damage](newest.read_bytes(), value))
    resumed = run(CASE, half, restart=True)
    _assert_identical(resumed, whole)
    assert f"{newest.name} is damaged" in resumed.summary["warnings"][0]


def test_two_damaged_checkpoints_are_an_error_that_touches_nothing(half):
    for path in half.glob("checkpoints/*.h5"):
        path.write_bytes(b"")
    before = _contents(half)
    with pytest.raises(parpde.ParpdeError, match="cannot restart.*damaged"):
        run(CASE, half, 2, restart=True)
    assert _contents(half) == before


def test_with_no_checkpoint_it_starts_afresh_and_keeps_the_old_output(half, whole):
    shutil.rmtree(half / "checkpoints")
    _assert_identical(run(CASE, half, restart=True), whole)
    assert parpde.open(half / "earlier-1").times == [0, 0.25, 0.5]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"grid.x.cells": 14}, "grid.x.cells was 13 and is now 14"),
        ({"grid.x.ratio": 2}, "grid.x.ratio was 3.0 and is now 2.0"),
        ({"grid.y.range": [0, 1]}, "grid.y.range was"),
        ({"time.end": 0.2}, "time.end is 0.2, but the run is already at t = 0.5"),
    ],
)
def test_a_changed_problem_is_refused_by_name(half, change, words):
    before = _contents(half)
    with pytest.raises(parpde.InputError, match=words):
        run(CASE, half, 2, change, restart=True)
    assert _contents(half) == before


def test_a_changed_model_is_refused(half):
    with pytest.raises(parpde.InputError, match="model was navier_stokes and is now burgers"):
        run(CASE.with_stem("burgers"), half, restart=True)


def test_a_probe_may_be_added(half, whole):
    history = run(CASE, half, 1, {"output.probes.late": [0.4, 0.55]}, restart=True).history
    early = history["time"] <= 0.5
    assert np.isnan(history["late_u"][early]).all()
    assert np.array_equal(history["late_u"][~early], whole.history["inner_u"][~early])


def test_results_are_replaced_only_on_request_and_only_our_own(half):
    mine = [half / "notes.txt", half / "snapshots" / "mine.h5", half / "checkpoints" / "keep"]
    for path in mine:
        path.write_text("mine")
    before = _contents(half)
    with pytest.raises(parpde.InputError, match="--restart.*--overwrite"):
        run(CASE, half, 2)
    with pytest.raises(parpde.InputError, match="physics.viscosity"):
        run(CASE, half, 2, {"physics.viscosity": -1}, overwrite=True)
    with pytest.raises(parpde.InputError, match="outside the domain"):
        run(CASE, half, 2, {"output.probes.far": [5, 5]}, overwrite=True)
    assert _contents(half) == before

    assert run(CASE, half, 2, {"time.end": 0.1}, overwrite=True).times == [0, 0.1]
    assert [path.read_text() for path in mine] == ["mine"] * 3


def test_the_users_own_case_file_is_never_replaced(tmp_path):
    shutil.copy(CASE, tmp_path / "case.toml")
    with pytest.raises(parpde.InputError, match="not written by parpde"):
        run(tmp_path / "case.toml", tmp_path, overwrite=True)


def _lock_twice(folder, holder_is_alive):
    """As another node sees a lock on a file system whose locks stay within a node."""
    import threading

    from parpde.storage import lock

    path, stop = folder / ".lock", threading.Event()
    path.write_text("another-node 1234\n")
    usual, lock.HEARTBEAT_SECONDS = lock.HEARTBEAT_SECONDS, 0.1
    try:
        if holder_is_alive:
            threading.Thread(target=lock._beat, args=(path, stop)).start()
        lock.FolderLock(folder).release()
    finally:
        stop.set()
        lock.HEARTBEAT_SECONDS = usual


def test_a_run_on_another_node_is_judged_by_its_heartbeat(tmp_path):
    with pytest.raises(parpde.InputError, match="another-node 1234"):
        on_ranks(1, _lock_twice, tmp_path, True)
    on_ranks(1, _lock_twice, tmp_path, False)
    assert (tmp_path / ".lock").read_text() == ""
