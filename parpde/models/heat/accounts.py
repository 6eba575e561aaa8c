"""Where the heat goes: the flow through each side and body, and the energy balance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.models.heat.balance import Balance
from parpde.models.heat.held import Group
from parpde.models.heat.mesh import Index, Nodal
from parpde.models.heat.problem import Problem
from parpde.parallel.processes import largest, total

# Terms smaller than this share of conductance × temperature are lost in its rounding.
RESOLVABLE = 1e-6


@dataclass
class Ledger:
    """A step's own statement of the energy balance, to be added up only if a row is written."""

    step: float
    stored: list[tuple[Array, Nodal, Nodal]]  # Σ V capacity (new − old)
    supplied: list[tuple[float, Balance, Nodal]]  # Σ duration × the net inflow at a temperature
    # ADI's inflow at its intermediate levels: a sum, and weights for new − old at some nodes.
    swept: float = 0.0
    last_sweep: tuple[Index, Array] | None = None


class Accounts:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._mesh = problem, problem.mesh
        settings = problem.settings
        self._surfaces = [*settings.grid.sides, *(body.name for body in settings.body)]
        self._moving = settings.has("velocity")
        self._generating = settings.has("source") or settings.has("reaction")
        self._weights = [self._weights_of(group) for group in problem.held.groups]
        self._hidden = self._hidden_volumes()
        balance = problem.balance(0.0, problem.now)
        self._claims = self._claims_on(balance)
        self._conductance = sum(problem.sum_over_volume(abs(n.diagonal)) for n in balance.lines())

    def _weights_of(self, group: Group) -> list[Array]:
        """The volumes by which a group answers for its nodes' links along each axis, then for
        the rest of their balance. On an edge, each side takes the links across itself.
        """
        mesh, volumes = self._mesh, self._mesh.volumes(group.index)
        weights = [volumes * group.share] * (mesh.ndim + 1)
        if group.axis is not None:
            for axis, free in enumerate(self._problem.held.free_along):
                own = volumes * (group.share > 0)
                weights[axis] = (
                    own if axis == group.axis else weights[axis] * mesh.along(free, axis)
                )
        return weights

    def _claims_on(self, balance: Balance) -> list[tuple[int, str, Array]]:
        """What a patch brings to a held node is that much less for its holder to supply."""
        claims = []
        for group in self._problem.held.groups if balance.patches else ():
            shares = np.zeros(self._mesh.shape)
            shares[group.index] = group.share
            for number, patch in enumerate(balance.patches):
                if (share := shares[patch.index]).any():
                    claims.append((number, group.name, share * patch.volumes))
        return claims

    def _hidden_volumes(self) -> list[tuple[str, Any, Array]]:
        """The parts of control volumes inside held bodies, where nothing is truly generated."""
        mesh, bodies = self._mesh, self._problem.bodies
        if not bodies or bodies.cuts is bodies.whole:
            return []
        counted = mesh.average(bodies.cuts.volume) if bodies.cuts else mesh.spread(1)
        hidden = 1 - mesh.average(bodies.whole.volume) / np.where(counted > 0, counted, 1)
        holding = [number for number, body in bodies.tables.items() if body.temperature]
        nearby = bodies.whole.bodies * np.isin(bodies.whole.bodies, holding)
        for axis in range(mesh.ndim):
            nearby = np.maximum(*mesh.either_side(nearby, axis))
        indices = {
            n: np.nonzero(np.where(bodies.held > 0, bodies.held, nearby) == n) for n in holding
        }
        return [(bodies.tables[n].name, i, mesh.volumes(i) * hidden[i]) for n, i in indices.items()]

    def _inflows(self, balance: Balance, temperature: Nodal) -> dict[str, float]:
        """This rank's part of each surface's flow, less what held nodes store; then the rest."""
        known, flows = temperature.derived.get("inflows", (None, None))
        if known is balance:
            return flows
        mesh, flows = self._mesh, dict.fromkeys(self._surfaces, 0.0)
        gains = [patch.gain(temperature) for patch in balance.patches]
        for patch, gain in zip(balance.patches, gains, strict=True):
            flows[patch.name] += np.vdot(patch.volumes, gain)
        for number, name, volumes in self._claims:
            flows[name] -= np.vdot(volumes, gains[number])

        def generated(index: Any, volumes: Array) -> float:
            made = (
                mesh.at(balance.source, index)
                - mesh.at(balance.sink, index) * temperature.values[index]
            )
            return np.vdot(volumes, made)

        for group, weights in zip(self._problem.held.groups, self._weights, strict=True):
            here = temperature.values[group.index].copy()
            for axis, pair in enumerate(balance.transport.links):
                for link, beside in zip(pair, temperature.neighbours[axis], strict=True):
                    if (link := mesh.at(link, group.index)).any():
                        flows[group.name] -= np.vdot(
                            weights[axis], link * (beside[group.index] - here)
                        )
            if self._generating:
                flows[group.name] -= generated(group.index, weights[-1])
        made = carried = 0.0
        if self._generating:
            made = mesh.total(balance.source) - mesh.integrate(balance.sink, temperature.padded)[0]
            for name, index, volumes in self._hidden:
                flows[name] += (hidden := generated(index, volumes))
                made -= hidden
        if self._moving:  # conduction cancels in this sum
            carried = mesh.integrate(mesh.spread(1), balance.carried(temperature))[0]
        flows = {f"heat_flow_{name}": flow for name, flow in flows.items()}
        flows |= {"heat_generated": made, "heat_advected": carried}
        temperature.derived["inflows"] = (balance, flows)
        return flows

    def inflows(self, balance: Balance, temperature: Nodal) -> dict[str, float]:
        flows = self._inflows(balance, temperature)
        return dict(zip(flows, total(self._mesh.comm, list(flows.values())).tolist(), strict=True))

    def _held_storage(self, capacity: Array, new: Nodal, old: Nodal) -> list[float]:
        """The heat that each group's nodes have taken up."""
        groups = self._problem.held.groups
        if not self._problem.held.vary:
            return [0.0] * len(groups)
        return [
            np.vdot(
                weights[-1],
                self._mesh.at(capacity, g.index) * (new.values[g.index] - old.values[g.index]),
            )
            for g, weights in zip(groups, self._weights, strict=True)
        ]

    def mean(self, balance: Balance, temperature: Nodal) -> float:
        content = balance.transport.content
        mine = [self._mesh.integrate(content, temperature.padded)[0], self._mesh.total(content)]
        heat, capacity = total(self._mesh.comm, mine)
        return float(heat / capacity)

    def report(self, time: float, ledger: Ledger | None) -> dict[str, float]:
        """`ledger` is that of the step just taken, if any."""
        problem, comm = self._problem, self._mesh.comm
        balance = problem.balance(time, problem.now)
        flows = dict(self._inflows(balance, problem.now))
        if ledger:
            taken = self._held_storage(balance.capacity, problem.now, problem.before)
            for group, heat in zip(problem.held.sides, taken, strict=False):
                flows[f"heat_flow_{group.name}"] += heat / ledger.step
        sums = total(comm, list(flows.values()))
        low, high = problem.extremes(problem.now)
        for values in problem.bodies.surface_temperatures(time) if problem.bodies else ():
            low, high = values.min(initial=low), values.max(initial=high)
        peaks = largest(comm, [-low, high])
        noise = RESOLVABLE * self._conductance * peaks.max()
        if ledger:
            error, scale = self._audit(ledger)
            scale += ledger.step * noise
        else:
            error, scale = -sums.sum() * problem.settings.time.steady, np.abs(sums).sum() + noise
        return {
            "mean_T": self.mean(balance, problem.now),
            "min_T": 0.0 - float(peaks[0]),
            "max_T": float(peaks[1]),
            **dict(zip(flows, sums.tolist(), strict=True)),
            "energy_imbalance": float(error / scale) + 0.0 if scale else 0.0,
        }

    def _audit(self, ledger: Ledger) -> tuple[float, float]:
        """The heat stored less the heat supplied, and the size of the terms."""
        mesh, problem = self._mesh, self._problem
        stored, moved = -ledger.swept, abs(ledger.swept)
        for capacity, new, old in ledger.stored:
            change, magnitude = mesh.integrate(capacity, new.padded, old.padded)
            stored += change - sum(self._held_storage(capacity, new, old))
            moved += magnitude
        if ledger.last_sweep:
            index, weights = ledger.last_sweep
            stored -= np.vdot(weights, problem.now.values[index] - problem.before.values[index])
        supplied = sum(
            duration * np.array(list(self._inflows(balance, temperature).values()))
            for duration, balance, temperature in ledger.supplied
        )
        stored, moved, *flows = total(mesh.comm, [stored, moved, *np.ravel(supplied)])
        return stored - sum(flows), moved + np.abs(flows).sum()
