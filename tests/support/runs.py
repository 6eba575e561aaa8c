"""Run cases as users do: through the Python interface on real ranks, or through the command."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import parpde
from support.ranks import TIMEOUT, on_ranks

PARPDE = [sys.executable, "-m", "parpde"]
REPOSITORY = Path(__file__).parents[2]


def _run(case, overrides, out, options):
    parpde.run(parpde.Case(case, overrides), out, **options)


def run(case, out, ranks=1, overrides=None, **options):
    """The Result of a case (a dict, a file or an example's name) on so many ranks."""
    on_ranks(ranks, _run, case, overrides, out, options)
    return parpde.open(out)


def _solve(case, overrides):
    simulation = parpde.Simulation(parpde.Case(case, overrides))
    simulation.run()
    names = simulation._model.fields()
    fields = {name: simulation.field(name) for name in names}
    grid = np.meshgrid(*simulation.coordinates.values(), indexing="ij")
    points = dict(zip(simulation.coordinates, grid, strict=True))
    return fields | points | simulation.quantities() | {"steps": simulation.steps}


def solve(case, ranks=1, overrides=None):
    """The last fields, their coordinates and the quantities in one dict; nothing is written."""
    return on_ranks(ranks, _solve, case, overrides)


_serial_runs = {}


def serial(case, overrides=None):
    """What `solve` gives on one rank, worked out once for all the tests that compare with it."""
    if (key := repr((case, overrides))) not in _serial_runs:
        _serial_runs[key] = solve(case, 1, overrides)
    return _serial_runs[key]


def cells(*counts):
    """Overrides for the cells along x, y and z."""
    return {f"grid.{name}.cells": count for name, count in zip("xyz", counts, strict=False)}


def command(*arguments, **options):
    """Run `parpde ARGUMENTS`; the result has returncode, stdout and stderr."""
    line = [*PARPDE, *map(str, arguments)]
    # As from a user's shell, the command must limit its threads itself.
    options.setdefault("env", {k: v for k, v in os.environ.items() if k != "OMP_NUM_THREADS"})
    return subprocess.run(line, capture_output=True, text=True, timeout=TIMEOUT, **options)


def largest_difference(first, second):
    """Over the fields of two Results at the last time, but for vorticity, which magnifies it."""
    names = [name for name in first.fields if not name.startswith("vorticity")]
    return max(np.abs(first.field(name) - second.field(name)).max() for name in names)


def orders(errors):
    """The observed order from each run to the next, whose spacing is half its own."""
    return np.log2(np.divide(errors[:-1], errors[1:]))
