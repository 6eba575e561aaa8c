"""What a step costs with a body that moves, over one with the same body still.

As a script, one run of parpde: moving.py NAME
"""

import json
import sys
from functools import partial

from harness import Row, in_turn, measure
from marching import cavity, step_seconds

STEPS = 24
_PADDLE = "abs(x - 0.5) < 0.3 and abs(y - 0.5) < 0.06 and abs(z - 0.5) < 0.2"
_TURN = {"axis": [0, 0, 1], "about": [0.5, 0.5, 0.5]}
CASES = {
    "explicit": ("explicit", False),
    "implicit": ("implicit", False),
    "explicit, with T": ("explicit", True),
}


def stirred(name, angle, cells=96):
    """The lid-driven cube with a paddle, at a step in which its tips move a quarter of a cell."""
    (scheme, has_temperature), step = CASES[name], 0.25 / cells
    case = cavity(cells, 0.004, STEPS * step, 0.004 * has_temperature)
    paddle = {"name": "paddle", "where": _PADDLE, "rotate": _TURN | {"angle": angle}}
    case["body"] = [paddle | {"temperature": 1} if has_temperature else paddle]
    case["time"] |= {"step": step, "scheme": scheme}
    return case


def step_costs(name):
    """Seconds for a step with its row of the history."""
    import parpde

    angles = {"still": 20, "moving": "20 + 190 * t"}
    simulations = {key: parpde.Simulation(stirred(name, angle)) for key, angle in angles.items()}
    return step_seconds(simulations, STEPS - 1, skipped=STEPS // 3)


def rows():
    for name in CASES:
        found = in_turn(ours=partial(measure, "moving.py", name, ranks=2))["ours"]
        costs = [1e9 * found[key] / 96**3 for key in ("moving", "still")]
        detail = "{:.0f} and {:.0f} ns a cell".format(*costs)
        work = f"A step with a turning paddle, 96³, {name}"
        yield Row(work, costs[0] / costs[1], "× with it still", 2, True, detail)


if __name__ == "__main__":
    from mpi4py import MPI

    answer = step_costs(sys.argv[1])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answer))
