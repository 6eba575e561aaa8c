"""The first step of a flow whose carried fields are about to set it moving.

A fluid at rest shows nothing of the buoyancy that a source or a wall will give it within a step.
"""

from math import hypot, sqrt

import numpy as np

from parpde.models.navier_stokes.discretisation.level import Weights
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.parallel.processes import largest

_MOST_HALVINGS = 40


def has_onset(settings: FlowSettings) -> bool:
    """The walls' part in a plain buoyancy is left to `Drivers`."""
    forces = [name for force in settings.forces.values() for name in force.names]
    return not settings.active_names.isdisjoint([*forces, *settings.sources])


def onset_step(flow: Equations, time: float, step: float) -> float:
    """Halve it until the force that builds up within it moves the fluid by under a cell."""
    grid, now, rates, force = flow.grid, flow.now, flow.first, flow.momentum.carried_force
    cell = grid.finest_width
    rates.values.fill(0)
    flow.accumulate_scalars((rates, now, now), Weights(diffusion=1.0), time)
    warming = hypot(*flow.settings.physics.buoyancy or ()) * np.abs(rates.scalars[0].values).max()
    if force and (strength := force.spread(now.carried, time)[1]):
        step = min(step, sqrt(cell / strength))
    present = force.at_centres(now.carried, time) if force else []
    for _ in range(_MOST_HALVINGS):
        ahead = [at + step * rate for at, rate in zip(now.carried, rates.carried, strict=True)]
        change = warming * step
        for old, new in zip(present, force.at_centres(ahead, time) if force else (), strict=True):
            change = max(change, np.nan_to_num(np.abs(new - old)[grid.interior], posinf=0).max())
        if largest(grid.comm, change) * step**2 <= cell:
            break
        step /= 2
    return float(step)
