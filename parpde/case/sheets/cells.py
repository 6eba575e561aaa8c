"""What a cell may hold. A column is kept as one text, a cell a line, which is small and fast."""

import re
from typing import Literal

Kind = Literal["number", "moment", "word", "faulty", "empty"]
VALUES = ("number", "moment")

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = (
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?"
    r"|\d\d?(?:[-/]\d\d?[-/]|\. ?\d\d?\. ?)(?:\d{4}|\d\d)"
    rf"|\d\d?\.?[- ]{_MONTH}[- ](?:\d{{4}}|\d\d)"
    rf"|{_MONTH} \d\d?,? \d{{4}})"
)
CLOCK = (
    r"(\d+):(\d\d?)(?::(\d\d?))?([.,]\d+)?(?:[ \u202f]?([ap])\.?m\.?)?"
    r" ?((?-i:Z|UTC|GMT|[A-Z]{1,3}T))? ?(?:([-+])(\d\d):?(\d\d)?)?"
)
COMPACT = r"(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)"  # ISO 8601 without separators
BETWEEN_DATE_AND_CLOCK = r"(?:T|,? +|_)"
GROUP_MARKS = " '’\u00a0\u2009\u202f"


def number_pattern(decimal: str) -> str:
    """With this decimal mark. The other mark, a space or an apostrophe may group thousands."""
    marks = GROUP_MARKS + ("," if decimal == "." else ".")
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{marks}][0-9]{{3}})+)"
    return rf"[-+−]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eEdD][-+−]?[0-9]+)?"


_NUMBER = re.compile(f"{number_pattern('.')}|{number_pattern(',')}")
_MOMENT = re.compile(
    rf"{DATE}(?:{BETWEEN_DATE_AND_CLOCK}{CLOCK})?|{CLOCK}|{COMPACT}.*", re.IGNORECASE
)
# A value that is missing or mistyped, which must never pass for a heading.
_FAULTY = re.compile(
    r"n/a|(?-i:NA)|n\.a\.|[-+]?(?:nan|inf|infinity)|null|none|err(?:or)?|missing|\?+|#[\w/]+[!?]"
    r"|#n/a|[-+−<>~]?[.,]?\d.*",
    re.IGNORECASE,
)


def kind_of(cell: str) -> Kind:
    if not cell:
        return "empty"
    if _NUMBER.fullmatch(cell):
        return "number"
    if _MOMENT.fullmatch(cell):
        return "moment"
    return "faulty" if _FAULTY.fullmatch(cell) else "word"


class BadCell(Exception):
    """`row` counts from 0 in the column that was given; `cause` follows the cell's text."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row, self.cause = row, cause


def first_row(pattern: str, column: str) -> int | None:
    """The first cell whose start matches."""
    found = re.search(f"^(?:{pattern})", column, re.MULTILINE)
    return column.count("\n", 0, found.start()) if found else None
