"""The grids and steps on which a study runs a case."""

from dataclasses import dataclass
from itertools import pairwise
from math import inf, prod
from typing import Any

from parpde.analysis.accuracy import batch
from parpde.analysis.accuracy.records import grid_text
from parpde.arrays import Shape
from parpde.case.expression import Expression
from parpde.case.validation import walk
from parpde.errors import InputError
from parpde.models.case import Case, settings_of
from parpde.transport.equation import switches_in

_FEWEST_CELLS, _FEWEST_STEPS = 16, 8  # on a grid coarser than the case's own, unless asked for
# Powers of the ratio below the finest grid. They have no simple ratio to it or to each other, so
# that a surface cuts each grid in its own way.
_EXTRA_LEVELS = (1.42, 0.61, 0.19)


@dataclass(frozen=True)
class Refinement:
    """`coarser` of the grids lie below the case's own; None leaves that to `Grids`."""

    grids: int = 3
    ratio: float = 2.0
    coarser: int | None = None
    step_power: float | None = None


@dataclass(frozen=True)
class Level:
    """`factor` is what was asked of the case's cells, and `spacing` what came of it."""

    case: Case
    cells: Shape
    factor: float
    spacing: float

    @property
    def name(self) -> str:
        return grid_text(self.cells)


class Grids:
    def __init__(self, case: Case, refinement: Refinement) -> None:
        self._case = case = Case(case, {"solver.process_grid": None})
        self._settings, self._own_cells = settings_of(case), batch.cells_of(case)
        self.refinement, self.step_power = (
            refinement,
            refinement.step_power or self._settings.step_power,
        )

    def sequence(self, coarser: int) -> list[Level]:
        grids, ratio = self.refinement.grids, self.refinement.ratio
        if coarser >= grids:
            raise InputError(f"--coarser: must be less than the number of grids, {grids}.")
        levels = [self.level(ratio ** (number - coarser)) for number in range(grids)]
        if any(first.spacing <= second.spacing for first, second in pairwise(levels)):
            raise InputError(
                f"the grids would be {', '.join(level.name for level in levels)}, which do not all "
                "differ. Raise --ratio, or lower --coarser."
            )
        return levels

    def between(self, levels: list[Level]) -> list[Level]:
        """Those that show how much the values scatter, without any that `levels` has."""
        ratio, finest = self.refinement.ratio, max(level.factor for level in levels)
        extra = [self.level(finest * ratio**-power) for power in _EXTRA_LEVELS]
        taken = {level.cells for level in levels}
        return list({e.cells: e for e in extra if e.cells not in taken}.values())

    def level(self, factor: float) -> Level:
        time: Any = self._settings.time
        case = Case(self._case, self._settings.resized(factor)) if factor != 1 else self._case
        cells = batch.cells_of(case)
        fineness = (prod(cells) / prod(self._own_cells)) ** (1 / len(cells))
        if time.step and not time.is_steady:
            case = Case(case, {"time.step": self._step(fineness)})
        if polynomials := getattr(time, "polynomials", None):  # the cells only show its solution
            case = Case(case, {"time.modes": max(round(polynomials * factor**0.5), 1)})
        return Level(case, cells, factor, 1 / fineness)

    def _step(self, fineness: float) -> float:
        """Where the case fixes it. Output times cut it short, so no longer one counts."""
        time, every = self._settings.time, self._settings.output.every
        return min(time.step or inf, every or inf, time.end or inf) / fineness**self.step_power

    def usual_coarser(self) -> int:
        """Coarser grids cost next to nothing, so take as many as still describe the problem."""
        settings, ratio = self._settings, self.refinement.ratio
        if not settings.may_coarsen:
            return 0
        longest = min(settings.output.every or inf, (settings.time.end or inf) / _FEWEST_STEPS)
        for count in range(self.refinement.grids - 1, 0, -1):
            cells = [size / ratio**count for size in self._own_cells]
            step_fits = not settings.time.step or self._step(ratio**-count) <= longest
            if min(cells) >= _FEWEST_CELLS and step_fits:
                return count
        return 0

    @property
    def has_edges(self) -> bool:
        """Whether a surface, a patch, a front or a formula's jump may fall between grid lines."""
        settings = self._settings
        if any(getattr(settings, key, None) for key in ("body", "region", "patch", "melts")):
            return True
        return any(
            isinstance(value, Expression) and switches_in(value, or_nearly=True, ignoring={"t"})
            for key, value in walk(settings)
            if not key.startswith(("check", "output"))
        )
