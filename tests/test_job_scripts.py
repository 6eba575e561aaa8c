"""The scripts in job_scripts, as they ship, under a real SLURM."""

import os
import pty
import re
import shutil
import signal
from pathlib import Path

import pytest
from support.processes import rows_written, started, wait_until
from support.ranks import TIMEOUT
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


# Rank 1 lingers at the very end, when both MPI and Python have gone.
_LAG = """
import ctypes, os
if os.environ.get("SLURM_PROCID") == "1":
    libc = ctypes.CDLL(None)
    getattr(libc, "__cxa_atexit")(libc.sleep, ctypes.c_void_p(1), None)
"""


def test_the_long_run_is_signalled_requeues_and_finishes_though_a_rank_lags(slurm, folder):
    (folder / "sitecustomize.py").write_text(_LAG)
    keys, out = {"time.step": 0.0005, "time.end": 0.1}, folder / "long"
    options = [f"--set={key}={value}" for key, value in keys.items()]
    size = ["--ntasks=2", f"--export=ALL,PYTHONPATH={folder}"]
    job = slurm.submit(folder, *size, "long_run.sh", CASE, "--out", out, *options)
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


def test_every_way_of_running_works_in_an_interactive_shell_of_several_tasks(slurm, folder):
    starts = {
        "alone": ("parpde run", 1),
        "own": ("parpde run -n 2", 2),
        "step": ("srun --overlap -n 2 parpde run", 2),
    }
    lines = [
        f"{start} '{CASE}' --set time.end=0.02 --out {name} < /dev/null &> {name}.log"
        for name, (start, _) in starts.items()
    ]
    keyboard, terminal = pty.openpty()
    line = ["srun", "-n", 4, "--pty", "bash", "--norc"]
    with started(line, env=slurm.environment, cwd=folder, stdin=terminal, stdout=terminal) as shell:
        wait_until(lambda: b"bash" in os.read(keyboard, 4096))
        os.write(keyboard, ("; ".join(lines) + "; exit\n").encode())
        shell.wait(TIMEOUT)
    for name, (_, ranks) in starts.items():
        assert "Finished" in (log := (folder / f"{name}.log").read_text()), log
        assert parpde.open(folder / name).summary["ranks"] == ranks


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
