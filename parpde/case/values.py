"""The types of value that the keys of a case take, as pydantic annotations."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationInfo, model_validator

from parpde.case import examples
from parpde.case.expression import Expression, Scope, Sign
from parpde.case.sheets.sheet import Sheet, read_sheet
from parpde.errors import InputError, suggest


class Table(BaseModel):
    """A table of a case file. An unknown key is an error that suggests a near miss."""

    model_config = ConfigDict(
        arbitrary_types_allowed=True, validate_default=True, defer_build=True, frozen=True
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, Mapping) else ():
            if key not in cls.model_fields:
                raise KeyProblem(key, f"unknown key. {suggest(str(key), cls.model_fields)}")
        return table


class KeyProblem(InputError):
    """Raised by a table's validator about one of its keys; `key` is relative to that table."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def scope_of(info: ValidationInfo) -> Scope:
    assert isinstance(info.context, Scope)
    return info.context


def _number(sign: Sign) -> PlainValidator:
    return PlainValidator(lambda value, info: Expression(value, scope_of(info), (), sign).constant)


def _count(value: Any, info: ValidationInfo) -> int:
    number = float(Expression(value, scope_of(info), (), "positive")())
    if abs(number - round(number)) > 1e-9 * number:
        raise InputError(f"must be a whole number, not {number:g}.")
    return round(number)


def varying(*extra: str, space: bool = True, sign: Sign = "any") -> PlainValidator:
    """Annotate an Expression that may use the coordinates and the `extra` names, such as t.

    One that may use T may use the case's scalars too.
    """

    def validate(value: Any, info: ValidationInfo) -> Expression:
        scope = scope_of(info)
        names = (*(scope.axes if space else ()), *extra, *(scope.scalars if "T" in extra else ()))
        return Expression(value, scope, names, sign)

    return PlainValidator(validate)


def _file(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path):
        raise InputError("must be a file name in quotes.")
    for folder in (scope_of(info).folder, examples.folder()):
        if (path := folder / Path(value).expanduser()).is_file():
            return path.resolve()
    raise InputError(f"there is no file '{value}'. Give its path from the case file's folder.")


def _folder(value: Any, info: ValidationInfo) -> Path:
    """It need not exist: a restart no longer reads it."""
    if not isinstance(value, str | Path):
        raise InputError("must be a folder's name in quotes.")
    beside_case = scope_of(info).folder / Path(value).expanduser()
    return (beside_case if beside_case.is_dir() else Path(value).expanduser()).resolve()


def _name(value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise InputError("must be a name in quotes, on one line.")
    return value


_UNITS = {"d": 86400, "h": 3600, "min": 60, "m": 60, "s": 1, "": 1}
_AMOUNT = re.compile(r"(\d+(?:\.\d*)?(?:e-?\d+)?)\s*(min|ms|[dhms]|$)\s*")
_CLOCK = re.compile(r"(?:(\d+)-(?=.*:.*:))?(?:(\d+):)?(\d+):(\d+(?:\.\d*)?)")


def seconds(duration: Any) -> float:
    """A wall time: seconds, '10min', '1h30min', or as SLURM writes it, '[[D-]HH:]MM:SS'."""
    text = str(duration).strip()
    total = 0.0
    if clock := _CLOCK.fullmatch(text):
        sizes = (86400, 3600, 60, 1)
        total = sum(float(part or 0) * n for part, n in zip(clock.groups(), sizes, strict=True))
    elif not _AMOUNT.sub("", text):
        total = sum(float(n) * _UNITS.get(unit, 1e-3) for n, unit in _AMOUNT.findall(text))
    if total <= 0:
        raise InputError(f"'{text}' is not a wall time. Write, say, 30s, 10min, 2h or 01:30:00.")
    return total


Number = Annotated[float, _number("any")]
Positive = Annotated[float, _number("positive")]
NonNegative = Annotated[float, _number("non-negative")]
Count = Annotated[int, PlainValidator(_count)]
Duration = Annotated[float, PlainValidator(seconds)]
File = Annotated[Path, PlainValidator(_file)]
SheetFile = Annotated[Sheet, PlainValidator(lambda value, info: read_sheet(_file(value, info)))]
Folder = Annotated[Path, PlainValidator(_folder)]
Name = Annotated[str, PlainValidator(_name)]

OfSpace = Annotated[Expression, varying()]
OfSpaceAndTime = Annotated[Expression, varying("t")]
# Its names (quantities, or a table's columns) are known only later: see require_names.
OfAnyNames = Annotated[
    Expression, PlainValidator(lambda value, info: Expression(value, scope_of(info), None))
]
