"""Make any case take a few tenths of a second."""

from math import prod

import parpde
from parpde.models.case import settings_of
from parpde.models.registry import model_type

_MOST_CELLS = 4000
_STEPS = 4


def shortened(case):
    """On a coarser grid, for a few steps. This sets the case up, so it needs MPI."""
    settings = settings_of(case)
    cells = model_type(settings.model).plan(settings, 1).cells
    if (factor := (_MOST_CELLS / prod(cells)) ** (1 / len(cells))) < 1:
        case = parpde.Case(case, settings.resized(factor))
    if settings.time.is_steady:
        return case
    trial = parpde.Simulation(case)
    while not trial.finished and trial.steps < _STEPS:
        trial.step()
    return parpde.Case(case, {"time.end": trial.time})
