"""A run's numbers as a report lists them: with units and error bars, and in balances."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from math import floor, isfinite, log10
from typing import Any

import numpy as np

from parpde.analysis.report.units import Units
from parpde.analysis.result import RESIDUALS
from parpde.arrays import Array

_IN_BALANCES = re.compile(r"heat_(generated|advected|flow_.+)|flow_rate_.+")
_OF_A_SIDE = re.compile(r".*_[xyzr]_(min|max)")
_KINDS = re.compile("force_|torque_|heat_|flow_rate_")
_NEGLIGIBLE = 1e-8  # of the largest of a kind
_MOST_HEADLINES = 4


@dataclass(frozen=True)
class Row:
    """`basis` says what the bar covers."""

    name: str
    value: str
    unit: str
    bar: str = ""
    basis: str = ""


@dataclass(frozen=True)
class Balance:
    title: str
    rows: list[Row]
    total: Row
    remark: str


def figures(value: float | None, bar: float | None = None) -> str:
    """Five significant figures, or as many as its error bar leaves meaning to."""
    if value is None or not isfinite(value):
        return "–"
    digits = 5
    if bar and value:
        digits = min(max(floor(log10(abs(value))) - floor(log10(bar)) + 2, 1), 7)
    rounded = float(f"{value:.{digits}g}")
    places = max(digits - 1 - floor(log10(abs(rounded))), 0) if rounded else 0
    text = f"{rounded:,.{places}f}" if 1e-3 <= abs(rounded) < 1e7 and bar else f"{rounded:.7g}"
    return text.replace("-", "−")


class Results:
    def __init__(
        self, case: Mapping[str, Any], summary: Mapping[str, Any], study: Mapping[str, Any]
    ) -> None:
        self._case, self._study, self.units = case, study, Units(case)
        self._last, self._averages = summary.get("quantities", {}), summary.get("averages", {})
        self._has_balances = case.get("model") in ("heat", "navier_stokes")
        self._is_steady = bool(case.get("time", {}).get("steady"))

    def _raw(self, name: str) -> float | None:
        return self._averages[name]["mean"] if name in self._averages else self._last[name]

    def _value(self, name: str) -> float | None:
        """0 where it is only the rounding error of the largest of its kind, as by symmetry."""
        value, probes = self._raw(name), self._case.get("output", {}).get("probes", ())
        if value and name[:-1] in (f"{probe}_" for probe in probes) and name[-1] in "uvw":
            typical = (2 * (self._last.get("kinetic_energy") or 0)) ** 0.5
            return value if abs(value) > _NEGLIGIBLE * typical else 0.0
        if not value or not (match := _KINDS.match(name)):
            return value
        kind = "force_|torque_" if match[0] in ("force_", "torque_") else match[0]
        others = [other for other in self._last if re.match(kind, other)]
        largest = max(abs(self._raw(other) or 0) for other in others)
        return value if abs(value) > _NEGLIGIBLE * largest else 0.0

    def row(self, name: str) -> Row:
        """A study's bar is about its finest grid, so this run's distance from that is added."""
        value, bar, basis = self._value(name), None, ""
        if name in self._averages:
            bar, basis = self._averages[name]["error"], "time only"
        verdicts = self._study.get("averages" if name in self._averages else "quantities", {})
        if (found := verdicts.get(name)) and value is not None:
            basis, bar = found["status"], found["error"]
            if bar is not None:
                bar += abs(value - found["values"][-1])
            if basis == "unchanged" and bar and bar < 1e-6 * max(abs(value), 1):
                bar = None
        shown = f"± {figures(float(f'{bar:.2g}'))}" if bar else ""
        return Row(name, figures(value, bar), self.units.of(name), shown, basis)

    def _rank(self, name: str) -> int:
        """What the case's author named comes first."""
        output = self._case.get("output", {})
        parts = [t.get("name") for key in ("body", "region") for t in self._case.get(key, ())]
        tests = (
            name in output.get("monitors", ()),
            name in (f"max_T_{part}" for part in parts),
            name in (f"{probe}_T" for probe in output.get("probes", ())),
            any(name.startswith(f"{probe}_") for probe in output.get("probes", ())),
            name == "max_T"
            or (name.startswith(("force_", "mean_T_")) and not _OF_A_SIDE.fullmatch(name)),
            name.endswith("_T"),
            not _OF_A_SIDE.fullmatch(name),
            True,
        )
        return tests.index(True)

    def _listed(self) -> list[str]:
        """All that is not in a balance, nor of the solver."""
        names = [
            name
            for name in self._last
            if name not in RESIDUALS
            and not (
                self._has_balances and _IN_BALANCES.fullmatch(name) and not self._is_internal(name)
            )
        ]
        return sorted(names, key=self._rank)

    def _is_minor(self, name: str) -> bool:
        """Of a side that nothing crosses, or a load that is 0."""
        if name in self._case.get("output", {}).get("monitors", ()) or not self._has_balances:
            return False
        if _KINDS.match(name) and not self._value(name):
            return True
        is_crossed = f"flow_rate_{name[-5:]}" in self._last and self._value(
            f"flow_rate_{name[-5:]}"
        )
        return bool(_OF_A_SIDE.fullmatch(name)) and not is_crossed

    def main(self) -> list[Row]:
        return [self.row(name) for name in self._listed() if not self._is_minor(name)]

    def minor(self) -> list[Row]:
        return [
            self.row(name) for name in self._listed() if self._is_minor(name) and self._value(name)
        ]

    def headlines(self) -> list[Row]:
        """One of each value, as the hottest part is also the hottest place."""
        main = self.main()
        if len(main) > _MOST_HEADLINES:  # these say little, and at rest are only rounding
            main = [row for row in main if row.name not in ("kinetic_energy", "dissipation")]
        rows = {row.value: row for row in reversed(main) if row.value not in ("0", "–")}
        return [row for row in main if row in rows.values()][:_MOST_HEADLINES]

    def peaks(self, history: Mapping[str, Array]) -> list[Row]:
        """The temperatures that were once higher than at the end, and when, as the `basis`."""
        found = []
        for name in (n for n in self._listed() if n.startswith("max_T") and not self._is_steady):
            at = int(np.argmax(np.nan_to_num(history[name], nan=-np.inf)))
            if (value := figures(history[name][at])) != figures(history[name][-1]):
                found.append(
                    Row(name, value, self.units.of(name), "", f"{history['time'][at]:.4g}")
                )
        return found

    def of_the_solver(self) -> list[Row]:
        names = [name for name in RESIDUALS if self._last.get(name) is not None]
        return [Row(name, f"{self._last[name]:.2g}", self.units.of(name)) for name in names]

    def _is_internal(self, name: str) -> bool:
        """What a conducting body gives the fluid stays within the domain."""
        bodies = [b for b in self._case.get("body", ()) if {"conductivity", "material"} & set(b)]
        return name in (f"heat_flow_{body.get('name')}" for body in bodies)

    def balances(self) -> list[Balance]:
        if not self._has_balances:
            return []
        monitors = self._case.get("output", {}).get("monitors", ())
        names = [n for n in self._last if _IN_BALANCES.fullmatch(n) and n not in monitors]
        heat = [n for n in names if n.startswith("heat_") and not self._is_internal(n)]
        volume = [name for name in names if name.startswith("flow_rate_")]
        stored = "unaccounted for" if self._is_steady else "being stored"
        found = (
            self._balance("Heat into the domain", heat, stored),
            self._balance("Mass into the domain, as volume flows", volume, "unaccounted for"),
        )
        return [balance for balance in found if balance]

    def _balance(self, title: str, names: list[str], meaning: str) -> Balance | None:
        values = {name: self._value(name) or 0.0 for name in names}
        if not (largest := max(map(abs, values.values()), default=0)):
            return None
        rows = [self.row(name) for name, value in values.items() if value]
        total, through = sum(values.values()), sum(map(abs, values.values())) / 2
        remark = f"The sum is what is {meaning}: {100 * abs(total) / through:.2g}% of what passes."
        if abs(total) < _NEGLIGIBLE * largest:
            total, remark = 0.0, "It balances, but for rounding."
        elif meaning == "being stored":
            remark = "The sum is the rate at which heat is being stored."
        return Balance(
            title, rows, Row("Sum", figures(float(f"{total:.3g}")), rows[0].unit), remark
        )
