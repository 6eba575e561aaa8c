"""Take each piece of output once a step at most, and only from a sound solution."""

from collections.abc import Mapping
from math import isfinite
from typing import Any

from mpi4py import MPI

from parpde.models.base import Model
from parpde.profile import timed
from parpde.simulation import health
from parpde.simulation.averages.sampling import Averages
from parpde.simulation.clock import Clock
from parpde.simulation.measurements import Measurements
from parpde.simulation.recorder import Recorder


class Journal:
    """Without a recorder, it still measures and checks, but writes nothing."""

    def __init__(
        self,
        comm: MPI.Comm,
        model: Model,
        measurements: Measurements,
        averages: Averages,
        recorder: Recorder | None,
    ) -> None:
        self._comm, self._model, self._averages = comm, model, averages
        self._measurements, self._recorder = measurements, recorder
        self.step_seconds = 0.0
        self.row: dict[str, float] = {}
        self._written = {"row": -1, "snapshot": -1}  # the step count at the last of each

    def resume(self, record: Mapping[str, Any]) -> None:
        self.step_seconds, self.row, self._written = (
            record["step_seconds"],
            record["row"],
            record["written"],
        )

    def average(self, clock: Clock) -> None:
        """The averages begin with a row, so that the history's cover the same time."""
        self._measurements.table_ranges.accept()  # this is what follows every step
        if self._averages.follow(clock):
            self.write_row(clock)

    @timed("output")
    def write_row(self, clock: Clock) -> None:
        if self._written["row"] < clock.steps:
            quantities = self._model.quantities()
            if not isfinite(sum(quantities.values())):
                health.require_finite(self._comm, self._model, clock.time)
            self.row = self._measurements.take(clock.time, clock.last_step, quantities)
            self._written["row"] = clock.steps
            if self._recorder:
                self._recorder.add_row(self.row)

    @timed("output")
    def write_snapshot(self, clock: Clock) -> None:
        """With its row of the history."""
        self.write_row(clock)
        if self._recorder and self._written["snapshot"] < clock.steps:
            health.require_finite(self._comm, self._model, clock.time)
            self._recorder.add_snapshot(clock)
            self._written["snapshot"] = clock.steps

    @timed("output")
    def write_checkpoint(self, clock: Clock, *, complete: bool = False) -> None:
        health.require_finite(self._comm, self._model, clock.time)
        self._measurements.table_ranges.accept(final=complete)
        self._measurements.table_ranges.report()
        if self._recorder:
            progress = {
                "step_seconds": self.step_seconds,
                "row": self.row,
                "written": self._written,
            }
            self._recorder.add_checkpoint(clock, progress | {"complete": complete})

    def keep_unfinished(self, clock: Clock) -> None:
        """The checkpoint comes first: it is urgent, and a restart drops the output after it."""
        self.write_checkpoint(clock)
        self.write_snapshot(clock)
