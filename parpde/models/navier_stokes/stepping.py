"""One time step: three Runge–Kutta stages, of which the last two are projected.

The first stage uses the last step's pressure. That leaves it a divergence of O(Δt²), which the
next projection removes before it can cost an order. After a step, the pressure is its mean over
that step, and the projection's potential is its change since the step before.
"""

import numpy as np

from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.level import RATES, Weights


def find_initial_pressure(flow: Equations, instant: float) -> None:
    """From ∇²p = ∇·(∂u/∂t + ∇p). The walls' acceleration is their change over a short `instant`."""
    walls, later = flow.boundaries.at(0.0), flow.boundaries.at(instant)
    accelerations = {key: (later[key] - walls[key]) / instant for key in walls}
    rates, potential = flow.first, flow.projection.potential.values
    for _ in range(flow.starting_passes):
        flow.combine(rates, flow.now, flow.now, RATES, 0.0)
        if flow.bodies:
            rates.flat[flow.bodies.forcing.targets] = 0
        flow.boundaries.set_normal(rates, accelerations)
        if flow.bodies:
            flow.bodies.balance(rates)
        rates.halo.exchange()
        flow.projection.project(rates, 1.0)
        flow.pressure.values += potential
    potential.fill(0)


def explicit(flow: Equations, time: float, step: float) -> None:
    """Heun's third-order method: u₁ = u + Δt F(u)/3, u₂ = u + 2Δt F(u₁)/3, and then
    u ← u/4 + 3u₁/4 + 3Δt F(u₂)/4.
    """
    now, first, second = flow.now, flow.first, flow.second
    for target, keep, base, source, weight, start, end in (
        (first, 0.0, now, now, step / 3, 0, 1 / 3),
        (second, 0.0, now, first, 2 * step / 3, 1 / 3, 2 / 3),
        (now, 1 / 4, first, second, 3 * step / 4, 2 / 3, 1),
    ):
        weights = Weights(keep, 1 - keep, weight, weight, weight)
        flow.combine(target, base, source, weights, time + start * step)
        flow.constrain(target, time + end * step)
        flow.fill(target, time + end * step, None if target is first else end * step)
    flow.pressure.values += flow.projection.potential.values


def implicit(flow: Equations, time: float, step: float) -> None:
    """Each stage is a Crank–Nicolson step from u, over Δt/3, Δt/2 and Δt, with the other terms
    taken from the stage before (Wicker and Skamarock's method). It is of second order.
    """
    now, first, second = flow.now, flow.first, flow.second
    for change, target, source, start, duration in (
        (first, first, now, time, step / 3),
        (second, second, first, time + step / 3, step / 2),
        (first, now, second, time + step / 2, step),
    ):
        flow.combine(change, now, source, Weights(0.0, 0.0, duration, 0.0, duration), start)
        flow.combine(change, now, now, Weights(1.0, 0.0, 0.0, duration, 0.0), start)
        flow.diffuse(change, duration / 2, time, time + duration)
        np.add(now.values, change.values, out=target.values)
        flow.constrain(target, time + duration)
        if target is now:
            # The implicit solve smoothed the pressure error that the projection is to find.
            now.halo.exchange()
            divergence = flow.projection.divergence(now)
            divergence *= flow.momentum.viscosity / 2
            flow.pressure.interior -= divergence
            flow.pressure.fill()
        flow.fill(target, time + duration, None if target is first else duration)
    flow.pressure.values += flow.projection.potential.values
