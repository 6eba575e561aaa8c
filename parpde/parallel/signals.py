"""The signals that ask a run to stop. A handler only notes them; ranks agree between steps."""

import atexit
import ctypes
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)

_PR_SET_PDEATHSIG = 1

_received: list[int] = []
_interrupt_kills = False


def received() -> int:
    """The number of the first signal noted, or 0."""
    return _received[0] if _received else 0


def _note(number: int, _frame: Any) -> None:
    _received.append(number)
    if _received.count(signal.SIGINT) > 2:  # a launcher may pass one Ctrl-C on twice
        if _interrupt_kills:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            signal.raise_signal(signal.SIGINT)
        raise KeyboardInterrupt


def kill_on_repeated_interrupts() -> None:
    """For a process of our own. A rank that left by an exception could wait for the rest in
    MPI_Finalize, while they wait for it.
    """
    global _interrupt_kills
    _interrupt_kills = True


def die_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def start_noting() -> dict[signal.Signals, Any]:
    """Returns the handlers that were in place. Only the main thread can have handlers."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: signal.signal(number, _note) for number in STOP_SIGNALS}


def ignore_at_exit() -> None:
    """Python drops its handlers as it ends. Once one rank has exited with a status other than 0,
    srun may send the rest SIGTERM, and it then reports that signal in place of the status.
    """
    atexit.unregister(_ignore)
    atexit.register(_ignore)


def _ignore() -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


@contextmanager
def noting() -> Iterator[None]:
    before = start_noting()
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if _note not in before.values():
            _received.clear()
