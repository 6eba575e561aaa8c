"""A turbulent channel at Re_τ 180 beside CaNS, both from the same developed field.

As a script, one run of parpde: channel.py JOB FOLDER ARGUMENTS...
"""

import json
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import cans
import h5py
import numpy as np
from harness import REPEATS, Row, measure, medians

# The box of Moser, Kim and Mansour. Cells are uniform, as in CaNS's own benchmark, or clustered by
# a tanh law to 0.73 wall units, as for a study of the flow.
LENGTH, WIDTH, REYNOLDS = 4 * np.pi, 4 * np.pi / 3, 2800
STRETCHINGS = {"uniform": 0.0, "clustered": 3.2}
CELLS, LARGE, DURATION = 128, 280, 1.0
COARSE, SETTLING = ((48, 60.0), (80, 25.0)), 4.0  # the spin-up's cells and times, and the last time
# CaNS's two process grids and solvers. On clustered cells it is implicit across the walls alone.
PEERS = (((2, 1), "is_poisson_dtdma = F"), ((1, 2), "is_poisson_dtdma = T"))
DIFFUSION = {"uniform": "is_impdiff = F", "clustered": "is_impdiff = T, is_impdiff_1d = T"}
ours = partial(measure, "channel.py", ranks=2)


def case(cells, end, earlier=None, grid="clustered"):
    heights, stretching = np.linspace(-1, 1, cells + 1), STRETCHINGS[grid] / 2
    if stretching:
        heights = np.tanh(stretching * heights) / np.tanh(stretching)
    laminar = {"velocity": ["9 / 8 * (1 - y^8)", 0, 0], "noise": 0.3}
    return {
        "model": "navier_stokes",
        "grid": {
            "x": {"range": [0, LENGTH], "cells": cells, "periodic": True},
            "y": {"points": heights.tolist()},
            "z": {"range": [0, WIDTH], "cells": cells, "periodic": True},
        },
        "physics": {"viscosity": 1 / REYNOLDS, "bulk_velocity": {"x": 1}},
        "initial": {"run": str(earlier)} if earlier else laminar,
        "boundary": {"default": {"velocity": [0, 0, 0]}},
        "time": {"end": end},
    }


def spin_up(folder):
    """Each grid starts from the one before."""
    import parpde

    earlier, friction = None, {}
    for cells, end in COARSE:
        parpde.run(case(cells, end, earlier), earlier := folder / str(cells))
    for grid in STRETCHINGS:
        result = parpde.run(case(CELLS, SETTLING, earlier, grid), folder / grid)
        friction[grid] = REYNOLDS * result.summary["quantities"]["driving_force_x"] ** 0.5
    return friction


def go_on(folder, grid, duration):
    from flow_worker import with_memory

    longer = case(CELLS, SETTLING + float(duration), folder / str(COARSE[-1][0]), grid)
    return with_memory(case(24, 1.0), longer, folder / "timed", restart=True)


def large(folder, grid, step):
    from flow_worker import with_memory

    refined = case(LARGE, 4 * float(step), folder / grid, grid)
    refined["time"]["step"] = float(step)
    return with_memory(case(24, 1.0), refined, folder / "large")


def _last_state(run):
    with h5py.File(max((run / "checkpoints").glob("*.h5"))) as file:
        return {name: file[name][...] for name in "uvwp"}


def _timed(folder, grid, duration):
    shutil.rmtree(folder / "timed", ignore_errors=True)
    shutil.copytree(folder / grid, folder / "timed")
    return ours("go_on", folder, grid, duration) | {"u": _last_state(folder / "timed")["u"]}


def _against_cans(folder, grid, friction):
    """Yields its rows, and returns parpde's figures."""
    if not 165 < friction < 195:
        raise RuntimeError(f"the channel is not developed: its Re_τ is {friction:.0f}")
    if not cans.BINARY:
        print("Set CANS to a CaNS binary to compare with it.")
        return _timed(folder, grid, DURATION)
    start, box = _last_state(folder / grid), (LENGTH, WIDTH, STRETCHINGS[grid], REYNOLDS)

    def one_round():
        runs = (
            cans.channel(start, box, DURATION, dims, f"{DIFFUSION[grid]}, {solver}")
            for dims, solver in PEERS
        )
        theirs = min(runs, key=lambda figures: figures["seconds"])
        return {"theirs": theirs, "mine": _timed(folder, grid, theirs["end"])}

    theirs, mine = medians([one_round() for _ in range(REPEATS)]).values()
    moved, difference = (np.std(mine["u"] - u) for u in (start["u"], theirs["u"]))
    if not difference < 0.02 * moved:
        raise RuntimeError(f"parpde and CaNS differ by {difference:.2g} in u")
    work = f"Turbulent channel, 128³, {grid}, 2 ranks, against CaNS"
    per_time, per_step = (theirs[key] / mine[key] for key in ("seconds", "ns"))
    detail = f"Re_τ {friction:.0f}; u agrees to {difference:.1g}, and changed by {moved:.1g}"
    yield Row(f"{work}, per simulated time", per_time, "× faster", 3.5, detail=detail)
    detail = f"{mine['ns']:.0f} and {theirs['ns']:.0f} ns a cell a step; "
    detail += f"steps of {mine['step']:.3f} and {theirs['step']:.3f}"
    yield Row(f"{work}, per step", per_step, "× faster", detail=detail)
    return mine


def rows():
    with tempfile.TemporaryDirectory() as scratch:
        for grid, friction in ours("spin_up", scratch).items():
            mine = yield from _against_cans(Path(scratch), grid, friction)
        big = ours("large", scratch, grid, mine["step"] * CELLS / LARGE)
    yield Row("The last, time per cell, 280³ over 128³", big["ns"] / mine["ns"], "×", 1.5, True)
    detail = f"{mine['bytes']:.0f} at 128³"
    yield Row("The last, memory, 280³", big["bytes"], "bytes a cell", 160, True, detail)


if __name__ == "__main__":
    from mpi4py import MPI

    jobs = {job.__name__: job for job in (spin_up, go_on, large)}
    answer = jobs[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answer))
