"""A case on finer and finer grids, and what that says of each of its results."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from parpde.analysis.accuracy import batch, records, trials
from parpde.analysis.accuracy.grids import Grids, Level, Refinement
from parpde.analysis.accuracy.targets import Limits, Target, cost_of
from parpde.analysis.accuracy.trials import StepLimiter, Trial
from parpde.analysis.accuracy.verdicts import judge
from parpde.analysis.accuracy.wording import duration_text
from parpde.compiled import compile_seconds
from parpde.errors import InputError, SolverError, suggest
from parpde.models.case import Case, settings_of
from parpde.parallel.failure import on_root
from parpde.parallel.processes import largest, node_of
from parpde.simulation.preflight import node_memory, size_text
from parpde.storage.folder import RunFolder

__all__ = ["Refinement", "Study"]

_LEAST_RATIO, _MARGIN = 1.4, 1.1  # of a grid that is added to reach a target
_MOST_ADDED = 12


class Study:
    """`_sequence` has the grids that grow finer and finer, and `_extra` those between them."""

    def __init__(self, case: Case, refinement: Refinement) -> None:
        self._case, self._settings, self._grids = case, settings_of(case), Grids(case, refinement)
        chosen = refinement.coarser
        self._coarser = self._grids.usual_coarser() if chosen is None else chosen
        self._levels = self._grids.sequence(self._coarser)
        self._sequence: list[Trial] = []
        self._extra: list[Trial] = []
        self._notes: list[str] = []

    def run(
        self,
        comm: MPI.Intracomm,
        say: Callable[[str], None],
        accuracy: float,
        out: Path | None = None,
        *,
        overwrite: bool = False,
        targets: Sequence[Target] = (),
        limits: Limits | None = None,
    ) -> dict[str, Any]:
        """The report that `parpde converge --json` prints. `accuracy` is relative."""
        self._comm, self._say, self._accuracy, self._began = comm, say, accuracy, time.monotonic()
        names = [level.name for level in self._levels]
        with batch.folders(comm, names, out, overwrite=overwrite) as folders:
            self._parent, self._overwrite, self._keeps = folders[0].parent, overwrite, bool(out)
            self._run_sequence(targets)
            doubts = {"oscillating", "diverging"}
            statuses = {found["status"] for found in self._report()["quantities"].values()}
            is_averaged = self._settings.output.average_from is not None  # its scatter is in time
            if not is_averaged and (self._grids.has_edges or statuses & doubts):
                self._run_extra()
            outcome = {"until": self._reach(targets, limits or Limits())} if targets else {}
        report = self._report() | outcome
        if not on_root(comm, lambda: records.keep(self._case, report, out)):
            say("For these bars to reach a report, run the case first, or give --out DIR.")
        return report

    def _report(self) -> dict[str, Any]:
        def grids(done: list[Trial]) -> list[dict[str, Any]]:
            return [{"cells": t.level.cells, "steps": t.readings.summary["steps"]} for t in done]

        return {
            "grids": grids(self._sequence),
            "extra_grids": grids(self._extra),
            "accuracy": self._accuracy,
            **judge(self._sequence, self._extra, self._accuracy),
            "notes": list(dict.fromkeys(self._notes)),
            "warnings": self._sequence[-1].readings.summary["warnings"],
        }

    def _run_sequence(self, targets: Sequence[Target]) -> None:
        time_keys = self._settings.time
        self._limiter = None if time_keys.step or time_keys.is_steady else StepLimiter()
        while (number := len(self._sequence)) < len(self._levels):
            level = self._levels[number]
            self._say(f"Grid {number + 1} of {len(self._levels)}: {level.name} cells")
            try:
                self._sequence.append(self._solve(level))
            except (InputError, SolverError) as error:
                is_coarse, is_ours = number < self._coarser, self._grids.refinement.coarser is None
                if not (is_coarse and is_ours and not number and isinstance(error, InputError)):
                    cure = " To leave out coarse grids, use --coarser 0." * is_coarse
                    raise type(error)(f"on {level.name} cells: {error}{cure}") from None
                self._say("That grid is too coarse for the case, so all the grids are made finer.")
                self._coarser -= 1
                self._levels = self._grids.sequence(self._coarser)
                continue
            known = self._sequence[0].readings.values
            for name in (target.name for target in targets if target.name not in known):
                raise InputError(f"--until: the case has no '{name}'. {suggest(name, known)}")

    def _run_extra(self) -> None:
        done = [trial.level for trial in (*self._sequence, *self._extra)]
        for level in self._grids.between(done):
            self._say(f"Extra grid, to measure the scatter: {level.name} cells")
            try:
                self._extra.append(self._solve(level))
            except (InputError, SolverError) as error:
                self._notes.append(f"The extra grid of {level.name} cells is left out: {error}")

    def _solve(self, level: Level) -> Trial:
        comm, folder, watch = self._comm, self._parent / level.name, None
        if self._keeps and not self._overwrite:
            on_root(comm, partial(RunFolder(folder).require_usable, may_have_results=False))
        if self._limiter and self._sequence:
            share = (level.spacing / self._sequence[0].level.spacing) ** self._grids.step_power
            watch = self._limiter.follow(share)
        elif self._limiter:
            watch = self._limiter.record
        began = time.monotonic() - compile_seconds()
        result = batch.solve(comm, level.case, folder, watch)
        seconds = comm.bcast(time.monotonic() - compile_seconds() - began)
        readings = on_root(comm, partial(trials.read, result, self._settings.check))
        self._limiter = comm.bcast(self._limiter)  # a small grid may have left some ranks idle
        self._notes += readings.summary["notes"]
        if reason := readings.summary["message"]:
            self._notes.append(
                f"On {level.name} cells the run ended with {reason}; "
                "its last values are from there."
            )
        return Trial(level, readings, seconds)

    def _reach(self, targets: Sequence[Target], limits: Limits) -> dict[str, Any]:
        """Add finer grids until the targets are met, or a limit would be passed."""
        comm, on_node = self._comm, node_of(self._comm).size
        memory = min(limits.memory, -float(largest(comm, -node_memory())))
        for added in range(_MOST_ADDED + 1):
            report = self._report()
            found = report["quantities"] | report["averages"]
            unmet = [(t, found.get(t.name)) for t in targets]
            unmet = [(t, verdict) for t, verdict in unmet if not (verdict and t.is_met(verdict))]
            if not unmet:
                return {"met": True, "stopped_by": None, "next": None}
            level = self._grids.level(self._sequence[-1].level.factor * self._ratio_for(unmet))
            cost = cost_of(level, self._sequence[-1], self._grids.step_power, comm.size, on_node)
            price = f"about {duration_text(cost.seconds)} and {size_text(cost.memory)}"
            self._say(f"Not met yet. The next grid, of {level.name} cells, would take {price}.")
            spent, reason = comm.bcast(time.monotonic() - self._began), None
            if any(v and v.get("time_error", 0) >= t.allowed(v) for t, v in unmet):
                reason = "the interval in time, which no grid narrows. Raise time.end"
            elif cost.memory > memory:
                reason = f"the memory limit of {size_text(memory)}. Raise --max-memory or the nodes"
            elif spent + cost.seconds > limits.seconds:
                reason = f"the time limit of {duration_text(limits.seconds)}. Raise --max-walltime"
            elif added == _MOST_ADDED:
                reason = f"the limit of {_MOST_ADDED} more grids. The quantity may be singular"
            else:
                try:
                    self._sequence.append(self._solve(level))
                except (InputError, SolverError) as error:
                    reason = f"a failure on {level.name} cells: {str(error).rstrip('.')}"
            if reason:
                break
        following = {"cells": level.cells, "seconds": cost.seconds, "bytes": cost.memory}
        return {"met": False, "stopped_by": reason, "next": following}

    def _ratio_for(self, unmet: Sequence[tuple[Target, Any]]) -> float:
        """No more than the study's own; and less where that should do."""
        most, needed = self._grids.refinement.ratio, [_LEAST_RATIO]
        for target, verdict in unmet:
            if not (verdict and verdict["error"] and verdict["order"] and target.allowed(verdict)):
                return most
            order = min(max(verdict["order"], 0.5), 2)
            needed.append(_MARGIN * (verdict["error"] / target.allowed(verdict)) ** (1 / order))
        return min(max(needed), most)
