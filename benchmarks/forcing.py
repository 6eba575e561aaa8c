"""What a force or a source that uses x and t adds to a step of a flow."""

from functools import partial

from baseline import COMMIT, baseline_folder
from harness import Row, in_turn, measure

CELLS, TENFOLD, STEPS = 80, 172, 21
FORMS = {"wave": "a travelling wave", "spot": "a moving Gaussian"}

worker = partial(measure, "forcing_worker.py", ranks=2)


def compared(work, ratio, slow_ratio, slow_path, mine, theirs, keys):
    difference = max(abs(mine[key] - theirs[key]) for key in keys) / abs(theirs[keys[0]])
    if not difference < 1e-4:
        raise RuntimeError(f"{work}: the answer differs from the slow path's by {difference:.2g}")
    detail = f"{slow_ratio:.2f} {slow_path}, which agrees to {difference:.1g}"
    return Row(f"Flow, {CELLS}³, a step with {work}", ratio, "× without", 1.15, True, detail)


def rows():
    forces, sources = ([f"{form} {kind}" for form in FORMS] for kind in ("force", "source"))
    old = worker(CELLS, STEPS, "plain", *forces, PYTHONPATH=baseline_folder())
    slow = worker(CELLS, STEPS, "heated", *(f"slow {name}" for name in sources))
    new = in_turn(new=partial(worker, CELLS, STEPS, "plain", "heated", *forces, *sources))["new"]
    for name, form in zip(forces, FORMS.values(), strict=True):
        ratios = new[name] / new["plain"], old[name] / old["plain"]
        answers = new["rows"][name], old["rows"][name], ["kinetic_energy"]
        yield compared(f"{form} as force", *ratios, f"in {COMMIT}", *answers)
    for name, form in zip(sources, FORMS.values(), strict=True):
        ratios = new[name] / new["heated"], slow[f"slow {name}"] / slow["heated"]
        answers = new["rows"][name], slow["rows"][f"slow {name}"], ["max_T", "min_T", "mean_T"]
        yield compared(f"{form} as heat source", *ratios, "as a reaction", *answers)
    for kind in ("force", "source"):
        large = worker(TENFOLD, 5, name := f"spot {kind}")
        work = f"Flow with the Gaussian {kind}, time per cell, {TENFOLD}³ over {CELLS}³"
        detail = f"{large[name]:.0f} ns a cell a step; {large['bytes']:.0f} bytes a cell"
        yield Row(work, large[name] / new[name], "×", 1.5, True, detail)
