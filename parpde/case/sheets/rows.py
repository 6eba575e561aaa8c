"""Split a file's lines into cells, and tell from its first lines which delimiter does that."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from parpde.case.sheets.cells import VALUES, Kind, kind_of

DELIMITERS = ("\t", ";", "|", ",", " ")  # in the order in which they win a tie

# A spreadsheet's #N/A or #DIV/0! is a cell.
COMMENT = re.compile(r"\s*(?:#(?!N/A\b|[A-Z/0]+[!?])|% |//)")
# A unit in brackets stays with its name, and AM or a zone with its time.
_SPACED = re.compile(
    r'"([^"]*)"|(\d+:[\d:.,]+(?: [AaPp][Mm]\b)?'
    r"(?: (?:UTC|GMT|[-+]\d\d:\d\d|[-+][01]\d[034][05])(?!\S))?(?!\S)"
    r"|\([^)]*\)(?!\S)|\[[^]]*\](?!\S)|\S+(?: ?\([^)]*\)| ?\[[^]]*\])?)"
)
_NEEDS_CARE = re.compile(r'[":(\[]').search
_SEVERAL_NUMBERS = re.compile(r"(?=.*\d)(?=.*[,;|\s])[-+\d.eE,;|\s:/]+")


class Row(NamedTuple):
    line: int
    cells: list[str]


class BadLine(Exception):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


def rows_of(
    lines: Iterable[str], delimiter: str, first: int = 1
) -> Iterator[tuple[int, list[str]]]:
    """Each row's line and cells, but for comments and blank rows. Cells keep their padding."""
    lines = ("" if line[:1] in "#%/ \t" and COMMENT.match(line) else line for line in lines)
    if delimiter == " ":
        for number, line in enumerate(lines, first):
            spaced = (
                [a or b for a, b in _SPACED.findall(line)] if _NEEDS_CARE(line) else line.split()
            )
            if spaced:
                yield number, spaced
        return
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    number = first
    try:
        for cells in reader:
            following = first + reader.line_num
            if following > number + 1:
                cells = _on_one_line(cells, delimiter, number)
            if cells and (cells[0].strip() or "".join(cells).strip()):
                yield number, cells
            number = following
    except csv.Error:
        raise BadLine(number, _OPEN_QUOTE) from None


_OPEN_QUOTE = 'a quote (") opens here and does not close. Remove it, or close it.'


def _on_one_line(cells: list[str], delimiter: str, line: int) -> list[str]:
    """A quoted cell may have several lines, but must not swallow rows."""
    for cell in cells:
        for later in cell.split("\n")[1:]:
            parts = later.split(delimiter)
            if len(parts) > 1 and any(kind_of(part.strip()) in VALUES for part in parts):
                raise BadLine(line, _OPEN_QUOTE)
    return [" ".join(cell.split()) for cell in cells]


def sample_rows(lines: list[str], delimiter: str) -> list[Row]:
    """Line by line, so that a wrong delimiter or a stray quote spoils no other row."""
    return [
        Row(number, [cell.strip() for cell in cells])
        for first, line in enumerate(lines, 1)
        for number, cells in rows_of([line[:_LONGEST_SAMPLE]], delimiter, first)
    ]


_LONGEST_SAMPLE = 100_000  # characters of a line, within what the csv module takes for a cell


def delimiter_of(lines: list[str]) -> str:
    """The one that splits the most lines cleanly into the same number of cells."""
    if declared := re.fullmatch(r'"?sep=([\t;|, ])"?[;,\s]*', lines[0], re.IGNORECASE):
        return declared[1]
    lines = [line for line in lines if line.strip() and not COMMENT.match(line)]
    # "5 100" is one number between semicolons, or under a header with tabs; else it is two.
    headed = any("\t" in line and re.search(r"[^\W\deE]", line) for line in lines[:40])
    grouping, lines = ";|" + "\t" * headed, lines[-40:]

    def score(delimiter: str) -> tuple[int, ...]:
        widths: Counter[int] = Counter()
        clean = several = single = 0
        for _, cells in sample_rows(lines, delimiter):
            kinds = [_kind(cell, spaced=delimiter in grouping) for cell in cells]
            values = kinds.count("number") + ("moment" in kinds)  # a date and a time are one
            others = (cell for cell, kind in zip(cells, kinds, strict=True) if kind not in VALUES)
            several += values > 1
            single += values > 0 and len(cells) > 1
            if values > 1 and not any(map(_SEVERAL_NUMBERS.fullmatch, others)):
                clean += 1
                widths[len(cells)] += 1
        # Tabs that only line columns up leave rows of unequal length.
        even = max(widths.values(), default=0) if delimiter in "\t " else clean
        return even, several, single

    best = max(DELIMITERS, key=score)
    return best if any(score(best)) else ","


def _kind(cell: str, *, spaced: bool) -> Kind:
    """`spaced` is whether a number may have spaces in it."""
    kind = kind_of(cell)
    return "faulty" if kind == "number" and " " in cell and not spaced else kind
