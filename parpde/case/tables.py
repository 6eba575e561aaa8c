"""An entry of [tables]: its keys, and the function that they give."""

from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, ValidationInfo, model_validator

from parpde.arrays import Array
from parpde.case.expression import Expression, Scope
from parpde.case.sheets.curve import curve_of
from parpde.case.sheets.moments import DateOrder
from parpde.case.sheets.numbers import Decimal
from parpde.case.table_function import Between, Outside, TableFunction
from parpde.case.values import KeyProblem, SheetFile, Table, scope_of
from parpde.errors import InputError


def _points(value: Any, info: ValidationInfo) -> Array:
    rows = value if isinstance(value, list) else []
    if len(rows) < 2 or any(not isinstance(row, list) or len(row) != 2 for row in rows):
        raise InputError("must be two or more pairs [argument, value], such as [[0, 1], [5, 2]].")
    cells = [cell for row in rows for cell in row]
    for index, cell in enumerate(cells):
        if type(cell) not in (float, int) or not abs(cell) < 1e300:
            try:
                cells[index] = Expression(cell, scope_of(info), ()).constant
            except InputError as error:
                raise InputError(f"pair {index // 2 + 1}: {error}") from None
    points = np.array(cells, dtype=float).reshape(-1, 2)
    if (late := np.flatnonzero(np.diff(points[:, 0]) <= 0)).size:
        before, after = points[late[0] : late[0] + 2, 0]
        raise InputError(
            f"the arguments must increase, but pair {late[0] + 2} has {after:.10g} after "
            f'{before:.10g}. Sort the pairs; for a jump, use between = "step".'
        )
    return points


def _column(value: Any) -> str | int:
    if type(value) not in (str, int):
        raise InputError("must be a column's name in quotes, or its number from 1.")
    return value


_Column = Annotated[str | int, PlainValidator(_column)]


class TableKeys(Table):
    """A function of one argument, from a CSV file or from pairs [argument, value]."""

    file: SheetFile | None = None
    x: _Column | None = None
    y: _Column | None = None
    decimal: Decimal | None = None
    date_order: DateOrder | None = None
    points: Annotated[list[list[float]], PlainValidator(_points)] | None = None
    between: Between = "linear"
    outside: Outside = "hold"

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.file is None) == (self.points is None):
            raise KeyProblem("file", "give either a file or points.")
        for key in ("x", "y", "decimal", "date_order"):
            if self.file is None and getattr(self, key) is not None:
                raise KeyProblem(key, "goes with 'file'; add that or remove this.")
        return self


def table_function(name: str, entry: Any, scope: Scope) -> TableFunction:
    if not isinstance(entry, str | Path | dict):
        raise InputError(
            'must be a file, as "load.csv", or a table, as { points = [[0, 1], ...] }.'
        )
    keys = TableKeys.model_validate(
        entry if isinstance(entry, dict) else {"file": entry}, context=scope
    )
    if keys.file is None:
        x, y = np.asarray(keys.points).T
        return TableFunction(name, x, y, keys.between, keys.outside)
    x, y, columns = curve_of(keys.file, keys.x, keys.y, keys.decimal, keys.date_order)
    return TableFunction(name, x, y, keys.between, keys.outside, keys.file, columns)


# They are made before the rest of the case is validated, as its expressions call them.
Tables = Annotated[dict[str, TableFunction], PlainValidator(lambda _, info: scope_of(info).tables)]
