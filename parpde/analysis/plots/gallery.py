"""Choose the pictures for a run from what its folder holds, and write them."""

import io
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from PIL import Image

from parpde.analysis.plots import contours, curves, mean_profiles, style, surfaces
from parpde.analysis.plots.planes import telling_planes
from parpde.analysis.plots.views import Line, Profile, View, along_line, drawable, place_text
from parpde.analysis.result import Result, snapshot_at, times_with
from parpde.analysis.sections import Cuts, Section
from parpde.analysis.skin import Skin
from parpde.analysis.species import idle_results, species_of
from parpde.case import reading
from parpde.case.checks import Check
from parpde.case.definitions import define
from parpde.case.expression import Scope
from parpde.errors import InputError, suggest
from parpde.storage import tables
from parpde.storage.folder import RunFolder
from parpde.storage.snapshot import Snapshot

_DOTS_PER_INCH, _FRAME_DOTS_PER_INCH = 150, 90
_FRAME_MILLISECONDS = 120
_TIMES_IN_A_PROFILE = 7
PLAIN_TEXT: Any = {"text.parse_math": False}  # a title may hold dollar signs


@dataclass(frozen=True)
class Request:
    """With nothing chosen: every field, the checks, the model's tables and the history."""

    fields: Sequence[str] = ()
    time: float | None = None
    cuts: Cuts = field(default_factory=dict)
    line: Line | None = None
    animate: bool = False


class Gallery:
    def __init__(self, result: Result, request: Request, with_title: bool = True) -> None:
        self._result, self._request, self._with_title = result, request, with_title
        self._folder = RunFolder(result.path)
        self._case: dict[str, Any] = {}
        with suppress(InputError):
            self._case = reading.read(self._folder.case)
        self._steady, summary = self._case.get("time", {}).get("steady"), result.summary
        status = summary.get("status", "finished")
        self._ending = summary.get("message") if status == "finished" else f"the run {status}"
        self._idle, self._planes = idle_results(result), dict[str, list[Cuts]]()
        self._reach = inf
        if self._steady:
            self._reach = summary.get("quantities", {}).get("x_separation") or inf

    def write(self, out: Path | None, extension: str) -> Iterator[Path]:
        """Yields each file as it is finished. They go in the run's folder by default."""
        with rc_context(PLAIN_TEXT):
            for path in self._write(out or self._folder.plots, extension):
                self._folder.note_plot(path)
                yield path

    def _write(self, out: Path, extension: str) -> Iterator[Path]:
        if self._request.animate:
            for name in self._fields():
                yield self._animate(name, _file(out, self._stem(name), "gif"))
            return
        for stem, figure in self.figures():
            if figure:
                figure.savefig(path := _file(out, stem, extension), dpi=_DOTS_PER_INCH)
                yield path

    def figures(
        self, is_wanted: Callable[[str], bool] = lambda _: True
    ) -> Iterator[tuple[str, Figure | None]]:
        """With their names. Of the fields and the history, those that are wanted."""
        everything = self._request == Request()
        if self._result.times or not everything:
            names = list(filter(is_wanted, self._fields()))
            if not (self._request.cuts or self._request.line):
                yield from self._surfaces([name for name in ("T", "p") if name in names])
            for name in names:
                yield self._stem(name), self._draw(name, self._request.time)
        if not everything:
            return
        if self._result.times:
            yield from self._mean_profiles()
        for number, check in self.checks():
            with suppress(InputError):  # the run has not reached the check's time
                figure = curves.check(self._result, check)
                yield f"check_{number}", self._titled(figure, check.label)
        for name in self._result.summary.get("tables", ()):
            if (path := self._folder.table(name)).exists():
                yield name, self._titled(curves.table(tables.read(path)), name)
        if not is_wanted("history"):
            return
        rows_apart = self._case.get("output", {}).get("history_every", 1)
        figure = curves.history(self._result, rows_apart if isinstance(rows_apart, int) else 1)
        yield "history", self._titled(figure, "history")

    def _surfaces(self, names: Sequence[str]) -> Iterator[tuple[str, Figure | None]]:
        """Of a 3D flow's bodies, or of a 3D solid."""
        with snapshot_at(self._result, self._request.time) as snapshot:
            if len(snapshot.coordinates) < 3 or not (
                "body" in snapshot.names or snapshot.model == "heat"
            ):
                return
            physics, skin = self._case.get("physics", {}), Skin(snapshot)
            gravity = np.array(
                [g != 0 for g in physics.get("gravity") or physics.get("buoyancy") or [0]]
            )
            moment = "" if self._steady else f"t = {snapshot.time:.6g}"
            for name in names:
                figure = surfaces.draw(skin, name, gravity)
                yield (
                    self._stem(f"surface_{name}"),
                    self._titled(figure, f"{name} on the surfaces", moment),
                )

    def _mean_profiles(self) -> Iterator[tuple[str, Figure]]:
        axes = self._case.get("grid", {}).items()
        periodic = [name for name, axis in axes if isinstance(axis, dict) and axis.get("periodic")]
        with snapshot_at(self._result, None) as snapshot:
            periodic += ["x"] * (snapshot.model == "channel")
            for axis, figure, where in mean_profiles.figures(snapshot, periodic, self._idle):
                moment = f"time averages up to t = {snapshot.time:.6g}"
                yield f"mean_profiles_{axis}", self._titled(figure, moment, where)

    def checks(self) -> Iterator[tuple[int, Check]]:
        """One by one, as a Python function elsewhere in the case cannot be read back."""
        for number, entry in enumerate(self._case.get("check", ()), 1):
            scope = Scope(folder=self._result.path)
            try:
                define(scope, self._case)
                check = Check.model_validate(entry, context=scope)
            except ValueError:
                continue
            yield number, check

    def _fields(self) -> Sequence[str]:
        with snapshot_at(self._result, self._request.time) as snapshot:
            known, species = drawable(snapshot), species_of(snapshot)
        for name in self._request.fields:
            if name not in known:
                raise InputError(f"--field: cannot draw '{name}'. {suggest(name, known)}")
        if self._request.fields:
            return self._request.fields
        known = [name for name in known if name not in self._idle]
        if self._request.animate:
            return list(dict.fromkeys(["T" if "T" in known else known[0], *species]))
        return [name for name in known if name in species or not name.startswith("vorticity_")]

    def _stem(self, name: str) -> str:
        request = self._request
        parts = [f"{axis}{at:g}" for axis, at in request.cuts.items()]
        parts += ["line"] * bool(request.line)
        parts += [] if request.time is None else [f"t{request.time:g}"]
        return "_".join([name, *parts])

    def _content(self, snapshot: Snapshot, name: str) -> Profile | list[View]:
        """A profile, or else planes: in 3D with no cut, one across each axis."""
        if self._request.line:
            return along_line(snapshot, name, self._request.line, self._reach)
        section = Section(snapshot, self._request.cuts)
        if not section.axes:
            raise InputError("--slice: fixes every axis. Leave one or two to draw along.")
        if self._request.cuts and section.hidden(name).all():
            raise InputError("--slice: lies wholly inside a body. Move it.")
        if len(section.axes) == 1:
            return View(section, name, self._reach).profile()
        if len(section.axes) == 2:
            return [View(section, name, self._reach)]
        if name not in self._planes:  # once, so that an animation's planes stay still
            with snapshot_at(self._result, self._request.time) as chosen:
                self._planes[name] = telling_planes(chosen, name)
        return [View(Section(snapshot, cuts), name) for cuts in self._planes[name]]

    def _draw(self, name: str, time: float | None, span: style.Limits | None = None) -> Figure:
        with snapshot_at(self._result, time) as snapshot:
            content = self._content(snapshot, name)
            moment = "" if self._steady else f"t = {snapshot.time:.6g}"
            if isinstance(content, list):
                figure = contours.draw(content, span or contours.limits(content))
                return self._titled(figure, name, moment)
        by_time = {snapshot.time: content}
        if time is None and len(snapshot.coordinates) == 1:
            by_time = self._earlier_profiles(name) | by_time
        where = place_text(self._request.cuts)
        if line := self._request.line:
            where = " to ".join(f"({', '.join(f'{at:g}' for at in end)})" for end in line)
        figure = curves.profiles(name, by_time, span)
        return self._titled(figure, name, where, moment if len(by_time) == 1 else "")

    def _earlier_profiles(self, name: str) -> dict[float, Profile]:
        profiles = {}
        for time in style.spread(np.array(times_with(self._result, name)), _TIMES_IN_A_PROFILE):
            with snapshot_at(self._result, time) as snapshot:
                if isinstance(content := self._content(snapshot, name), Profile):
                    profiles[snapshot.time] = content
        return profiles

    def _animate(self, name: str, path: Path) -> Path:
        """Every snapshot is a frame, and all frames share one scale."""
        times, spans = times_with(self._result, name), []
        if len(times) < 2:
            raise InputError(
                f"--animate: the run has one snapshot of {name}. Run it in time, with output.every."
            )
        for time in times:
            with snapshot_at(self._result, time) as snapshot:
                content = self._content(snapshot, name)
                spans.append(
                    contours.limits(content)
                    if isinstance(content, list)
                    else (np.nanmin(content.values), np.nanmax(content.values))
                )
        span = (np.min(spans), np.max(spans))
        frames = (_frame(self._draw(name, time, span)) for time in times)
        next(frames).save(
            path, save_all=True, append_images=frames, duration=_FRAME_MILLISECONDS, loop=0
        )
        return path

    def _titled(self, figure: Any, *notes: str) -> Any:
        if figure:
            title = self._case.get("title") or self._result.path.resolve().name
            lines = textwrap.wrap(title, int(11 * figure.get_figwidth())) * self._with_title
            lines.append(", ".join(filter(None, [*notes, self._ending])))
            figure.suptitle("\n".join(lines), fontsize=11)
        return figure


def _file(out: Path, stem: str, extension: str) -> Path:
    out.mkdir(parents=True, exist_ok=True)
    return out / (re.sub(r"[^\w.+-]", "_", stem) + f".{extension}")


def _frame(figure: Figure) -> Image.Image:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_FRAME_DOTS_PER_INCH)
    return Image.open(buffer).convert("RGB")
