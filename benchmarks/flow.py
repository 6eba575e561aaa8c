"""The flow solver beside icoFoam and GAMG, the cost of its features, and its overheads."""

import subprocess
import sys
import tempfile
import time
from functools import partial

import icofoam
from cavity import ours, require_agreement
from harness import HERE, Row, in_turn, measure

from parpde.parallel.launch import launch_command

worker = partial(measure, "flow_worker.py")


def against_icofoam():
    if not icofoam.BINARY:
        print("Install OpenFOAM (Debian: apt-get install openfoam) to compare with icoFoam.")
        return
    found = in_turn(theirs=partial(icofoam.cavity, 64, 0.45), mine=partial(ours, 64, 0.45))
    theirs, mine = found.values()
    detail = f"{mine['ns']:.0f} and {theirs['ns']:.0f} ns a cell a step; "
    detail += require_agreement("icoFoam", theirs, mine, 0.02)
    ratio = theirs["seconds"] / mine["seconds"]
    yield Row("Cavity, 64³, against icoFoam", ratio, "× faster", 25, detail=detail)


def against_gamg():
    for name, ratio in (("uniform", 1), ("stretched 10:1", 10)):
        found = worker("pressure", 128, ratio)  # it repeats both solves itself
        if not found["difference"] < 1e-5:
            raise RuntimeError(f"the two pressures differ by {found['difference']:.2g}")
        detail = f"{1e9 * found['ours'] / 128**3:.0f} ns a cell; agree to {found['difference']:.1g}"
        work = f"Pressure solve, 128³, {name}, against CG with GAMG"
        yield Row(work, found["gamg"] / found["ours"], "× faster", 30, detail=detail)


def steady_against_marching():
    found = worker("steady")  # once: marching takes minutes
    if not found["difference"] < 1e-3:
        raise RuntimeError(f"the two steady states differ by {found['difference']:.2g}")
    detail = f"{found['newton']:.1f} and {found['marching']:.0f} s; "
    detail += f"u agrees to {found['difference']:.1g}"
    work = "Steady cavity, 256², against marching to a residual of 1e-6"
    yield Row(work, found["marching"] / found["newton"], "× faster", 5, detail=detail)


def cost_of_features():
    found = in_turn(ours=partial(worker, "features", 96))["ours"]
    detail = f"plain: {1e9 * found['plain'] / 96**3:.0f} ns a cell a step"
    for name, work, most in (("les", "LES", 1.5), ("heated", "a bounded temperature", 1.6)):
        ratio = found[name] / found["plain"]
        yield Row(f"Channel, 96³, a step with {work}", ratio, "× a plain one", most, True, detail)


def seconds_to_first_step(cache, *case):
    with tempfile.TemporaryDirectory() as out:
        line = [sys.executable, "-m", "parpde", "run", *case, "--out", out, "--set=time.end=0.01"]
        line, environment = launch_command(2, line)
        began = time.perf_counter()
        with subprocess.Popen(
            line, env=environment | {"NUMBA_CACHE_DIR": cache}, stdout=subprocess.PIPE, text=True
        ) as job:
            next(text for text in job.stdout if "step 1," in text)
            seconds = time.perf_counter() - began
            job.communicate()
    return {"seconds": seconds}


def start_up():
    with tempfile.TemporaryDirectory() as cache:
        cold = seconds_to_first_step(cache, "cavity")
        warm = in_turn(warm=partial(seconds_to_first_step, cache, "cavity"))["warm"]
    yield Row("First step on 2 ranks, warm cache", warm["seconds"], "s", 2, True)
    yield Row("First step on 2 ranks, cold cache", cold["seconds"], "s", 20, True)
    with tempfile.TemporaryDirectory() as cache:
        cold = seconds_to_first_step(cache, str(HERE / "cases" / "heated_ball.toml"))
    yield Row("The same in 3D, with T, a body and LES", cold["seconds"], "s", 20, True)


def rows():
    yield from against_icofoam()
    yield from against_gamg()
    yield from steady_against_marching()
    yield from cost_of_features()
    found = in_turn(ours=partial(worker, "overhead"))["ours"]
    detail = f"of {1e6 * found['step']:.0f} µs"
    yield Row(
        "Python's share of a step, 2D cavity, 128²", 100 * found["share"], "%", 25, True, detail
    )
    yield from start_up()
