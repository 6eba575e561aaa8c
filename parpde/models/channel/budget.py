"""The disturbance's energy budget, and how much of it lies in the last modes."""

from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.models.channel.galerkin import Complex, Galerkin
from parpde.models.channel.modes import Modes
from parpde.parallel.processes import total


class Budget:
    """Means over the channel: dE/dt = production − dissipation, with

    E = ⟨u² + v²⟩/2,   production = −⟨uv U′⟩,   dissipation = ⟨ω²⟩/Re.
    """

    def __init__(self, galerkin: Galerkin, modes: Modes, reynolds: float) -> None:
        self._modes, k = modes, modes.wavenumbers
        self._energy = galerkin.mass(k) / 2
        self._production = galerkin.production(k)
        self._dissipation = galerkin.viscous(k) / reynolds

    def energy(self, coefficients: Complex) -> float:
        return float(total(self._modes.comm, self._shares(self._energy, coefficients).sum()))

    def terms(self, coefficients: Complex) -> Array:
        """The energy, the production and the dissipation."""
        forms = (self._energy, self._production, self._dissipation)
        return total(self._modes.comm, [self._shares(form, coefficients).sum() for form in forms])

    def tails(self, coefficients: Complex) -> Array:
        """The dissipation's share in the last tenth of the harmonics, and of the polynomials."""
        shares, count = self._shares(self._dissipation, coefficients), self._modes.count
        along = shares[:, self._modes.harmonics >= count - max(count // 10, 1)]
        across = shares[-max(len(shares) // 10, 2) :]  # an even and an odd one at least
        whole, *tails = total(self._modes.comm, [shares.sum(), along.sum(), across.sum()])
        return np.abs(tails) / (whole or 1.0)

    def _shares(self, form: Any, coefficients: Complex) -> Array:
        applied = (form @ coefficients.ravel()).reshape(coefficients.shape)
        return (coefficients.conj() * applied).real * (self._modes.multiplicity / 2)
