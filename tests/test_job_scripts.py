"""The scripts in job_scripts, as they ship, under a real SLURM."""

import os
import re
import shutil
import signal
from pathlib import Path

import pytest
from support.processes import rows_written, wait_until
from support.runs import REPOSITORY, largest_difference, run
from support.slurm import private_slurm

import parpde

CASE = "my case; é.toml"


@pytest.fixture(scope="module")
def slurm():
    with private_slurm() as cluster:
        yield cluster


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(REPOSITORY / "job_scripts", tmp_path, dirs_exist_ok=True)
    shutil.copy(REPOSITORY / "tests/cases/navier_stokes.toml", tmp_path / CASE)
    return tmp_path


def _require_completed(slurm, job, folder):
    state = slurm.wait_for(job)
    assert state == "COMPLETED", [path.read_text() for path in folder.glob("slurm-*.out")]


@pytest.mark.parametrize(
    ("script", "size"),
    [("one_node.sh", ["--ntasks=2"]), ("many_nodes.sh", ["--nodes=1", "--ntasks-per-node=2"])],
)
def test_a_single_run(slurm, folder, script, size):
    _require_completed(slurm, slurm.submit(folder, *size, script, CASE), folder)
    result = parpde.open(folder / "runs" / CASE.removesuffix(".toml"))
    assert result.summary["ranks"] == 2
    assert largest_difference(result, run(folder / CASE, folder / "serial")) < 1e-10


def _is_pending(number, pid):
    mask = re.search(r"ShdPnd:\s*(\w+)", Path(f"/proc/{pid}/status").read_text())[1]
    return int(mask, 16) >> (number - 1) & 1


def test_the_long_run_is_signalled_requeues_and_finishes(slurm, folder):
    keys, out = {"time.step": 0.0005, "time.end": 0.1}, folder / "long"
    options = [f"--set={key}={value}" for key, value in keys.items()]
    job = slurm.submit(folder, "--ntasks=2", "long_run.sh", CASE, "--out", out, *options)
    wait_until(lambda: rows_written(out) > 3, pause=0.002)
    rank_0 = int((out / ".lock").read_text().split()[1])
    os.kill(rank_0, signal.SIGSTOP)  # so that a short run cannot end before the signal comes
    try:
        slurm(
            "scancel", "--signal=USR1", job
        )  # to the steps, not the shell, like --signal=USR1@300
        wait_until(lambda: _is_pending(signal.SIGUSR1, rank_0))
    finally:
        os.kill(rank_0, signal.SIGCONT)
    wait_until(lambda: "Restarts=1" in slurm("scontrol", "show", "job", job), pause=0.2)
    unbroken = run(folder / CASE, folder / "unbroken", 2, keys)
    _require_completed(slurm, job, folder)

    log = (out / "run.log").read_text()
    assert log.index("by SIGUSR1") < log.index("Continuing from") < log.index("Finished")
    assert largest_difference(parpde.open(out), unbroken) == 0
    assert (out / "history.csv").read_text() == (unbroken.path / "history.csv").read_text()


def test_a_sweep_as_a_job_array(slurm, folder):
    arguments = ["--ntasks=1", "--array=0-1", "sweep.sh", CASE, "physics.viscosity", "0.02", "1/10"]
    _require_completed(slurm, slurm.submit(folder, *arguments), folder)
    cases = sorted(folder.glob("runs/*-sweep/*/case.toml"))
    assert [parpde.Case(c).to_dict()["physics"]["viscosity"] for c in cases] == [0.02, "1/10"]
    assert {parpde.open(case.parent).summary["status"] for case in cases} == {"finished"}


def test_the_scaling_study_ends_with_its_plot(slurm, folder):
    job = slurm.submit(folder, "--ntasks=2", "scaling.sh", 8, 6)
    _require_completed(slurm, job, folder)
    study = folder / "runs" / f"scaling-{job}"
    assert "12 x 6 x 6" in (study / "weak-2" / "run.log").read_text()
    assert parpde.open(study / "strong-2").summary["ranks"] == 2
    assert (study / "scaling.png").read_bytes().startswith(b"\x89PNG")
