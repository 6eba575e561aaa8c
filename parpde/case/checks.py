"""The [[check]] table: an expected value or table, its tolerance and its source."""

from collections.abc import Collection
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import model_validator

from parpde.case.expression import Expression
from parpde.case.sheets.sheet import Sheet
from parpde.case.values import (
    KeyProblem,
    Name,
    NonNegative,
    Number,
    OfAnyNames,
    SheetFile,
    Table,
)
from parpde.errors import InputError, suggest

Kind = Literal["published", "exact", "self-check"]


class Check(Table):
    """With a `table`, the keys `at`, `time` and `value` may use its columns, row by row."""

    name: Name | None = None
    kind: Kind = "self-check"  # the weakest claim, so that silence never counts as validation
    source: str = ""

    field: str | None = None
    at: list[OfAnyNames] | None = None
    average: list[str] = []  # axes; `at` then has the others
    quantity: OfAnyNames | None = None
    statistic: Literal["max", "min", "mean", "time_of_max", "frequency"] | None = None
    after: Number | None = None
    time: OfAnyNames | None = None

    value: OfAnyNames
    table: SheetFile | None = None
    rows: dict[str, OfAnyNames] = {}  # column = the number or the word that picks a row

    tolerance: NonNegative = 0.0
    relative_tolerance: NonNegative = 0.0

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.field is None) == (self.quantity is None):
            raise KeyProblem("field", "give either a field or a quantity to check.")
        if not self.model_fields_set & {"tolerance", "relative_tolerance"}:
            raise KeyProblem("tolerance", "is missing. Give it, or a relative_tolerance.")
        needs = {"at": "field", "statistic": "quantity", "after": "statistic", "rows": "table"}
        if self.average:
            needs["statistic"] = "field"
        for key, needed in needs.items():
            if key in self.model_fields_set and getattr(self, needed) is None:
                raise KeyProblem(key, f"goes with '{needed}'; add that or remove this.")
        if self.table and self.field and not self.at:
            raise KeyProblem("at", "is missing. Say where each row of the table lies.")
        return self

    @model_validator(mode="after")
    def _average_is_of_a_field(self) -> Self:
        if self.average and self.field is None:
            raise KeyProblem(
                "average", 'goes with a field. For a quantity, use statistic = "mean".'
            )
        if self.average and self.statistic not in (None, "max", "min"):
            raise KeyProblem("statistic", 'of an averaged field must be "max" or "min".')
        if self.average and self.statistic and (self.at or self.after is not None):
            key = "at" if self.at else "after"
            raise KeyProblem(key, "does not go with a profile's statistic; remove one of them.")
        return self

    @property
    def subject(self) -> str:
        """The field, or the text of the quantity."""
        return str(self.field or (self.quantity and self.quantity.source))

    @property
    def label(self) -> str:
        return self.name or f"{self.statistic or ''} {self.subject}".strip()

    @property
    def expressions(self) -> list[Expression]:
        return list(filter(None, [*(self.at or ()), self.quantity, self.time, self.value]))

    def columns(self) -> dict[str, NDArray[np.float64]]:
        """The columns that the check uses, and the lines, of the rows that `rows` picks. Empty
        without a table.
        """
        if (sheet := self.table) is None:
            return {}
        picked = np.ones(len(sheet.lines), dtype=bool)
        for name, wanted in self.rows.items():
            try:
                picked &= _matches(sheet, sheet.column(name), wanted)
            except InputError as error:
                raise InputError(
                    f"{wanted.key}: {str(error).removeprefix(wanted.key + ': ')}"
                ) from None
        columns = {"line in the file": sheet.lines[picked].astype(float)}
        for expression in filter(None, [*(self.at or ()), self.time, self.value]):
            try:
                for name in sorted(expression.names - set(columns)):
                    if (column := sheet.find(name)) is not None:
                        dated = sheet.kinds[column] == "moment"
                        columns[name] = (
                            sheet.seconds(column)[picked]
                            if dated
                            else sheet.numbers(column, picked)
                        )
            except InputError as error:
                raise InputError(f"{expression.key}: {error}") from None
        return columns

    def require_names(
        self, key: str, fields: Collection[str], axes: Collection[str], history: Collection[str]
    ) -> None:
        """Refuse a check that speaks of something that the run will not have."""
        used = [name for name in self.columns() if name.isidentifier()]
        columns = [*used, *(self.table.names if self.table else ())]
        if self.field is not None and self.field not in fields:
            raise InputError(
                f"{key}.field: the model has no such field. {suggest(self.field, fields)}"
            )
        if not set(self.average) <= set(axes) or len(set(self.average)) < len(self.average):
            raise InputError(f"{key}.average: name some of the axes {', '.join(axes)}, each once.")
        axes = [axis for axis in axes if axis not in self.average]
        if self.at is not None and len(self.at) != len(axes):
            raise InputError(f"{key}.at: needs one value for each of {', '.join(axes)}.")
        if self.quantity:
            self.quantity.require_names(history)
        for expression in filter(None, [*(self.at or ()), self.time]):
            expression.require_names(columns)
        self.value.require_names([*columns, "t", *(axes if self.field else ())])


def _matches(sheet: Sheet, column: int, wanted: Expression) -> Any:
    """Which rows have the number, or else the word."""
    as_text = np.array([text == wanted.source for text in sheet.texts(column)])
    if sheet.kinds[column] != "number":
        return as_text
    try:
        numbers = sheet.numbers(column, infinite=True)
    except InputError:
        if as_text.any():
            return as_text
        raise
    if wanted.names and as_text.any():  # "inf"
        return as_text
    wanted.require_names(())
    return np.isclose(numbers, wanted(), rtol=1e-9, atol=0)
