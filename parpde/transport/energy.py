"""Where the heat goes: the flow through each side and body, and the energy balance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.parallel.processes import largest, total
from parpde.transport.balance import ADVECTED, Balance
from parpde.transport.dirichlet import Group
from parpde.transport.mesh import Index, Nodal
from parpde.transport.scalar import Scalar

# Terms smaller than this share of conductance × temperature are lost in its rounding.
RESOLVABLE = 1e-6


@dataclass
class StepEnergy:
    """A step's own statement of the energy balance, to be added up only if a row is written.

    Where the capacity depends on T, what is stored is found from the temperatures alone, as the
    integral of ρc. So a step that misses a peak in it cannot hide that.
    """

    step: float
    stored: list[tuple[Array, Nodal, Nodal]]  # Σ V capacity (new − old)
    supplied: list[tuple[float, Balance, Nodal]]  # Σ duration × the net inflow at a temperature
    # ADI's inflow at its intermediate levels: a sum, and weights for new − old at some nodes.
    swept: float = 0.0
    last_sweep: tuple[Index, Array] | None = None
    linear_change: Array | None = None  # in place of new − old there, if the enthalpy moved new


class EnergyBalance:
    def __init__(self, scalar: Scalar, initial: Nodal) -> None:
        self._scalar, self._mesh = scalar, scalar.mesh
        equation = scalar.equation
        self._surfaces = [*equation.grid.sides, *(patch.name for patch in equation.patches)]
        self._surfaces += [body.name for body in equation.bodies]
        self._moving = equation.has("velocity")
        self._generating = equation.has("source") or equation.has("reaction")
        self._weights = [self._weights_of(group) for group in scalar.dirichlet.groups]
        self._hidden = scalar.bodies.hidden_volumes() if scalar.bodies else []
        balance = scalar.balance(0.0, initial)
        self._claims = self._claims_on(balance)
        # The tangent of a switch or of a latent heat is far steeper than what rounding sees.
        plain = replace(balance, patches=balance.surfaces)
        if scalar.assembler.sources:
            plain = replace(plain, sink=self._mesh.spread(0))
        self._conductance = sum(scalar.mesh.sum_over_volume(abs(n.diagonal)) for n in plain.lines())

    def _weights_of(self, group: Group) -> list[Array]:
        """The volumes by which a group answers for its nodes' links along each axis, then for
        the rest of their balance.
        """
        volumes = self._mesh.volumes(group.index)
        rest = volumes * group.share
        if group.link_shares is None:
            return [rest] * (self._mesh.ndim + 1)
        return [*(volumes * share for share in group.link_shares), rest]

    def _claims_on(self, balance: Balance) -> list[tuple[int, str, Array]]:
        """What a patch brings to a Dirichlet node is that much less for its group to supply."""
        claims = []
        for group in self._scalar.dirichlet.groups if balance.patches else ():
            shares = np.zeros(self._mesh.shape)
            shares[group.index] = group.share
            for number, patch in enumerate(balance.patches):
                if (share := shares[patch.index]).any():
                    claims.append((number, group.name, share * patch.volumes))
        return claims

    def _inflows(self, balance: Balance, temperature: Nodal) -> dict[str, float]:
        """This rank's part of each surface's flow, less what fixed nodes store; then the rest."""
        known, flows = temperature.derived.get("inflows", (None, None))
        if known is balance:
            return flows
        mesh, flows = self._mesh, dict.fromkeys([*self._surfaces, ADVECTED], 0.0)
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

        for group, weights in zip(self._scalar.dirichlet.groups, self._weights, strict=True):
            here = temperature.values[group.index].copy()
            for axis, pair in enumerate(balance.transport.links):
                for link, beside in zip(pair, temperature.neighbours[axis], strict=True):
                    if (link := mesh.at(link, group.index)).any():
                        flows[group.name] -= np.vdot(
                            weights[axis], link * (beside[group.index] - here)
                        )
            if self._generating:
                flows[group.name] -= generated(group.index, weights[-1])
        made, carried = 0.0, flows.pop(ADVECTED)
        if self._generating:
            made = mesh.total(balance.source) - mesh.integrate(balance.sink, temperature.padded)[0]
            for name, index, volumes in self._hidden:
                flows[name] += (hidden := generated(index, volumes))
                made -= hidden
        if self._moving:  # conduction cancels in this sum
            carried += mesh.integrate(mesh.spread(1), balance.carried(temperature))[0]
        flows = {f"heat_flow_{name}": flow for name, flow in flows.items()}
        flows |= {"heat_generated": made, "heat_advected": carried}
        temperature.derived["inflows"] = (balance, flows)
        return flows

    def inflows(self, balance: Balance, temperature: Nodal) -> dict[str, float]:
        flows = self._inflows(balance, temperature)
        return dict(zip(flows, total(self._mesh.comm, list(flows.values())).tolist(), strict=True))

    def _dirichlet_storage(
        self, time: float, capacity: Array, new: Nodal, old: Nodal
    ) -> list[float]:
        """The heat that each group's nodes have taken up."""
        scalar, groups = self._scalar, self._scalar.dirichlet.groups
        if not scalar.dirichlet.vary:
            return [0.0] * len(groups)
        if scalar.assembler.enthalpy:
            gained = scalar.heat_gained(time, new, old)
            heats = [gained[group.index] for group in groups]
        else:
            heats = [
                self._mesh.at(capacity, g.index) * (new.values[g.index] - old.values[g.index])
                for g in groups
            ]
        return [float(np.vdot(w[-1], heat)) for w, heat in zip(self._weights, heats, strict=True)]

    def noise(self, temperature: float) -> float:
        """The least heat flow that can be told from rounding at such temperatures."""
        return RESOLVABLE * self._conductance * temperature

    def mean(self, balance: Balance, temperature: Nodal) -> float:
        content = balance.transport.content
        mine = [self._mesh.integrate(content, temperature.padded)[0], self._mesh.total(content)]
        heat, capacity = total(self._mesh.comm, mine)
        return float(heat / capacity)

    def report(
        self,
        time: float,
        balance: Balance,
        levels: tuple[Nodal, Nodal],
        step_energy: StepEnergy | None,
        steady: bool,
    ) -> dict[str, float]:
        """`levels` are the present one, whose `balance` that is, and the one before it.

        `step_energy` is that of the step just taken between them, if any.
        """
        scalar, comm, (now, before) = self._scalar, self._mesh.comm, levels
        flows = dict(self._inflows(balance, now))
        if step_energy:
            taken = self._dirichlet_storage(time, balance.capacity, now, before)
            for group, heat in zip(scalar.dirichlet.sides, taken, strict=False):
                flows[f"heat_flow_{group.name}"] += heat / step_energy.step
        sums = total(comm, list(flows.values()))
        low, high = scalar.extremes(now)
        for values in scalar.bodies.surface_temperatures(time) if scalar.bodies else ():
            low, high = values.min(initial=low), values.max(initial=high)
        peaks = largest(comm, [-low, high])
        noise = self.noise(peaks.max())
        if step_energy:
            error, scale = self._imbalance(time - step_energy.step / 2, step_energy, now, before)
            scale += step_energy.step * noise
        else:
            error, scale = -sums.sum() * steady, np.abs(sums).sum() + noise
        return {
            "mean_T": self.mean(balance, now),
            "min_T": 0.0 - float(peaks[0]),
            "max_T": float(peaks[1]),
            **dict(zip(flows, sums.tolist(), strict=True)),
            "energy_imbalance": float(error / scale) + 0.0 if scale else 0.0,
        }

    def _imbalance(
        self, time: float, step_energy: StepEnergy, now: Nodal, before: Nodal
    ) -> tuple[float, float]:
        """The heat stored less the heat supplied, and the size of the terms."""
        mesh = self._mesh
        stored, moved = -step_energy.swept, abs(step_energy.swept)
        for capacity, new, old in step_energy.stored:
            if self._scalar.assembler.enthalpy:
                gained = self._scalar.heat_gained(time, new, old)
                change, magnitude = mesh.integrate(mesh.spread(1), gained)
            else:
                change, magnitude = mesh.integrate(capacity, new.padded, old.padded)
            stored += change - sum(self._dirichlet_storage(time, capacity, new, old))
            moved += magnitude
        if step_energy.last_sweep:
            index, weights = step_energy.last_sweep
            linear = step_energy.linear_change
            swept = now.values[index] - before.values[index] if linear is None else linear[index]
            stored -= np.vdot(weights, swept)
        supplied = sum(
            duration * np.array(list(self._inflows(balance, temperature).values()))
            for duration, balance, temperature in step_energy.supplied
        )
        stored, moved, *flows = total(mesh.comm, [stored, moved, *np.ravel(supplied)])
        return stored - sum(flows), moved + np.abs(flows).sum()
