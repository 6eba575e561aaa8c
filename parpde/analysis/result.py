"""A run's folder, opened for reading."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parpde.analysis.sections import field_or_speed, sampled
from parpde.arrays import Array
from parpde.errors import InputError, ParpdeError
from parpde.storage import tables
from parpde.storage.folder import RunFolder
from parpde.storage.snapshot import Snapshot, index_of_time, open_snapshot

if TYPE_CHECKING:
    import xarray

# These measure an error, not the solution.
RESIDUALS = ("max_divergence", "energy_imbalance", "residual", "fourier_tail", "chebyshev_tail")


class Result:
    """Everything is read when it is asked for, so this also follows a run that is still going.

    Wherever a `time` is taken, it is one of `times`, and the last by default.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._folder = RunFolder(self.path)
        if not self._folder.history.exists() and not self._folder.snapshots():
            raise InputError(f"{self.path} is not the folder of a run. {_hint(self.path)}")
        self._times: dict[tuple[Path, int], float] = {}

    def __repr__(self) -> str:
        return f"<parpde.Result {self.path}: {self.summary.get('status', 'not ended')}>"

    @property
    def times(self) -> list[float]:
        """The time of each snapshot."""
        return [self._time_of(path) for path in self._folder.snapshots().values()]

    @property
    def history(self) -> dict[str, Array]:
        """The columns of history.csv, by name."""
        return tables.read(self._folder.history)

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json; empty until the run has ended."""
        return self._folder.read_summary()

    @property
    def fields(self) -> list[str]:
        """The names that `field` and `sample` take; with a velocity, they take "speed" too."""
        with snapshot_at(self, None) as snapshot:
            return snapshot.names

    @property
    def coordinates(self) -> dict[str, Array]:
        """The points along each axis at which `field` gives its values."""
        with snapshot_at(self, None) as snapshot:
            return snapshot.coordinates

    def field(self, name: str, time: float | None = None) -> Array:
        """A whole field, indexed [x, y, z]."""
        with snapshot_at(self, time) as snapshot:
            whole = snapshot.field(snapshot.names[0]).box
            return field_or_speed(snapshot, name, lambda part: snapshot.field(part).read(whole))

    def sample(
        self, name: str, points: Sequence[Sequence[float]] | Array, time: float | None = None
    ) -> Array:
        """A field at each point, by cubic interpolation that reaches the walls.

        Inside a body where it is not solved it is NaN, and a ParpdeWarning says so.
        """
        with snapshot_at(self, time) as snapshot:
            return sampled(snapshot, name, points)

    def to_xarray(self, time: float | None = None) -> "xarray.Dataset":
        """Every field, in memory, indexed [time, x, y, z]; with `time`, that snapshot alone."""
        try:
            import xarray
        except ImportError:
            raise ParpdeError("to_xarray needs xarray: pip install 'parpde[xarray]'.") from None
        with snapshot_at(self, time) as snapshot:
            names, axes, moment = snapshot.names, snapshot.coordinates, snapshot.time
        times = self.times if time is None else [moment]
        shape = (len(times), *map(len, axes.values()))
        fields = {name: np.full(shape, np.nan) for name in names}
        for index, moment in enumerate(times):
            with snapshot_at(self, moment) as snapshot:
                for name in fields.keys() & snapshot.names:  # averages begin late
                    field = snapshot.field(name)
                    fields[name][index] = field.read(field.box)
        dataset = xarray.Dataset(
            {name: (("time", *axes), values) for name, values in fields.items()},
            {"time": times, **axes},
            {key: value for key, value in self.summary.items() if key in ("model", "title")},
        )
        return dataset if time is None else dataset.isel(time=0)

    def _time_of(self, path: Path) -> float:
        key = (path, path.stat().st_mtime_ns)
        if key not in self._times:
            with open_snapshot(path) as snapshot:
                self._times[key] = snapshot.time
        return self._times[key]


def snapshot_at(result: Result, time: float | None) -> AbstractContextManager[Snapshot]:
    paths = list(result._folder.snapshots().values())
    if not paths:
        raise InputError(f"{result.path} has no snapshot yet.")
    return open_snapshot(paths[-1 if time is None else index_of_time(result.times, time)])


def times_with(result: Result, name: str) -> list[float]:
    """The times of the snapshots that have a field: averages are only in the later ones."""
    times = []
    for path in result._folder.snapshots().values():
        with open_snapshot(path) as snapshot:
            if name in (*snapshot.names, "speed"):
                times.append(snapshot.time)
    return times


def shortfall(result: Result) -> str | None:
    """Why the results may not be what the case asked for."""
    summary = result.summary
    if summary.get("status", "finished") == "finished":
        return summary.get("message") and f"the run ended early, with {summary['message']}."
    times = result.times
    last = f" Its last snapshot is at t = {times[-1]:g}." if times else ""
    how = "failed" if summary["status"] == "failed" else "was stopped"
    return f"the run {how} at t = {summary['time']:g}, after {summary['steps']} steps.{last}"


def _hint(path: Path) -> str:
    nearby = [Path("runs", path.stem), *sorted(path.glob("*")), *sorted(path.parent.glob("*"))]
    runs = [str(folder) for folder in nearby if RunFolder(folder).case.is_file()]
    if runs:
        return f"Did you mean {' or '.join(list(dict.fromkeys(runs))[:3])}?"
    return "Give the folder that 'parpde run' wrote: runs/NAME, unless it had --out."
