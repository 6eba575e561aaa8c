"""A failure ends every rank, with one message, and spoils nothing."""

import json
import subprocess
import sys

import numpy as np
import pytest
from support.processes import launched, require_programs
from support.ranks import on_ranks
from support.runs import PARPDE, REPOSITORY, largest_difference, run

import parpde
from parpde.parallel import library

CASE = REPOSITORY / "tests/cases/navier_stokes.toml"

_FAIL_ON_SOME_RANKS = """
import sys, parpde
from mpi4py import MPI

def fail(simulation):
    if simulation.time > 0.3 and str(MPI.COMM_WORLD.rank) in sys.argv[3]:
        raise RuntimeError("lone" + " failure")

simulation = parpde.Simulation(sys.argv[1], sys.argv[2])
if sys.argv[4] == "callback":
    simulation.add_callback(fail)
while not simulation.finished:
    simulation.step()
    fail(simulation)
"""


@pytest.mark.parametrize(("failing", "where"), [("1,2", "callback"), ("1", "between steps")])
def test_an_exception_on_some_ranks_ends_them_all(failing, where, tmp_path):
    done = launched([sys.executable, "-c", _FAIL_ON_SOME_RANKS, CASE, tmp_path, failing, where], 3)
    assert done.returncode == 1
    assert done.stderr.count("lone failure") == 1
    result = parpde.open(tmp_path)
    assert result.times == [0, 0.25]
    if where == "callback":
        assert result.summary["status"] == "failed"
        assert "lone failure" in result.summary["message"]


def test_a_blow_up_names_the_time_the_field_and_the_cure(tmp_path):
    keys = ["physics.viscosity=1e-6", "time.step=2", "time.end=2000", "output.every=2"]
    keys += ["initial.velocity=['sin(9 * y)', 'x']"]
    done = launched([*PARPDE, "run", CASE, "--out", tmp_path, *(f"--set={k}" for k in keys)], 2)
    assert done.returncode == 1
    (message,) = [
        line for line in done.stderr.splitlines() if "parpde" in line or "Warning" in line
    ]
    assert all(words in message for words in ("blew up at t = ", "field u", "Lower time.step"))
    result = parpde.open(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "failed"
    assert all(np.isfinite(result.field("u", time)).all() for time in result.times)


def test_a_formula_that_fails_late_is_a_failure_not_bad_input(tmp_path):
    with pytest.raises(parpde.SolverError, match=r"physics.force\[1\]: must be finite"):
        run(CASE, tmp_path, 2, {"physics.force": [0, "sqrt(0.3 - t)"]})
    assert parpde.open(tmp_path).summary["status"] == "failed"


def test_bad_input_in_one_ranks_block_exits_2_with_one_message(tmp_path):
    override = "--set=initial.velocity=['sqrt(0.9 - x)', 0]"
    done = launched([*PARPDE, "run", CASE, "--out", tmp_path / "out", override], 2)
    assert done.returncode == 2
    assert done.stderr.count("initial.velocity[0]: must be finite") == 1
    assert not (tmp_path / "out").exists()


@pytest.fixture
def small_disk(tmp_path):
    """A real file system of 400 kB."""
    mount = ["mount", "-t", "tmpfs", "-o", "size=400k", "tmpfs", tmp_path]
    if subprocess.run(mount, capture_output=True).returncode:
        require_programs("", "the right to mount a file system")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_full_disk_keeps_what_was_written_and_the_run_resumes(
    small_disk, tmp_path_factory, ranks
):
    keys = {"output.every": 0.05, "output.checkpoint_every": 1e-9, "time.end": 0.75}
    (small_disk / "ballast").write_bytes(bytes(230_000))
    with pytest.raises(OSError, match="No space left") as failure:
        run(CASE, small_disk / "out", ranks, keys)
    assert str(small_disk) in failure.value.filename
    result = parpde.open(small_disk / "out")
    assert result.summary["status"] == "failed"
    assert len([result.field("u", time) for time in result.times]) > 2

    (small_disk / "ballast").unlink()
    unbroken = run(CASE, tmp_path_factory.mktemp("unbroken"), ranks, keys)
    assert largest_difference(run(CASE, result.path, ranks, keys, restart=True), unbroken) == 0


def test_an_unwritable_folder_is_one_plain_message(small_disk):
    subprocess.run(["mount", "-o", "remount,ro", small_disk], check=True)
    done = launched([*PARPDE, "run", CASE, "--out", small_disk / "out"], 2)
    assert done.returncode == 1
    assert done.stderr.count("Read-only file system") == 1
    assert "Traceback" not in done.stderr


def _is_open_mpi():
    return library.is_open_mpi()


def test_the_wrong_launcher_is_detected(tmp_path):
    other = (
        str(REPOSITORY / ".venv/bin/mpiexec") if on_ranks(1, _is_open_mpi) else "mpiexec.openmpi"
    )
    require_programs(None, other)
    switches = ["--allow-run-as-root", "--oversubscribe"] if other.endswith("openmpi") else []
    done = launched(
        [other, *switches, "-n", 2, *PARPDE, "run", CASE, "--out", tmp_path / "out"], None
    )
    assert done.returncode != 0
    assert done.stderr.count("does not belong to the loaded library") == 1
    assert not (tmp_path / "out").exists()
