"""The data files that a case names, and the copies of them that a run's folder keeps."""

import unicodedata
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from parpde.case import reading
from parpde.case.schema import Settings
from parpde.case.sheets.sheet import Sheet
from parpde.case.table_function import TableFunction
from parpde.errors import InputError

_MOST_POINTS = 1000  # more go to a file, as TOML is slow to read


def sheets_of(settings: Settings) -> list[Sheet]:
    sheets = [table.sheet for table in settings.tables.values()]
    return list(filter(None, [*sheets, *(check.table for check in settings.check)]))


def refer_to(case: dict[str, Any], settings: Settings, place: Callable[[Sheet], str]) -> None:
    """Make a valid case's keys name each data file as `place` does."""
    for (table, name), entry, slot in _references(case):
        sheet = settings.check[name].table if table == "check" else _table(settings, name).sheet
        assert sheet is not None
        entry[slot] = place(sheet)


def move_long_points(
    case: dict[str, Any], settings: Settings, keep: Callable[[str, bytes], str]
) -> None:
    """`keep` is given a file's name and content, and returns the path to it."""
    for name, entry in case.get("tables", {}).items():
        table = _table(settings, name)
        if table.sheet is None and len(table.x) > _MOST_POINTS:
            rows = map("{!r},{!r}\n".format, table.x.tolist(), table.y.tolist())
            del entry["points"]
            entry["file"] = keep("points.csv", ("x,y\n" + "".join(rows)).encode())


def fall_back_on_copies(case: dict[str, Any], folder: Path, stored_case: Path) -> None:
    """Where a file that `case` names from `folder` has gone, name a run's copy of it."""
    stored: dict[Any, Path] = {}
    with suppress(InputError):
        found = _references(reading.read(stored_case))
        stored = {key: stored_case.parent / entry[slot] for key, entry, slot in found}
    for key, entry, slot in _references(case):
        given, copy = folder / Path(entry[slot]).expanduser(), stored.get(key)
        if not given.exists() and copy and copy.name == given.name and copy.is_file():
            entry[slot] = str(copy.resolve())


def _references(case: Mapping[str, Any]) -> Iterator[tuple[tuple[str, Any], Any, Any]]:
    """Whose each file is, and the dict and key that name it. `case` may be invalid."""
    tables, checks = case.get("tables"), case.get("check")
    for name, entry in tables.items() if isinstance(tables, dict) else ():
        if isinstance(entry, str):
            yield ("tables", name), tables, name
        elif isinstance(entry, dict) and isinstance(entry.get("file"), str):
            yield ("tables", name), entry, "file"
    for index, entry in enumerate(checks if isinstance(checks, list) else ()):
        if isinstance(entry, dict) and isinstance(entry.get("table"), str):
            yield ("check", index), entry, "table"


def _table(settings: Settings, key: str) -> TableFunction:
    return settings.tables[unicodedata.normalize("NFKC", key)]
