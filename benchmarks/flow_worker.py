"""One timed run of parpde's flow solver, for flow.py. Usage: flow_worker.py JOB ARGUMENTS..."""

import json
import sys
import tempfile
import time

import numpy as np
from harness import peak_bytes
from mpi4py import MPI

import parpde
from parpde.models.case import settings_of

WORLD = MPI.COMM_WORLD
# The options with which parpde itself runs GAMG, on systems that are not separable.
GAMG = "-ksp_type cg -pc_type gamg -pc_gamg_threshold 0.01"


def cavity_case(cells, end, dimensions=3):
    """Re 1000 on a uniform grid, with the lid at the top of the last axis."""
    axes, rest = "xyz"[:dimensions], [0] * (dimensions - 1)
    return {
        "model": "navier_stokes",
        "grid": {name: {"range": [0, 1], "cells": cells} for name in axes},
        "physics": {"viscosity": 1e-3},
        "boundary": {
            "default": {"velocity": [0, *rest]},
            f"{axes[-1]}_max": {"velocity": [1, *rest]},
        },
        "time": {"end": end},
    }


def timed_run(case, out, **options):
    """Seconds for each unit of simulated time, with the history; and the median step's cost."""
    simulation, clock = parpde.Simulation(case, out, **options), []
    # A callback comes after a step's row of the history, and before the final output.
    simulation.add_callback(lambda _: clock.append(time.perf_counter()))
    WORLD.Barrier()
    start, began = simulation.time, time.perf_counter()
    simulation.run()
    cells = np.prod([axis.size for axis in settings_of(parpde.Case(case)).grid.axes.values()])
    return {
        "seconds": (clock[-1] - began) / (simulation.time - start),
        # The median: in a run of a few steps, the first one's page faults would count for much.
        "ns": 1e9 * np.median(np.diff(clock)) / cells,
        "step": (simulation.time - start) / len(clock),
        "cells": int(cells),
    }


def with_memory(small, case, out, **options):
    """Memory is the peak, output included, above that of the `small` case."""
    with tempfile.TemporaryDirectory() as scratch:
        parpde.run(small, WORLD.bcast(scratch))
        WORLD.Barrier()
    baseline = peak_bytes()
    report = timed_run(case, out, **options)
    grown, whole = (WORLD.allreduce(peak_bytes() - less) for less in (baseline, 0))
    return report | {"bytes": grown / report["cells"], "process_bytes": whole / report["cells"]}


def cavity(cells, end):
    cells = int(cells)
    with tempfile.TemporaryDirectory() as scratch:
        out = WORLD.bcast(scratch)
        report = with_memory(cavity_case(24, 0.1), cavity_case(cells, float(end)), out)
        points = [(0.5, 0.5, z) for z in (np.arange(cells) + 0.5) / cells]
        report["profile"] = parpde.open(out).sample("u", points).tolist()
        WORLD.Barrier()
    return report


def pressure(cells, ratio):
    """Seconds for one Neumann Poisson solve by default, and by CG with GAMG after its set-up."""
    from parpde.grid.grid import Grid, axes_of
    from parpde.grid.operator import Operator1D
    from parpde.linear.krylov import BoxSolver
    from parpde.linear.separable import Separable

    stretch = {
        f"grid.{a}.{k}": v for a in "xyz" for k, v in (("cluster", "both"), ("ratio", float(ratio)))
    }
    case = parpde.Case(cavity_case(int(cells), 1), stretch)
    grid = Grid(axes_of(settings_of(case).grid), WORLD, (WORLD.size, 1, 1))
    separable = Separable(grid.cells, [Operator1D.on_centres(axis) for axis in grid.axes])
    rhs = np.random.default_rng(0).normal(size=grid.cells.local_shape)
    report, solutions = {}, []
    for name, options in (("ours", ""), ("gamg", GAMG)):
        settings = settings_of(parpde.Case(case, {"solver": {"petsc": options, "tolerance": 1e-8}}))
        solver, solution, seconds = BoxSolver("pressure", separable, settings.solver), 0 * rhs, []
        for _ in range(3 if options else 11):
            began = time.perf_counter()
            solver.solve(rhs, solution)
            seconds.append(time.perf_counter() - began)
        report[name] = float(np.median(seconds[1:]))
        solutions.append(solution)
    return report | {
        "difference": float(np.abs(np.subtract(*solutions)).max() / np.abs(solution).max())
    }


def overhead():
    """Python's share of a 128² step: the time of a step on a grid too small to take any."""
    cases = (parpde.Case(cavity_case(cells, 1e9, 2), {"time.step": 0.002}) for cells in (4, 128))
    seconds = {parpde.Simulation(case): [] for case in cases}
    for _ in range(21):  # in turn, so that a slow spell hits both alike
        for simulation, times in seconds.items():
            began = time.perf_counter()
            simulation.run(until=simulation.time + 0.2)
            times.append((time.perf_counter() - began) / 100)
    tiny, whole = (np.median(times) for times in seconds.values())
    return {"share": tiny / whole, "step": whole}


def features(cells):
    """Seconds for a step of a turbulent channel: plain, as a large-eddy simulation, and with T."""
    cells = int(cells)
    plain = {f"grid.{axis}.cells": cells for axis in "xyz"} | {"physics.turbulence": "none"}
    heated = {"physics.diffusivity": 1e-4, "boundary.y_min.temperature": 1}
    heated |= {"boundary.y_max.temperature": 0, "initial.temperature": "(1 - y) / 2"}
    variants = {"plain": {}, "les": {"physics.turbulence": "les"}, "heated": heated}
    simulations = {
        name: parpde.Simulation(parpde.Case("channel_les", plain | keys))
        for name, keys in variants.items()
    }
    seconds = {name: [] for name in variants}
    for _ in range(31):  # in turn, so that a slow spell hits all alike
        for name, simulation in simulations.items():
            began = time.perf_counter()
            simulation.step()
            seconds[name].append(time.perf_counter() - began)
    return {name: float(np.median(times)) for name, times in seconds.items()}


def steady(tolerance=1e-6):
    """Seconds for the 256² cavity by Newton's method, and by marching to the same residual."""
    case = cavity_case(256, 1e9, 2)
    parpde.Simulation(cavity_case(8, 0.1, 2)).run()  # loads the kernels
    began = time.perf_counter()
    solved = parpde.Simulation(case | {"time": {"steady": True, "tolerance": tolerance}})
    solved.run()
    middle, marched, residual = time.perf_counter(), parpde.Simulation(case), 1.0
    while residual > tolerance:
        marched.run(until=marched.time + 2)
        before = np.array([marched.field(name) for name in "uv"])
        marched.step()
        change = [marched.field(name) for name in "uv"] - before
        residual = np.sqrt(2 * np.mean(change**2)) / marched.quantities()["dt"]
    difference = np.abs(marched.field("u") - solved.field("u")).max()
    return {
        "newton": middle - began,
        "marching": time.perf_counter() - middle,
        "difference": difference,
    }


def copy(cells):
    """Seconds for every rank at once to copy its share of an array."""
    source = np.ones(int(cells) ** 3 // WORLD.size)
    target, seconds = source.copy(), []
    for _ in range(11):
        WORLD.Barrier()
        began = time.perf_counter()
        np.copyto(target, source)
        seconds.append(WORLD.allreduce(time.perf_counter() - began, MPI.MAX))
    return {"seconds": float(np.median(seconds))}


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (cavity, pressure, overhead, features, steady, copy)}
    answer = jobs[sys.argv[1]](*sys.argv[2:])
    if WORLD.rank == 0:
        print(json.dumps(answer))
