"""How often `parpde converge`'s bar holds the true error, and how much wider than that it is."""

import warnings
from statistics import median

from exact_problems import PROBLEMS
from harness import Row

import parpde
from parpde.parallel import library

# The fit's constants were chosen on other placements: 0.05, 0.37, 0.62 and 0.9.
PLACEMENTS = (0.21, 0.77)
EXACT = 1e-8  # a relative error below which a value counts only towards the share that hold


def _outcomes(problem, placement):
    from parpde.analysis.accuracy.convergence import Refinement, Study

    case, exact = problem(placement)
    with warnings.catch_warnings(action="ignore"):
        report = Study(parpde.Case(case), Refinement()).run(library.world(), len, 1e-3)
    for name, value in exact.items():
        found = report["quantities"][name]
        error = abs(found["values"][-1] - value)
        ratio = (found["error"] or 0) / error if error > EXACT * abs(value) else None
        yield (found["error"] or 0) >= error, ratio


def _rows(group, count, outcomes, targets=(None, None)):
    held = sum(holds for holds, _ in outcomes)
    detail = f"{held} of {len(outcomes)} values, of {count} problems"
    yield Row(
        f"Error bars that hold: {group}", 100 * held / len(outcomes), "%", targets[0], False, detail
    )
    ratio = median(ratio for _, ratio in outcomes if ratio is not None)
    yield Row(f"Median bar over error: {group}", ratio, "×", targets[1], True)


def rows():
    library.load()
    everything = []
    for group, problems in PROBLEMS.items():
        found = [o for problem in problems for at in PLACEMENTS for o in _outcomes(problem, at)]
        everything += found
        yield from _rows(group, len(problems), found)
    yield from _rows("all", sum(map(len, PROBLEMS.values())), everything, (95, 5))
