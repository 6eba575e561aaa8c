"""The snapshot format, which docs/output.md describes, and reading it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from parpde.arrays import Array, Box
from parpde.errors import InputError, suggest
from parpde.grid.field import Field
from parpde.version import __version__

FORMAT_VERSION = 1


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
    coordinates = next(iter(fields.values())).coordinates
    file.attrs.update(attributes, axes=" ".join(coordinates), fields=" ".join(fields))
    for dimension, (axis, points) in enumerate(reversed(coordinates.items())):
        file[axis] = points
        file[axis].make_scale(axis)
        for name in fields:
            file[name].dims[dimension].attach_scale(file[axis])
            file[name].dims[dimension].label = axis


class Snapshot:
    """An open snapshot. It reads only the part that is asked for."""

    def __init__(self, file: Any) -> None:
        require_known_version(file, FORMAT_VERSION)
        self._file = file
        self.time = float(file.attrs["time"])
        self.names: list[str] = file.attrs["fields"].split()
        self.coordinates: dict[str, Array] = {a: file[a][:] for a in file.attrs["axes"].split()}

    def field(self, name: str) -> Field:
        if name not in self.names:
            raise InputError(f"the run has no field '{name}'. {suggest(name, self.names)}")
        dataset = self._file[name]

        def read(part: Box) -> Array:
            return dataset[part[::-1]].T

        return Field(self.coordinates, tuple(slice(0, n) for n in dataset.shape[::-1]), read)


@contextmanager
def open_snapshot(path: Path) -> Iterator[Snapshot]:
    try:
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        raise InputError(f"{path} cannot be read as a snapshot ({error}). Move it away.") from None
    with file:
        yield Snapshot(file)
