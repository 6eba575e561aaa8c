"""Steady flows at the default settings, beside the release that had no multigrid."""

import re
import subprocess
import sys
import tempfile
from functools import partial
from statistics import mean

import baseline
from harness import Row, in_turn

_STEADY = {"time": {"steady": True}}


def case(name, *cells):
    return baseline.read(f"examples/{name}.toml", cells) | _STEADY | {"output": {}}


def solve(name, cells, **options):
    small = case(name, *[8] * len(cells)) | {"time": {"steady": True, "tolerance": 1}}
    return baseline.solve(case(name, *cells), small, **options)


def beside_baseline(name, cells, quantity, tolerance):
    found = in_turn(
        old=partial(solve, name, cells, baseline=True), new=partial(solve, name, cells)
    ).values()
    old, new = (run["quantities"][quantity] for run in found)
    if not (difference := abs(new / old - 1)) < tolerance:
        raise RuntimeError(f"{name}: {quantity} differs by {difference:.2g}")
    return *found, f"{quantity} agrees to {difference:.0e}"


def per_cell(run):
    return f"{1e6 * run['seconds'] / run['cells']:.0f} µs and {run['bytes']:,.0f} bytes a cell"


def krylov_iterations(name, cells, ranks):
    """The mean of the last three Newton steps, which are on the finest grid."""
    with tempfile.TemporaryDirectory() as out:
        line = [sys.executable, "-m", "parpde", "run", name, "-n", str(ranks), "--out", out]
        line += ["--set=time={steady=true}", "--set=check=[]"]
        line += [
            f"--set=grid.{axis}.cells={count}" for axis, count in zip("xyz", cells, strict=False)
        ]
        line += ["--", "-steady_ksp_converged_reason"]
        printed = subprocess.run(line, check=True, capture_output=True, text=True).stdout
    return mean(map(int, re.findall(r"iterations (\d+)", printed)[-3:]))


def cube():
    old, new, agreement = beside_baseline("cavity_3d", (64, 64, 32), "kinetic_energy", 1e-6)
    detail = f"{new['seconds']:.1f} and {old['seconds']:.1f} s; {agreement}"
    ratio = old["seconds"] / new["seconds"]
    yield Row("Steady cavity_3d, 2 ranks", ratio, "× faster", 3, detail=detail)
    large = solve("cavity_3d", (138, 138, 69))
    ratio = large["seconds"] / large["cells"] / (new["seconds"] / new["cells"])
    detail = f"{per_cell(large)}, against {per_cell(new)}"
    yield Row(
        "Steady cavity_3d, time per cell at ten times the size", ratio, "×", 1.5, True, detail
    )
    counts = [krylov_iterations("cavity_3d", (n, n, n // 2), 2) for n in (32, 64, 128)]
    detail = f"{', '.join(f'{count:.1f}' for count in counts)} a Newton step, on 32, 64 and 128"
    work = "Steady cavity_3d, Krylov iterations, 128 cells across over 32"
    yield Row(work, counts[-1] / counts[0], "×", 1.5, True, detail)


def square():
    for name, title, quantity, tolerance in (
        ("cavity", "cavity", "kinetic_energy", 1e-6),
        ("heated_cavity", "heated cavity", "heat_flow_x_min", 1e-5),
    ):
        old, new, agreement = beside_baseline(name, (256, 256), quantity, tolerance)
        detail = f"{per_cell(new)}, against {per_cell(old)}; {agreement}"
        yield Row(f"Steady {title}, 256², memory", new["bytes"] / 1e3, "kB a cell", 3, True, detail)
        large = solve(name, (810, 810))
        work = f"Steady {title}, 810², memory"
        yield Row(work, large["bytes"] / 1e3, "kB a cell", 3, True, per_cell(large))
    one, many = (krylov_iterations("cavity", (256, 256), ranks) for ranks in (1, 16))
    work = "Steady cavity, 256², Krylov iterations on 16 ranks over 1"
    yield Row(work, many / one, "×", 1.5, True, f"{many:.1f} and {one:.1f} a Newton step")


def rows():
    yield from cube()
    yield from square()
