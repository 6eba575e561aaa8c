"""A viscosity or a drag that changes, as of a valve that opens or a resin that sets.

If it uses t, a step takes it at its middle throughout, so that no stage is stiffer than the
implicit part knows.
"""

import numpy as np

from parpde.arrays import Array
from parpde.errors import warn
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.initial_state import find_pressure
from parpde.models.navier_stokes.marching.step_size import Implicit, Rates
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.parallel.processes import largest
from parpde.transport.equation import switches_in

_MOST_CHANGE = 2.0  # a factor, from one step to the next
_LAGGING_CHANGE, _LAGGING_STEPS = 0.025, 5  # of the mean viscosity, in so many steps in a row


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


class LagWatch:
    """In an implicit step, the pressure lags the viscosity. This says when that will show."""

    def __init__(self, settings: FlowSettings) -> None:
        self._is_step_given, self._count = bool(settings.time.step), 0
        fields = set(switches_in(settings.physics.viscosity)) & set(settings.carried_names)
        self._has_front = bool(fields) and not self._is_step_given

    def follow(self, before: Rates, after: Rates, implicit: Implicit | None) -> None:
        low, high = sorted((before.viscosity, after.viscosity))
        is_lagging = self._is_step_given and implicit and high > (1 + _LAGGING_CHANGE) * low
        self._count = self._count + 1 if is_lagging else 0
        if self._count == _LAGGING_STEPS:
            warn(
                f"time.step: the viscosity changes by over {_LAGGING_CHANGE:.1%} a step, which the "
                "pressure cannot follow. The flow may be off by as much while that lasts. "
                "Remove time.step, or lower it."
            )
        if self._has_front and implicit and implicit.is_unsplit:
            self._has_front = False
            warn(
                "physics.viscosity: it jumps steeply with a carried field, and the automatic step "
                "does not follow that front. While it moves, the flow may be 10% off. Compare a "
                "run with a shorter time.step."
            )


def _inertias(flow: Equations, time: float, step: float) -> Array:
    """1 + Δt (c + ν/h²), for the drag c and the finest cell h. It leaves ν at that time."""
    rates = np.zeros(flow.now.momentum.shape)
    if flow.viscosity:
        flow.viscosity.review(flow.now, time)
        rates += flow.viscosity.centres / flow.grid.finest_width**2
    if flow.regions and flow.regions.is_porous:
        rates += flow.regions.resistances(flow.now, time)
    return 1 + step * rates
