"""One run of a study, and the numbers that are taken from it."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import isfinite
from typing import Any, NamedTuple

from parpde.analysis.accuracy.checks import evaluate
from parpde.analysis.accuracy.grids import Level
from parpde.analysis.result import RESIDUALS, Result
from parpde.analysis.species import Scales, idle_results
from parpde.case.checks import Check
from parpde.simulation.simulation import Simulation

_NOISE = 1e-11  # of the largest quantity in comparable units


class Readings(NamedTuple):
    """`values` are the last quantities and what the checks add, and `rounding` is that in each.
    `averages` are the means in time, each with its 95% interval.
    """

    summary: dict[str, Any]
    values: dict[str, float]
    rounding: dict[str, float]
    averages: dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Trial:
    level: Level
    readings: Readings
    seconds: float


def read(result: Result, checks: Sequence[Check]) -> Readings:
    summary, scales = result.summary, Scales(result)
    left_out = (*RESIDUALS, *idle_results(result))
    values = {k: v for k, v in summary["quantities"].items() if k not in left_out}
    for check in checks:
        outcome = evaluate(result, check)
        if outcome.points == 1 and outcome.ours not in values.values():
            values[name := f"check: {check.label}"] = outcome.ours
        elif outcome.points > 1 and _is_exact_field(check):
            values[name := f"largest error: {check.label}"] = outcome.error
        else:
            continue
        scales.derive(name, check.quantity.names if check.quantity else [check.field or ""])
    values = {k: v for k, v in values.items() if v is not None and isfinite(v)}
    averages = {
        name: (found["mean"], found["error"])
        for name, found in summary.get("averages", {}).items()
        if name in values and None not in found.values()
    }
    rounding = {name: _NOISE * size for name, size in scales.largest(values).items()}
    return Readings(summary, values, rounding, averages)


def _is_exact_field(check: Check) -> bool:
    """With a relative tolerance, the worst point is not that of the largest error."""
    is_whole = bool(check.field) and check.at is None and not check.average
    return is_whole and check.kind == "exact" and not check.relative_tolerance


class StepLimiter:
    """Limits each finer run to a share of the steps that the coarsest one took.

    An automatic step that follows the solution in time would not shrink with the cells, and its
    error would then be missing from the error bar.
    """

    def __init__(self) -> None:
        self._times: list[float] = []

    def record(self, simulation: Simulation) -> None:
        self._times.append(simulation.time)

    def follow(self, share: float) -> Callable[[Simulation], None]:
        def limit(simulation: Simulation) -> None:
            times = self._times
            after = min(bisect_right(times, simulation.time * (1 + 1e-8)), len(times) - 1)
            # Rounded, so that equal steps stay equal and keep their factored matrices.
            simulation.max_step = share * float(f"{times[after] - times[after - 1]:.10g}")

        return limit
