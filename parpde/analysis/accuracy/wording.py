"""A study's report as a table and notes, for the command and for a run's report."""

from collections.abc import Iterator, Mapping
from typing import Any

from parpde.analysis.accuracy.records import grid_text

DOUBTS = {
    "fitted": "it does not follow one power of the spacing, as when a surface cuts each grid "
    "differently, so its error bar is from a least-squares fit.",
    "noisy": "its changes are within the intervals in time, so its error bar is mostly theirs.",
    "unsettled": "its order has not settled, so its error bar is widened.",
    "oscillating": "it does not approach its limit from one side, so its error bar is rough.",
    "diverging": "its changes do not shrink, so it has no error bar. It may be singular, as the "
    "heat flow is at a corner where two temperatures meet.",
}


def listed(report: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """The time averages first, and what never changed last."""
    means = {f"average of {name}": found for name, found in report.get("averages", {}).items()}
    return sorted(
        (means | report["quantities"]).items(), key=lambda r: r[1]["status"] == "unchanged"
    )


def doubts(report: Mapping[str, Any]) -> dict[str, str]:
    statuses = {found["status"] for _, found in listed(report)}
    return {status: text for status, text in DOUBTS.items() if status in statuses}


def number(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def duration_text(seconds: float) -> str:
    if seconds < 120:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"


def lines(report: Mapping[str, Any]) -> Iterator[str]:
    grids = [grid_text(grid["cells"]) for grid in report["grids"]]
    wanted = f"cells for {100 * report['accuracy']:g}%"
    rows = [["quantity", *grids, "order", "extrapolated", "error bar", "GCI", wanted, "status"]]
    for name, found in listed(report):
        rows.append(
            [
                name,
                *(number(value, ".7g") for value in found["values"]),
                number(found["order"], ".2f"),
                number(found["extrapolated"], ".7g"),
                number(found["error"], ".2g"),
                "-" if found["gci"] is None else f"{100 * found['gci']:.2g}%",
                grid_text(found["cells_for_accuracy"] or ()) or "-",
                found["status"],
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells, status in rows:
        numbers = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=False))
        yield "  ".join([name.ljust(widths[0]), *numbers, status])
    yield f"\nEach error bar is about the value on {grids[-1]} cells."
    if extra := [grid_text(grid["cells"]) for grid in report["extra_grids"]]:
        yield f"The scatter was measured on {', '.join(extra)} cells too."
    if doubtful := doubts(report):
        yield "Some sequences are not asymptotic. Finer grids narrow their bars."
        yield from (f"  {status}: {text}" for status, text in doubtful.items())
    yield from (f"Note: {note}" for note in report["notes"])
