"""Signals, the wall-time limit and kills, from outside, as on a cluster."""

import os
import random
import signal
import sys
import time
from pathlib import Path

import h5py
import pytest
from support.processes import finish, rows_written, started, wait_until
from support.runs import PARPDE, REPOSITORY, command, largest_difference, run

import parpde

CASE = REPOSITORY / "tests/cases/navier_stokes.toml"
ENDLESS = ["run", CASE, "--set", "time.end=1e6", "--set", "output.every=1e5"]


@pytest.mark.parametrize(
    ("number", "how"),
    [
        (signal.SIGTERM, "alone"),
        (signal.SIGINT, "alone"),
        (signal.SIGUSR1, "launcher"),
        (signal.SIGTERM, "one rank"),
        (signal.SIGINT, "-n"),
    ],
)
def test_a_signal_stops_the_run_with_a_checkpoint(number, how, tmp_path):
    line = [*PARPDE, *ENDLESS, "--out", tmp_path, *(["-n", 2] if how == "-n" else [])]
    with started(line, 2 if how in ("launcher", "one rank") else None) as job:
        wait_until(lambda: rows_written(tmp_path) > 3)
        rank_0 = int((tmp_path / ".lock").read_text().split()[1])
        os.kill(rank_0 if how == "one rank" else job.pid, number)
        assert finish(job).returncode == 75
    stopped = parpde.open(tmp_path).summary
    assert stopped["status"] == "stopped"
    assert parpde.open(tmp_path).times == [0, stopped["time"]]
    resumed = run(CASE, tmp_path, 1, {"time.end": stopped["time"] + 1e-3}, restart=True)
    assert resumed.summary["steps"] in (stopped["steps"] + 1, stopped["steps"] + 2)


def test_the_wall_time_limit_stops_the_run(tmp_path):
    done = command(*ENDLESS, "--out", tmp_path, "--max-walltime", "00:00:01")
    assert done.returncode == 75
    assert "wall-time limit" in done.stdout
    assert parpde.open(tmp_path).summary["status"] == "stopped"


def test_a_live_run_holds_its_folder_and_a_dead_one_does_not(tmp_path):
    with started([*PARPDE, *ENDLESS, "--out", tmp_path]) as job:
        wait_until(lambda: rows_written(tmp_path) > 3)
        with pytest.raises(parpde.InputError, match="in use by a live run"):
            run(CASE, tmp_path, overwrite=True)
        assert job.poll() is None
    assert run(CASE, tmp_path, overwrite=True).summary["status"] == "finished"


_LIFE = """
import gc, os, sys
gc.disable()  # a short life, most of which is start-up
import parpde
from pathlib import Path
from mpi4py import MPI
case, out, mark = parpde.Case(sys.argv[1], eval(sys.argv[2])), sys.argv[3], Path(sys.argv[4])
parpde.Simulation(case).step()
pids = MPI.COMM_WORLD.allgather(os.getpid())
if MPI.COMM_WORLD.rank == 0:
    mark.write_text(" ".join(map(str, pids)) + "\\n")
MPI.COMM_WORLD.Barrier()
parpde.run(case, out, restart=True)
"""


def _is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def _parent(pid):
    return int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])


def test_the_ranks_do_not_outlive_the_process_that_started_them(tmp_path):
    with started([*PARPDE, *ENDLESS, "--out", tmp_path, "-n", 2]) as job:
        wait_until(lambda: rows_written(tmp_path) > 3)
        rank_0 = int((tmp_path / ".lock").read_text().split()[1])
        os.kill(_parent(rank_0), signal.SIGKILL)
        wait_until(lambda: not _is_alive(rank_0), 30)
        assert finish(job).returncode != 0


@pytest.mark.validation
def test_no_work_is_lost_to_twenty_kills(tmp_path):
    """Each step writes a checkpoint and every third a snapshot, so most kills land in a write."""
    keys = {"time.step": 0.005, "output.every": 0.015, "output.checkpoint_every": 1e-9}
    keys["time.end"] = 1e3
    out, dice, torn = tmp_path / "killed", random.Random(4), 0
    for life in range(20):
        mark, rows = tmp_path / f"pids-{life}", rows_written(out)
        line = [sys.executable, "-c", _LIFE, CASE, keys, out, mark]
        with started(line, ranks=2 if life % 2 else 1) as job:
            wait_until(lambda mark=mark: mark.exists() and mark.read_text().endswith("\n"))
            pids = list(map(int, mark.read_text().split()))
            if life % 5:  # the others die while they are restarting
                wait_until(lambda rows=rows: rows_written(out) > rows + 1, pause=0.001)
            time.sleep(dice.uniform(0, 0.04))
            if life % 3 == 0:
                wait_until(lambda: any(out.glob("*/.*.partial")), pause=0)
            os.kill(dice.choice(pids), signal.SIGKILL)
            assert finish(job).returncode != 0
        wait_until(lambda pids=pids: not any(map(_is_alive, pids)), 30)
        torn += any(out.glob("*/.*.partial"))
        for path in out.rglob("*.h5"):
            with h5py.File(path) as file:
                assert abs(file["u"][:]).max() < 2, path
    assert torn >= 3

    keys |= {"time.end": (rows_written(out) // 3 + 2) * 0.015, "output.checkpoint_every": 1e3}
    resumed = run(CASE, out, 2, keys, restart=True)
    unbroken = run(CASE, tmp_path / "unbroken", 1, keys)
    assert not resumed.summary["warnings"]
    assert resumed.times == unbroken.times
    assert resumed.history["time"] == pytest.approx(unbroken.history["time"], abs=1e-12)
    assert largest_difference(resumed, unbroken) < 1e-10
    for moment in unbroken.times:
        assert resumed.field("u", moment) == pytest.approx(unbroken.field("u", moment), abs=1e-10)
