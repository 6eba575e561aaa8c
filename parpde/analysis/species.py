"""A run's scalars and melt, whose units have nothing to do with those of its other results."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from parpde.analysis.result import Result
from parpde.case import reading
from parpde.errors import InputError
from parpde.storage.folder import RunFolder
from parpde.storage.snapshot import Snapshot

_OF_HEAT = re.compile(r"(mean|min|max)_T(_.+)?|heat_(generated|advected|flow_.+)")


def _tables(folder: Path) -> dict[str, Any]:
    case = RunFolder(folder).case
    return _read(case, case.stat().st_mtime_ns) if case.exists() else {}


@lru_cache(maxsize=4)
def _read(case: Path, stamp: int) -> dict[str, Any]:
    with suppress(InputError):
        return reading.read(case)
    return {}


def _scalars(tables: Mapping[str, Any]) -> list[str]:
    return [scalar["name"] for scalar in tables.get("scalar", ())]


def species_of(snapshot: Snapshot) -> list[str]:
    """The fields of the scalars and of the melt."""
    names = [*_scalars(_tables(snapshot.path.resolve().parents[1])), "liquid_fraction"]
    return [name for name in snapshot.stored if name in names]


def idle_results(result: Result) -> list[str]:
    """The fields and columns of a temperature that stays uniform, in a case posed for scalars."""
    tables = _tables(result.path)
    if tables.get("model") != "heat" or not (scalars := _scalars(tables)):
        return []
    history = result.history
    extremes = np.concatenate([history.get(name, []) for name in ("min_T", "max_T")])
    if not extremes.size or np.ptp(extremes) != 0:
        return []
    output = tables.get("output", {})
    names = ["T", "T_mean", "T_rms", *filter(_OF_HEAT.fullmatch, history)]
    names += [f"{probe}_T" for probe in output.get("probes", ())]
    return [name for name in names if name not in (*scalars, *output.get("monitors", ()))]


class Scales:
    """Sorts a run's columns into families. Only within one is a value small against another:
    10⁻¹² mol/s is not the rounding error of 300 K.
    """

    def __init__(self, result: Result) -> None:
        tables = _tables(result.path)
        self._names = ["melted_volume", "liquid_fraction", *_scalars(tables)]
        self._names.sort(key=len, reverse=True)
        self._derived: dict[str, str] = {}
        for name, formula in tables.get("output", {}).get("monitors", {}).items():
            self.derive(name, re.findall(r"\w+", str(formula)))

    def derive(self, name: str, sources: Iterable[str]) -> None:
        """Add a value that is computed from other columns. Its units are unknown."""
        self._derived[name] = name if any(map(self._family, sources)) else ""

    def _family(self, column: str) -> str:
        if column in self._derived:
            return self._derived[column]
        for name in self._names:
            if f"_{name}_" in f"_{column}_":
                return f"flow_{name}" if column.startswith(f"flow_{name}_") else name
        return ""

    def largest(self, sizes: Mapping[str, float]) -> dict[str, float]:
        """For each column, the largest size in its family."""
        families = {column: self._family(column) for column in sizes}
        return {
            column: max(abs(size) for other, size in sizes.items() if families[other] == family)
            for column, family in families.items()
        }
