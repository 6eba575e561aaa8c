"""Time contenders in turn, several times, and report medians and ratios."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from subprocess import PIPE

from turns import TURNS

from parpde.parallel.launch import launch_command

HERE = Path(__file__).parent
PEERS_PYTHON = HERE.parent / ".venv-peers" / "bin" / "python"
REPEATS = int(os.environ.get("BENCH_REPEATS", "5"))
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}


@dataclass
class Row:
    """A line of the report. `target` is a floor for the figure, or with `at_most` a ceiling."""

    work: str
    figure: float
    unit: str
    target: float | None = None
    at_most: bool = False
    detail: str = ""

    @property
    def met(self):
        if self.target is None:
            return True
        return self.figure <= self.target if self.at_most else self.figure >= self.target

    def __str__(self):
        bound = "" if self.target is None else f"{'≤' if self.at_most else '≥'} {self.target:.3g}"
        verdict = "" if self.met else " (missed)"
        return f"| {self.work} | {self.figure:.3g} {self.unit} | {bound}{verdict} | {self.detail} |"


def start(script, *arguments, ranks=1, python=sys.executable, **variables):
    command, environment = [str(python), str(HERE / script), *map(str, arguments)], os.environ
    if ranks > 1:
        command, environment = launch_command(ranks, command)
    environment = {**environment, **ONE_THREAD, **variables}
    return subprocess.Popen(command, env=environment, stdin=PIPE, stdout=PIPE, text=True, bufsize=1)


def _report(job):
    output, _ = job.communicate()
    if job.returncode:
        raise RuntimeError(f"{' '.join(job.args)} failed")
    return json.loads(output.splitlines()[-1])


def measure(script, *arguments, **options):
    """Run a script of this folder in a fresh process; its last line of output is a JSON object."""
    return _report(start(script, *arguments, **options))


def in_lockstep(**contenders):
    """Each contender calls `start` on a script that uses `median_seconds`. They all stay alive
    and take short turns on one core: speed differs too much between cores, and drifts too fast,
    for whole runs to be compared closely.
    """
    jobs = {name: begin(BENCH_WAITS="1") for name, begin in contenders.items()}
    for job in jobs.values():
        job.stdout.readline()
        os.sched_setaffinity(job.pid, {max(os.sched_getaffinity(0))})
    for _ in range(TURNS):
        for job in jobs.values():
            job.stdin.write("go\n")
            job.stdout.readline()
    return {name: _report(job) for name, job in jobs.items()}


def in_turn(**contenders):
    """Call each contender in turn, so that a slow spell hits all alike. Each returns a dict."""
    return medians([{name: call() for name, call in contenders.items()} for _ in range(REPEATS)])


def medians(rounds):
    """For each contender, the median of its numbers and the last of the rest."""
    return {
        name: {
            key: median(r[name][key] for r in rounds) if isinstance(last, int | float) else last
            for key, last in rounds[-1][name].items()
        }
        for name in rounds[-1]
    }


def memory(kind):
    """Of this process, in bytes, by its name in /proc."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split(f"{kind}:")[1].split()[0])


def peak_bytes():
    return memory("VmHWM")
