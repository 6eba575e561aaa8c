"""When the fields are sampled for their averages, and how that goes on after a restart."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from math import inf
from typing import Any

from parpde.case.schema import Settings
from parpde.errors import InputError, warn
from parpde.grid.field import Block, Field
from parpde.models.base import Model
from parpde.profile import timed
from parpde.simulation.averages.moments import Moments, average_names
from parpde.simulation.averages.strides import Strides
from parpde.simulation.clock import Clock, reached


@dataclass
class _Window:
    """Part of the checkpoint format."""

    first_time: float
    first_step: int
    last_time: float  # of the last sample
    next_step: int


class Averages:
    """Methods are collective. Without output.average_from it holds nothing and does nothing."""

    def __init__(self, settings: Settings, model: Model) -> None:
        self._model, self._from = model, settings.output.average_from
        self._moments: Moments | None = None
        self._window: _Window | None = None
        if self._from is not None:
            fields = model.fields()
            if taken := sorted(fields.keys() & average_names(settings.model, fields)):
                raise InputError(
                    f"output.average_from: it adds a field '{taken[0]}', and a scalar has that "
                    "name. Rename the scalar."
                )
            self._moments = Moments(settings.model, fields)
            self._strides = Strides(settings, next(iter(fields.values())))

    @property
    def start(self) -> float | None:
        return self._window.first_time if self._window else self._from

    @property
    def next_time(self) -> float:
        """A time that the next step must not pass."""
        return inf if self._window or self._from is None else self._from

    def is_due(self, steps: int) -> bool:
        return self._window is not None and steps >= self._window.next_step

    def follow(self, clock: Clock) -> bool:
        """Call before the first step and after each. Returns whether the averages began now."""
        begins = reached(clock.time, self.next_time)
        if begins or self.is_due(clock.steps):
            self._sample(clock)
        return begins

    @timed("output")
    def _sample(self, clock: Clock) -> None:
        assert self._moments
        if window := self._window:
            self._moments.add(self._model.fields(), *self._spans(clock.time))
        else:
            self._moments.begin(self._model.fields())
            self._window = window = _Window(clock.time, clock.steps, clock.time, clock.steps)
        window.last_time = clock.time
        window.next_step = clock.steps + self._strides.after(clock, clock.steps - window.first_step)

    def _spans(self, time: float) -> tuple[float, float]:
        """Since the last sample, and since the first."""
        assert self._window
        return time - self._window.last_time, time - self._window.first_time

    def with_fields(self, time: float) -> dict[str, Field]:
        """The model's present fields, and their averages once those cover some time."""
        fields = self._model.fields()
        if self._moments and self._window and time > self._window.first_time:
            return fields | self._moments.fields(fields, *self._spans(time))
        return fields

    def arrays(self) -> dict[str, Block]:
        return self._moments.blocks() if self._moments and self._window else {}

    def record(self) -> dict[str, Any]:
        """What a checkpoint's record gains."""
        return {"averages": {"from": self._from, **asdict(self._window)}} if self._window else {}

    def arrays_to_restore(self, record: Mapping[str, Any]) -> dict[str, Block]:
        """Those to read from a checkpoint. Refuses averages that it cannot supply."""
        was, time = record.get("averages", {}).get("from"), record["time"]
        if self._from is None or self._moments is None:
            return {}
        anew = f"to {time!r} or later, to average from then on"
        if was == self._from:
            arrays = self._moments.blocks()
            if arrays.keys() - record["checksums"].keys():
                raise InputError(
                    "cannot restart: the changed case has fields that the checkpoint has no "
                    f"averages of. Restore the case, or set output.average_from {anew}."
                )
            return arrays
        if not reached(self._from, time):
            back = "" if was is None else f"back to {was!r}, or "
            raise InputError(
                f"cannot restart: output.average_from is {self._from:g}, but the run is at "
                f"t = {time:g} and has no averages from that time. Set it {back}{anew}."
            )
        return {}

    def restore(self, record: Mapping[str, Any]) -> None:
        """Call when the `arrays_to_restore` have been read."""
        if not (saved := dict(record.get("averages", {}))):
            return
        if (was := saved.pop("from")) == self._from:
            self._window = _Window(**saved)
        else:
            warn(
                f"output.average_from: it is no longer {was:g}, so the averages from that time "
                "are not continued. Earlier snapshots keep them."
            )
