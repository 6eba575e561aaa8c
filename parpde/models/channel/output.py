"""The disturbance on a mesh, for snapshots and probes."""

from functools import partial

import numpy as np

from parpde.arrays import Array, Box
from parpde.grid.field import Field
from parpde.models.channel.galerkin import Complex, basis, lobatto_points, profile_at
from parpde.models.channel.modes import Modes, Rows, real_view
from parpde.models.channel.settings import ChannelSettings


class OutputMesh:
    """Finer than the modes need, since probes interpolate on it. Ranks own ranges of y."""

    def __init__(self, settings: ChannelSettings, modes: Modes) -> None:
        wavenumber, spectral = settings.physics.wavenumber, settings.spectral
        x = np.linspace(0, 2 * np.pi / wavenumber, max(8 * spectral.fourier, 64) + 1)
        y = lobatto_points(max(2 * spectral.chebyshev, 64))
        self._phi = basis(spectral.chebyshev, y)
        self._flow = profile_at(settings.physics.profile, y)
        self._rows = Rows(modes, 3, len(y))

        k = wavenumber * np.arange(modes.count)
        waves = np.where(k == 0, 1, 2) * np.exp(1j * np.outer(x, k))
        # Each field is a sum of terms: an order of ∂/∂y, and what turns modes into values along x.
        recipes = {
            "u": [(1, waves)],
            "v": [(0, -1j * k * waves)],
            "psi": [(0, waves)],
            "vorticity": [(0, k**2 * waves), (2, -waves)],
        }
        field = partial(Field, {"x": x, "y": y}, (slice(0, len(x)), self._rows.mine))
        self._fields = {name: field(partial(self._read, terms)) for name, terms in recipes.items()}
        self._fields["u_total"] = field(self._read_total)

    def fields(self, coefficients: Complex) -> dict[str, Field]:
        np.matmul(self._phi, real_view(coefficients), out=real_view(self._rows.by_mode))
        self._rows.to_rows()
        return dict(self._fields)

    def _read(self, terms: list[tuple[int, Complex]], part: Box) -> Array:
        first = self._rows.mine.start
        rows = self._rows.by_row[:, part[1].start - first : part[1].stop - first]
        return np.real(sum(waves[part[0]] @ rows[order].T for order, waves in terms))

    def _read_total(self, part: Box) -> Array:
        return self._flow[part[1]] + self._fields["u"].read(part)
