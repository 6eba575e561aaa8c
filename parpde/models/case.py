"""A case, validated by its model's schema."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from parpde.case import copies, examples, reading
from parpde.case.expression import Scope
from parpde.case.schema import Settings
from parpde.case.validation import validate, walk
from parpde.errors import InputError, suggest
from parpde.models.registry import MODELS, settings_type


class Case:
    """A problem to solve, from a file, an example's name, a dict or another Case.

    `overrides` maps dotted keys to values, as `--set` does: {"grid.x.cells": 128}.
    Raises InputError if the case is not valid.
    """

    name: str
    _path: Path | None
    _tables: dict[str, Any]

    def __init__(
        self,
        source: "Case | Mapping[str, Any] | str | os.PathLike[str]",
        overrides: Mapping[str, Any] | None = None,
    ) -> None:
        self._load(source, overrides or {})

    def _load(
        self, source: Any, overrides: Mapping[str, Any], stored_case: Path | None = None
    ) -> None:
        if isinstance(source, Case):
            self._path, self._tables = source._path, source.to_dict()
        elif isinstance(source, Mapping):
            self._path, self._tables = None, _plain(source)
        else:
            self._path = reading.locate(os.fspath(source))
            self._tables = reading.read(self._path)
        self.name = self._path.stem if self._path else "case"
        with naming_file(self):
            self._settings = self._validate(overrides, stored_case)

    def __repr__(self) -> str:
        return f"<parpde.Case {self.name}: {self._settings.model}>"

    def to_dict(self) -> dict[str, Any]:
        """A copy of the case's tables, with the overrides applied."""
        return _plain(self._tables)

    def to_toml(self) -> str:
        """The text of a case file that runs from any folder; a function appears by name only."""
        tables = _plain(self._tables, functions_as_text=True)
        copies.refer_to(tables, self._settings, lambda sheet: _from_anywhere(sheet.path))
        return _toml(tables, self._settings)

    def _validate(self, overrides: Mapping[str, Any], stored_case: Path | None) -> Settings:
        given = self._tables.get("parameters")
        declared = list(given) if isinstance(given, dict) else []
        for key, value in overrides.items():
            reading.assign(self._tables, key, _plain(value))
        self._tables = _plain(self._tables)
        model = self._tables.get("model")
        if not isinstance(model, str) or model not in MODELS:
            problem = "is missing" if model is None else f"{model!r} is not known"
            raise InputError(f"model: {problem}. {suggest(str(model or ''), MODELS)}")
        scope = Scope(folder=self._path.parent if self._path else Path())
        if stored_case:
            copies.fall_back_on_copies(self._tables, scope.folder, stored_case)
        settings = validate(settings_type(model), self._tables, scope)
        for key in overrides:
            table, _, name = key.partition(".")
            if table == "parameters" and name and name not in (*declared, *scope.used):
                raise InputError(
                    f"{key}: the case has no such parameter. {suggest(name, declared)}"
                )
        return settings


def case_to_restart(source: Any, overrides: Mapping[str, Any], stored_case: Path) -> Case:
    """A Case whose data files, where they have gone, are those of a run's `stored_case`."""
    case = Case.__new__(Case)
    case._load(source, overrides, stored_case)
    return case


def stored_text(case: Case, keep: Callable[[str, bytes], str]) -> str:
    """The text of a run's case.toml. `keep` copies a data file, given its name and content, and
    returns the path to the copy.
    """
    tables = _plain(case._tables, functions_as_text=True)
    copies.refer_to(tables, case._settings, lambda sheet: keep(sheet.path.name, sheet.content))
    copies.move_long_points(tables, case._settings, keep)
    return _toml(tables, case._settings)


def _toml(tables: dict[str, Any], settings: Settings) -> str:
    import tomli_w

    for key, value in walk(settings):
        if isinstance(value, Path):
            reading.assign(tables, key, _from_anywhere(value))
    return tomli_w.dumps(tables)


def _from_anywhere(path: Path) -> str:
    home = examples.folder().resolve()
    return str(path.relative_to(home) if path.is_relative_to(home) else path)


def settings_of(case: Case) -> Settings:
    """The validated tables. Their classes are not public, so Case does not offer them."""
    return case._settings


@contextmanager
def naming_file(case: Case) -> Iterator[None]:
    """Put the case's file before each line of an InputError's message."""
    try:
        yield
    except InputError as error:
        if case._path is None:
            raise
        lines = (f"{case._path}: {line}" for line in str(error).splitlines())
        error.args = ("\n".join(lines),)
        raise error from None


def _plain(value: Any, *, functions_as_text: bool = False) -> Any:
    """A deep copy in the types that TOML has; a key whose value is None is left out."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if type(value) is list and all(type(item) is float for item in value):
        return value.copy()  # a table may have a million such pairs
    if isinstance(value, Mapping):
        return {
            str(key): _plain(item, functions_as_text=functions_as_text)
            for key, item in value.items()
            if item is not None
        }
    if isinstance(value, list | tuple):
        return [_plain(item, functions_as_text=functions_as_text) for item in value]
    if callable(value) and functions_as_text:
        return f"<Python function {getattr(value, '__name__', type(value).__name__)}>"
    return os.fspath(value) if isinstance(value, os.PathLike) else value
