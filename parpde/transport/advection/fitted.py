"""How a cell couples its two ends along an axis, for  U φ′ − k φ″ + c φ = f  with U = ρc u."""

from typing import NamedTuple

import numpy as np

from parpde.arrays import Array
from parpde.transport.settings import Advection

_SERIES_BELOW = 2e-4


class Coupling(NamedTuple):
    """The flux into the lower end is  up (φ_upper − φ_lower)/h + lower_share (f − c φ_lower) h/2,

    and likewise into the upper end with `down` and `upper_share`.
    """

    down: Array
    up: Array
    lower_share: Array | None = None  # None stands for 1
    upper_share: Array | None = None


def _exprel(x: Array) -> Array:
    """(eˣ − 1)/x. SciPy is slow to import, and most cases have no need of it."""
    from scipy.special import exprel

    return exprel(x)


def couple(
    scheme: Advection, conductivity: Array, flow: Array, reaction: Array, width: Array
) -> Coupling:
    drift = flow * width / 2
    if scheme in ("central", "upwind"):
        spread = conductivity + np.abs(drift) if scheme == "upwind" else conductivity
        return Coupling(spread + drift, spread - drift)
    # The local solutions are exp((p ± m) x/h). Growth (c < 0) is left out of the fit.
    p = drift / conductivity
    m = np.hypot(p, width * np.sqrt(np.maximum(reaction, 0) / conductivity))
    scale = conductivity / _exprel(-2 * m)
    return Coupling(scale * np.exp(p - m), scale * np.exp(-p - m), _share(p, m), _share(-p, m))


def _share(p: Array, m: Array) -> Array:
    """2 ∫ exp(−ps) sinh(m(1 − s))/sinh m ds over [0, 1], without overflow or cancellation."""
    closed = (_exprel(-p - m) - np.exp(-p - m) * _exprel(p - m)) / -np.expm1(
        -2 * np.maximum(m, _SERIES_BELOW)
    )
    return np.where(m < _SERIES_BELOW, 1 - p / 3 + (p * p - m * m) / 12, 2 * closed)
