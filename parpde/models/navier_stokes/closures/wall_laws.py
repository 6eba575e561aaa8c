"""The laws of the wall, for velocity (Spalding 1961) and temperature (Kader 1981)."""

from functools import cache

import numpy as np

from parpde.arrays import Array

KARMAN, INTERCEPT = 0.41, 5.2


@cache
def _spalding() -> tuple[Array, Array]:
    """ln(u⁺y⁺) and ln(y⁺/u⁺), from  y⁺ = u⁺ + e^(−κB) (eˣ − 1 − x − x²/2 − x³/6)  with x = κu⁺."""
    speeds = np.geomspace(1e-2, 60, 2000)
    x = KARMAN * speeds
    heights = speeds + np.exp(-KARMAN * INTERCEPT) * (np.expm1(x) - x - x**2 / 2 - x**3 / 6)
    return np.log(speeds * heights), np.log(heights / speeds)


def friction_velocity(speed: Array, height: Array, viscosity: float) -> Array:
    """u_τ under a flow that has this speed at this height."""
    reynolds = np.maximum(speed * height / viscosity, 1e-300)
    return (
        np.sqrt(reynolds * np.exp(np.interp(np.log(reynolds), *_spalding()))) * viscosity / height
    )


def conduction_ratio(y_plus: Array, prandtl: Array | float) -> Array:
    """The heat flux between a wall and a height y⁺, over that of conduction alone: Pr y⁺/T⁺."""
    y_plus = np.maximum(y_plus, 1e-6)
    blend = 0.01 * (prandtl * y_plus) ** 4 / (1 + 5 * prandtl**3 * y_plus)
    offset = (3.85 * prandtl ** (1 / 3) - 1.3) ** 2 + 2.12 * np.log(prandtl)
    logarithmic = np.maximum(2.12 * np.log1p(y_plus) + offset, 1e-6)
    t_plus = prandtl * y_plus * np.exp(-blend) + logarithmic * np.exp(-1 / blend)
    return np.maximum(prandtl * y_plus / t_plus, 1.0)
