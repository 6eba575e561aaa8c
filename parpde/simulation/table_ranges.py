"""Warn once of each table that a run uses outside its range, whichever rank does."""

import numpy as np
from mpi4py import MPI

from parpde.case.table_function import TableFunction
from parpde.errors import warn
from parpde.parallel.processes import largest


class TableRanges:
    def __init__(self, comm: MPI.Comm, tables: dict[str, TableFunction]) -> None:
        self._comm = comm
        self._unreported = [table for table in tables.values() if table.outside == "hold"]

    def report(self) -> None:
        """Collective, while any table is yet to be reported."""
        if not self._unreported:
            return
        tables = self._unreported
        held = np.array([np.nan if table.held_at is None else table.held_at for table in tables])
        highs, lows = largest(self._comm, np.fmax([*held, *-held], -np.inf).tolist()).reshape(2, -1)
        for table, high, low in zip(tables, highs.tolist(), (-lows).tolist(), strict=True):
            if low <= high:
                table.held_at = high if high > table.x[-1] else low
                warn(table.complaint(table.held_at))
        self._unreported = [table for table in tables if table.held_at is None]
