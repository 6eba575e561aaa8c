"""The snapshot format, which docs/output.md describes, and reading it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py

from parpde.arrays import Array, Box
from parpde.errors import InputError, suggest
from parpde.grid.derived import derived_fields, has_velocity
from parpde.grid.field import Field
from parpde.version import __version__

FORMAT_VERSION = 1

_AVERAGE = re.compile(r"(.+)_(?:mean|rms)|(?=uv|[uv]w|.T)([uvw])([vwT])")


def stamp(file: Any, kind: str, version: int) -> None:
    file.attrs.update(format=f"parpde {kind}", format_version=version, parpde_version=__version__)


def require_known_version(file: Any, newest: int) -> None:
    if file.attrs["format_version"] > newest:
        raise InputError(
            f"{file.filename} has format version {file.attrs['format_version']}, from parpde "
            f"{file.attrs['parpde_version']}. Upgrade parpde to read it."
        )


def annotate(file: Any, fields: Mapping[str, Field], attributes: Mapping[str, Any]) -> None:
    """Add the coordinates and attributes to a file that has the fields' datasets."""
    stamp(file, "snapshot", FORMAT_VERSION)
    mesh = next(iter(fields.values()))
    coordinates = mesh.coordinates
    file.attrs.update(attributes, axes=" ".join(coordinates), fields=" ".join(fields))
    for dimension, (axis, points) in enumerate(reversed(coordinates.items())):
        file[axis] = points
        file[axis].make_scale(axis)
        if kinks := mesh.kinks.get(axis):
            file[axis].attrs["kinks"] = kinks
        for name in fields:
            file[name].dims[dimension].attach_scale(file[axis])
            file[name].dims[dimension].label = axis


class Snapshot:
    """An open snapshot. It reads only the part that is asked for."""

    def __init__(self, file: Any) -> None:
        require_known_version(file, FORMAT_VERSION)
        self.path = Path(file.filename)
        self.time, self.model = float(file.attrs["time"]), str(file.attrs["model"])
        self.coordinates: dict[str, Array] = {a: file[a][:] for a in file.attrs["axes"].split()}
        self.stored: list[str] = file.attrs["fields"].split()
        whole = tuple(slice(0, len(points)) for points in self.coordinates.values())
        kinks = {a: list(map(int, file[a].attrs.get("kinks", ()))) for a in self.coordinates}
        self._fields = {
            n: Field(self.coordinates, whole, partial(_read, file, n), kinks) for n in self.stored
        }
        self._fields |= derived_fields(self.model, self._fields)
        self.names = list(self._fields)

    def field(self, name: str) -> Field:
        if name not in self.names:
            average = _AVERAGE.fullmatch(name)
            if (
                average
                and (average[1] or has_velocity(self.model))
                and all(part in self.stored for part in average.groups() if part)
            ):
                raise InputError(
                    f"the snapshot at t = {self.time:g} has no field '{name}'. Time averages are "
                    "in the snapshots after output.average_from."
                )
            raise InputError(f"the run has no field '{name}'. {suggest(name, self.names)}")
        return self._fields[name]


def _read(file: Any, name: str, part: Box) -> Array:
    return file[name][part[::-1]].T


@contextmanager
def open_snapshot(path: Path) -> Iterator[Snapshot]:
    try:
        try:
            file = h5py.File(path, "r", locking=False)  # locks fail on some cluster file systems
        except OSError:
            file = h5py.File(path, "r")  # as it must be, if the program has it open with a lock
    except OSError as error:
        raise InputError(f"{path} cannot be read as a snapshot ({error}). Move it away.") from None
    with file:
        yield Snapshot(file)


def index_of_time(times: Sequence[float], wanted: float) -> int:
    """Which snapshot is at a time, given to at least six figures."""
    nearest = sorted(range(len(times)), key=lambda index: abs(times[index] - wanted))[:3]
    if not abs(times[nearest[0]] - wanted) <= 1e-5 * abs(times[nearest[0]]):
        near = ", ".join(f"{times[index]:g}" for index in sorted(nearest))
        raise InputError(f"there is no snapshot at t = {wanted:g}. The nearest are at {near}.")
    return nearest[0]
