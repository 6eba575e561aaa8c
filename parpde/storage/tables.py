"""CSV files of numbers with a header row: the history, and a model's own tables."""

import csv
import io
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from parpde.arrays import Array
from parpde.storage import files

_FORMULA_STARTS = ("=", "+", "-", "@", "'")


def header(names: Iterable[str]) -> str:
    """A name that a spreadsheet would take for a formula gets an apostrophe, which `read` drops."""
    text = io.StringIO()
    quoted = ("'" + name if name.lstrip().startswith(_FORMULA_STARTS) else name for name in names)
    csv.writer(text, lineterminator="\n").writerow(quoted)
    return text.getvalue()


def row(values: Iterable[float]) -> str:
    """In full precision."""
    return ",".join([repr(float(value)) for value in values]) + "\n"


def write(path: Path, columns: Mapping[str, Array]) -> None:
    rows = map(row, zip(*columns.values(), strict=True))
    files.write_text(path, header(columns) + "".join(rows))


def read(path: Path, most_rows: int | None = None) -> dict[str, Array]:
    """Columns by name. A last row that a dying run left unfinished is dropped."""
    lines = path.read_text(encoding="utf-8-sig", errors="replace").split("\n")[:-1]
    if not lines:
        return {}
    names = [name.removeprefix("'") for name in next(csv.reader(lines))]
    rows = lines[1:][:most_rows]
    values = np.loadtxt(rows, delimiter=",", ndmin=2) if rows else np.empty((0, len(names)))
    return dict(zip(names, values.T, strict=True))


class History:
    """Appends to a table one whole row at a time."""

    def __init__(self, path: Path, names: Sequence[str], keep_rows: int = 0) -> None:
        """Keeps the file's first rows. A column that only they or only new rows have is NaN."""
        self._path = path
        kept = read(path, keep_rows) if keep_rows and path.exists() else {}
        self.rows = len(next(iter(kept.values()), ()))
        self._names = list(dict.fromkeys([*kept, *names]))
        write(path, {name: kept.get(name, np.full(self.rows, np.nan)) for name in self._names})
        self._file = path.open("ab", buffering=0)

    def append(self, values: Mapping[str, float]) -> None:
        line = row(values.get(name, np.nan) for name in self._names).encode()
        written = 0
        with files.naming(self._path):
            try:
                while written < len(line):
                    written += self._file.write(line[written:])
            except OSError:
                self._file.truncate(self._file.tell() - written)
                raise
        self.rows += 1

    def sync(self) -> None:
        with files.naming(self._path):
            os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()
