"""A CSV file's columns: found by name or number, and read as text, numbers or seconds."""

import re
import unicodedata
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from itertools import compress, islice
from pathlib import Path
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.case.reading import decoded, read_bytes
from parpde.case.sheets import moments
from parpde.case.sheets.cells import CLOCK, DATE, VALUES, BadCell, kind_of
from parpde.case.sheets.layout import layout_of
from parpde.case.sheets.numbers import Decimal, decimal_mark, proven_marks, read_numbers
from parpde.case.sheets.rows import BadLine, Row, delimiter_of, rows_of
from parpde.errors import InputError, suggest

MAX_BYTES = 250_000_000
MAX_LINES = 5_000_000

_SAMPLE_LINES = 1000
_BATCH_ROWS = 500  # few enough to be freed before the garbage collector walks them
_UNIT = re.compile(r"\s*(?:\(.*\)|\[.*\]|/.*|\sin\s.*|,.*)$")
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF", b"\x93NUMPY")


def read_sheet(path: Path) -> "Sheet":
    if (size := path.stat().st_size) > MAX_BYTES:
        raise InputError(
            f"{path} has {size / 1e6:,.0f} MB, and the limit is {MAX_BYTES / 1e6:.0f} MB. "
            "Keep fewer rows or columns."
        )
    return _cached(path, read_bytes(path))


class Sheet:
    """Columns count from 0. A cell is judged only when its column is asked for."""

    def __init__(self, path: Path, content: bytes) -> None:
        self.path, self.content = path, content
        if content.startswith(_NOT_TEXT):
            raise InputError(f"{path} is a workbook or another binary file. Save it as CSV.")
        text = decoded(content, "cp1252").replace("\ufeff", "").rstrip("\0\n")
        if (count := text.count("\n") + 1) > MAX_LINES:
            raise InputError(
                f"{path} has {count:,} lines, and the limit is {MAX_LINES:,}. Keep fewer rows."
            )
        lines = text.split("\n")
        del text
        self._delimiter = delimiter_of(lines[:_SAMPLE_LINES])
        try:
            layout = layout_of(lines[:_SAMPLE_LINES], self._delimiter)
            if layout is None:
                raise InputError(
                    f"{path} has no row of numbers{' near its top' * (count > _SAMPLE_LINES)}. "
                    "Give columns of plain numbers, with any units in the header."
                )
            self._layout, self.kinds = layout, layout.kinds
            self.lines, self._columns = self._split(lines)
        except BadLine as error:
            raise InputError(f"{path}, {error}") from None

    def _split(self, lines: list[str]) -> tuple[Any, list[str]]:
        first, width = self._layout.first_line, len(self.kinds)
        rows = rows_of(islice(lines, first - 1, None), self._delimiter, first)
        found, footer = array("i"), None
        pieces: list[list[str]] = [[] for _ in range(width)]
        while batch := list(islice(rows, _BATCH_ROWS)):
            kept = []
            for line, cells in batch:
                if len(cells) != width or footer or not (cells[-1] or any(cells[1:])):
                    if self._is_remark(cells):
                        footer = footer or line
                        continue
                    if footer:
                        raise BadLine(
                            footer, "is text among the rows. Remove it, or start it with #."
                        )
                    cells = self._to_width(Row(line, cells))
                found.append(line)
                kept.append(cells)
            for piece, column in zip(pieces, zip(*kept, strict=True), strict=False):
                piece.append("\n".join(map(str.strip, column)))
        return np.asarray(found), ["\n".join(piece) for piece in pieces]

    def _is_remark(self, cells: list[str]) -> bool:
        """Such as "End of data", which may follow the last row."""
        if self._delimiter == " ":
            return self.kinds[0] in VALUES and all(kind_of(cell) == "word" for cell in cells)
        alone = not "".join(cells[1:]).strip()
        return alone and self.kinds[0] in VALUES and kind_of(cells[0].strip()) == "word"

    def _to_width(self, row: Row) -> list[str]:
        """Text may spill past the last column, but a number there means that cells have shifted."""
        width, cells = len(self.kinds), row.cells
        extra = [kind_of(cell.strip()) for cell in cells[width:]]
        spills = self.kinds[-1] not in VALUES and "word" in extra
        if len(cells) < self._layout.needed or ("number" in extra and not spills):
            raise BadLine(
                row.line,
                f"has {len(cells)} cell(s), but the table has {width} columns. Give every row the "
                "same columns; with decimal commas, separate cells by ';'.",
            )
        return [*cells, *[""] * width][:width]

    def find(self, name: str) -> int | None:
        """By its heading in full, without its unit, with _ for spaces, or in another case."""
        spellings: list[Callable[[str], str]] = [
            _tidy,
            _bare,
            lambda text: _identifier(_bare(text)),
            _identifier,
        ]
        wanted = _tidy(name)
        for fold in (str, str.casefold)[: 1 + (len(wanted) > 1)]:  # t is not T
            for heading in self._layout.headings:
                for spelling in spellings:
                    names = [fold(spelling(cell)) for cell in heading.cells[: len(self.kinds)]]
                    columns = [
                        i for i, found in enumerate(names) if found and found == fold(wanted)
                    ]
                    if len(columns) > 1:
                        raise InputError(
                            f"{self.path}, line {heading.line}: '{name}' is repeated, as columns "
                            f"{' and '.join(str(i + 1) for i in columns)}. Rename one."
                        )
                    if columns:
                        return columns[0]
        return None

    def column(self, key: str | int) -> int:
        """By name, or by number from 1."""
        if isinstance(key, int):
            if not 1 <= key <= len(self.kinds):
                raise InputError(f"{self.path} has columns 1 to {len(self.kinds)}, not {key}.")
            return key - 1
        if (found := self.find(key)) is None:
            hint = (
                suggest(key, self.names) or "It has no header: add one, or number columns from 1."
            )
            raise InputError(f"{self.path} has no column '{key}'. {hint}")
        return found

    def heading(self, column: int) -> str:
        return self._layout.headings[0].cells[column] if self._layout.headings else ""

    @property
    def names(self) -> list[str]:
        """As an expression writes them."""
        return [name for i in range(len(self.kinds)) if (name := self.name(i))]

    def name(self, column: int) -> str:
        return _identifier(_bare(self.heading(column)))

    def label(self, column: int) -> str:
        return f"'{self.heading(column)}'" if self.heading(column) else f"column {column + 1}"

    def texts(self, column: int) -> list[str]:
        return self._columns[column].split("\n")

    def fault(self, column: int, row: int, cause: str, text: str | None = None) -> InputError:
        text = self.texts(column)[row] if text is None else text
        shown = f"'{text[:40]}'" if text else "empty"
        place = f"{self.path}, line {self.lines[row]}"
        return InputError(f"{place}: {self.label(column)} is {shown}, {cause}")

    def numbers(
        self,
        column: int,
        rows: Any = None,
        decimal: Decimal | None = None,
        *,
        infinite: bool = False,
    ) -> Array:
        """`rows` is a mask of those that are wanted."""
        text = self._columns[column]
        if rows is not None and not rows.all():
            if not rows.any():
                return np.empty(0)
            text = "\n".join(compress(self.texts(column), rows))
        with self._blaming(column):
            decimal = decimal or decimal_mark(self._columns[column], self._marks, self._delimiter)
        with self._blaming(column, rows):
            return read_numbers(text, decimal, infinite=infinite)

    def seconds(self, column: int, order: moments.DateOrder | None = None) -> Array:
        """From the first row. A date's column and a time's beside it are read as one."""
        text = self._columns[column]
        if pair := self.date_and_clock(column):
            text = "\n".join(map(" ".join, zip(*map(self.texts, pair), strict=True)))
            for part in pair:
                if "" in (cells := self.texts(part)):
                    raise self.fault(part, cells.index(""), "so the row has no time. Fill it in.")
        try:
            return moments.seconds(text, order)
        except BadCell as bad:
            raise self.fault(column, bad.row, bad.cause, text.split("\n")[bad.row]) from None

    def date_and_clock(self, column: int) -> tuple[int, int] | None:
        """The two columns, if this is one of such a pair."""
        firsts = [text[:40].split("\n")[0] for text in self._columns]
        for day, clock in ((0, 1), (-1, 0), (0, -1), (1, 0)):
            pair = column + day, column + clock
            if min(pair) >= 0 and max(pair) < len(firsts):
                patterns = zip((DATE, CLOCK), pair, strict=True)
                if all(re.fullmatch(p, firsts[i], re.IGNORECASE) for p, i in patterns):
                    return pair
        return None

    @cached_property
    def _marks(self) -> set[Decimal]:
        """The decimal marks that the first rows prove."""
        numeric = [column for column, kind in enumerate(self.kinds) if kind == "number"]
        cells = (row.cells[i] for row in self._layout.sample for i in numeric if i < len(row.cells))
        return set(proven_marks("\n".join(cells)))

    @contextmanager
    def _blaming(self, column: int, rows: Any = None) -> Iterator[None]:
        try:
            yield
        except BadCell as bad:
            row = bad.row if rows is None else int(np.flatnonzero(rows)[bad.row])
            raise self.fault(column, row, bad.cause) from None


# A case is validated several times a run. The key is the content, as a script may rewrite a file
# faster than its time stamp changes.
_cached = lru_cache(maxsize=16)(Sheet)


def _tidy(heading: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", heading).split())


def _bare(heading: str) -> str:
    return _UNIT.sub("", _tidy(heading))


def _identifier(heading: str) -> str:
    return re.sub(r"\W+", "_", _tidy(heading)).strip("_")
