"""Steps of a flow with forces and sources of x and t, for forcing.py.

Usage: forcing_worker.py CELLS STEPS VARIANT...
"""

import json
import sys
import tempfile
import time

import numpy as np
from harness import peak_bytes
from mpi4py import MPI

import parpde

WORLD = MPI.COMM_WORLD
SPOT = "exp(-((x - 0.3 - 0.2 * t)^2 + (y - 0.5)^2 + (z - 0.5)^2) / 0.02)"
WAVE = "sin(2 * pi * (x - t)) * cos(2 * pi * y)"
HEATED = {"physics.diffusivity": 1e-4, "boundary.default.temperature": 0}
HEATED |= {"initial.temperature": "y * (1 - y) * sin(2 * pi * x)^2"}
VARIANTS = {
    "plain": {},
    "wave force": {"physics.force": [WAVE, 0, 0]},
    "spot force": {"physics.force": [SPOT, 0, 0]},
    "heated": HEATED,
    "wave source": HEATED | {"physics.source": WAVE},
    "spot source": HEATED | {"physics.source": SPOT},
    # A term in T sends these through the integrator of reactions.
    "slow wave source": HEATED | {"physics.source": f"{WAVE} + 0 * T"},
    "slow spot source": HEATED | {"physics.source": f"{SPOT} + 0 * T"},
}


def channel(cells, variant):
    case = {
        "model": "navier_stokes",
        "grid": {a: {"range": [0, 1], "cells": cells, "periodic": a != "y"} for a in "xyz"},
        "physics": {"viscosity": 1e-4},
        "boundary": {"default": {"velocity": [0, 0, 0]}},
        "initial": {"velocity": ["4 * y * (1 - y)", "0.1 * sin(2 * pi * x) * y * (1 - y)", 0]},
        "time": {"end": 100},
    }
    return parpde.Case(case, VARIANTS[variant])


def timed(cells, steps, variants):
    """The median step of each variant, with its row of the history, and its last row."""
    with tempfile.TemporaryDirectory() as scratch:
        out = WORLD.bcast(scratch)
        for name in variants:
            parpde.Simulation(channel(32, name)).step()  # loads the kernels
        before = peak_bytes()
        runs = {name: parpde.Simulation(channel(cells, name), f"{out}/{name}") for name in variants}
        seconds = {name: [] for name in variants}
        for _ in range(steps):  # in turn, so that a slow spell hits all alike
            for name, simulation in runs.items():
                began = time.perf_counter()
                simulation.step()
                seconds[name].append(time.perf_counter() - began)
        report = {name: 1e9 * float(np.median(times)) / cells**3 for name, times in seconds.items()}
        report["rows"] = {name: simulation.quantities() for name, simulation in runs.items()}
        report["bytes"] = WORLD.allreduce(peak_bytes() - before) / cells**3
        WORLD.Barrier()
    return report


if __name__ == "__main__":
    answer = timed(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
    if WORLD.rank == 0:
        print(json.dumps(answer))
