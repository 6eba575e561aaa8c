"""One timed run of parpde, for heat.py. Usage: heat_worker.py SCHEME CELLS STEPS [mixed]"""

import json
import sys
import tempfile

from harness import peak_bytes
from heat_problem import cube
from mpi4py import MPI
from turns import TURNS, median_seconds

import parpde

WORLD = MPI.COMM_WORLD
SUDDEN_START = 64  # steps, in which ADI checks its errors often


def timed(scheme, cells, steps, mixed):
    """Memory is the peak, output included, above that of the same run on a tiny grid."""
    with tempfile.TemporaryDirectory() as scratch:
        out = WORLD.bcast(scratch)
        parpde.run(cube(scheme, 8, 4, mixed), out)
        lead = SUDDEN_START * mixed
        baseline, case = peak_bytes(), cube(scheme, cells, lead + (TURNS + 1) * steps + 1, mixed)
        simulation, span = (
            parpde.Simulation(case, out, overwrite=True),
            steps * case["time"]["step"],
        )
        simulation.run(until=lead * case["time"]["step"])
        start = simulation.time
        seconds = median_seconds(lambda n: simulation.run(until=start + (n + 1) * span)) / steps
        middle = float(simulation.sample("T", [(0.5, 0.5, 0.5)])[0])
        simulation.run()  # one more step, and the output
        report = {
            "seconds": seconds,
            "ns": 1e9 * seconds / cells**3,
            "bytes": WORLD.allreduce(peak_bytes() - baseline) / cells**3,
            "steps": simulation.steps,
            "fall": 1 - middle,
        }
        WORLD.Barrier()
    return report


if __name__ == "__main__":
    answer = timed(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), len(sys.argv) > 4)
    if WORLD.rank == 0:
        print(json.dumps(answer))
