"""The Galerkin method across the channel.

A wave ψ = Σ aⱼ φⱼ(y) exp(ikx), with u = ψ_y and v = −ψ_x, on the base flow U(y) obeys

    M ȧ = −ik (A − P) a − V a / Re,

where, with rows for the test function χ and columns for φ,

    M = ∫ χ′φ′ + k² χφ,    A = ∫ U (χ′φ′ + k² χφ),    P = ∫ U′χ′φ,
    V = ∫ χ″φ″ + 2k² χ′φ′ + k⁴ χφ.

The integrals have no weight, so a*Ma is the energy and a*Va the dissipation. Both are positive,
which leaves no room for a spurious growing mode.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import roots_legendre

from parpde.arrays import Array
from parpde.case.expression import Expression
from parpde.models.channel.settings import WALL_CONDITIONS

Complex = NDArray[np.complex128]

_ROUNDING = 1e-12


def basis(polynomials: int, y: Array) -> Array:
    """φⱼ, φⱼ′ and φⱼ″ at the points `y`, indexed [derivative, point, j].

    The φⱼ span every sum of the first `polynomials` Chebyshev polynomials with φ = φ′ = 0 at both
    walls. Taking φⱼ″ as the normalised Legendre polynomial of degree j + 2 makes the matrices
    banded and well conditioned.
    """
    degree = np.arange(2, polynomials - 2)
    norm = np.sqrt(degree + 0.5)

    def integrals(values: Array, lowest: int) -> Array:
        """∫Pₙ = (Pₙ₊₁ − Pₙ₋₁)/(2n + 1), for the columns from n = `lowest`."""
        n = np.arange(lowest, polynomials - lowest)
        return (values[:, 2:] - values[:, :-2]) / (2 * n + 1)

    values = np.asarray(legendre.legvander(y, polynomials - 1), dtype=np.float64)
    once = integrals(values, 1)
    return norm * np.stack([integrals(once, 2), once[:, 1:-1], values[:, 2:-2]])


def lobatto_points(intervals: int) -> Array:
    """From wall to wall, closest at the walls, and symmetric to the last bit."""
    return np.sin(np.pi * np.arange(-intervals, intervals + 1, 2) / (2 * intervals))


def profile_at(profile: Expression, y: Array) -> Array:
    return np.broadcast_to(profile(y=y), y.shape)


class Galerkin:
    """The matrices above. Given several wavenumbers, they act on an array [j, k], flattened."""

    def __init__(self, polynomials: int, profile: Expression) -> None:
        self.polynomials, self.size = polynomials, polynomials - WALL_CONDITIONS
        y, weights = roots_legendre(2 * polynomials)
        phi, flow = basis(polynomials, y), profile_at(profile, y)
        norms = np.sqrt(weights @ phi**2)

        def integral(test: int, trial: int, factor: Array | float = 1.0) -> Array:
            """Entries that are zero but for rounding become zero, which uncovers the bands."""
            matrix = (phi[test].T * (weights * factor)) @ phi[trial]
            noise = _ROUNDING * np.abs(factor).max() * np.outer(norms[test], norms[trial])
            return np.where(np.abs(matrix) > noise, matrix, 0.0)

        self._plain = [integral(0, 0), integral(1, 1), np.eye(self.size)]
        self._carried = [integral(order, order, flow) for order in range(2)]
        # By parts, so that the profile is never differentiated.
        self._shear = -integral(2, 0, flow) - self._carried[1]

    def mass(self, k: Any) -> Any:
        """M, dense for one wavenumber and sparse for an array of them, like the other matrices."""
        times = _multiplier(k)
        return times(self._plain[1], k**0) + times(self._plain[0], k**2)

    def viscous(self, k: Any) -> Any:
        """V."""
        times, (values, slopes, curvatures) = _multiplier(k), self._plain
        return times(curvatures, k**0) + times(slopes, 2 * k**2) + times(values, k**4)

    def production(self, k: Any) -> Any:
        """ikP."""
        return _multiplier(k)(self._shear, 1j * k)

    def linear(self, k: Any, reynolds: float) -> Any:
        """The whole right-hand side."""
        times = _multiplier(k)
        advection = times(self._carried[1], 1j * k) + times(self._carried[0], 1j * k**3)
        return self.production(k) - advection - self.viscous(k) / reynolds


def _multiplier(k: Any) -> Callable[[Array, Any], Any]:
    if np.ndim(k) == 0:
        return np.multiply
    return lambda matrix, factors: sparse.kron(matrix, sparse.diags_array(factors), format="csr")
