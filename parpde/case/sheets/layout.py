"""Tell from a file's first lines where its data begins, and what its columns are called."""

import re
from collections import Counter
from dataclasses import dataclass

from parpde.case.sheets.cells import DATE, VALUES, Kind, kind_of
from parpde.case.sheets.rows import COMMENT, DELIMITERS, BadLine, Row, rows_of, sample_rows

_SYMBOL = (
    r"(?:[kMmµμnch]?(?:s|m|g|K|W|J|Pa|V|A|N|Hz|Wh|l|L|bar|mol)"
    r"|[°º]\s?[CFK]?|[Dd]eg ?[CFK]?|[CFh%1-])"
)
_UNIT = re.compile(
    rf"\(.*\)|\[.*\]|{_SYMBOL}(?:[-^\d²³()/*·. ]++{_SYMBOL}?)*"
    r"|secs?|seconds|min|hours|Avg|Smp|TS|RN"
)


@dataclass(frozen=True)
class Layout:
    first_line: int  # of the data
    headings: list[Row]  # the header first, then the rows around it, whose names serve too
    kinds: list[Kind]  # what each column mostly holds
    needed: int  # cells that a row must have: any after these may be left off
    sample: list[Row]


def layout_of(lines: list[str], delimiter: str) -> Layout | None:
    """None if no row has a number. A row that may be data is never taken for a heading."""
    rows = [Row(n, [cell.strip() for cell in cells]) for n, cells in _whole_rows(lines, delimiter)]
    kinds = {row.line: [kind_of(cell) for cell in row.cells] for row in rows}
    places = {n: tuple(i for i, k in enumerate(row) if k in VALUES) for n, row in kinds.items()}
    counts = Counter(filter(None, places.values()))
    if not counts:
        return None
    # Lines such as "Interval,10" may outnumber the rows of a short table.
    usual = max(counts, key=lambda columns: counts[columns] * len(columns) ** 3)
    typical = next(i for i, row in enumerate(rows) if set(usual[:2]) <= set(places[row.line]))

    def is_heading(row: Row) -> bool:
        found = [kinds[row.line][column] for column in usual if column < len(row.cells)]
        faulty = "faulty" in found and "word" not in found
        if _is_units(row) and "word" in found:
            return all(row.cells[column] == "1" for column in places[row.line])
        return "word" in kinds[row.line] and not {*found} & {*VALUES} and not faulty

    def is_header(row: Row) -> bool:
        return is_heading(row) and sum(map(bool, row.cells)) >= min(2, len(rows[typical].cells))

    def may_be_data(row: Row) -> bool:
        found = [kinds[row.line][column] for column in usual if column < len(row.cells)]
        return next((kind for kind in found if kind != "empty"), "word") != "word"

    start = typical
    if headers := [index for index in range(typical) if is_header(rows[index])]:
        start = next(
            i for i in range(headers[-1], typical + 1) if i == typical or not is_heading(rows[i])
        )
    else:
        while start and may_be_data(rows[start - 1]):
            start -= 1
    data = rows[start:]
    widths = Counter(len(row.cells) for row in data if places[row.line])
    width = max(sorted(widths), key=widths.__getitem__)
    model = next(row.cells for row in data if len(row.cells) == width and places[row.line])
    needed = min(width, usual[-1] + 1)
    headings = _headings(lines, rows[:start], Row(data[0].line, model), delimiter, needed)
    if headings:
        width = len(headings[0].cells)
    columns = [_mostly([kinds[r.line][i] for r in data if i < len(r.cells)]) for i in range(width)]
    # Between spaces nothing marks a missing cell, so those after it would shift.
    needed = max(
        [needed, *(i + 1 for i, k in enumerate(columns) if k in VALUES and delimiter == " ")]
    )
    return Layout(data[0].line, headings, columns, needed, data)


def _whole_rows(lines: list[str], delimiter: str) -> list[tuple[int, list[str]]]:
    """A header's cell may have several lines; but a title's stray quote must not hide the rest."""
    try:
        return list(rows_of(lines, delimiter))
    except BadLine:
        return list(sample_rows(lines, delimiter))


def _is_unit(cell: str) -> bool:
    return len(cell) < 20 and bool(_UNIT.fullmatch(cell))


def _mostly(kinds: list[Kind]) -> Kind:
    counts = Counter(kinds)
    value: Kind = "moment" if counts["moment"] > counts["number"] else "number"
    if counts[value] >= max(counts["word"], 1):
        return value
    return "word" if counts["word"] else "faulty" if counts["faulty"] else "empty"


def _headings(
    lines: list[str], above: list[Row], first: Row, delimiter: str, needed: int
) -> list[Row]:
    """The rows that name the columns, the likeliest first. Failing those, comments may."""
    above = [row for row in above if not re.match("sep=", row.cells[0], re.IGNORECASE)]
    fitted = [
        Row(row.line, _fit(lines[row.line - 1], row.cells, first, delimiter)) for row in above[-4:]
    ]
    found = [row for row in fitted if len(row.cells) >= needed and _filled(row) >= min(2, needed)]
    if not found and above and delimiter != " " and 1 < len(above[-1].cells) < needed:
        raise BadLine(
            first.line,
            f"has {len(first.cells)} cells, but the header on line {above[-1].line} has "
            f"{len(above[-1].cells)}. Name every column; with decimal commas, separate by ';'.",
        )
    if all(_is_units(row) for row in found):
        comments = [
            Row(number, _fit(line[mark.end() :].lstrip("# "), None, first, delimiter))
            for number, line in enumerate(lines[: first.line - 1], 1)
            if (mark := COMMENT.match(line))
        ]
        named = [
            row
            for row in comments[-3:]
            if len(row.cells) == len(first.cells) and "word" in map(kind_of, row.cells)
        ]
        # A header such as "m,s" looks like units, so a comment does not displace it.
        return _likeliest_first(found, first) + _likeliest_first(named, first)
    return _likeliest_first(found, first)


def _likeliest_first(rows: list[Row], first: Row) -> list[Row]:
    def rank(row: Row) -> tuple[int, ...]:
        units = _is_units(row)
        filled = sum(
            bool(name and cell) for name, cell in zip(row.cells, first.cells, strict=False)
        )
        return not units, filled, -row.line if units else row.line

    return sorted(rows, key=rank, reverse=True)


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _is_units(row: Row) -> bool:
    return all(_is_unit(cell) for cell in row.cells if cell)


def _fit(line: str, cells: list[str] | None, first: Row, delimiter: str) -> list[str]:
    """A heading's cells. savetxt writes a header as it is given, whatever the delimiter."""
    if cells and delimiter != " ":
        return cells
    # Under "time T", the cells of "2024-12-31 13:00 5" are three.
    dates = [
        i for i, cell in enumerate(first.cells) if delimiter == " " and re.fullmatch(DATE, cell)
    ]
    others = [*DELIMITERS] if delimiter == " " else [delimiter, *DELIMITERS]
    splits = [row.cells for other in others for row in sample_rows([line], other)]
    splits += [re.split(gap, line.strip()) for gap in (r"\s{2,}", r"(?<=[])])\s+")]
    for split in splits:
        if len(split) == len(first.cells):
            return split
    for split in splits:
        if dates and len(split) == len(first.cells) - 1:
            return [*split[: dates[0]], "", *split[dates[0] :]]
    return []
