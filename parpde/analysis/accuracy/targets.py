"""The error bars that a study is to reach, and what its next grid would cost."""

from dataclasses import dataclass
from math import inf, isfinite
from typing import Any, NamedTuple

from parpde.analysis.accuracy.grids import Level
from parpde.analysis.accuracy.trials import Trial
from parpde.errors import InputError
from parpde.models.case import settings_of
from parpde.models.registry import model_type

_SOLVER_GROWTH = 0.3  # a steady solve's time per cell grows as about this power of the cells' count


class Target(NamedTuple):
    name: str
    bar: float
    is_relative: bool

    @classmethod
    def parse(cls, text: str) -> "Target":
        name, _, bar = (part.strip() for part in text.rpartition("="))
        try:
            size = float(bar.removesuffix("%"))
        except ValueError:
            size = 0.0
        if not (name and size > 0 and isfinite(size)):
            raise InputError(
                f"--until: cannot read '{text}'. Name a quantity and its error bar, as in "
                "max_T=1% or max_T=0.5."
            )
        return cls(name, size / 100, True) if bar.endswith("%") else cls(name, size, False)

    def allowed(self, verdict: dict[str, Any]) -> float:
        return self.bar * (abs(verdict["values"][-1]) if self.is_relative else 1.0)

    def is_met(self, verdict: dict[str, Any]) -> bool:
        return verdict["error"] is not None and verdict["error"] <= self.allowed(verdict)


@dataclass(frozen=True)
class Limits:
    """Of the whole study's time, and of one node's memory."""

    seconds: float = inf
    memory: float = inf


class Cost(NamedTuple):
    seconds: float
    memory: int  # of one node


def cost_of(level: Level, last: Trial, step_power: float, ranks: int, on_node: int) -> Cost:
    """The time from the last grid's, by the cells and the steps that the finer one has."""
    settings, finer = settings_of(level.case), last.level.spacing / level.spacing
    power = len(level.cells) + (_SOLVER_GROWTH if settings.time.is_steady else step_power)
    try:
        plan = model_type(settings.model).plan(settings, ranks)
    except InputError:  # too small for them all
        plan, on_node = model_type(settings.model).plan(settings, 1), 1
    return Cost(last.seconds * finer**power, plan.bytes_per_rank * on_node)
