"""Keep a study's error bars beside a run of the same problem, for its report."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from parpde.errors import InputError
from parpde.models.case import Case, settings_of
from parpde.storage.folder import RunFolder, default_folder

_NO_PART_OF_THE_PROBLEM = ("title", "check", "solver", "tables")
_OF_THE_GRID = ("cells", "step", "checkpoint_every", "history_every", "every")


def grid_text(cells: Sequence[int]) -> str:
    return "x".join(map(str, cells))


def problem_of(case: Case) -> str:
    """A digest of all that the exact solution depends on."""

    def plain(value: Any) -> Any:
        if isinstance(value, list):
            return [plain(item) for item in value]
        if not isinstance(value, dict):
            return value
        kept = {key: plain(item) for key, item in value.items() if key not in _OF_THE_GRID}
        kept |= {
            key: Path(kept[key]).name for key in ("stl", "run") if isinstance(kept.get(key), str)
        }
        return kept | (
            {"points": kept["points"][:: len(kept["points"]) - 1]} if "points" in kept else {}
        )

    tables = {k: v for k, v in case.to_dict().items() if k not in _NO_PART_OF_THE_PROBLEM}
    tables = {key: value for key, value in plain(tables).items() if value != {}}
    tables["tables"] = {name: table.digest for name, table in settings_of(case).tables.items()}
    return hashlib.sha256(json.dumps(tables, sort_keys=True, default=repr).encode()).hexdigest()


def _problem_in(folder: RunFolder) -> str | None:
    with suppress(InputError):
        return problem_of(Case(folder.case)) if folder.case.is_file() else None
    return None


def keep(case: Case, report: dict[str, Any], out: Path | None) -> None:
    """In `out`; and in the case's own folder, if that has a run of this problem."""
    record, own = report | {"problem": problem_of(case)}, RunFolder(default_folder(case.name))
    if out:
        own.write_json(RunFolder(out).convergence, record)
    with suppress(OSError):  # the user did not ask for this one, and the study must not be lost
        if _problem_in(own) == record["problem"]:
            own.write_json(own.convergence, record)


def finest_run(path: Path) -> Path | None:
    """If this is the folder of a study, and of no run."""
    folder = RunFolder(path)
    if folder.case.exists() or not (study := folder.read_json(folder.convergence)).get("grids"):
        return None
    return path / grid_text(study["grids"][-1]["cells"])


def study_for(path: Path) -> dict[str, Any]:
    """That of a run's problem, in its folder or the one above; or else empty."""
    for folder in map(RunFolder, (path, path.resolve().parent)):
        study = folder.read_json(folder.convergence)
        if study and study.get("problem") == _problem_in(RunFolder(path)):
            return study
    return {}
