"""Radiation between a surface and its surroundings."""

from typing import Any

STEFAN_BOLTZMANN = 5.670374419e-8  # W/(m² K⁴)


def radiation(emissivity: Any, ambient: Any, surface: Any) -> tuple[Any, Any]:
    """The flux q = εσ(ambient⁴ − T⁴) into a surface at T, and −∂q/∂T.

    T⁴ keeps the sign of T, so that an iteration which strays below 0 is drawn back.
    """
    strength, cube = STEFAN_BOLTZMANN * emissivity, abs(surface) ** 3
    return strength * (ambient**4 - surface * cube), 4 * strength * cube
