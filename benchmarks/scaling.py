"""Count what real ranks send at a fixed size a rank, and model scaling from it.

python benchmarks/scaling.py count [RANKS...]    messages, bytes and memory; never time
python benchmarks/scaling.py model NS_PER_CELL   with the rate that `make bench` measured
"""

import json
import sys
import tempfile
from dataclasses import replace
from math import log2, prod

import numpy as np
from harness import measure, memory, peak_bytes

from parpde import Case
from parpde.models.case import settings_of
from parpde.models.navier_stokes.model import FlowModel
from parpde.parallel.halo import Halo
from parpde.parallel.splitting import (
    SECONDS_PER_MESSAGE,
    choose_process_grid,
    overlapped_bytes,
    step_seconds,
    traffic,
)
from parpde.parallel.transpose import Transpose
from parpde.profile import Profile

BLOCK, STEPS = 32, 10
REDUCTIONS = 8  # in a step: the survey's two, the sides' loads, the stop flags, two means a solve


def weak_cells(ranks, block):
    doublings = round(log2(ranks))
    return tuple(block * 2 ** ((doublings + 2 - axis) // 3) for axis in range(3))


def flow_workload():
    """What the solver itself says of a step of the cavity."""
    return FlowModel.workload(settings_of(Case("cavity_3d")))


def watch_overlap():
    """Returns a list that gains the bytes of each message during which this rank does work."""
    sizes, pending = [], {}

    def sent():
        return sum(Profile.active.parts[part][2] for part in ("halos", "transposes"))

    def watched(start, owner):
        def call(self, *arguments, **named):
            before = sent()
            start(self, *arguments, **named)
            pending[self] = sent() - before

        setattr(owner, start.__name__, call)

    def exchange_around(self, work, exchange=Halo.exchange_around):
        exchange(self, lambda rows: (sizes.append(pending.pop(self, 0)), work(rows)))

    def poll(self, test=Transpose.poll):  # which follows each piece of work
        sizes.append(pending.pop(self, 0))
        test(self)

    def finish(self, *axis, wait=Halo._finish):
        pending.pop(self, None)
        wait(self, *axis)

    watched(Halo._start, Halo)
    watched(Transpose.start, Transpose)
    Halo.exchange_around, Halo._finish, Transpose.poll = exchange_around, finish, poll
    return sizes


def run_here():
    from flow_worker import WORLD, cavity_case

    import parpde

    keys = {f"grid.{a}.cells": n for a, n in zip("xyz", weak_cells(WORLD.size, BLOCK), strict=True)}
    case = parpde.Case(cavity_case(BLOCK, STEPS * 1e-3), keys | {"time.step": 1e-3, "output": {}})
    with tempfile.TemporaryDirectory() as scratch:
        overlapped = watch_overlap()
        result = parpde.run(case, WORLD.bcast(scratch), profile=True)
        found = {"overlapped": max(WORLD.allgather(sum(overlapped)))}
        shared = memory("RssShmem")  # MPI's buffers, which the ranks of a node map together
        sizes = np.max(WORLD.allgather([peak_bytes() - shared, shared]), axis=0) / 1e6
        if WORLD.rank == 0:
            print(json.dumps(result.summary["profile"] | found | {"megabytes": sizes.tolist()}))
        WORLD.Barrier()


def count(*rank_counts):
    print(
        "| Ranks | Split | Messages a step | Modelled | kB a step | Modelled "
        "| Of those, overlapped | Modelled "
        "| Reductions a step | Set-up and output | Peak MB, own | Shared |"
    )
    print("|---" * 12 + "|")
    for ranks in map(int, rank_counts or (8, 16, 32, 64)):
        found, cells = measure("scaling.py", "run_here", ranks=ranks), weak_cells(ranks, BLOCK)

        def busiest(figure, *parts, found=found):
            return sum(found[part][figure][2] for part in parts)

        parts = choose_process_grid(cells, ranks, flow_workload())
        messages, size = traffic(cells, parts, flow_workload())
        row = [ranks, "×".join(map(str, parts))]
        row += [f"{busiest('messages', 'halos', 'transposes') / STEPS:.0f}", f"{messages:.0f}"]
        row += [f"{busiest('bytes', 'halos', 'transposes') / STEPS / 1e3:.0f}", f"{size / 1e3:.0f}"]
        hidden = found["overlapped"] / STEPS, overlapped_bytes(cells, parts, flow_workload())
        row += [f"{size / 1e3:.0f}" for size in hidden]
        row += [
            f"{busiest('messages', 'reductions') / STEPS:.0f}",
            f"{busiest('messages', 'set-up', 'output'):.0f}",
        ]
        row += [f"{size:.0f}" for size in found["megabytes"]]
        print("|", " | ".join(map(str, row)), "|", flush=True)


def model(ns_per_cell):
    work = replace(flow_workload(), seconds_per_cell=float(ns_per_cell) * 1e-9)
    print("| Ranks | Strong, 1024³: split | Efficiency | Weak, 128³ a rank: split | Efficiency |")
    print("|---" * 5 + "|")
    for ranks in 8 ** np.arange(1, 5):
        row = [str(ranks)]
        for cells in ((1024,) * 3, weak_cells(ranks, 128)):
            parts = choose_process_grid(cells, int(ranks), work)
            seconds = (
                step_seconds(cells, parts, work) + REDUCTIONS * log2(ranks) * SECONDS_PER_MESSAGE
            )
            row += [
                "×".join(map(str, parts)),
                f"{prod(cells) * work.seconds_per_cell / ranks / seconds:.0%}",
            ]
        print("|", " | ".join(row), "|")


if __name__ == "__main__":
    {job.__name__: job for job in (count, model, run_here)}[sys.argv[1]](*sys.argv[2:])
