"""What an implicit step of a flow costs, and how well the default chooses between the schemes.

As a script, one run of parpde: marching.py JOB ARGUMENTS...
"""

import json
import sys
import tempfile
import time
from functools import partial

import baseline
import numpy as np
from harness import Row, in_turn, measure, peak_bytes

CELLS, LARGE, STEPS = 96, 208, 8
_BALL = {"name": "ball", "where": "(x - 0.5)^2 + (y - 0.5)^2 + (z - 0.5)^2 < 0.04"}
FEATURES = {"T": (True, False), "a body": (False, True), "T and a body": (True, True)}
worker = partial(measure, "marching.py")


def cavity(cells, viscosity, end, diffusivity=None, has_body=False, **axis):
    """The lid-driven cube; with a diffusivity, heated from one side."""
    case = {
        "model": "navier_stokes",
        "grid": {name: {"range": [0, 1], "cells": cells} for name in "xyz"},
        "physics": {"viscosity": viscosity},
        "boundary": {"default": {"velocity": [0, 0, 0]}, "z_max": {"velocity": [1, 0, 0]}},
        "body": [_BALL] * has_body,
        "time": {"end": end},
    }
    case["grid"]["z"] |= axis
    if diffusivity:
        case["physics"] |= {"diffusivity": diffusivity, "buoyancy": [0, 0, 1]}
        for side, value in (("x_min", 1), ("x_max", 0)):
            case["boundary"][side] = {"velocity": [0, 0, 0], "temperature": value}
    return case


def stepped(cells, feature, scheme):
    """At a step that both schemes can take, and so viscous that T needs no limiter."""
    has_temperature, has_body = FEATURES[feature]
    step = 3 / cells**2
    case = cavity(cells, 0.02, STEPS * step, 0.02 * has_temperature, has_body)
    case["time"] |= {"step": step, "scheme": scheme}
    return case


CHOICES = {
    "Re 10": cavity(40, 0.1, 0.6),
    "Re 1000": cavity(40, 1e-3, 2),
    "Re 1000, stretched 30:1": cavity(40, 1e-3, 2, cluster="both", ratio=30),
    "Pr 0.02": cavity(40, 1e-3, 1, 0.05),
    "Re 50, a body": cavity(40, 0.02, 1.5, has_body=True),
}


def step_seconds(simulations, steps, skipped):
    """Each one's median, after its first few. They step in turn, so a slow spell hits all alike."""
    seconds = {name: [] for name in simulations}
    for _ in range(steps):
        for name, simulation in simulations.items():
            began = time.perf_counter()
            simulation.step()
            seconds[name].append(time.perf_counter() - began)
    return {name: float(np.median(times[skipped:])) for name, times in seconds.items()}


def step_costs(cells, feature, *schemes):
    """Seconds for a step with its row of the history; and the bytes a cell of them all."""
    from mpi4py import MPI

    import parpde

    for scheme in schemes:
        parpde.Simulation(stepped(24, feature, scheme)).run()
    before, cells = peak_bytes(), int(cells)
    simulations = {name: parpde.Simulation(stepped(cells, feature, name)) for name in schemes}
    seconds = step_seconds(simulations, STEPS - 1, skipped=1)
    size = MPI.COMM_WORLD.allreduce(peak_bytes() - before) / cells**3
    return seconds | {"bytes": size}


def choice(name):
    """Seconds and the final kinetic energy, by default and with each scheme."""
    from flow_worker import WORLD, timed_run

    import parpde

    report = {}
    with tempfile.TemporaryDirectory() as scratch:
        out = WORLD.bcast(scratch)
        for scheme in ("default", "explicit", "implicit"):
            case = parpde.Case(
                CHOICES[name], {} if scheme == "default" else {"time.scheme": scheme}
            )
            parpde.Simulation(case).run(until=0.05)  # loads the kernels
            report[scheme] = timed_run(case, out, overwrite=True)["seconds"]
            report[f"{scheme} energy"] = parpde.open(out).summary["quantities"]["kinetic_energy"]
        WORLD.Barrier()
    return report


def implicit_steps():
    for feature in FEATURES:
        call = partial(worker, "step_costs", CELLS, feature, "explicit", "implicit", ranks=2)
        found = in_turn(ours=call)["ours"]
        cases = [stepped(cells, feature, "implicit") for cells in (CELLS // 2, 24)]
        new, old = (baseline.solve(*cases, baseline=old)["quantities"] for old in (False, True))
        difference = abs(new["kinetic_energy"] / old["kinetic_energy"] - 1)
        if not difference < 1e-4:
            raise RuntimeError(f"with {feature}, the implicit step has changed by {difference:.2g}")
        costs = [1e9 * found[scheme] / CELLS**3 for scheme in ("implicit", "explicit")]
        detail = "{:.0f} and {:.0f} ns a cell; ".format(*costs)
        detail += f"agrees with {baseline.COMMIT} to {difference:.1g}"
        work = f"Implicit flow step with {feature}, 96³, 2 ranks"
        yield Row(work, costs[0] / costs[1], "explicit steps", 2.5, True, detail)
    large = worker("step_costs", LARGE, feature, "implicit", ranks=2)
    growth = large["implicit"] / found["implicit"] * (CELLS / LARGE) ** 3
    detail = f"{large['bytes']:.0f} bytes a cell"
    yield Row("The last, time per cell, 208³ over 96³", growth, "×", 1.5, True, detail)


def choices():
    for name in CHOICES:
        found = in_turn(ours=partial(worker, "choice", name, ranks=2))["ours"]
        best = min(("explicit", "implicit"), key=found.get)
        difference = abs(found["default energy"] / found["explicit energy"] - 1)
        if not difference < 5e-3:
            raise RuntimeError(f"at {name}, the default is off by {difference:.2g}")
        detail = f"which is {best}; the energy agrees with explicit's to {difference:.1g}"
        ratio = found["default"] / found[best]
        yield Row(f"Default flow scheme, {name}", ratio, "× the better named one", 2, True, detail)


def rows():
    yield from implicit_steps()
    yield from choices()


if __name__ == "__main__":
    from mpi4py import MPI

    answer = {job.__name__: job for job in (step_costs, choice)}[sys.argv[1]](*sys.argv[2:])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answer))
