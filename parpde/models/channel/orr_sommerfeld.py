"""The Orr–Sommerfeld problem: waves ψ = φ(y) exp(iα(x − ct)) of the linear equation, so that

(U − c)(φ″ − α²φ) − U″φ = (φ⁗ − 2α²φ″ + α⁴φ)/(iαRe),   φ = φ′ = 0 at y = ±1.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from parpde.models.channel.galerkin import Complex, Galerkin, basis, lobatto_points


def eigenvalues(galerkin: Galerkin, reynolds: float, wavenumber: float) -> Complex:
    """Every c of the discrete problem, least stable first. The last ones are not resolved."""
    parts = _inverse_problems(galerkin, reynolds, wavenumber)
    speeds = np.concatenate([shift + 1 / np.linalg.eigvals(matrix) for _, shift, matrix in parts])
    return speeds[_least_stable_first(speeds)]


def eigenmode(galerkin: Galerkin, reynolds: float, wavenumber: float, speed: complex) -> Complex:
    """The coefficients of the φ whose eigenvalue is nearest `speed`; φ is 1 where it is largest."""
    nearest, coefficients = np.inf, np.zeros(galerkin.size, complex)
    for unknowns, shift, matrix in _inverse_problems(galerkin, reynolds, wavenumber):
        inverses, vectors = np.linalg.eig(matrix)
        distances = np.abs(shift + 1 / inverses - speed)
        if distances.min() < nearest:
            nearest, coefficients[:] = distances.min(), 0
            coefficients[unknowns] = vectors[:, distances.argmin()]
    phi = basis(galerkin.polynomials, lobatto_points(512))[0] @ coefficients
    # Of two peaks that mirror each other, rounding must not pick.
    return coefficients / phi[np.argmax(np.abs(phi) > (1 - 1e-9) * np.abs(phi).max())]


def _least_stable_first(speeds: Complex) -> np.ndarray:
    """The slower wave comes first in a pair that decays equally fast, as in Couette flow."""
    return np.lexsort((speeds.real, -speeds.imag.round(11)))


def _inverse_problems(
    galerkin: Galerkin, reynolds: float, wavenumber: float
) -> Iterator[tuple[slice, complex, Complex]]:
    """Matrices whose eigenvalues are 1/(c − shift), and the unknowns that each acts on.

    Inverting makes the wanted eigenvalues the largest, so that rounding harms them least. On a
    symmetric profile, even and odd modes make two problems of half the size.
    """
    mass = galerkin.mass(wavenumber)
    operator = galerkin.linear(wavenumber, reynolds) * (1j / wavenumber)
    shift = 1j * np.abs(operator.diagonal() / mass.diagonal())[:4].max()
    coupled = operator[::2, 1::2].any()
    for part in [slice(None)] if coupled else [slice(0, None, 2), slice(1, None, 2)]:
        factors = scipy.linalg.lu_factor((operator - shift * mass)[part, part])
        yield part, shift, scipy.linalg.lu_solve(factors, mass[part, part])
