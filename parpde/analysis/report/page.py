"""Gather what a run's report shows, and fill the template with it."""

import base64
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import filterfalse
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from matplotlib import rc_context
from matplotlib.figure import Figure

from parpde.analysis.accuracy import records, wording
from parpde.analysis.accuracy.checks import evaluate
from parpde.analysis.parts import parts_of
from parpde.analysis.plots import curves
from parpde.analysis.plots import parts as part_pictures
from parpde.analysis.plots.gallery import PLAIN_TEXT, Gallery, Request
from parpde.analysis.report.results import Results, figures
from parpde.analysis.result import Result, shortfall
from parpde.analysis.stability import modes
from parpde.case import reading
from parpde.errors import InputError
from parpde.models.case import Case, settings_of
from parpde.storage.folder import RunFolder
from parpde.version import __version__

_DOTS_PER_INCH, _MOST_CURVES = 110, 6
# The speed's picture has these in it; `parpde plot` draws them one by one.
_COMPONENTS = ("u", "v", "w", "vorticity", "stream_function", "eddy_viscosity")


class Page:
    def __init__(self, result: Result) -> None:
        self._result, self._folder, self._summary = result, RunFolder(result.path), result.summary
        self._tables: dict[str, Any] = {}
        self._case: Case | None = None
        with suppress(InputError):  # as for a Python function, or a file that has gone
            self._tables = reading.read(self._folder.case)
            is_continued = "run" in self._tables.get("initial", ())  # that folder may have gone
            apart = dict.fromkeys(("initial.run", "initial.time")[: 2 * is_continued])
            self._case = Case(self._folder.case, apart)
        self._study = records.study_for(result.path)
        self._stability = self._folder.read_json(self._folder.stability)

    def html(self) -> str:
        environment = Environment(
            autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        template = Path(__file__).with_name("template.html").read_text("utf-8")
        with rc_context(PLAIN_TEXT), warnings.catch_warnings(action="ignore"):
            return environment.from_string(template).render(self._content())

    def _content(self) -> dict[str, Any]:
        summary, checks = self._summary, list(self._checks())
        if not summary and (history := self._result.history):  # it is going on, or was killed
            last = {name: float(column[-1]) for name, column in history.items() if len(column)}
            summary = {"quantities": {k: v for k, v in last.items() if k not in ("time", "dt")}}
        results, text = Results(self._tables, summary, self._study), self._folder.case
        missed = [
            f"The check '{check['label']}' is missed." for check in checks if check["is_missed"]
        ]
        return {
            "title": summary.get("title")
            or self._tables.get("title")
            or self._result.path.resolve().name,
            "facts": self._facts(results),
            "warnings": [*self._warnings(), *missed],
            "notes": [
                *summary.get("notes", ()),
                *filter(_is_of_speed, summary.get("warnings", ())),
            ],
            "results": results,
            "peaks": results.peaks(self._result.history),
            "end": None if self._tables.get("time", {}).get("steady") else summary.get("time"),
            "average_from": summary.get("average_from"),
            "study": self._study and self._of_the_study(),
            "checks": checks,
            "stability": self._stability and modes.sentences(self._stability),
            "mode": self._stability and _embedded(modes.figure(self._folder.mode, self._stability)),
            "parts": self._parts(),
            "pictures": self._pictures(results),
            "case": _compact(text.read_text("utf-8", errors="replace")) if text.exists() else "",
            "versions": {name: v for name, v in summary.get("versions", {}).items() if v},
            "method": {
                key.replace("_", " "): summary[key]
                for key in ("time_scheme", "linear_solver")
                if summary.get(key)
            },
            "written": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC by parpde {__version__}",
        }

    def _facts(self, results: Results) -> dict[str, str]:
        summary, grid = self._summary, self._tables.get("grid", {})
        facts = {"Model": self._tables.get("model") or summary.get("model", "")}
        if self._case and grid:
            cells = [axis.size for axis in settings_of(self._case).grid.axes.values()]  # type: ignore[attr-defined]
            facts["Grid"] = (
                " × ".join(map(str, cells)) + f" = {prod(cells):,}" * (len(cells) > 1) + " cells"
            )
        if summary:
            moment = f"t = {summary['time']:g} {results.units.shown('s')}".strip()
            is_steady = self._tables.get("time", {}).get("steady")
            state = (
                f"steady, in {summary['steps']:,} iterations"
                if is_steady
                else f"{moment}, in {summary['steps']:,} steps"
            )
            facts |= {"Run": f"{summary['status']}: {state}", "Ranks": str(summary["ranks"])}
        return facts

    def _warnings(self) -> Iterator[str]:
        if not self._summary:
            yield "The run is still going, or was killed. These are not its last results."
        elif reason := shortfall(self._result):
            cause = self._summary["message"] if self._summary["status"] == "failed" else ""
            yield f"{reason[0].upper()}{reason[1:]} {cause}"
        if self._stability.get("verdict") in ("unstable", "undecided"):
            yield modes.sentences(self._stability)[0]
        yield from filterfalse(_is_of_speed, self._summary.get("warnings", ()))

    def _of_the_study(self) -> dict[str, Any]:
        study = self._study
        grids = {
            key: [records.grid_text(g["cells"]) for g in study[key]]
            for key in ("grids", "extra_grids")
        }
        rows = [
            {
                "name": name,
                "numbers": [
                    figures(float(f"{v:.7g}"), found["error"] and found["error"] / 10)
                    for v in found["values"]
                ],
                "order": wording.number(found["order"], ".1f"),
                "bar": wording.number(found["error"], ".2g"),
                "status": found["status"],
            }
            for name, found in wording.listed(study)
            if found["status"] != "unchanged"
        ]
        return grids | {"rows": rows, "doubts": wording.doubts(study)}

    def _checks(self) -> Iterator[dict[str, Any]]:
        for _, check in Gallery(self._result, Request()).checks():
            outcome = evaluate(self._result, check)
            numbers, verdict = [""] * 4, f"not made: {outcome.obstacle}"
            if not outcome.obstacle:
                numbers = [figures(outcome.ours), figures(outcome.expected)]
                numbers += outcome.error_and_tolerance()
                verdict = "passed" if outcome.passed else "missed"
            yield {
                "label": check.label,
                "source": f"{check.kind}: {check.source}".rstrip(": "),
                "numbers": numbers,
                "verdict": verdict,
                "is_missed": verdict == "missed",
            }

    def _parts(self) -> dict[str, Any] | None:
        if not (self._tables.get("body") or self._tables.get("region")):
            return None
        with suppress(InputError):
            if self._case:
                parts, axes = parts_of(self._case)
                picture = _embedded(part_pictures.draw(parts, axes))
                return {"lines": [part.describe(axes) for part in parts], "picture": picture}
        return {
            "lines": ["Their shapes cannot be made again from the run's folder."],
            "picture": None,
        }

    def _pictures(self, results: Results) -> list[tuple[str, str]]:
        has_speed = self._tables.get("model") == "navier_stokes"

        def is_wanted(name: str) -> bool:
            is_moment = name.endswith("_rms") or name in ("uv", "uw", "vw", "uT", "vT", "wT")
            return name != "history" and not (has_speed and (name in _COMPONENTS or is_moment))

        drawn = Gallery(self._result, Request(), with_title=False).figures(is_wanted)
        found = [(name, _embedded(figure)) for name, figure in drawn if figure]
        history, keys = self._result.history, [row.name for row in results.main()][:_MOST_CURVES]
        if np.any(history.get("time", 0)):
            figure = curves.table({"t": history["time"]} | {key: history[key] for key in keys})
            found += [("history", _embedded(figure))] if figure else []
        return found


def _is_of_speed(warning: str) -> bool:
    """And so says nothing against the results."""
    return "so SciPy takes its place" in warning


def _compact(case: str) -> str:
    """With each list of plain values on one line."""
    lists = re.compile(r"\[\n((?: +[^][{}\n]+,\n)+) *\]")
    return lists.sub(lambda m: f"[{' '.join(map(str.strip, m[1].splitlines()))[:-1]}]", case)


def _embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
