"""Time steps for M ȧ = L a + N(a): Crank–Nicolson for L, and Adams–Bashforth 2 for N."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from parpde.models.channel.galerkin import Complex, Galerkin, lobatto_points, profile_at
from parpde.models.channel.modes import Modes
from parpde.models.channel.nonlinear import SelfAdvection
from parpde.models.channel.settings import ChannelSettings

# Crank–Nicolson misses a growth rate by (ωΔt)²/4 of itself: at most 0.06% with this ωΔt.
_RADIANS_PER_STEP = 0.05
_COURANT = 0.7


class Stepper:
    def __init__(
        self, settings: ChannelSettings, galerkin: Galerkin, modes: Modes, start: Complex
    ) -> None:
        physics = settings.physics
        self.now, self.before = start, start.copy()
        self.earlier_term = np.zeros_like(start)  # N(before)
        self.last_step = self.automatic_step = 0.0
        self._term, self._term_is_current = np.zeros_like(start), False
        self._advection = None if physics.linear else SelfAdvection(settings, modes)

        self._mass = mass = galerkin.mass(modes.wavenumbers).astype(complex)
        linear = galerkin.linear(modes.wavenumbers, physics.reynolds)

        @lru_cache(maxsize=2)  # the usual step outlives the short one that lands on an output time
        def factors(step: float) -> Any:
            return splu((mass - step / 2 * linear).tocsc(), permc_spec="NATURAL", relax=1)

        self._factors = factors
        self._cfl = settings.time.cfl or 1.0
        speed = float(np.abs(profile_at(physics.profile, lobatto_points(256))).max())
        decay = (np.pi**2 + physics.wavenumber**2) / physics.reynolds
        self._accurate_step = self._cfl * _RADIANS_PER_STEP / (physics.wavenumber * speed + decay)
        shortest = settings.spectral.fourier * physics.wavenumber
        self._base_frequency, self._damping = shortest * speed, shortest**2 / physics.reynolds

    def stable_step(self) -> float:
        """Besides the Courant limit there is a weak instability, which would pass for chaos.

        A wave that the base flow turns at the rate ω, and the disturbance at the rate μ, gains
        μ(ωΔt)³/4 in unit time from the extrapolation. Viscosity has to outweigh that; where the
        gain is 1.6 times the damping, large waves do burst.
        """
        if not self._advection:
            return self._accurate_step
        self._update_term()
        along, courant = self._advection.frequencies()
        weak = self._base_frequency * (along / (4 * self._damping)) ** (1 / 3)
        rate = max(courant / _COURANT, weak) / self._cfl
        # A new step size needs new factors, so the last one stays while it is near the limit.
        if 0.7 < self.automatic_step * rate <= 1:
            return min(self._accurate_step, self.automatic_step)
        return self._accurate_step / max(1.0, self._accurate_step * rate / 0.9)

    def advance(self, step: float) -> None:
        self._update_term()
        term = self._term
        if self._advection and self.last_step:
            term = term + step / (2 * self.last_step) * (term - self.earlier_term)
        elif self._advection:  # nothing to extrapolate from yet: predict the middle of the step
            term = np.empty_like(term)
            self._advection.evaluate(self._midpoint(step, self._term), term)
        middle = self._midpoint(step, term)
        self.before[:] = self.now
        np.subtract(2 * middle, self.before, out=self.now)
        self.earlier_term[:] = self._term
        self.last_step, self._term_is_current = step, False

    def resume(self, last_step: float, automatic_step: float) -> None:
        self.last_step, self.automatic_step = last_step, automatic_step
        self._term_is_current = False

    def _update_term(self) -> None:
        if self._advection and not self._term_is_current:
            self._advection.evaluate(self.now, self._term)
        self._term_is_current = True

    def _midpoint(self, step: float, term: Complex) -> Complex:
        """The mean ā of the old and new levels: (M − ½Δt L) ā = M a + ½Δt N."""
        known = self._mass @ self.now.ravel() + step / 2 * term.ravel()
        return self._factors(step).solve(known).reshape(self.now.shape)
