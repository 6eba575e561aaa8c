"""Start, watch and wait for other processes."""

import os
import shutil
import subprocess
import time
from contextlib import contextmanager, suppress

import pytest

from parpde.parallel.launch import launch_command
from support.ranks import TIMEOUT


def wait_until(condition, seconds=TIMEOUT, pause=0.02):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"still waiting after {seconds} s"
        time.sleep(pause)


def require_programs(search, *programs):
    """A laptop may lack a program that needs root to install; CI may not."""
    if missing := [program for program in programs if not shutil.which(program, path=search)]:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"not installed: {missing}")


@contextmanager
def started(line, ranks=None, **options):
    """A process, under the launcher if `ranks` is given, that does not outlive the test."""
    line, environment = list(map(str, line)), dict(os.environ)
    if ranks:
        line, environment = launch_command(ranks, line)
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(line, text=True, **{"env": environment} | pipes | options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                process.kill()


def finish(process):
    output = process.communicate(timeout=TIMEOUT)
    return subprocess.CompletedProcess(process.args, process.returncode, *output)


def launched(line, ranks, **options):
    with started(line, ranks, **options) as process:
        return finish(process)


def rows_written(folder):
    """How far a live run has got."""
    with suppress(FileNotFoundError):
        return (folder / "history.csv").read_text().count("\n") - 1
    return 0
