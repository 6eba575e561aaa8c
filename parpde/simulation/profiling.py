"""Combine the ranks' profiles into the table that --profile prints."""

import resource
import sys
from typing import Any

import numpy as np
from mpi4py import MPI

from parpde.parallel.processes import largest, total
from parpde.profile import Profile

PARTS = (
    "kernels",
    "solves",
    "halos",
    "transposes",
    "reductions",
    "time loop",
    "output",
    "set-up",
    "compiling",
)


def combine(comm: MPI.Comm, profile: Profile) -> dict[str, Any]:
    """Every figure as [minimum, mean, maximum] over the ranks."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    mine = np.array([*(profile.parts[part] for part in PARTS), [peak] * 3])
    spread = np.stack(
        [-largest(comm, -mine), total(comm, mine) / comm.size, largest(comm, mine)], -1
    )
    figures = {
        part: dict(zip(("seconds", "messages", "bytes"), rows, strict=True))
        for part, rows in zip(PARTS, spread.tolist(), strict=False)
    }
    return figures | {"peak_memory": spread[-1, 0].tolist()}


def table(figures: dict[str, Any]) -> list[str]:
    lines = [
        f"{'Profile':12}{'seconds a rank':^27}{'messages sent':^22}{'MB sent':^20}".rstrip(),
        f"{'':12}{'min':>9}{'mean':>9}{'max':>9}{'mean':>11}{'max':>11}{'mean':>10}{'max':>10}",
    ]
    for part in PARTS:
        seconds, messages, sizes = figures[part].values()
        cells = [f"{value:9.3f}" for value in seconds] + [
            f"{value:11,.0f}" for value in messages[1:]
        ]
        lines.append(
            "".join([f"{part:12}", *cells, *(f"{value / 1e6:10.2f}" for value in sizes[1:])])
        )
    low, mean, high = (size / 1e6 for size in figures["peak_memory"])
    return [*lines, f"Peak memory a rank: {low:.0f} MB min, {mean:.0f} mean, {high:.0f} max"]
