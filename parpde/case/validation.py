"""Validate a case's tables against a model's schema, and word what is wrong."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from parpde.case.expression import Expression, Scope
from parpde.case.schema import Settings
from parpde.case.values import KeyProblem
from parpde.errors import InputError, suggest

_SettingsT = TypeVar("_SettingsT", bound=Settings)

_WORDING = {
    "missing": "is missing.",
    "model_type": "must be a table, such as { key = value }.",
    "dict_type": "must be a table, such as { key = value }.",
    "list_type": "must be a list, such as [1, 0]; a list of tables is written [[name]].",
    "bool_type": "must be true or false, without quotes.",
    "string_type": "must be text in quotes.",
}


def validate(schema: type[_SettingsT], tables: Mapping[str, Any], scope: Scope) -> _SettingsT:
    scope.axes = schema.axis_names(tables)
    scope.scalars = _scalar_names(tables.get("scalar"))
    scope.define(tables.get("parameters", {}))
    try:
        settings = schema.model_validate(tables, context=scope)
    except ValidationError as error:
        raise InputError("\n".join(dict.fromkeys(map(_describe, error.errors())))) from None
    for key, value in walk(settings):
        if isinstance(value, Expression):
            value.key = key
    return settings


def _scalar_names(scalars: Any) -> tuple[str, ...]:
    """Read before validation, which will refuse whatever is malformed."""
    entries = scalars if isinstance(scalars, list) else [scalars]
    return tuple(str(e["name"]) for e in entries if isinstance(e, Mapping) and "name" in e)


def walk(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Every single value in validated settings, with its dotted key."""
    if isinstance(value, BaseModel | Mapping):
        for name, item in dict(value).items():
            yield from walk(item, _join(key, name))
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from walk(item, _join(key, index))
    else:
        yield key, value


def _join(key: str, part: str | int) -> str:
    return f"{key}[{part}]" if isinstance(part, int) else f"{key}.{part}".lstrip(".")


def _describe(problem: Any) -> str:
    key = ""
    for part in problem["loc"]:
        key = key if part == "[key]" else _join(key, part)
    context = problem.get("ctx", {})
    cause = context.get("error")
    if isinstance(cause, KeyProblem):
        key = _join(key, cause.key)
    if problem["type"] == "literal_error":
        choices = [
            choice.strip("' ") for choice in context["expected"].replace(" or ", ",").split(",")
        ]
        message = f"{problem['input']!r} is not known. {suggest(str(problem['input']), choices)}"
    else:
        message = str(cause or _WORDING.get(problem["type"], problem["msg"]))
    return f"{key}: {message}" if key else message
