"""Tell of each table that a run uses outside its range, once, whichever rank does."""

import numpy as np
from mpi4py import MPI

from parpde.case.schema import Settings
from parpde.errors import InputError, warn
from parpde.parallel.processes import largest


class TableRanges:
    """First guesses, iterates and rejected steps may leave a range. Only accepted states count."""

    def __init__(self, comm: MPI.Comm, settings: Settings) -> None:
        self._comm, self._steady = comm, settings.time.is_steady
        self._unreported = [t for t in settings.tables.values() if t.outside != "repeat"]

    def accept(self, *, final: bool = False) -> None:
        """Call after each step. Does not communicate."""
        if final or not self._steady:
            for table in self._unreported:
                table.accept_trials()

    def report(self) -> None:
        """Collective, while any table is yet to be reported."""
        if not (tables := self._unreported):
            return
        found = np.array([np.nan if t.stray is None else t.stray for t in tables])
        ends = largest(self._comm, np.fmax([*found, *-found], -np.inf).tolist()).tolist()
        for table, high, negated in zip(tables, ends, ends[len(tables) :], strict=False):
            if high > -np.inf:
                table.stray = high if high > table.x[-1] else -negated
                if table.outside == "error":
                    raise InputError(table.complaint(table.stray))
                warn(table.complaint(table.stray))
        self._unreported = [table for table in tables if table.stray is None]
