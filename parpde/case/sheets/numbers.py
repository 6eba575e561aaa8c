"""Read a column of numbers, whose decimal mark may be a point or a comma."""

from typing import Literal

import numpy as np

from parpde.arrays import Array
from parpde.case.sheets.cells import GROUP_MARKS, BadCell, first_row, number_pattern

Decimal = Literal[".", ","]

_MARKS: dict[Decimal, Decimal] = {".": ",", ",": "."}  # each, and the other
_NAMES = {".": "point", ",": "comma"}
_INFINITE = r"[-+]?(?i:inf|infinity)"


def proven_marks(column: str) -> dict[Decimal, int]:
    """The decimal marks that some cell can be read with alone, and the first such cell of each."""
    rows = {
        mark: first_row(f"(?=.*[.,])(?!{number_pattern(other)}$){number_pattern(mark)}$", column)
        for mark, other in _MARKS.items()
        if mark in column or other in column
    }
    return {mark: row for mark, row in rows.items() if row is not None}


def decimal_mark(column: str, elsewhere: set[Decimal], delimiter: str) -> Decimal:
    """`elsewhere` has the marks that the file's other cells prove."""
    if "," not in column and "," not in elsewhere and delimiter != ";":
        return "."
    if proven := proven_marks(column):
        return min(proven, key=proven.__getitem__)
    row = first_row(r"[-+−]?[0-9]+[.,][0-9]{3}(?:[eEdD].*)?$", column)
    if row is None:
        return "."
    # Every mark has three digits after it, as in 1,234.
    mark: Decimal = "," if "," in column else "."
    if elsewhere == {mark}:
        return mark
    if elsewhere == {"."} and delimiter == ",":
        return "."
    # Semicolons make room for decimal commas; but 750 beside 1,250 suggests thousands.
    if not elsewhere and delimiter == ";" and first_row("[-+−]?[0-9]{3}$", column) is None:
        return mark
    raise BadCell(
        row,
        f"whose {_NAMES[mark]} may mark decimals or thousands. Save the file without thousands "
        'separators and with decimal points; or, in [tables], give decimal = "," or ".".',
    )


def read_numbers(column: str, decimal: Decimal, *, infinite: bool = False) -> Array:
    pattern = number_pattern(decimal) + (f"|{_INFINITE}" if infinite else "")
    if (row := first_row(f"(?!(?:{pattern})$)", column)) is not None:
        other = _MARKS[decimal]
        if first_row(f"{number_pattern(other)}$", column.split("\n")[row]) is not None:
            raise BadCell(
                row,
                f"but the column's decimal mark is a {_NAMES[decimal]}. Use one mark throughout.",
            )
        raise BadCell(row, "which is not a number. Write one, or remove the row.")
    plain = dict.fromkeys(GROUP_MARKS + _MARKS[decimal], "") | {decimal: ".", "−": "-"}
    for old, new in (plain | {"d": "e", "D": "e"}).items():
        column = column.replace(old, new)
    values = np.array(column.split("\n"), dtype=float)
    if not infinite and np.isinf(values).any():
        raise BadCell(int(np.isinf(values).argmax()), "which is too large. Correct it.")
    return values
