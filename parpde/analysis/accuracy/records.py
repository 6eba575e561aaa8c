"""Keep a study's error bars beside a run of the same problem, for its report."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from parpde.errors import InputError
from parpde.models.case import Case
from parpde.models.digest import digest_of
from parpde.storage.folder import RunFolder, default_folder


def grid_text(cells: Sequence[int]) -> str:
    return "x".join(map(str, cells))


def _problem_in(folder: RunFolder) -> str | None:
    with suppress(InputError):
        return digest_of(Case(folder.case), on_any_grid=True) if folder.case.is_file() else None
    return None


def keep(case: Case, report: dict[str, Any], out: Path | None) -> bool:
    """In `out`; and in the case's own folder, if that has a run of this problem. Or else False."""
    record, own = (
        report | {"problem": digest_of(case, on_any_grid=True)},
        RunFolder(default_folder(case.name)),
    )
    if out:
        own.write_json(RunFolder(out).convergence, record)
    with suppress(OSError):  # the user did not ask for this one, and the study must not be lost
        if _problem_in(own) == record["problem"]:
            own.write_json(own.convergence, record)
            return True
    return bool(out)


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
