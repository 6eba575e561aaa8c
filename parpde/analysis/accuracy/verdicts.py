"""From a study's runs to each result's error bar."""

from collections.abc import Sequence
from math import ceil
from typing import Any

from parpde.analysis.accuracy import scatter
from parpde.analysis.accuracy.richardson import Estimate, estimate
from parpde.analysis.accuracy.trials import Trial


def judge(sequence: Sequence[Trial], extra: Sequence[Trial], accuracy: float) -> dict[str, Any]:
    """The `quantities` and the `averages` of a study's report."""
    spacings, finest = [trial.level.spacing for trial in sequence], sequence[-1].readings
    quantities, averages = {}, {}
    for name, rounding in finest.rounding.items():
        if not all(name in trial.readings.values for trial in sequence):
            continue
        values = [trial.readings.values[name] for trial in sequence]
        others = {
            t.level.spacing: t.readings.values[name] for t in extra if name in t.readings.values
        }
        found = estimate(spacings, values, rounding)
        if others:
            found = scatter.estimate(
                dict(zip(spacings, values, strict=True)) | others, found, rounding
            )
        quantities[name] = _verdict(sequence, values, found, accuracy)
        quantities[name]["extra_values"] = [t.readings.values.get(name) for t in extra]
        if all(name in trial.readings.averages for trial in sequence):
            means, intervals = zip(*(t.readings.averages[name] for t in sequence), strict=True)
            found = scatter.of_averages(spacings, means, intervals, rounding)
            averages[name] = _verdict(sequence, means, found, accuracy)
            averages[name]["time_error"] = intervals[-1]
    return {"quantities": quantities, "averages": averages}


def _verdict(
    sequence: Sequence[Trial], values: Sequence[float], found: Estimate, accuracy: float
) -> dict[str, Any]:
    # A value that may be zero has no relative error.
    size = abs(values[-1]) if (found.error or 0) < abs(values[-1]) else 0.0
    factor = found.refinement_for(accuracy * size)
    # Nothing is known of grids coarser than the first.
    ends = zip(sequence[0].level.cells, sequence[-1].level.cells, strict=True)
    return {
        "values": list(values),
        "status": found.status,
        "order": found.order,
        "extrapolated": found.extrapolated,
        "error": found.error,
        "gci": found.error / size if size and found.error is not None else None,
        "cells_for_accuracy": factor and tuple(max(a, ceil(b * factor)) for a, b in ends),
    }
