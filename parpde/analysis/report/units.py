"""The SI units of a run's quantities, where its case shows that it is in SI."""

import re
from collections.abc import Mapping
from typing import Any


class Units:
    """A named material, a temperature unit or radiation shows it. Otherwise all are blank."""

    def __init__(self, case: Mapping[str, Any]) -> None:
        physics, is_flow = case.get("physics", {}), case.get("model") == "navier_stokes"
        parts = [physics, *case.get("boundary", {}).values()]
        parts += [table for key in ("region", "body", "patch") for table in case.get(key, ())]
        radiates = any("emissivity" in table for table in parts)
        unit = case.get("temperature_unit", "K" if radiates else "")
        self.is_si = bool(unit or any("material" in table for table in parts))
        self.is_si &= is_flow or case.get("model") == "heat"
        self.temperature = {"C": "°C", "K": "K"}.get(unit, "")
        grid, output = case.get("grid", {}), case.get("output", {})
        axes = len(set(grid) & set("xyzr"))
        extent = {"cylindrical": axes + 1, "spherical": 3}.get(grid.get("coordinates"), axes)
        self._per = {1: "/m²", 2: "/m"}.get(extent, "")
        self.volume = {1: "m", 2: "m²"}.get(extent, "m³")
        self._has_density = bool({"material", "density"} & set(physics))
        has_heat = not is_flow or bool({"material", "conductivity"} & set(physics))
        probes = "|".join(map(re.escape, output.get("probes", ()))) or "$^"
        self._monitors = set(output.get("monitors", ()))
        self._by_pattern = {
            rf"(mean|min|max)_T(_.+)?|({probes})_T": self.temperature,
            r"heat_(generated|advected|flow_.+)": f"W{self._per}" * has_heat,
            "melted_volume": self.volume,
            "slowest_decay_rate|max_divergence": "1/s",
        }
        if is_flow:
            self._by_pattern |= {
                r"force_[xyz]_.+": f"N{self._per}" * self._has_density,
                r"torque_[xyz]_.+": f"N m{self._per}" * self._has_density,
                rf"mean_p_.+|({probes})_p": "Pa" if self._has_density else "m²/s²",
                rf"({probes})_[uvw]": "m/s",
                r"flow_rate_.+": f"{self.volume}/s",
                r"driving_force_[xyz]": "m/s²",
                "kinetic_energy": "J/kg",
                "dissipation": "W/kg",
            }

    def of(self, name: str) -> str:
        if not self.is_si or name in self._monitors:
            return ""
        return next(
            (u for pattern, u in self._by_pattern.items() if re.fullmatch(pattern, name)), ""
        )

    def shown(self, unit: str) -> str:
        return unit * self.is_si
