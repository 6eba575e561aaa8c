"""Heat with real materials and parts, at the default settings, on 2 ranks."""

import re
import subprocess
import sys
import tempfile

import baseline
from harness import Row

LASER, WARMING = (f"benchmarks/cases/{name}.toml" for name in ("laser_track", "warming_heat_sink"))
SINK = "examples/heat_sink.toml"


def per_cell(run):
    return f"{1e6 * run['seconds'] / run['cells']:.3g} µs and {run['bytes']:.0f} bytes a cell"


def beside_baseline(title, path, cells, larger, small, target, tolerance):
    """The baseline takes minutes, so it runs once, between two runs of today's code."""
    case = baseline.read(path, cells)
    new = baseline.solve(case, small)
    old = baseline.solve(case, baseline.read(path, (8, 4, 8)), baseline=True)
    new["seconds"] = (new["seconds"] + baseline.solve(case, small)["seconds"]) / 2
    ours, theirs = (run["quantities"]["max_T"] for run in (new, old))
    if not abs(ours - theirs) < tolerance:
        raise RuntimeError(f"{title}: max_T is {ours}, and was {theirs}")
    detail = f"{new['seconds']:.2f} and {old['seconds']:.0f} s; max_T {ours:.3f} and {theirs:.3f}"
    yield Row(title, old["seconds"] / new["seconds"], "× faster", target, detail=detail)
    large = baseline.solve(baseline.read(path, larger), small)
    ratio = large["seconds"] / large["cells"] / (new["seconds"] / new["cells"])
    detail = (
        f"{per_cell(large)}, against {per_cell(new)}; {large['steps']} and {new['steps']} steps"
    )
    yield Row(f"{title}, time per cell at ten times the size", ratio, "×", detail=detail)
    if path != LASER:
        detail = f"{large['bytes']:.0f} at ten times the size; it was {old['bytes']:,.0f}"
        yield Row(f"{title}, memory", new["bytes"], "bytes a cell", 300, True, detail)


def iterations(cells):
    """Of all the solves that the steady state takes."""
    with tempfile.TemporaryDirectory() as out:
        line = [sys.executable, "-m", "parpde", "run", "heat_sink", "-n", "2", "--out", out]
        line += [
            f"--set=grid.{a}.cells={cells // n}" for a, n in zip("xyz", (1, 2, 1), strict=True)
        ]
        printed = subprocess.check_output([*line, "--", "-ksp_converged_reason"], text=True)
    return sum(map(int, re.findall(r"iterations (\d+)", printed)))


def rows():
    small = baseline.read(LASER, (64, 32, 32), time={"end": 0.002})
    yield from beside_baseline("Laser track", LASER, (), (276, 69, 69), small, 50, 2.08)
    small = baseline.read(WARMING, (40, 8, 40))
    yield from beside_baseline("Warming heat sink", WARMING, (), (160, 100, 160), small, 25, 0.03)
    small, sizes = baseline.read(SINK, (40, 8, 40)), ((160, 80, 160), (320, 200, 320))
    yield from beside_baseline("Steady heat sink", SINK, *sizes, small, 5, 1e-6)
    counts = [iterations(cells) for cells in (40, 80, 160)]
    detail = f"{', '.join(map(str, counts))} on 40, 80 and 160 cells across"
    ratio = counts[-1] / counts[0]
    yield Row("Steady heat sink, iterations, finest over coarsest", ratio, "×", 1.2, True, detail)
