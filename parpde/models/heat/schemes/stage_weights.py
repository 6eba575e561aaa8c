"""Explicit schemes whose stages share one recurrence, for the heat Q that a node has gained since
the step began. R is its rate of gain.

    Qⱼ = μⱼ Qⱼ₋₁ + νⱼ Qⱼ₋₂ + Δt (aⱼ Rⱼ₋₁ + cⱼ R₀)
"""

from math import ceil, sqrt
from typing import NamedTuple

Weights = tuple[float, float, float, float]  # μ, ν, a and c


class Stages(NamedTuple):
    name: str
    weights: list[Weights]
    cubic: float  # the stability polynomial's coefficient of z³, which exp z has as 1/6


def _at_least(count: float) -> int:
    return ceil(min(count, 1e9) - 1e-7)


def legendre_count(euler_steps: float) -> int:
    """s stages are stable for (s² + s − 2)/4 steps of forward Euler."""
    return max(_at_least((sqrt(9 + 16 * euler_steps) - 1) / 2), 2)


def legendre(s: int) -> Stages:
    """RKL2 (Meyer, Balsara and Aslam 2014): second order, for eigenvalues near the real axis."""
    w = 4 / (s**2 + s - 2)
    b = [1 / 3, 1 / 3, *((j * j + j - 2) / (2 * j * (j + 1)) for j in range(2, s + 1))]
    weights = [(0.0, 0.0, 0.0, w / 3)]
    for j in range(2, s + 1):
        mu, nu = (2 * j - 1) * b[j] / (j * b[j - 1]), -(j - 1) * b[j] / (j * b[j - 2])
        weights.append((mu, nu, mu * w, -(1 - b[j - 1]) * mu * w))
    return Stages("RKL2", weights, (s - 2) * (s + 3) / (9 * (s - 1) * (s + 2)))


def ssp_count(euler_steps: float) -> int:
    """s stages keep whatever bounds s − 1 steps of forward Euler keep."""
    return max(_at_least(euler_steps) + 1, 3)


def ssp(s: int) -> Stages:
    """SSP-RK(s, 2) (Spiteri and Ruuth 2002): second order, and fit for advection."""
    weights = [*euler(s - 1).weights, ((s - 1) / s, 0.0, 1 / s, 0.0)]
    return Stages("SSP-RK2", weights, (s - 2) / (6 * (s - 1)))


def euler(s: int) -> Stages:
    """So many steps of forward Euler."""
    return Stages("forward Euler", [(1.0, 0.0, 1 / s, 0.0)] * s, 0.0)
