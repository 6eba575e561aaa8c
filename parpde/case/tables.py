"""An entry of [tables]: its keys, and the function that they give."""

from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, ValidationInfo

from parpde.arrays import Array
from parpde.case.expression import Expression
from parpde.case.table_function import Between, Outside, TableFunction
from parpde.case.values import Table, scope_of
from parpde.errors import InputError


def _points(value: Any, info: ValidationInfo) -> Array:
    rows = value if isinstance(value, list | tuple | np.ndarray) else ()
    if len(rows) < 2 or any(
        not isinstance(r, list | tuple | np.ndarray) or len(r) != 2 for r in rows
    ):
        raise InputError("must be two or more pairs [argument, value], such as [[0, 1], [5, 2]].")
    points = np.empty((len(rows), 2))
    for index, row in enumerate(rows):
        try:
            points[index] = [Expression(cell, scope_of(info), ()).constant for cell in row]
        except InputError as error:
            raise InputError(f"pair {index + 1}: {error}") from None
    if (late := np.flatnonzero(np.diff(points[:, 0]) <= 0)).size:
        before, after = points[late[0] : late[0] + 2, 0]
        raise InputError(
            f"the arguments must increase, but pair {late[0] + 2} has {after:.10g} after "
            f'{before:.10g}. Sort the pairs; for a jump, use between = "step".'
        )
    return points


class TableKeys(Table):
    points: Annotated[list[list[float]], PlainValidator(_points)]
    between: Between = "linear"
    outside: Outside = "hold"

    def function(self, name: str) -> TableFunction:
        x, y = np.transpose(self.points)
        return TableFunction(name, x, y, self.between, self.outside)


# They are made before the rest of the case is validated, as its expressions call them.
Tables = Annotated[dict[str, TableFunction], PlainValidator(lambda _, info: scope_of(info).tables)]
