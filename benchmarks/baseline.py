"""Solve a case with today's code, or with the release against which the speed targets are set.

As a script: baseline.py CASE.json, which prints the figures of one run.
"""

import atexit
import json
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from functools import cache
from pathlib import Path

COMMIT = "184504c"
ROOT = Path(__file__).parent.parent


@cache
def baseline_folder():
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    archive = subprocess.check_output(["git", "archive", COMMIT, "parpde", "examples"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def read(path, cells=(), **tables):
    """A case file as a dict, with other numbers of cells, and more keys in some of its tables."""
    case = tomllib.loads((ROOT / path).read_text())
    case.pop("check", None)
    for name, count in zip("xyz", cells, strict=False):
        case["grid"][name]["cells"] = count
    return case | {name: case.get(name, {}) | keys for name, keys in tables.items()}


def solve(case, small, ranks=2, baseline=False):
    """`small` is the same case on a tiny grid, which loads the kernels first.

    Returns `seconds` of stepping with the history, `whole` with set-up and output too, `steps`,
    `bytes` a cell at the peak above the small run's, the last row's `quantities`, and `solver`.
    """
    from harness import measure

    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump([case, small], file)
        file.flush()
        source = baseline_folder() if baseline else str(ROOT)
        return measure("baseline.py", file.name, ranks=ranks, PYTHONPATH=source)


def _peak_bytes():
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _timed(case, small):
    from mpi4py import MPI

    import parpde

    world, cells = MPI.COMM_WORLD, 1
    for axis in case["grid"].values():
        cells *= axis["cells"] if isinstance(axis, dict) else 1
    with tempfile.TemporaryDirectory() as scratch:
        out = world.bcast(scratch)
        parpde.run(small, out)
        before, started, ticks = _peak_bytes(), time.perf_counter(), []
        simulation = parpde.Simulation(case, out, overwrite=True)
        # A callback comes after a step's row of the history, and before the final output.
        every = case["time"].get("end")
        simulation.add_callback(lambda _: ticks.append(time.perf_counter()), every)
        world.Barrier()
        ready = time.perf_counter()
        simulation.run()
        ended = time.perf_counter()
        summary = json.loads((Path(out) / "summary.json").read_text())
        report = {
            "seconds": (ticks[-1] if ticks else ended) - ready,
            "whole": ended - started,
            "steps": simulation.steps,
            "cells": cells,
            "bytes": world.allreduce(_peak_bytes() - before) / cells,
            "quantities": summary["quantities"],
            "solver": summary["linear_solver"],
        }
        world.Barrier()
    if world.rank == 0:
        print(json.dumps(report))


if __name__ == "__main__":
    _timed(*json.loads(Path(sys.argv[1]).read_text()))
