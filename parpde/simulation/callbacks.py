"""The user's functions that the time loop calls, and when each is due."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Any

from parpde.errors import InputError
from parpde.simulation.clock import next_multiple, reached

Function = Callable[[Any], object]


@dataclass
class _Callback:
    function: Function
    every: float | None  # None for every step
    next_time: float = inf


class Callbacks:
    def __init__(self) -> None:
        self._callbacks: list[_Callback] = []

    def add(self, function: Function, every: float | None) -> None:
        if every is not None and not 0 < every < inf:
            raise InputError(f"every: must be a positive time, not {every}.")
        self._callbacks.append(_Callback(function, every))

    def schedule(self, time: float) -> float:
        """Call before a step from `time`. Returns the first time that it must not pass."""
        earliest = inf
        for callback in self._callbacks:
            callback.next_time = next_multiple(callback.every, time)
            earliest = min(earliest, callback.next_time)
        return earliest

    def due(self, time: float) -> list[Function]:
        return [c.function for c in self._callbacks if not c.every or reached(time, c.next_time)]
