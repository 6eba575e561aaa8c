"""Validate a case's tables against a model's schema, and word what is wrong."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from parpde.case.definitions import define
from parpde.case.expression import Expression, Scope
from parpde.case.schema import Settings
from parpde.case.wording import describe_problems, join_key
from parpde.errors import InputError

_SettingsT = TypeVar("_SettingsT", bound=Settings)


def validate(schema: type[_SettingsT], tables: Mapping[str, Any], scope: Scope) -> _SettingsT:
    scope.axes = schema.axis_names(tables)
    scope.scalars = _scalar_names(tables.get("scalar"))
    initial = tables.get("initial")
    for index, name in enumerate(scope.scalars if isinstance(initial, Mapping) else ()):
        if name in (initial or ()) and name not in ("temperature", "velocity", "noise", "run"):
            raise InputError(
                f"initial.{name}: give this in the scalar's table, as scalar[{index}].initial."
            )
    define(scope, tables)
    try:
        settings = schema.model_validate(tables, context=scope)
    except ValidationError as error:
        raise InputError(describe_problems(error)) from None
    end = None if settings.time.is_steady else settings.time.end
    for key, value in walk(settings):
        if isinstance(value, Expression):
            value.key = key
            # A check is made at its own times, and the initial state at one.
            if end and not key.startswith(("check", "initial")):
                value.require_tables_until(end)
    return settings


def _scalar_names(scalars: Any) -> tuple[str, ...]:
    """Read before validation, which will refuse whatever is malformed."""
    entries = scalars if isinstance(scalars, list) else [scalars]
    return tuple(str(e["name"]) for e in entries if isinstance(e, Mapping) and "name" in e)


def walk(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Every single value in validated settings, with its dotted key."""
    if isinstance(value, BaseModel | Mapping):
        for name, item in dict(value).items():
            yield from walk(item, join_key(key, name))
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from walk(item, join_key(key, index))
    else:
        yield key, value
