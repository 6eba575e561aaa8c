"""Repeated corrections of a field, for equations that one solve does not settle."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from parpde.arrays import Array
from parpde.models.heat.solving.tangents import Departure, Safeguard, Tangent
from parpde.models.heat.unknown import Unknown
from parpde.parallel.processes import largest, total
from parpde.transport.mesh import Nodal
from parpde.transport.settings import NONLINEAR

_LEAST_RELAXATION = 0.05


class Remainder(NamedTuple):
    """What is left after a correction, relative to the values."""

    error: float
    unconserved: float  # the part of it that is heat gone missing


class Corrections:
    """Where a coefficient or a limiter lags, Aitken's rule shortens corrections that oscillate.

    One that is under `final` of the values is applied whole, as only that conserves.
    """

    def __init__(self, unknown: Unknown) -> None:
        self._unknown, assembler, equation = unknown, unknown.assembler, unknown.equation
        self._safeguard, self.final = Safeguard(unknown), 0.0
        self._lagging = equation.uses_fields("conductivity", "velocity") or bool(
            assembler.is_limited or (assembler.along_links and assembler.enthalpy)
        )
        # Then the departure from the tangent at each node is all that is left of the residual.
        self._is_pointwise = not (self._lagging or equation.is_coupled or equation.has(*NONLINEAR))
        self._last: Array | None = None
        self._relaxation = 1.0

    def _relaxed(self, change: Array) -> Array:
        if self._last is not None:
            turn = change - self._last
            sums = [np.vdot(self._last, turn), np.vdot(turn, turn)]
            along, size = total(self._unknown.comm, sums)
            wanted = -self._relaxation * along / size if size else 1.0
            self._relaxation = min(max(wanted, _LEAST_RELAXATION), 1.0) if wanted > 0 else 1.0
        self._last = change.copy() if self._lagging else None
        return change if self._relaxation == 1 else self._relaxation * change

    def apply(
        self, level: Nodal, change: Array, tangent: Tangent, fields: Mapping[str, Array]
    ) -> Remainder:
        """If there are several `fields`, it has their values before any was corrected."""
        comm, departure = self._unknown.comm, Departure()
        moved, scale = largest(comm, [np.abs(change).max(), np.abs(level.values + change).max()])
        if (sources := self._unknown.assembler.sources) and sources.can_switch:
            scale = max(scale, self._unknown.magnitude)  # the switch may hold it at 0
        if moved > self.final * scale:
            change = self._relaxed(change)
        if self._safeguard.is_needed:
            fields = fields or {self._unknown.name: level.values.flatten()}
            new, departure = self._safeguard.corrected(change.ravel(), tangent, fields)
            level.values[...], departure = (
                new.reshape(change.shape),
                Departure(*largest(comm, departure)),
            )
        else:
            level.values += change
        level.refresh()
        error = max(moved, departure.conducted)
        if departure.held_nodes:  # such a correction says nothing of an oscillation
            self._last, self._relaxation = None, 1.0
        elif self._is_pointwise:
            error = min(error, departure.stored)
        scale = max(scale, error, 1e-300)
        return Remainder(float(error / scale), float(departure.conducted / scale))
