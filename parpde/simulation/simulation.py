"""The time loop, the same for every model."""

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import fields
from math import inf
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from parpde.arrays import Array
from parpde.case.values import seconds
from parpde.compiled import set_cache_writer
from parpde.errors import (
    EXIT_STOPPED,
    InputError,
    ParpdeError,
    SolverError,
    describe,
    suggest,
    warn,
)
from parpde.geometry.shapes import why_no_value
from parpde.grid.derived import within_bounds
from parpde.grid.field import Field
from parpde.grid.interpolation import points_inside, sample
from parpde.models.case import Case, settings_of
from parpde.parallel import library, signals
from parpde.parallel.counting import counted
from parpde.parallel.failure import FailureGuard, on_root
from parpde.parallel.threads import one_blas_thread
from parpde.profile import Profile, timed
from parpde.simulation import health, preflight, profiling
from parpde.simulation.averages.sampling import Averages
from parpde.simulation.callbacks import Callbacks
from parpde.simulation.clock import Clock, next_multiple, reached
from parpde.simulation.collapse import Collapse
from parpde.simulation.journal import Journal
from parpde.simulation.marching import March
from parpde.simulation.probes import global_fields
from parpde.simulation.recorder import Recorder
from parpde.simulation.reporter import Reporter
from parpde.simulation.stopping import Watch

_STEPS_BETWEEN_HEALTH_CHECKS = 100


class _Interrupted(Exception):
    """Leaves a steady solver's own loop."""


class Simulation:
    """A case that is being solved. Under MPI, every rank of `comm` makes the same calls.

    With `out`, it writes a run's folder as `parpde run` does, and `restart`, `overwrite` and
    `max_walltime` mean what that command's options do. `progress` prints as the command does,
    and `profile` adds where the time went to the log and the summary.
    No step is longer than `max_step`, which a callback may change as the run goes.
    """

    max_step = inf

    def __init__(
        self,
        case: Case | Mapping[str, Any] | str | os.PathLike[str],
        out: str | os.PathLike[str] | None = None,
        *,
        comm: MPI.Intracomm | None = None,
        restart: bool = False,
        overwrite: bool = False,
        max_walltime: str | float | None = None,
        progress: bool = False,
        profile: bool = False,
    ) -> None:
        self._started = time.monotonic()
        self._comm = library.world() if comm is None else comm
        self._reporter = Reporter(active=self._comm.rank == 0, console=progress)
        self._guard = FailureGuard(self._comm, self._record_failure)
        self._recorder: Recorder | None = None
        self._profile = Profile() if profile else None
        self._owns_folder = False
        self._clock = Clock()
        self._callbacks = Callbacks()
        self._status = "running"
        set_cache_writer(MPI.COMM_WORLD.rank == 0)
        with self._working():
            self._set_up(case, out, restart, overwrite, max_walltime)
            self._begin(restart)

    @timed("set-up")
    def _set_up(
        self, case: Any, out: Any, restart: bool, overwrite: bool, max_walltime: str | float | None
    ) -> None:
        if restart and (overwrite or out is None):
            raise InputError("--restart needs a folder to continue, and excludes --overwrite.")
        self._comm = comm = counted(self._comm)
        case = case if isinstance(case, Case) else Case(case)
        self._settings = settings = settings_of(case)
        limit = None if max_walltime is None else seconds(max_walltime)
        self._watch = Watch(comm, settings.output.checkpoint_every, limit, self._started)
        if out is not None:
            self._recorder = Recorder(
                comm, Path(out), case, self._reporter, reuse=restart or overwrite
            )
        resuming = bool(restart and self._recorder and self._recorder.can_resume())
        self._model, plan, self._measurements = preflight.build_model(case, comm, resuming)
        self._first_scheme = self._model.time_scheme
        self._march = March(comm, settings, self._model)
        self._averages = averages = Averages(settings, self._model)
        self._journal = Journal(comm, self._model, self._measurements, averages, self._recorder)
        self._reporter.say(f"{settings.title or case.name} ({settings.model})")
        for line in preflight.describe_set_up(plan, self._model):
            self._reporter.say(line)

    @property
    def time(self) -> float:
        """The simulated time; it stays 0 in a steady case."""
        return self._clock.time

    @property
    def steps(self) -> int:
        """Time steps taken so far, or a steady case's iterations."""
        return self._clock.steps

    @property
    def status(self) -> str:
        """'running', and then 'finished', 'stopped' or 'failed'."""
        return self._status

    @property
    def finished(self) -> bool:
        """Whether the run is over, for any of those three reasons."""
        return self._status != "running"

    def add_callback(
        self, function: Callable[["Simulation"], object], every: float | None = None
    ) -> None:
        """Call `function(simulation)` after each step, or at each multiple of the time `every`."""
        self._callbacks.add(function, every)

    def step(self) -> None:
        """Take one time step. A steady case is solved whole."""
        if self.finished:
            raise ParpdeError(f"the simulation has {self._status}, and cannot take another step.")
        with self._working():
            self._step(inf)

    def run(self, until: float | None = None) -> None:
        """Step to the case's end, or pause at the time `until`.

        SIGUSR1, SIGTERM or Ctrl-C ends the step, writes a checkpoint and raises SystemExit(75).
        """
        until = inf if until is None else until
        with signals.noting(), self._working():
            while not self.finished and not reached(self.time, until):
                self._step(until)
        if self._status == "stopped" and self._watch.signalled:
            signals.ignore_at_exit()
            raise SystemExit(EXIT_STOPPED)

    def stop(self) -> None:
        """Stop after the present step, with a checkpoint. One rank may call this alone."""
        self._watch.requested = True

    def quantities(self) -> dict[str, float]:
        """The present row of the history: time, step size, quantities, probes and monitors."""
        return self._measurements.take(self.time, self._clock.last_step, self._model.quantities())

    def sample(self, name: str, points: Sequence[Sequence[float]]) -> Array:
        """A field, interpolated at each point; NaN, with a warning, where a body has no value."""
        field, body = self._fields(name)
        if body is None or field is body:
            return within_bounds(name, sample(field, points, body))
        held_by = self._model.holders(name, points_inside(field, points))
        if np.any(held_by < 0):
            names = [table.name for table in getattr(self._settings, "body", ())]
            warn(why_no_value(self._settings.model, names, name, held_by))
        values = within_bounds(name, sample(field, points, body, held_by))
        return np.where(held_by < 0, np.nan, values)

    def field(self, name: str) -> Array:
        """A copy of a whole field on every rank, indexed [x, y, z]. It must fit in memory."""
        field, _ = self._fields(name)
        return field.read(field.box)

    @property
    def coordinates(self) -> dict[str, Array]:
        """The points along each axis at which `field` gives its values."""
        return dict(next(iter(self._model.fields().values())).coordinates)

    def _fields(self, name: str) -> tuple[Field, Field | None]:
        """The named field, and the one that marks the bodies."""
        own = self._averages.with_fields(self.time)
        available = global_fields(self._comm, self._settings.model, own)
        if name not in available:
            raise InputError(f"the model has no field '{name}'. {suggest(name, available)}")
        return available[name], available.get("body")

    @contextmanager
    def _working(self) -> Iterator[None]:
        recording = self._profile.recording() if self._profile else nullcontext()
        try:
            with self._guard, recording, self._reporter.catching_warnings(), one_blas_thread():
                yield
        except BaseException:
            self._close("failed")
            raise

    @timed("output")
    def _begin(self, restart: bool) -> None:
        record = None
        if self._recorder:
            columns = self._measurements.columns
            record = self._recorder.open(self._model, self._averages, columns, restart=restart)
            self._owns_folder = True
        steady = self._settings.time.is_steady
        if record:
            self._clock = Clock(**{field.name: record[field.name] for field in fields(Clock)})
            self._journal.resume(record)
            self._reporter.say(f"Continuing from t = {self.time:g}, step {self.steps}")
            if record["complete"] and (steady or self._is_at_end()):
                self._finish("finished")
                return
        elif not steady:
            self._journal.write_snapshot(self._clock)
        self._journal.average(self._clock)

    def _is_at_end(self) -> bool:
        return bool(self._model.ended) or reached(self.time, self._settings.time.end or inf)

    def _step(self, until: float) -> None:
        try:
            if self._settings.time.is_steady:
                self._solve_steady()
            else:
                self._advance(until)
        except Collapse:
            with np.errstate(all="ignore"), suppress(InputError):
                self._journal.keep_unfinished(self._clock)
            raise
        except InputError as error:  # such as an expression that overflows late in the run
            raise SolverError(f"{error} The run had reached t = {self.time:g}.") from None

    @timed("kernels")
    def _compute(self, work: Callable[..., Any], *arguments: Any) -> Any:
        self._watch.begin_step()
        try:
            return work(*arguments)
        except health.BlowUp:
            raise
        except SolverError:
            health.require_finite(self._comm, self._model, self.time)  # the likelier cause
            raise

    def _advance(self, until: float) -> None:
        clock, settings = self._clock, self._settings
        end, output = settings.time.end or inf, next_multiple(settings.output.every, clock.time)
        target = min(end, until, output, self._callbacks.schedule(clock.time))
        target = min(target, self._averages.next_time)
        target = end if reached(target, end) else target
        with np.errstate(all="ignore"):  # a blow-up gets one message of its own
            self._compute(self._march.step, clock, target, self.max_step)
            self._journal.average(clock)
            self._after_step()
            if reached(clock.time, output):
                self._journal.write_snapshot(self._clock)
        text = "t = {:.6g}, step {}, dt = {:.3g}"
        self._reporter.progress(clock.time / end, text, clock.time, clock.steps, clock.last_step)
        self._call_back(clock.time)
        if self._is_at_end():
            self._finish("finished")
        elif self._watch.stop_reason:
            self._finish("stopped")
        else:
            self._checkpoint_if_due()

    def _solve_steady(self) -> None:
        def progress(residual: float) -> None:
            self._clock.steps += 1
            self._after_step()
            self._reporter.progress(None, "iteration {}, residual {:.3g}", self.steps, residual)
            self._call_back(inf)  # there is no time, so all are due
            if self._watch.stop_reason:
                raise _Interrupted
            self._checkpoint_if_due()
            self._watch.begin_step()

        try:
            with np.errstate(all="ignore"), suppress(_Interrupted):
                self._compute(self._model.solve_steady, progress)
                self._watch.stop_reason = None
        except health.BlowUp:
            raise
        except SolverError:
            self._journal.keep_unfinished(self._clock)
            raise
        self._finish("stopped" if self._watch.stop_reason else "finished")

    def _after_step(self) -> None:
        self._journal.step_seconds += self._watch.synchronise()
        if self.steps % self._settings.output.history_every == 0:
            self._journal.write_row(self._clock)
        elif self.steps % _STEPS_BETWEEN_HEALTH_CHECKS == 0:
            health.require_finite(self._comm, self._model, self.time)

    def _call_back(self, now: float) -> None:
        due = self._callbacks.due(now)
        for function in due:
            function(self)
        if due:
            self._watch.synchronise()  # one of them may have called stop

    def _checkpoint_if_due(self) -> None:
        if self._watch.checkpoint_due:
            self._journal.write_checkpoint(self._clock)
            self._watch.checkpoint_written()

    def _finish(self, status: str) -> None:
        if status == "finished":
            self._journal.write_snapshot(self._clock)
            self._journal.write_checkpoint(self._clock, complete=True)
            reason, advice = self._model.ended, ""
        else:
            self._journal.keep_unfinished(self._clock)
            reason, advice = f"by {self._watch.stop_reason}", " Continue with --restart."
        place = "the steady solve" if self._settings.time.is_steady else f"at t = {self.time:g}"
        self._reporter.say(
            f"{status.capitalize()} {place} after {self.steps} steps and "
            f"{time.monotonic() - self._started:.1f} s{f' ({reason})' if reason else ''}.{advice}"
        )
        if self._model.time_scheme not in (None, self._first_scheme):
            self._reporter.say(f"Time scheme: {self._model.time_scheme}")
        extra = {"profile": profiling.combine(self._comm, self._profile)} if self._profile else {}
        for line in profiling.table(extra["profile"]) if extra else ():
            self._reporter.say(line)
        extra |= self._recorder.report_averages(self.time) if self._recorder else {}
        on_root(self._comm, lambda: self._write_summary(status, reason, **extra))
        self._close(status)
        self._comm.Barrier()  # the folder is free before any rank goes on to reuse it

    def _write_summary(self, status: str, message: str | None, **extra: Any) -> None:
        if self._recorder and self._owns_folder:
            summary = {
                "status": status,
                "message": message,
                "model": self._settings.model,
                "title": self._settings.title,
                "time": self.time,
                "steps": self.steps,
                "ranks": self._comm.size,
                "step_seconds": self._journal.step_seconds,
                "time_scheme": self._model.time_scheme,
                "linear_solver": self._model.linear_solver,
                "quantities": {
                    k: v for k, v in self._journal.row.items() if k not in ("time", "dt")
                },
                "warnings": self._reporter.warnings,
                "notes": list(self._model.notes),
            }
            self._recorder.write_summary(summary | extra)

    def _record_failure(self, error: BaseException) -> None:
        self._reporter.close_bar()
        if self._owns_folder:
            self._reporter.log(f"error: {describe(error)}")
            self._write_summary("failed", describe(error))

    def _close(self, status: str) -> None:
        self._status, self._owns_folder = status, False
        self._reporter.close_bar()
        if self._recorder:
            self._recorder.close()
