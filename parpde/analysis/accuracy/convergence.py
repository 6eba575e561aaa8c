"""A case on finer and finer grids, and what that says of each of its results."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from math import ceil, inf, isfinite, prod
from pathlib import Path
from typing import Any

from mpi4py import MPI

from parpde.analysis.accuracy import batch
from parpde.analysis.accuracy.checks import evaluate
from parpde.analysis.accuracy.richardson import estimate
from parpde.analysis.result import Result
from parpde.analysis.species import Scales, idle_results
from parpde.arrays import Shape
from parpde.case.checks import Check
from parpde.errors import InputError, SolverError
from parpde.models.case import Case, settings_of
from parpde.parallel.failure import on_root
from parpde.simulation.simulation import Simulation

_FEWEST_CELLS, _FEWEST_STEPS = 16, 8  # on a grid coarser than the case's own, unless asked for
# These measure an error, not the solution.
_RESIDUALS = ("max_divergence", "energy_imbalance", "residual", "fourier_tail", "chebyshev_tail")
_NOISE = 1e-11  # of the largest quantity in comparable units


@dataclass(frozen=True)
class Refinement:
    """`coarser` of the grids lie below the case's own; None leaves that to `_coarser_grids`."""

    grids: int = 3
    ratio: float = 2.0
    coarser: int | None = None
    step_power: float | None = None


class _TooCoarse(Exception):
    """The case is refused on the coarsest grid, which the user did not choose."""


class Study:
    def __init__(self, case: Case, refinement: Refinement) -> None:
        case = Case(case, {"solver.process_grid": None})
        self._case, self._settings = case, settings_of(case)
        self._own_cells = batch.cells_of(case)
        self._power = refinement.step_power or self._settings.step_power
        self._refinement, coarser = refinement, refinement.coarser
        if coarser is None:
            coarser = self._coarser_grids(refinement.grids - 1, refinement.ratio)
        self._choose_grids(coarser)

    def _choose_grids(self, coarser: int) -> None:
        self._coarser, grids, ratio = coarser, self._refinement.grids, self._refinement.ratio
        if coarser >= grids:
            raise InputError(f"--coarser: must be less than the number of grids, {grids}.")
        self._cases = [self._resized(ratio ** (level - coarser)) for level in range(grids)]
        self._cells = [batch.cells_of(case) for case in self._cases]
        if any(prod(first) >= prod(second) for first, second in pairwise(self._cells)):
            raise InputError(
                f"the grids would be {', '.join(map(grid_text, self._cells))}, which do not all "
                "differ. Raise --ratio, or lower --coarser."
            )
        self._spacings = [1 / self._fineness(cells) for cells in self._cells]

    def _fineness(self, cells: Shape) -> float:
        return (prod(cells) / prod(self._own_cells)) ** (1 / len(cells))

    def _step(self, fineness: float) -> float:
        """Where the case fixes it. Output times cut it short, so no longer one counts."""
        time, every = self._settings.time, self._settings.output.every
        return min(time.step or inf, every or inf, time.end or inf) / fineness**self._power

    def _resized(self, factor: float) -> Case:
        case = Case(self._case, self._settings.resized(factor)) if factor != 1 else self._case
        if self._settings.time.step and not self._settings.time.is_steady:
            case = Case(case, {"time.step": self._step(self._fineness(batch.cells_of(case)))})
        return case

    def _coarser_grids(self, most: int, ratio: float) -> int:
        """Coarser grids cost next to nothing, so take as many as still describe the problem."""
        settings = self._settings
        if not settings.may_coarsen:
            return 0
        longest = min(settings.output.every or inf, (settings.time.end or inf) / _FEWEST_STEPS)
        for count in range(most, 0, -1):
            cells = [size / ratio**count for size in self._own_cells]
            step_fits = not settings.time.step or self._step(ratio**-count) <= longest
            if min(cells) >= _FEWEST_CELLS and step_fits:
                return count
        return 0

    def run(
        self,
        comm: MPI.Intracomm,
        say: Callable[[str], None],
        accuracy: float,
        out: Path | None = None,
        *,
        overwrite: bool = False,
    ) -> dict[str, Any]:
        """The report that `parpde converge --json` prints. `accuracy` is relative."""
        while True:
            try:
                grids, measured, noise, notes = self._solve_all(comm, say, out, overwrite)
            except _TooCoarse:
                say("That grid is too coarse for the case, so all the grids are made finer.")
                self._choose_grids(self._coarser - 1)
            else:
                quantities = self._judge(measured, noise, accuracy)
                return {
                    "grids": grids,
                    "accuracy": accuracy,
                    "quantities": quantities,
                    "notes": notes,
                }

    def _solve_all(
        self, comm: MPI.Intracomm, say: Callable[[str], None], out: Path | None, overwrite: bool
    ) -> tuple[list[dict[str, Any]], list[dict[str, float]], dict[str, float], list[str]]:
        time, names = self._settings.time, [grid_text(cells) for cells in self._cells]
        limiter = None if time.step or time.is_steady else _StepLimiter()
        grids, measured, notes = [], [], []
        with batch.folders(comm, names, out, overwrite=overwrite) as folders:
            for level, (case, folder) in enumerate(zip(self._cases, folders, strict=True)):
                say(f"Grid {level + 1} of {len(names)}: {names[level]} cells")
                share = (self._spacings[level] / self._spacings[0]) ** self._power
                watch = (limiter.follow(share) if level else limiter.record) if limiter else None
                try:
                    result = batch.solve(comm, case, folder, watch)
                except (InputError, SolverError) as error:
                    coarse, refused = level < self._coarser, isinstance(error, InputError)
                    if coarse and refused and not level and self._refinement.coarser is None:
                        raise _TooCoarse from None
                    cure = " To leave out coarse grids, use --coarser 0." * coarse
                    raise type(error)(f"on {names[level]} cells: {error}{cure}") from None
                summary, values, noise = on_root(comm, partial(self._read, result))
                limiter = comm.bcast(limiter)  # a small grid may have left some ranks idle
                for warning in summary["warnings"]:
                    say(f"Warning: {warning}")
                grids.append({"cells": self._cells[level], "steps": summary["steps"]})
                measured.append(values)
                notes += summary["notes"]
                if reason := summary["message"]:
                    notes.append(
                        f"On {names[level]} cells the run ended with {reason}; "
                        "its last values are from there."
                    )
        return grids, measured, noise, list(dict.fromkeys(notes))

    def _read(self, result: Result) -> tuple[dict[str, Any], dict[str, float], dict[str, float]]:
        """The summary; the last quantities and what the checks add; and the rounding in each."""
        summary, scales = result.summary, Scales(result)
        left_out = (*_RESIDUALS, *idle_results(result))
        values = {k: v for k, v in summary["quantities"].items() if k not in left_out}
        for check in self._settings.check:
            outcome = evaluate(result, check)
            if outcome.points == 1 and outcome.ours not in values.values():
                values[name := f"check: {check.label}"] = outcome.ours
            elif outcome.points > 1 and _is_exact_field(check):
                values[name := f"largest error: {check.label}"] = outcome.error
            else:
                continue
            scales.derive(name, check.quantity.names if check.quantity else [check.field or ""])
        values = {k: v for k, v in values.items() if v is not None and isfinite(v)}
        return summary, values, {k: _NOISE * size for k, size in scales.largest(values).items()}

    def _judge(
        self, measured: list[dict[str, float]], noise: dict[str, float], accuracy: float
    ) -> dict[str, Any]:
        verdicts = {}
        for name in [name for name in measured[0] if all(name in row for row in measured)]:
            values = [row[name] for row in measured]
            found = estimate(self._spacings, values, noise[name])
            # A value that may be zero has no relative error.
            size = abs(values[-1]) if (found.error or 0) < abs(values[-1]) else 0.0
            factor = found.refinement_for(accuracy * size)
            verdicts[name] = {
                "values": values,
                "status": found.status,
                "order": found.order,
                "extrapolated": found.extrapolated,
                "error": found.error,
                "gci": found.error / size if size and found.error is not None else None,
                "cells_for_accuracy": factor and self._grid_at(factor),
            }
        return verdicts

    def _grid_at(self, factor: float) -> Shape:
        """Nothing is known of grids coarser than the first."""
        pairs = zip(self._cells[0], self._cells[-1], strict=True)
        return tuple(max(coarsest, ceil(finest * factor)) for coarsest, finest in pairs)


def _is_exact_field(check: Check) -> bool:
    """With a relative tolerance, the worst point is not that of the largest error."""
    is_whole = bool(check.field) and check.at is None and not check.average
    return is_whole and check.kind == "exact" and not check.relative_tolerance


class _StepLimiter:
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


def grid_text(cells: Shape) -> str:
    return "x".join(map(str, cells))
