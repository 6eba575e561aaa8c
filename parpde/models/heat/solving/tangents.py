"""Newton's tangent at each node, for what depends on that node's own value alone.

Where a latent heat, a peak in the capacity or a switch in a source lies ahead, the tangent would
carry a node straight past it. Such a node moves only until it has taken up the heat that the
tangent foresaw (Swaminathan and Voller 1992, for the enthalpy).
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from parpde.arrays import Array
from parpde.models.heat.unknown import Unknown
from parpde.transport.balance import Balance
from parpde.transport.enthalpy import beside_a_peak
from parpde.transport.roots import narrow

_STEEPER = 0.1  # by this share more than the tangent, a node is held back
_NEAR_ENOUGH = 0.01  # of the excess at the full correction


class Tangent(NamedTuple):
    """How a correction was linearised: the storage term is `capacity`/`weight`, with dH/dT."""

    time: float
    storage_time: float  # at which the enthalpy's properties are taken
    balance: Balance
    capacity: Array
    weight: float


class Departure(NamedTuple):
    """From the tangent, on this rank: the largest change that it would cause in a node."""

    conducted: float = 0.0
    stored: float = np.inf  # if nothing were conducted away
    held_nodes: float = 0


class Safeguard:
    """For the corrections of one stage. Its arrays are flat."""

    def __init__(self, unknown: Unknown) -> None:
        self._unknown, assembler, sources = unknown, unknown.assembler, unknown.assembler.sources
        is_own = sources and unknown.name in sources.names
        is_steep = sources and (sources.can_switch or not unknown.equation.is_coupled)
        self._enthalpy, self._sources = assembler.enthalpy, sources if is_own and is_steep else None
        self.is_needed = bool(self._enthalpy or self._sources)
        self._capacity: Array | None = None

    def _flat(self, values: Any) -> Array:
        return np.broadcast_to(values, self._unknown.mesh.shape).ravel()

    def _base_capacity(self, tangent: Tangent, at: Array) -> Array:
        """Beside any narrow peak: heat that is lost in one shows as a temperature past it."""
        if self._capacity is None:
            self._capacity = capacity = self._flat(tangent.balance.capacity)
            if self._enthalpy and self._unknown.equation.varies("T", "density", "specific_heat"):
                beside = self._enthalpy.capacity(tangent.storage_time, beside_a_peak(at))
                self._capacity = np.where(beside > 0, np.minimum(capacity, beside), capacity)
        return self._capacity

    def corrected(
        self, change: Array, tangent: Tangent, fields: Mapping[str, Array]
    ) -> tuple[Array, Departure]:
        """The new values. `fields` has those at which the tangent was taken, by name."""
        assembler, name, balance = self._unknown.assembler, self._unknown.name, tangent.balance
        start, rate = fields[name], np.full(len(change), 1 / tangent.weight)
        slope, made = np.zeros((2, len(start)))
        if self._sources:
            made, (slope,) = self._sources.linearised(tangent.time, fields, [name])
            slope = np.maximum(-slope, 0)
        if self._enthalpy:
            if assembler.along_links:
                rate += self._flat(assembler.through_flow(balance))
            slope += rate * self._flat(tangent.capacity)
        new, sign = start + change, np.sign(change)
        foreseen = slope * (new - start)

        def excess_of(enthalpy: Any, sources: Any, nodes: Any) -> Callable[[Array], Array]:
            """The heat that some nodes take up on the way to other values, beyond that foreseen."""
            others = {other: values[nodes] for other, values in fields.items()}

            def excess(at: Array) -> Array:
                heat = -foreseen[nodes]
                if enthalpy:
                    heat = heat + rate[nodes] * enthalpy.gained(
                        tangent.storage_time, start[nodes], at
                    )
                if sources:
                    heat = heat + made[nodes] - sources.rate(tangent.time, others | {name: at})
                return sign[nodes] * heat

            return excess

        excess = np.nan_to_num(excess_of(self._enthalpy, self._sources, slice(None))(new))
        storage = self._base_capacity(tangent, start) / tangent.weight
        links = self._flat(sum(lower + upper for lower, upper in balance.transport.links))
        stiffness = storage + np.abs(links)
        least = np.abs(foreseen) + (0 if self._enthalpy else storage * np.abs(change))
        if len(
            held := np.flatnonzero(excess > _STEEPER * least + 1e-13 * np.abs(start) * stiffness)
        ):
            parts = (part and part.only(held) for part in (self._enthalpy, self._sources))
            ends, values = narrow(
                excess_of(next(parts), next(parts), held),
                np.array([start[held], new[held]]),
                np.array([-np.abs(foreseen[held]), excess[held]]),
                _NEAR_ENOUGH * excess[held],
            )
            new[held], excess[held] = ends[1], values[1]
        with np.errstate(all="ignore"):
            conducted, stored = (
                np.fmax.reduce(np.abs(excess) / d, initial=0) for d in (stiffness, storage)
            )
        return new, Departure(conducted, stored, len(held))
