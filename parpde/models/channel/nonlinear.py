"""The disturbance's advection of itself, without aliasing in either direction."""

import numpy as np
from scipy.fft import next_fast_len
from scipy.special import roots_legendre

from parpde.models.channel.galerkin import Complex, basis
from parpde.models.channel.modes import Modes, Rows, real_view
from parpde.models.channel.settings import ChannelSettings
from parpde.parallel.processes import largest


class SelfAdvection:
    """For the mode with wavenumber k, N = ∫ (χ″ + k²χ) (uv)ₖ + ik χ′ (v² − u²)ₖ dy.

    The mesh has 3/2 times as many points as there are modes in each direction, so the integrals
    are exact and N only moves energy between modes.
    """

    def __init__(self, settings: ChannelSettings, modes: Modes) -> None:
        self._modes = modes
        polynomials, highest = settings.spectral.chebyshev, settings.spectral.fourier
        y, weights = roots_legendre(3 * polynomials // 2)
        self._phi = basis(polynomials, y)
        self._tests = np.ascontiguousarray(self._phi.transpose(0, 2, 1) * weights)
        self._rows = rows = Rows(modes, 2, len(y))
        mesh = (2, rows.by_row.shape[1], next_fast_len(3 * highest + 1, real=True))
        self._velocity, self._stress = np.zeros(mesh), np.zeros(mesh)
        self._padded, self._spectra = np.zeros((2, *mesh[:2], mesh[2] // 2 + 1), complex)

        self._along = highest * settings.physics.wavenumber
        self._across = (polynomials / np.sqrt(1 - y**2))[rows.mine]
        self._frequencies: list[float] | None = None

    def evaluate(self, coefficients: Complex, out: Complex) -> None:
        self._frequencies = None
        rows, k, count = self._rows, self._modes.wavenumbers, self._modes.count
        np.matmul(self._phi[1], real_view(coefficients), out=real_view(rows.by_mode[0]))
        np.matmul(self._phi[0], real_view(-1j * k * coefficients), out=real_view(rows.by_mode[1]))
        rows.to_rows()
        self._padded[..., :count] = rows.by_row
        points = self._velocity.shape[-1]
        u, v = np.fft.irfft(self._padded, points, norm="forward", out=self._velocity)
        shear, normal = self._stress
        np.multiply(np.add(v, u, out=normal), np.subtract(v, u, out=shear), out=normal)
        np.multiply(u, v, out=shear)
        rows.by_row[:] = np.fft.rfft(self._stress, norm="forward", out=self._spectra)[..., :count]
        rows.to_modes()

        shear, normal = real_view(rows.by_mode)
        np.matmul(self._tests[2], shear, out=real_view(out))
        out += k**2 * (self._tests[0] @ shear).view(complex)
        out += 1j * k * (self._tests[1] @ normal).view(complex)

    def frequencies(self) -> list[float]:
        """The largest k|u|, and k|u| + l|v|, of the flow last evaluated, for the shortest waves."""
        if self._frequencies is None:
            u, v = np.abs(self._velocity, out=self._stress).max(axis=2)
            rates = np.stack([self._along * u, self._along * u + self._across * v])
            self._frequencies = largest(self._modes.comm, rates.max(axis=1, initial=0)).tolist()
        return self._frequencies
