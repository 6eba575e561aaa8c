"""The temperature of a surface, from its condition and the fluid next to it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.models.radiation import radiation
from parpde.models.shared_tables import ThermalKeys

_NEWTON_STEPS = 50


class ThermalWall:
    """Solves conductance·(T_wall − T) = heat_flux + h(ambient − T_wall) + εσ(ambient⁴ − T_wall⁴).

    `conductance` is the diffusivity over the distance from the surface's `points` to the fluid's T.
    """

    def __init__(self, keys: ThermalKeys, points: Mapping[str, Array], conductance: Any) -> None:
        self.conductance, self._points = conductance, points
        self._expressions = {key: getattr(keys, key) for key in keys.thermal_keys}
        self.is_given = keys.temperature is not None
        self._data = {key: e(**points, t=0.0) for key, e in self._expressions.items()}

    def _at(self, time: float) -> dict[str, Any]:
        varying = {
            k: e(**self._points, t=time) for k, e in self._expressions.items() if "t" in e.names
        }
        return self._data | varying

    def solve(self, fluid: Array, time: float) -> tuple[Any, Any]:
        """T_wall, and how firmly it is held: 1 − ∂T_wall/∂T, from 0 for a flux to 1 for a value."""
        data = self._at(time)
        if self.is_given:
            return data["temperature"], 1.0
        flux, h, ambient = (data.get(key, 0.0) for key in ("heat_flux", "h", "ambient"))
        supply, loss = self.conductance * fluid + flux + h * ambient, self.conductance + h
        wall, slope = supply / loss, loss
        if "emissivity" in data:
            wall = np.maximum(wall, ambient)  # from above, Newton's method cannot overshoot
            for _ in range(_NEWTON_STEPS):
                radiated, stiffness = radiation(data["emissivity"], ambient, wall)
                excess, slope = loss * wall - radiated - supply, loss + stiffness
                wall = wall - excess / slope
                if not np.any(np.abs(excess) > 1e-13 * slope * np.abs(wall)):
                    break
        return wall, 1 - self.conductance / slope
