"""Run one kind of case of memory.py, and print its planned and its peak memory."""

import ctypes
import gc
import json
import re
import sys
import tempfile
import time
from math import prod
from pathlib import Path

from memory import KINDS
from numba.core import event

import parpde
from parpde.models.case import settings_of
from parpde.models.registry import model_type
from parpde.simulation import preflight

STEPS, STEADY_SECONDS = 20, 8


def _status(name):
    return 1024 * int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _cells(case):
    settings = settings_of(case)
    return model_type(settings.model).plan(settings, 1).cells


def _resized(case, cells):
    shape = _cells(case)
    return parpde.Case(case, settings_of(case).resized((cells / prod(shape)) ** (1 / len(shape))))


def _run(case, steps):
    """With its output. Returns the planned bytes."""
    is_steady, deadline = settings_of(case).time.is_steady, time.monotonic() + STEADY_SECONDS
    with tempfile.TemporaryDirectory() as folder:
        simulation = parpde.Simulation(case, folder)
        simulation.add_callback(
            lambda s: (time.monotonic() > deadline if is_steady else s.steps >= steps) and s.stop()
        )
        simulation.run()
    settings = settings_of(case)
    plan = model_type(settings.model).plan(settings, 1)
    return preflight.completed(plan, settings, simulation._model, plan.cells).bytes_per_rank


def main(kind):
    source, cells, overrides = KINDS[kind]
    case = parpde.Case(source, overrides | {"check": []})
    for small in (cells / 100, cells / 10):  # to load the libraries and the kernels
        try:
            _run(_resized(case, small), 3)
            break
        except parpde.ParpdeError:  # too coarse for its bodies
            continue
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, case = _status("VmRSS"), _resized(case, cells)
    with event.install_recorder("numba:compile") as compiles:
        planned = _run(case, STEPS)
    found = {"planned": planned, "peak": _status("VmHWM") - before, "cells": prod(_cells(case))}
    print(json.dumps(found | {"compiled": bool(compiles.buffer)}))


if __name__ == "__main__":
    main(sys.argv[1])
