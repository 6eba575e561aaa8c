"""Write a run's folder as the run goes, and pick it up again after a restart."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpi4py import MPI

from parpde.case.copies import sheets_of
from parpde.errors import InputError, ParpdeError
from parpde.linear import petsc
from parpde.models.base import Model
from parpde.models.case import Case, settings_of, stored_text
from parpde.models.digest import digest_of
from parpde.parallel import library
from parpde.parallel.failure import on_root
from parpde.simulation.averages import history
from parpde.simulation.averages.sampling import Averages
from parpde.simulation.clock import Clock, reached
from parpde.simulation.reporter import Reporter
from parpde.storage import checkpoint, parallel_hdf5, snapshot, tables
from parpde.storage.folder import RunFolder
from parpde.storage.lock import FolderLock
from parpde.storage.xdmf import Series
from parpde.version import __version__

_KEPT_CHECKPOINTS = 2


class Recorder:
    """Methods are collective unless they say otherwise. Rank 0 alone keeps the small files."""

    def __init__(
        self, comm: MPI.Intracomm, path: Path, case: Case, reporter: Reporter, *, reuse: bool
    ) -> None:
        """Refuses a folder that cannot be used, but does not touch it yet."""
        self._comm, self._case, self._reporter, self._reuse = comm, case, reporter, reuse
        self._settings = settings_of(case)
        self.folder = RunFolder(path)
        self._lock: FolderLock | None = None
        self._history: tables.History | None = None
        self._snapshots = 0
        self._tables: list[str] = []
        self._inputs = {sheet.path for sheet in sheets_of(self._settings)}
        on_root(comm, self._require_usable)

    def _require_usable(self) -> None:
        folder = self.folder
        if self._inputs:
            written = {folder.history, *folder.own_files()} - set(folder.copies())
            for path in sorted(path for path in written if path.resolve() in self._inputs):
                raise InputError(
                    f"the case reads {path}, which this run would replace. Copy it elsewhere, "
                    "or choose another folder with --out."
                )
        folder.require_usable(may_have_results=self._reuse)

    def open(
        self, model: Model, averages: Averages, columns: Sequence[str], *, restart: bool
    ) -> dict[str, Any] | None:
        """Claim the folder. On a restart, load the model and return the checkpoint's record."""
        self._model, self._averages = model, averages
        for table in self._settings.tables.values():
            self._reporter.say(table.describe())
        on_root(self._comm, self._claim)
        record = self._load_newest() if restart and self.can_resume() else None
        self._snapshots = record["snapshots"] if record else 0
        self._tables = record["tables"] if record else []
        on_root(self._comm, lambda: self._prepare(columns, record, restart))
        return record

    def checkpoints(self) -> list[Path]:
        """Oldest first."""
        return list(on_root(self._comm, self.folder.checkpoints).values())

    def can_resume(self) -> bool:
        """Not a finished steady solve of a case that has since changed: that starts afresh."""
        if not (paths := self.checkpoints()):
            return False
        if not self._settings.time.is_steady:
            return True
        try:
            record = checkpoint.read_record(self._comm, paths[-1])
        except checkpoint.DamagedCheckpoint:
            return True  # loading says what to do
        if not record["complete"] or record["identity"] != self._settings.identity():
            return True  # or refuses
        return on_root(self._comm, lambda: self._is_the_same_case(record))

    def _is_the_same_case(self, record: Mapping[str, Any]) -> bool:
        if "case_digest" in record:
            return record["case_digest"] == digest_of(self._case)
        with suppress(InputError):  # an earlier release's run has only its case file to tell
            return digest_of(Case(self.folder.case)) == digest_of(self._case)
        return False

    def _claim(self) -> None:
        self._lock = FolderLock(self.folder.path)
        self.folder.require_usable(may_have_results=self._reuse)

    def _load_newest(self) -> dict[str, Any] | None:
        problems = []
        for path in reversed(self.checkpoints()):
            try:
                record = checkpoint.read_record(self._comm, path)
                self._require_same_problem(record)
                arrays = self._model.state().arrays | self._averages.arrays_to_restore(record)
                checkpoint.read_arrays(self._comm, path, arrays, record)
            except checkpoint.DamagedCheckpoint as error:
                problems.append(str(error))
                continue
            for problem in problems:
                self._reporter.warn(f"{problem}; falling back to the older {path.name}.")
            self._warn_of_changed_tables(record)
            self._model.restore(record["time"], record["model"])
            self._averages.restore(record)
            return record
        if problems:
            raise ParpdeError(
                f"cannot restart: {'; '.join(problems)}. The results so far are untouched; "
                "to start again, use --overwrite or another --out."
            )
        return None

    def _table_digests(self) -> dict[str, str]:
        return {name: table.digest for name, table in self._settings.tables.items()}

    def _warn_of_changed_tables(self, record: Mapping[str, Any]) -> None:
        """Not refused, as a longer run needs more rows, and a changed formula is not either."""
        for name, digest in self._table_digests().items():
            if record.get("table_digests", {}).get(name, digest) != digest:
                self._reporter.warn(
                    f"tables.{name} has changed since the checkpoint: the results up to "
                    f"t = {record['time']:g} come from its old rows, and the rest from the new. "
                    "To use the new rows throughout, start again with --overwrite."
                )

    def _require_same_problem(self, record: Mapping[str, Any]) -> None:
        was, now = record["identity"], self._settings.identity()
        cure = "Restore it, or start a new run with another --out, from this one with initial.run."
        for key in {**was, **now}:
            if was.get(key) != now.get(key):
                old, new = (str(case.get(key, "not set"))[:60] for case in (was, now))
                raise InputError(f"cannot restart: {key} was {old} and is now {new}. {cure}")
        if missing := set(self._model.state().arrays) - set(record["checksums"]):
            raise InputError(
                f"cannot restart: the changed case needs {', '.join(sorted(missing))}, which the "
                f"checkpoint does not have. {cure}"
            )
        end = self._settings.time.end
        if end is not None and not reached(end, record["time"]):
            raise InputError(
                f"cannot restart: time.end is {end:g}, but the run is already at "
                f"t = {record['time']:g}. Raise it."
            )

    def _prepare(
        self, columns: Sequence[str], record: Mapping[str, Any] | None, restart: bool
    ) -> None:
        folder, stale = self.folder, []
        if record:
            # What came after the checkpoint is about to be computed again.
            stale = [p for index, p in folder.snapshots().items() if index >= self._snapshots]
            for steps, path in folder.checkpoints().items():
                if steps > record["steps"]:
                    path.replace(path.with_suffix(".damaged"))
            folder.summary.unlink(missing_ok=True)
        elif restart:
            reason = "The case has changed" if folder.checkpoints() else "There is no checkpoint"
            aside = (
                f" The earlier output is in {folder.set_aside()}."
                if any(folder.snapshots()) or folder.checkpoints()
                else ""
            )
            self._reporter.say(f"{reason}, so the run starts afresh.{aside}")
        if not record:
            folder.clear(sparing=self._inputs)
        folder.create()
        folder.write_case(stored_text(self._case, folder.keep_copy))
        self._reporter.log_to(folder.log)
        title = self._settings.title or self._case.name
        kept = [path for path in folder.snapshots().values() if path not in stale]
        self._series = Series(folder.xdmf, title, kept)
        self._series.write()  # first, so that it never names a snapshot that has gone
        for path in stale:
            path.unlink()
        rows = record["history_rows"] if record else 0
        self._history = tables.History(folder.history, columns, rows)
        if self._history.rows < rows:
            self._reporter.warn(f"{folder.history} has lost {rows - self._history.rows} rows.")

    def add_row(self, row: Mapping[str, float]) -> None:
        """Does not communicate, as it runs at every step."""
        if self._history:
            self._history.append(row)

    def add_snapshot(self, clock: Clock) -> None:
        path, fields, extra = (
            self.folder.snapshot(self._snapshots),
            self._averages.with_fields(clock.time),
            self._model.tables(),
        )
        attributes = {"time": clock.time, "steps": clock.steps, "model": self._settings.model}
        parallel_hdf5.write(
            self._comm, path, fields, lambda file: snapshot.annotate(file, fields, attributes)
        )
        self._snapshots += 1
        for name in list(extra):
            if self.folder.table(name).resolve() in self._inputs:
                self._reporter.warn(
                    f"the case reads {self.folder.table(name)}, so the results of that name are "
                    "not written. Rename the file, or choose another folder with --out."
                )
                extra = {other: columns for other, columns in extra.items() if other != name}
        self._tables = list(extra)

        def write_small_files() -> None:
            self._series.add(path)
            for name, columns in extra.items():
                tables.write(self.folder.table(name), columns)

        on_root(self._comm, write_small_files)

    def add_checkpoint(self, clock: Clock, progress: Mapping[str, Any]) -> None:
        def sync_history() -> int:
            assert self._history
            self._history.sync()
            return self._history.rows

        def drop_oldest() -> None:
            for path in list(self.folder.checkpoints().values())[:-_KEPT_CHECKPOINTS]:
                path.unlink()

        state = self._model.state()
        record = {
            **asdict(clock),
            **progress,
            **self._averages.record(),
            "identity": self._settings.identity(),
            "model": state.scalars,
            "snapshots": self._snapshots,
            "tables": self._tables,
            "table_digests": self._table_digests(),
            "case_digest": digest_of(self._case)
            if self._settings.time.is_steady and not self._comm.rank
            else "",
            "history_rows": on_root(self._comm, sync_history),
        }
        arrays = state.arrays | self._averages.arrays()
        checkpoint.write(self._comm, self.folder.checkpoint(clock.steps), arrays, record)
        on_root(self._comm, drop_oldest)

    def report_averages(self, time: float) -> dict[str, Any]:
        """Say the history's means, and return what the summary gains."""
        if (start := self._averages.start) is None:
            return {}
        found = on_root(
            self._comm, lambda: history.column_averages(tables.read(self.folder.history), start)
        )
        for line in history.table(found, start, time):
            self._reporter.say(line)
        return {"average_from": start, "averages": found}

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        """Does not communicate: after a failure, whichever rank reports it calls this."""
        versions = {"parpde": __version__, "python": sys.version.split()[0]}
        for name in ("numpy", "scipy", "numba", "h5py", "mpi4py"):
            versions[name] = getattr(sys.modules.get(name), "__version__", "")
        versions |= {"mpi": library.description(), "petsc": petsc.loaded_version()}
        self.folder.write_summary({**summary, "tables": self._tables, "versions": versions})

    def close(self) -> None:
        """Does not communicate."""
        if self._history:
            self._history.close()
        if self._lock:
            self._lock.release()
        self._history = self._lock = None
