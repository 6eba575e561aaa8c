"""Simulated time, and steps that land on the times that matter."""

from dataclasses import dataclass
from math import floor, inf

_ROUNDING = 1e-9


@dataclass
class Clock:
    time: float = 0.0
    steps: int = 0
    last_step: float = 0.0
    carry: float = 0.0  # Kahan's compensation: a million equal steps still land without a sliver

    def step_towards(self, target: float, step: float, *, adaptive: bool) -> float:
        """`step`, shortened if it would pass `target`."""
        remaining = target - self.time
        if abs(remaining - step) <= _ROUNDING * step:
            return step
        if remaining < step * (1 + 1e3 * _ROUNDING):
            return remaining
        # Two equal steps are better than a whole one and a sliver.
        return remaining / 2 if adaptive and remaining < 2 * step else step

    def tick(self, step: float, target: float) -> None:
        self.steps += 1
        self.last_step = step
        if target - self.time <= step * (1 + _ROUNDING):
            self.time, self.carry = target, 0.0
        else:
            added = step - self.carry
            self.carry = (self.time + added) - self.time - added
            self.time += added


def next_multiple(every: float | None, time: float) -> float:
    """The first multiple of `every` after `time`."""
    if every is None:
        return inf
    count = floor(time / every)
    while reached(time, multiple := float(f"{count * every:.15g}")):
        count += 1 + count // 10**13
    return multiple


def reached(time: float, target: float) -> bool:
    """Whether `time` is at or past `target`, but for rounding."""
    return time >= target * (1 - 1e-13)
