"""The heat model beside Devito, py-pde and FiPy, and how ADI's cost scales."""

from functools import partial

import baseline
from harness import PEERS_PYTHON, REPEATS, Row, in_lockstep, in_turn, measure, medians, start
from heat_problem import cube

CELLS, STEPS = 256, 3
TENTH = 119  # cells a side, for a tenth as many in all
# Their borders lie on the grid's lines, where the baseline has the same equations.
BLOCKS = [{"where": "x > 0.5", "conductivity": 0.5}, {"where": "z < 0.25", "density": 3}]


def ours(*arguments, ranks=1):
    return partial(measure, "heat_worker.py", *arguments, ranks=ranks)


def beside_peers(scheme, cells, steps, *peers):
    starts = {
        name: partial(start, "heat_peers.py", name, cells, steps, python=PEERS_PYTHON)
        for name in peers
    }
    starts["ours"] = partial(start, "heat_worker.py", scheme, cells, steps)
    return medians([in_lockstep(**starts) for _ in range(REPEATS)])


def against(work, mine, theirs, target):
    """A peer with values at cell centres has the same decay rate as parpde, with them at nodes."""
    difference = abs(theirs["fall"] / mine["fall"] - 1)
    if not difference < 1e-6:
        raise RuntimeError(f"{work}: the falls in temperature differ by {difference:.2g}")
    detail = f"{mine['ns']:.3g} and {theirs['ns']:.4g} ns a cell a step; agree to {difference:.1g}"
    return Row(work, theirs["seconds"] / mine["seconds"], "× faster", target, detail=detail)


def peer_rows():
    explicit = beside_peers("explicit", CELLS, 10, "devito", "py_pde")
    implicit = beside_peers("implicit", 64, 1, "fipy")
    return [
        against("Explicit heat, 256³, against Devito", explicit["ours"], explicit["devito"], 1.5),
        against("Explicit heat, 256³, against py-pde", explicit["ours"], explicit["py_pde"], 3),
        against("Implicit heat, 64³, against FiPy", implicit["ours"], implicit["fipy"], 50),
    ]


def explicit_rows():
    """The history against that of the release which found it in passes of its own."""
    tenth, whole = in_turn(a=ours("explicit", TENTH, 50), b=ours("explicit", CELLS, 10)).values()
    detail = f"{whole['bytes']:.0f} bytes a cell; {tenth['bytes']:.0f} at {TENTH}³"
    work = f"Explicit heat, time per cell, 256³ over {TENTH}³"
    yield Row(work, whole["ns"] / tenth["ns"], "×", 1.5, True, detail)
    for name, regions in (("a box", []), ("three materials", BLOCKS)):
        sizes = (48, 1000), (8, 4)
        cases = [cube("explicit", *size, False) | {"region": regions} for size in sizes]
        new, old = (baseline.solve(*cases, ranks=1, baseline=is_old) for is_old in (False, True))
        mine, theirs = new["quantities"], old["quantities"]
        difference = max(abs(mine[key] - value) for key, value in theirs.items())
        if not difference < 1e-10:
            raise RuntimeError(f"{name}: the last rows of the history differ by {difference:.2g}")
        detail = f"{1e6 * new['seconds'] / new['steps']:.0f} µs a step; agree to {difference:.1g}"
        work = f"Explicit heat, 48³, {name}, against {baseline.COMMIT}"
        yield Row(work, old["seconds"] / new["seconds"], "× faster", detail=detail)


def adi_rows():
    found = in_turn(
        one=ours("adi", CELLS, STEPS),
        copy=partial(measure, "flow_worker.py", "copy", CELLS),
        mixed=ours("adi", CELLS, 1, "mixed"),
        two=ours("adi", CELLS, STEPS, ranks=2),
        copy_two=partial(measure, "flow_worker.py", "copy", CELLS, ranks=2),
        small=ours("adi", TENTH, 5 * STEPS),
    )
    one, two, small, copy = found["one"], found["two"], found["small"], found["copy"]["seconds"]
    copying = copy / found["copy_two"]["seconds"]
    table = [
        Row(work, run["seconds"] / copy, "copies a step", most, True, f"{run['ns']:.3g} ns a cell")
        for work, run, most in (
            ("ADI heat, 256³", one, 8),
            ("ADI heat, 256³, three materials", found["mixed"], 25),
        )
    ]
    scaling, memory = one["seconds"] / two["seconds"], max(one["bytes"], two["bytes"])
    return [
        *table,
        Row(
            "ADI, 2 ranks against 1",
            scaling,
            "× faster",
            min(1.7, copying),
            detail=f"a copy: {copying:.2f}×",
        ),
        Row(f"ADI, time per cell, 256³ over {TENTH}³", one["ns"] / small["ns"], "×", 1.5, True),
        Row(
            "ADI, memory, 256³",
            memory,
            "bytes a cell",
            48,
            True,
            f"{small['bytes']:.0f} at {TENTH}³",
        ),
    ]


def rows():
    return [*peer_rows(), *explicit_rows(), *adi_rows()]
