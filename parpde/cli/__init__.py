"""The parpde command: parse arguments, call the library, print."""

import atexit
import gc
import io
import sys
import warnings
from typing import Any

from parpde.errors import EXIT_FAILED, ParpdeError, ParpdeWarning, describe
from parpde.parallel import library, signals
from parpde.parallel.threads import default_to_one_thread


def _word_warnings() -> None:
    """Those that arise outside a run, as in a check, read like those within it."""
    usual = warnings.formatwarning

    def worded(message: Any, category: Any, *rest: Any, **named: Any) -> str:
        ours = issubclass(category, ParpdeWarning)
        return f"parpde: warning: {message}\n" if ours else usual(message, category, *rest, **named)

    warnings.formatwarning = worded


def main() -> None:
    if sys.argv[1:2] == ["run"]:
        signals.start_noting()  # a signal during start-up stops the run after its first step
    signals.ignore_at_exit()
    signals.kill_on_repeated_interrupts()
    if library.is_under_hydra():  # which does not end the ranks of a proxy that was killed
        signals.die_with_parent()
    library.prepare()
    default_to_one_thread()
    _word_warnings()
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")  # a title or a header may have °C
    # Searching the libraries' objects for cycles would take a fifth of a short command's time.
    gc.set_threshold(20000)
    atexit.register(gc.freeze)
    from parpde.cli.app import app

    try:
        app(prog_name="parpde")
    except Exception as error:
        # Every rank that gets here has the same error; a lone one has aborted the job already.
        if library.launched_size() is None or library.launched_rank() == 0:
            print(f"parpde: error: {describe(error)}", file=sys.stderr)
        elif not library.is_connected():
            return  # failing now could make the launcher kill rank 0 before it has spoken
        sys.exit(error.exit_status if isinstance(error, ParpdeError) else EXIT_FAILED)
