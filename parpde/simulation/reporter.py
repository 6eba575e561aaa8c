"""Tell the user how a run is going: a bar on a terminal, and plain lines in a log."""

import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

from parpde.errors import ParpdeWarning
from parpde.parallel.launch import TERMINAL_VARIABLE
from parpde.parallel.library import launched_size

_BAR_SECONDS = 0.2
_LINE_SECONDS = 30.0


class Reporter:
    """Only the `active` rank writes. Warnings go to stderr even without `console`."""

    def __init__(self, *, active: bool, console: bool) -> None:
        self._active, self._console = active, console and active
        self._path: Path | None = None
        self._backlog: list[str] = []
        self.warnings: list[str] = []
        self._bar: Any = None
        # Open MPI gives its ranks a terminal even when the job's output goes to a file.
        direct = launched_size() is None and sys.stdout.isatty()
        self._terminal = self._console and (direct or TERMINAL_VARIABLE in os.environ)
        self._began: tuple[float, float] | None = None
        self._next_bar = self._next_line = self._next_share = 0.0

    def log_to(self, path: Path) -> None:
        self._path = path
        for text in self._backlog:
            self.log(text)

    def log(self, text: str) -> None:
        if self._path is None:
            self._backlog = [*self._backlog[-99:], text]
        elif self._active:
            # A full disk is reported by the files that matter.
            with (
                suppress(OSError),
                self._path.open("a", encoding="utf-8", errors="replace") as file,
            ):
                file.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')}  {text}\n")

    def say(self, text: str) -> None:
        self.log(text)
        if self._console:
            self.close_bar()
            print(text, flush=True)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self.log(f"warning: {text}")
            if self._active:
                self.close_bar()
                print(f"parpde: warning: {text}", file=sys.stderr, flush=True)

    @contextmanager
    def catching_warnings(self) -> Iterator[None]:
        with warnings.catch_warnings(action="always", category=ParpdeWarning):
            show = warnings.showwarning

            def route(message: Any, category: Any, *rest: Any, **named: Any) -> None:
                if issubclass(category, ParpdeWarning):
                    self.warn(str(message))
                else:
                    show(message, category, *rest, **named)

            warnings.showwarning = route
            yield

    def progress(self, share: float | None, text: str, *values: float) -> None:
        """`share` of the run is done, if that is known. `text` is formatted only when shown."""
        now = time.monotonic()
        self._began = self._began or (now, share or 0.0)
        line_due = now >= self._next_line or (share or 0.0) >= self._next_share
        if not self._active or not (line_due or (self._terminal and now >= self._next_bar)):
            return
        text = text.format(*values)
        if share and share > self._began[1]:
            left = (now - self._began[0]) * (1 - share) / (share - self._began[1])
            text += f", {share:.0%}, {timedelta(seconds=round(min(left, 1e9)))} left"
        if line_due:
            self._next_line, self._next_share = now + _LINE_SECONDS, int((share or 0) * 10 + 1) / 10
            (self.log if self._terminal else self.say)(text)
        if self._terminal:
            self._next_bar = now + _BAR_SECONDS
            self._draw_bar(share, text)

    def _draw_bar(self, share: float | None, text: str) -> None:
        if self._bar is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress

            width = int(os.environ.get(TERMINAL_VARIABLE, 0)) or None
            console = Console(force_terminal=True, width=width)
            self._bar = Progress(
                BarColumn(24),
                "{task.description}",
                console=console,
                auto_refresh=False,
                transient=True,
            )
            self._bar.add_task(text, total=None if share is None else 1)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=share, description=text, refresh=True)

    def close_bar(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None
