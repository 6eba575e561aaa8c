"""The files of a run's folder, and which of them are parpde's own."""

import hashlib
import itertools
import json
import os
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from parpde.errors import InputError
from parpde.storage import files

_RESERVED_BYTES = 16384
REPORT_MARK = '<meta name="generator" content="parpde">'
_CASE_HEADER = "# The case as parpde ran it, with overrides.\n"


def default_folder(name: str) -> Path:
    return Path("runs", name)


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.case = path / "case.toml"
        self.history = path / "history.csv"
        self.log = path / "run.log"
        self.summary = path / "summary.json"
        self.xdmf = path / "fields.xdmf"
        self.plots = path / "plots"
        self.report = path / "report.html"
        self.convergence = path / "convergence.json"
        self.stability = path / "stability" / "stability.json"
        self.mode = path / "stability" / "mode.h5"
        self._copies = path / "tables"
        self._plot_list = path / ".plots"
        self._reserve = files.partial_name(path / "reserve")

    def snapshot(self, index: int) -> Path:
        return self.path / "snapshots" / f"snapshot_{index:06d}.h5"

    def checkpoint(self, steps: int) -> Path:
        return self.path / "checkpoints" / f"checkpoint_{steps:09d}.h5"

    def table(self, name: str) -> Path:
        return self.path / f"{name}.csv"

    def snapshots(self) -> dict[int, Path]:
        """By index, oldest first."""
        return self._numbered("snapshot")

    def checkpoints(self) -> dict[int, Path]:
        """By step count, oldest first."""
        return self._numbered("checkpoint")

    def _numbered(self, kind: str, ending: str = ".h5") -> dict[int, Path]:
        pattern = re.compile(rf"\.?{kind}_(\d+){re.escape(ending)}")
        matches = ((pattern.fullmatch(p.name), p) for p in (self.path / f"{kind}s").glob("*"))
        return dict(sorted((int(match[1]), path) for match, path in matches if match))

    def note_plot(self, path: Path) -> None:
        """A picture of these results goes when they do; the user's own files beside it stay."""
        if path.parent.resolve() == self.plots.resolve() and path.name not in self._plot_names():
            with self._plot_list.open("a", encoding="utf-8") as file:
                file.write(f"{path.name}\n")

    def _plot_names(self) -> list[str]:
        exists = self._plot_list.is_file()
        return self._plot_list.read_text("utf-8", errors="replace").split() if exists else []

    def keep_copy(self, name: str, content: bytes) -> str:
        """Store a data file, and return its path from this folder.

        Its subfolder is named by its content. So files of one name do not meet, a changed file
        replaces no earlier copy, and no file of the user's passes for a copy.
        """
        path = self._copies / _digest(content) / name
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path} has been edited, and a run would replace it. Move it away.")
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            files.write_bytes(path, content)
        return path.relative_to(self.path).as_posix()

    def copies(self) -> list[Path]:
        """The data files that `keep_copy` has stored, unless they have been edited since."""
        found = (path for path in self._copies.glob("[0-9a-f]" * 12 + "/*") if path.is_file())
        return [path for path in found if _digest(path.read_bytes()) == path.parent.name]

    def own_files(self) -> list[Path]:
        tables = [self.table(Path(name).name) for name in self.read_summary().get("tables", ())]
        single = [self.case, self.history, self.log, self.summary, self.xdmf, *tables]
        single += [self.stability, self.mode]
        single += [self.report] * self.is_our_report(self.report)
        single += [self._plot_list, *(self.plots / Path(name).name for name in self._plot_names())]
        damaged = self._numbered("checkpoint", ".damaged")
        numbered = [*self.snapshots().values(), *self.checkpoints().values(), *damaged.values()]
        return self.copies() + [path for path in single if path.is_file()] + numbered

    @staticmethod
    def is_our_report(path: Path) -> bool:
        with suppress(OSError), path.open("rb") as file:
            return REPORT_MARK.encode() in file.read(500)
        return False

    def require_usable(self, *, may_have_results: bool) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file, not a folder. Choose another with --out.")
        if self.case.exists() and _CASE_HEADER.strip().encode() not in self.case.read_bytes():
            raise InputError(
                f"{self.case} was not written by parpde, and a run would replace it. "
                "Rename it, or choose another folder with --out."
            )
        if self.own_files() and not may_have_results:
            raise InputError(
                f"{self.path} already holds results. Continue them with --restart, replace them "
                "with --overwrite, or choose another folder with --out."
            )

    def create(self) -> None:
        """Make the subfolders, and drop what a killed run left half written."""
        for folder in (self.snapshot(0).parent, self.checkpoint(0).parent, self.path):
            folder.mkdir(parents=True, exist_ok=True)
            for path in folder.glob(f".*{files.PARTIAL}"):
                path.unlink()
        # Room for the summary that reports a full disk; random, so that it cannot be compressed.
        with files.naming(self._reserve):
            self._reserve.write_bytes(os.urandom(_RESERVED_BYTES))

    def clear(self, sparing: Collection[Path] = ()) -> None:
        """`sparing` are the resolved paths of the files that the new run reads."""
        # Checkpoints go first: one that outlived its history would be resumed with a gap.
        for path in reversed(self.own_files()):
            if path.resolve() not in sparing:
                path.unlink()
        self._drop_empty_folders()

    def _drop_empty_folders(self) -> None:
        for folder in self._copies.glob("[0-9a-f]" * 12):
            with suppress(OSError):
                folder.rmdir()

    def set_aside(self) -> Path:
        """Move the results into a new subfolder, and return it."""
        names = (self.path / f"earlier-{number}" for number in itertools.count(1))
        aside = next(name for name in names if not name.exists())
        for path in self.own_files():
            moved = aside / path.relative_to(self.path)
            moved.parent.mkdir(parents=True, exist_ok=True)
            path.rename(moved)
        self._drop_empty_folders()
        return aside

    def write_case(self, text: str) -> None:
        files.write_text(self.case, _CASE_HEADER + text)

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        self._reserve.unlink(missing_ok=True)
        self.write_json(self.summary, summary)

    def read_summary(self) -> dict[str, Any]:
        """Empty while the run is going, or if it was killed."""
        return self.read_json(self.summary)

    @staticmethod
    def write_json(path: Path, content: Mapping[str, Any]) -> None:
        files.write_text(path, json.dumps(_finite(content), indent=2) + "\n")

    @staticmethod
    def read_json(path: Path) -> dict[str, Any]:
        """Empty if it is missing or damaged."""
        try:
            content = json.loads(path.read_text(encoding="utf-8"))
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return {}
        return content if isinstance(content, dict) else {}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not np.isfinite(value) else value
