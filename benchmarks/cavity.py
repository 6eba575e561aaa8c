"""The cubic cavity at Re 1000 beside CaNS, and how its cost scales."""

from functools import partial

import cans
import numpy as np
from harness import Row, in_turn, measure

CELLS, END = 128, 0.25
ours = partial(measure, "flow_worker.py", "cavity")


def require_agreement(peer, theirs, mine, tolerance):
    """Both give u along the vertical centre line."""
    difference = np.abs(np.subtract(theirs["profile"], mine["profile"])).max()
    if not difference < tolerance:
        raise RuntimeError(f"parpde and {peer} differ by {difference:.2g} in u")
    return f"u agrees to {difference:.1g}"


def rows():
    end, contenders = END, {}
    if cans.BINARY:
        end = cans.cavity(CELLS, END, 2)["end"]
        for ranks, distributed in ((1, False), (2, False), (2, True)):
            contenders[f"cans {ranks} {distributed}"] = partial(
                cans.cavity, CELLS, END, ranks, distributed
            )
    for ranks in (1, 2):
        contenders[f"ours {ranks}"] = partial(ours, CELLS, end, ranks=ranks)
        contenders[f"copy {ranks}"] = partial(measure, "flow_worker.py", "copy", 256, ranks=ranks)
    found = in_turn(**contenders, large=partial(ours, 280, 0.01))

    table = []
    for ranks in (1, 2) if cans.BINARY else ():
        mine = found[f"ours {ranks}"]
        theirs = min(
            (v for k, v in found.items() if k.startswith(f"cans {ranks}")),
            key=lambda v: v["seconds"],
        )
        agreement = require_agreement("CaNS", theirs, mine, 1e-3)
        costs = f"{mine['ns']:.0f} and {theirs['ns']:.0f} ns a cell a step"
        work = f"Cavity, 128³, {ranks} rank{'s' * (ranks > 1)}, against CaNS"
        per_time, per_step = (theirs[key] / mine[key] for key in ("seconds", "ns"))
        table += [
            Row(
                f"{work}, per simulated time",
                per_time,
                "× faster",
                4.5 if ranks == 2 else None,
                detail=agreement,
            ),
            Row(f"{work}, per step", per_step, "× faster", detail=costs),
        ]
    if not cans.BINARY:
        print("Set CANS to a CaNS binary to compare with it.")

    one, two, large = found["ours 1"], found["ours 2"], found["large"]
    copying = found["copy 1"]["seconds"] / found["copy 2"]["seconds"]
    scaling, whole = (
        one["seconds"] / two["seconds"],
        f"{one['process_bytes']:.0f} with Python itself",
    )
    return [
        *table,
        Row(
            "Cavity, 2 ranks against 1",
            scaling,
            "× faster",
            min(1.7, copying),
            detail=f"a copy: {copying:.2f}×",
        ),
        Row("Cavity, time per cell, 280³ over 128³", large["ns"] / one["ns"], "×", 1.5, True),
        Row(
            "Cavity, memory, 128³",
            max(one["bytes"], two["bytes"]),
            "bytes a cell",
            130,
            True,
            whole,
        ),
        Row("Cavity, memory, 280³", large["bytes"], "bytes a cell", 130, True),
    ]
