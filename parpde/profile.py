"""Where a rank's time goes and what it sends, while a profile is being taken."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from time import perf_counter
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Parts that keep all that happens inside them, messages included.
_WHOLE = ("set-up", "output")


class Profile:
    """For each part of the work: [seconds, messages sent, bytes sent]. Time in a part that is
    inside another counts for the inner one only.
    """

    active: "Profile | None" = None

    def __init__(self) -> None:
        self.parts: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0, 0.0])
        self._part, self._since = "time loop", perf_counter()

    def switch(self, part: str, *, leaving: bool = False) -> str:
        """Returns the part to switch back to."""
        before = self._part
        if leaving or before not in _WHOLE or part == "compiling":
            now = perf_counter()
            self.parts[before][0] += now - self._since
            self._part, self._since = part, now
        return before

    def count(self, messages: float, size: float) -> None:
        self.parts[self._part][1] += messages
        self.parts[self._part][2] += size

    @contextmanager
    def recording(self) -> Iterator[None]:
        before, Profile.active, self._since = Profile.active, self, perf_counter()
        try:
            yield
        finally:
            self.switch(self._part, leaving=True)
            Profile.active = before


def timed(part: str) -> Callable[[_Function], _Function]:
    """Count a function's time under `part`."""

    def decorate(function: _Function) -> _Function:
        @wraps(function)
        def call(*arguments: Any, **named: Any) -> Any:
            profile = Profile.active
            if profile is None:
                return function(*arguments, **named)
            before = profile.switch(part)
            try:
                return function(*arguments, **named)
            finally:
                profile.switch(before, leaving=True)

        return cast(_Function, call)

    return decorate
