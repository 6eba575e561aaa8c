"""A parameter sweep: the ranks split into teams, and each team solves its share of the cases.

mpirun -n 4 python sweep.py --team 2
"""

import argparse

from mpi4py import MPI

import parpde

parser = argparse.ArgumentParser(description="The cavity's centre velocity against Re.")
parser.add_argument("--team", type=int, default=1, help="ranks that work on one case")
parser.add_argument("--cells", type=int, default=48, help="along each side")
parser.add_argument("--end", type=float, default=30, help="simulated time")
options = parser.parse_args()

world = MPI.COMM_WORLD
teams = max(world.size // options.team, 1)
number = world.rank % teams
team = world.Split(number)

rows = []
for reynolds in [50, 100, 200, 400][number::teams]:
    changes = {
        "title": f"Lid-driven cavity, Re {reynolds}",
        "parameters.Re": reynolds,
        "grid.x.cells": options.cells,
        "grid.y.cells": options.cells,
        "time.end": options.end,
        "check": [],  # the example's tables are for Re 1000
    }
    case = parpde.Case("cavity", changes)
    result = parpde.run(case, f"runs/sweep/Re{reynolds}", comm=team, overwrite=True)
    if team.rank == 0:
        rows.append((reynolds, result.sample("u", [(0.5, 0.5)])[0]))

shares = world.gather(rows)
if world.rank == 0:
    print("Re,u")
    for reynolds, u in sorted(row for share in shares for row in share):
        print(f"{reynolds},{u:.8f}")
