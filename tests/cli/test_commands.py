import os
import pty
import subprocess
import sys

import pytest
from support.processes import launched, started
from support.ranks import TIMEOUT
from support.runs import PARPDE, REPOSITORY, command, largest_difference, run

import parpde

CASE = REPOSITORY / "tests/cases/navier_stokes.toml"


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return run(CASE, tmp_path_factory.mktemp("serial"))


def test_run_starts_its_own_ranks_and_passes_options_to_petsc(serial, tmp_path):
    done = command("run", CASE, "-n", 2, "--", "-ksp_type", "cg", "-pc_type", "gamg", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("Finished") == 1
    assert "\x1b" not in done.stdout
    result = parpde.open(tmp_path / "runs" / "navier_stokes")
    assert (result.summary["ranks"], result.summary["linear_solver"]) == (2, "PETSc KSP cg + gamg")
    assert largest_difference(result, serial) < 1e-8


def test_a_terminal_gets_a_progress_bar(tmp_path):
    ours, theirs = pty.openpty()
    with started([*PARPDE, "run", CASE, "--out", tmp_path], stdout=theirs) as job:
        assert job.wait(120) == 0
    assert "━" in os.read(ours, 1 << 16).decode()
    assert "\x1b" not in (tmp_path / "run.log").read_text()


def test_sample_prints_csv_in_full_precision(serial):
    done = command(
        "sample",
        serial.path,
        "u",
        "--at",
        "0.4,0.55",
        "--line",
        "0,0:1,0.8",
        "--points",
        3,
        "--time",
        0.5,
    )
    header, *rows = (line.split(",") for line in done.stdout.splitlines())
    assert header == ["x", "y", "u"]
    points = [(0.4, 0.55), (0, 0), (0.5, 0.4), (1, 0.8)]
    expected = [[*p, u] for p, u in zip(points, serial.sample("u", points, 0.5), strict=True)]
    assert [list(map(float, row)) for row in rows] == expected


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["U", "--at", "0,0"], "Did you mean 'u'"),
        (["u", "--at", "3,0"], "x must be from 0 to 1"),
        (["u", "--at", "0,0", "--time", "0.3"], "nearest are at 0, 0.25, 0.5"),
    ],
)
def test_sample_refuses_what_the_run_does_not_have(serial, arguments, words):
    done = command("sample", serial.path, *arguments)
    assert done.returncode == 2
    assert words in done.stderr


def test_new_copies_an_example_that_check_accepts(tmp_path):
    assert "Lid-driven cavity" in command("examples").stdout
    assert command("new", "cavity_3d", "mine.toml", cwd=tmp_path).returncode == 0
    assert command("new", "cavity", "mine.toml", cwd=tmp_path).returncode == 2
    large = [f"--set=grid.{axis}.cells=1024" for axis in "xyz"]
    done = command("check", "mine.toml", "-n", 512, *large, cwd=tmp_path)
    assert done.returncode == 0
    for words in ("512 rank(s) as", "Memory per rank: 2", "Stable step: ", "is valid"):
        assert words in done.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["mine.toml"]


def test_doctor_finds_that_everything_agrees():
    done = command("doctor")
    assert done.returncode == 0
    assert "built against this MPI" in done.stdout


def test_a_program_that_uses_mpi_itself_can_start_ranks():
    program = (
        "import subprocess, sys; from mpi4py import MPI; sys.exit(subprocess.call(sys.argv[1:]))"
    )
    line = [sys.executable, "-c", program, *PARPDE, "doctor"]
    done = subprocess.run(line, capture_output=True, text=True, timeout=TIMEOUT)
    assert done.returncode == 0, done.stdout


def test_without_an_mpi_library_the_message_gives_the_cure_and_reading_works(serial):
    no_mpi = os.environ | {"MPI4PY_LIBMPI": "/no/such/libmpi.so"}
    done = command("run", CASE, "-n", 2, env=no_mpi)
    assert done.returncode == 1
    assert "pip install mpich" in done.stderr
    assert "Traceback" not in done.stderr
    assert command("sample", serial.path, "u", "--at", "0,0", env=no_mpi).returncode == 0


def test_a_cold_cache_is_written_once_and_survives_damage(tmp_path):
    (tmp_path / "trial.py").write_text(
        "from parpde.compiled import kernel\n"
        "@kernel\n"
        "def twice(x):\n    return 2 * x\n"
        "print(f'{twice(21)} {sum(twice.stats.cache_misses.values())}\\n', end='')\n"
    )
    line = [sys.executable, tmp_path / "trial.py"]
    assert sorted(launched(line, 2).stdout.split()) == ["0", "1", "42", "42"]
    for path in tmp_path.glob("__pycache__/*.nb?"):
        path.write_bytes(b"damaged")
    assert subprocess.check_output(line, text=True) == "42 1\n"
