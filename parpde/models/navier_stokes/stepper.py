"""One time step: three Runge–Kutta stages, of which the last two are projected.

The first stage uses the last step's pressure. That leaves it a divergence of O(Δt²), which the
next projection removes before it can cost an order.
"""

from typing import NamedTuple

import numpy as np

from parpde.arrays import Array
from parpde.grid.grid import with_halo
from parpde.models.navier_stokes.boundaries import Boundaries, WallValues
from parpde.models.navier_stokes.implicit import ImplicitDiffusion
from parpde.models.navier_stokes.momentum import Momentum, Weights
from parpde.models.navier_stokes.projection import Projection
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.models.navier_stokes.staggered import Staggered
from parpde.parallel.halo import Halo


class Level(NamedTuple):
    """The unknowns at one time or stage."""

    velocity: Array
    halo: Halo


class Stepper:
    """`pressure` is the mean over the last step, and `projection.potential` its last change."""

    def __init__(self, settings: FlowSettings, layout: Staggered) -> None:
        self._layout = layout
        grid = layout.grid
        self.boundaries = Boundaries(settings, layout)
        self.momentum = Momentum(settings, layout, self.boundaries)
        self.projection = Projection(settings, layout, self.boundaries)
        arrays = [with_halo(grid.cells, grid.ndim) for _ in range(3)]
        self.now, self._first, self._second = (Level(a, Halo(grid.processes, a)) for a in arrays)
        self.pressure = with_halo(grid.cells)
        self._pressure_halo = Halo(grid.processes, self.pressure)
        self._diffusion = [
            ImplicitDiffusion(
                layout, axis, [self.boundaries.ends_given(a, axis) for a in range(grid.ndim)]
            )
            for axis in range(grid.ndim)
        ]

    def start(self, instant: float) -> None:
        """Make the initial velocity solenoidal, and find its pressure from ∇²p = ∇·(∂u/∂t + ∇p).

        The walls' acceleration is their change over a short `instant`.
        """
        walls, later = self.boundaries.at(0.0), self.boundaries.at(instant)
        self._settle(self.now, walls, 1.0)
        rates = self._first
        self.momentum.combine(
            rates.velocity,
            self.now.velocity,
            self.now.velocity,
            self.pressure,
            Weights(0, 0, 1, 1, 1),
            0.0,
        )
        self._settle(rates, {key: (later[key] - walls[key]) / instant for key in walls}, 1.0)
        self.pressure[...] = self.projection.potential
        self.projection.potential.fill(0)

    def refill(self, time: float) -> None:
        """Set every halo and ghost cell from the values that the ranks own."""
        self._settle(self.now, self.boundaries.at(time))
        self.projection.fill(self.pressure, self._pressure_halo)
        self.projection.fill(self.projection.potential, self.projection.halo)

    def _settle(self, level: Level, walls: WallValues, project_over: float | None = None) -> None:
        self.boundaries.set_normal(level.velocity, walls)
        level.halo.exchange()
        if project_over:
            self.projection.project(level.velocity, project_over)
            level.halo.exchange()
        self.boundaries.set_ghosts(level.velocity, walls)

    def explicit(self, time: float, step: float) -> None:
        """Heun's third-order method: u₁ = u + Δt F(u)/3, u₂ = u + 2Δt F(u₁)/3, and then
        u ← u/4 + 3u₁/4 + 3Δt F(u₂)/4.
        """
        now, first, second = self.now, self._first, self._second
        for target, keep, base, source, weight, start, end in (
            (first, 0.0, now, now, 1 / 3, 0, 1 / 3),
            (second, 0.0, now, first, 2 / 3, 1 / 3, 2 / 3),
            (now, 1 / 4, first, second, 3 / 4, 2 / 3, 1),
        ):
            weights = Weights(keep, 1 - keep, *[weight * step] * 3)
            arrays = (target.velocity, base.velocity, source.velocity, self.pressure)
            self.momentum.combine(*arrays, weights, time + start * step)
            walls = self.boundaries.at(time + end * step)
            self._settle(target, walls, None if target is first else end * step)
        self.pressure += self.projection.potential

    def implicit(self, time: float, step: float) -> None:
        """Each stage is a Crank–Nicolson step from u, over Δt/3, Δt/2 and Δt, with the other terms
        taken from the stage before (Wicker and Skamarock's method). It is of second order.
        """
        now, first, second = self.now, self._first, self._second
        old_walls = self.boundaries.at(time)
        for change, target, source, start, end in (
            (first, first, now, 0, 1 / 3),
            (second, second, first, 1 / 3, 1 / 2),
            (first, now, second, 1 / 2, 1),
        ):
            duration, walls = end * step, self.boundaries.at(time + end * step)
            for terms, weights in (
                (source, Weights(0, 0, duration, 0, duration)),
                (now, Weights(1, 0, 0, duration, 0)),
            ):
                arrays = (change.velocity, now.velocity, terms.velocity, self.pressure)
                self.momentum.combine(*arrays, weights, time + start * step)
            for axis, diffusion in enumerate(self._diffusion):
                moved = {
                    side: walls[side, a] - old_walls[side, a] for side, a in walls if a == axis
                }
                diffusion.solve(
                    change.velocity[axis], self.momentum.viscosity * duration / 2, moved
                )
            np.add(now.velocity, change.velocity, out=target.velocity)
            if target is now:
                # The implicit solve smoothed the pressure error that the projection is to find.
                self._settle(now, walls)
                self.projection.subtract_divergence(
                    self.pressure, now.velocity, self.momentum.viscosity / 2
                )
                self.projection.fill(self.pressure, self._pressure_halo)
            self._settle(target, walls, None if target is first else duration)
        self.pressure += self.projection.potential
