"""A viscosity or a drag that uses t, as of a valve that opens or a resin that sets.

A step takes it at its middle throughout, so that no stage is stiffer than the implicit part knows.
"""

import numpy as np

from parpde.arrays import Array
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.initial_state import find_pressure
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.parallel.processes import largest

_MOST_CHANGE = 2.0  # a factor, from one step to the next


def resistance_uses_time(settings: FlowSettings) -> bool:
    drags = [key for own in settings.region for key in (own.permeability, own.loss_coefficient)]
    return any("t" in key.names for key in (settings.physics.viscosity, *drags) if key)


def hold_resistance(flow: Equations, time: float, step: float, last_step: float) -> None:
    """For the coming step. After a large change the pressure is found anew: the old one, which
    bore the old resistance, would throw the first stage far off. Collective.
    """
    flow.resistance_time = time + step / 2
    before = _inertias(flow, max(time - last_step / 2, 0.0), step)
    ratios = _inertias(flow, flow.resistance_time, step) / before
    if largest(flow.grid.comm, np.maximum(ratios, 1 / ratios).max()) > _MOST_CHANGE:
        find_pressure(flow, time, step)


def _inertias(flow: Equations, time: float, step: float) -> Array:
    """1 + Δt (c + ν/h²), for the drag c and the finest cell h. It leaves ν at that time."""
    rates = np.zeros(flow.now.momentum.shape)
    if flow.viscosity:
        flow.viscosity.review(flow.now, time)
        rates += flow.viscosity.centres / flow.grid.finest_width**2
    if flow.regions and flow.regions.is_porous:
        rates += flow.regions.resistances(flow.now, time)
    return 1 + step * rates
