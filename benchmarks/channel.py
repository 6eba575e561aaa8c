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
from harness import Row, in_turn, measure

# The box and the grid of Moser, Kim and Mansour, with a first cell of 0.73 wall units.
LENGTH, WIDTH, STRETCHING, REYNOLDS = 4 * np.pi, 4 * np.pi / 3, 3.2, 2800
CELLS, LARGE, DURATION = 128, 280, 2.0
SPIN_UP = ((48, 60.0), (80, 25.0), (CELLS, 5.0))  # cells and time, each from the one before
# CaNS's process grid, pencil axis and options. Its step is then limited by advection alone.
_IMPLICIT = "is_impdiff = T, is_impdiff_1d = T"
PEERS = (((2, 1), 1, _IMPLICIT), ((1, 2), 1, f"{_IMPLICIT}, is_poisson_dtdma = T"))
ours = partial(measure, "channel.py", ranks=2)


def case(cells, end, earlier=None):
    heights = np.tanh(STRETCHING * np.linspace(-0.5, 0.5, cells + 1)) / np.tanh(STRETCHING / 2)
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
    import parpde

    earlier = None
    for cells, end in SPIN_UP:
        result = parpde.run(case(cells, end, earlier), earlier := folder / str(cells))
    force = result.summary["quantities"]["driving_force_x"]
    return {"friction_reynolds": REYNOLDS * force**0.5}


def go_on(folder, duration):
    from flow_worker import with_memory

    longer = case(CELLS, SPIN_UP[-1][1] + float(duration), folder / str(SPIN_UP[-2][0]))
    return with_memory(case(24, 1.0), longer, folder / "timed", restart=True)


def large(folder, step):
    from flow_worker import with_memory

    refined = case(LARGE, 4 * float(step), folder / str(CELLS))
    refined["time"]["step"] = float(step)
    return with_memory(case(24, 1.0), refined, folder / "large")


def _last_state(run):
    with h5py.File(max((run / "checkpoints").glob("*.h5"))) as file:
        return {name: file[name][...] for name in "uvwp"}


def _timed(folder, duration):
    shutil.rmtree(folder / "timed", ignore_errors=True)
    shutil.copytree(folder / str(CELLS), folder / "timed")
    return ours("go_on", folder, duration) | {"u": _last_state(folder / "timed")["u"]}


def rows():
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        friction = ours("spin_up", folder)["friction_reynolds"]
        if not 165 < friction < 195:
            raise RuntimeError(f"the channel is not developed: its Re_τ is {friction:.0f}")
        start, box = _last_state(folder / str(CELLS)), (LENGTH, WIDTH, STRETCHING, REYNOLDS)
        peers = {
            f"cans {n}": partial(cans.channel, start, box, DURATION, *options)
            for n, options in enumerate(PEERS if cans.BINARY else ())
        }
        duration = peers["cans 0"]()["end"] if peers else DURATION
        found = in_turn(**peers, ours=partial(_timed, folder, duration))
        mine = found.pop("ours")
        big = ours("large", folder, mine["step"] * CELLS / LARGE)
    if peers:
        theirs = min(found.values(), key=lambda figures: figures["seconds"])
        moved, difference = (np.std(mine["u"] - u) for u in (start["u"], theirs["u"]))
        if not difference < 0.02 * moved:
            raise RuntimeError(f"parpde and CaNS differ by {difference:.2g} in u")
        work = "Turbulent channel, 128³, 2 ranks, against CaNS"
        per_time, per_step = (theirs[key] / mine[key] for key in ("seconds", "ns"))
        detail = f"Re_τ {friction:.0f}; u agrees to {difference:.1g}, and changed by {moved:.1g}"
        yield Row(f"{work}, per simulated time", per_time, "× faster", 3.5, detail=detail)
        detail = f"{mine['ns']:.0f} and {theirs['ns']:.0f} ns a cell a step; "
        detail += f"steps of {mine['step']:.3f} and {theirs['step']:.3f}"
        yield Row(f"{work}, per step", per_step, "× faster", detail=detail)
    else:
        print("Set CANS to a CaNS binary to compare with it.")
    yield Row("Channel, time per cell, 280³ over 128³", big["ns"] / mine["ns"], "×", 1.5, True)
    detail = f"{mine['bytes']:.0f} at 128³"
    yield Row("Channel, memory, 280³", big["bytes"], "bytes a cell", 160, True, detail)


if __name__ == "__main__":
    from mpi4py import MPI

    jobs = {job.__name__: job for job in (spin_up, go_on, large)}
    answer = jobs[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answer))
