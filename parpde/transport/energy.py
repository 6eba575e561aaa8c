"""Where the heat goes: the flow through each side and body, and the energy balance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.parallel.processes import largest, total
from parpde.transport.balance import ADVECTED, Balance
from parpde.transport.dirichlet import Group
from parpde.transport.mesh import Index, Nodal
from parpde.transport.scalar import Scalar
from parpde.transport.totals import Totalling, Totals

# Terms smaller than this share of conductance × temperature are lost in its rounding.
RESOLVABLE = 1e-6
# In `Nodal.derived`, a step on a box may leave copies of the two layers at each end of the last
# axis. In the field itself, each of their nodes would be a miss of the cache.
END_LAYERS = "end layers"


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
    totals: Totals | None = None  # if the step's own passes found them
    own_supply: Array | None = None  # Σ duration × `own_inflows`, besides what is `supplied`


def range_columns(name: str, mean: float, low: float, high: float) -> dict[str, float]:
    """The history's first columns for a field."""
    return {f"mean_{name}": mean, f"min_{name}": low, f"max_{name}": high}


def flow_columns(name: str, flows: dict[str, float]) -> dict[str, float]:
    """Those of a scalar for its `inflows` through the surfaces."""
    surfaces = (key for key in flows if key.startswith("heat_flow_"))
    return {key.replace("heat_flow", f"flow_{name}", 1): flows[key] for key in surfaces}


class EnergyBalance:
    def __init__(self, scalar: Scalar, initial: Nodal) -> None:
        self._scalar, self._mesh = scalar, scalar.mesh
        equation = scalar.equation
        self._surfaces = [*equation.grid.sides, *(patch.name for patch in equation.patches)]
        self._surfaces += [body.name for body in equation.bodies]
        self._names = [
            *(f"heat_flow_{s}" for s in self._surfaces),
            "heat_generated",
            "heat_advected",
        ]
        self._totalling = Totalling(scalar)
        self._is_constant = not (scalar.operator_varies or equation.is_coupled)
        self._kept: dict[Any, tuple[Any, Any]] = {}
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
        lines = map(plain.line, range(scalar.mesh.ndim))
        self._conductance = sum(scalar.mesh.sum_over_volume(abs(n.diagonal)) for n in lines)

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

    def _keep(self, name: Any, origin: Any, find: Callable[[], Any]) -> Any:
        """What follows from coefficients that stay the same, while `origin` is the same object."""
        if not self._is_constant:
            return find()
        if name not in self._kept or self._kept[name][0] is not origin:
            self._kept[name] = origin, find()
        return self._kept[name][1]

    def _links_of(self, number: int, balance: Balance, temperature: Nodal) -> tuple[float, Any]:
        """Of a group's nodes: what they gain along a side whose values stay the same, and the
        (axis, end, conductances) of their other links.
        """
        dirichlet, mesh, steady, links = self._scalar.dirichlet, self._mesh, 0.0, []
        index, across = (group := dirichlet.groups[number]).index, group.axis
        is_still = isinstance(index[0], slice) and not dirichlet.vary
        for axis, pair in enumerate(balance.transport.links):
            for end, link in enumerate(pair):
                if not (link := mesh.at(link, index)).any():
                    continue
                conductances = self._weights[number][axis] * link
                if is_still and axis != across:
                    beside = temperature.neighbours[axis][end]
                    steady += np.vdot(conductances, beside[index] - temperature.values[index])
                else:
                    links.append((axis, end, conductances))
        return steady, links

    def _end_layers(self, temperature: Nodal, index: Index, axis: int | None) -> Any:
        """A side's own layer and the next, if there are copies of them."""
        layers = temperature.derived.get(END_LAYERS)
        if layers is None or axis != self._mesh.ndim - 1:
            return None
        return [layers[..., at, None] for at in ((0, 1) if index[-1].start == 0 else (3, 2))]

    def own_inflows(self, balance: Balance, temperature: Nodal) -> Array:
        """This rank's part of each surface's flow, less what fixed nodes store; then the rest."""
        known, found = temperature.derived.get("inflows", (None, None))
        if known is balance:
            return found
        mesh, flows = self._mesh, dict.fromkeys([*self._surfaces, ADVECTED], 0.0)
        gains = [
            patch.gain(temperature)
            if patch.links
            or (ends := self._end_layers(temperature, patch.index, patch.axis)) is None
            else patch.load - patch.loss * ends[0]
            for patch in balance.patches
        ]
        for patch, gain in zip(balance.patches, gains, strict=True):
            flows[patch.name] += np.vdot(patch.volumes, gain)
        for number, name, volumes in self._claims:
            flows[name] -= np.vdot(volumes, gains[number])

        has_sink = balance.sink.size > 1 or bool(balance.sink.item())

        def generated(name: Any, index: Any, volumes: Array) -> float:
            made = self._keep(
                name, balance, lambda: (volumes * mesh.at(balance.source, index)).sum()
            )
            if has_sink:
                made -= np.vdot(volumes, mesh.at(balance.sink, index) * temperature.values[index])
            return made

        for number, group in enumerate(self._scalar.dirichlet.groups):
            find = partial(self._links_of, number, balance, temperature)
            gained, links = self._keep(number, balance.transport, find)
            ends = self._end_layers(temperature, group.index, group.axis)
            here = temperature.values[group.index] if ends is None else ends[0]
            for axis, end, conductances in links:
                is_copied = ends is not None and axis == group.axis
                beside = ends[1] if is_copied else temperature.neighbours[axis][end][group.index]
                gained += np.vdot(conductances, beside - here)
            if self._generating:
                gained += generated(("fixed", number), group.index, self._weights[number][-1])
            flows[group.name] -= gained
        made, carried = 0.0, flows.pop(ADVECTED)
        if self._generating:
            made = self._keep("source", balance, partial(mesh.total, balance.source))
            if has_sink:
                made -= mesh.integrate(balance.sink, temperature.padded)[0]
            for name, index, volumes in self._hidden:
                flows[name] += (hidden := generated(("hidden", name), index, volumes))
                made -= hidden
        if self._moving:  # conduction cancels in this sum
            carried += mesh.integrate(mesh.spread(1), balance.carried(temperature))[0]
        found = np.array([*flows.values(), made, carried])
        temperature.derived["inflows"] = (balance, found)
        return found

    def inflows(self, balance: Balance, temperature: Nodal) -> dict[str, float]:
        flows = total(self._mesh.comm, self.own_inflows(balance, temperature))
        return dict(zip(self._names, flows.tolist(), strict=True))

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

    def _content(self, balance: Balance) -> float:
        content = balance.transport.content
        return self._keep("content", content, partial(self._mesh.total, content))

    def mean(self, balance: Balance, temperature: Nodal) -> float:
        heat = self._mesh.integrate(balance.transport.content, temperature.padded)[0]
        heat, capacity = total(self._mesh.comm, [heat, self._content(balance)])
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

        `step_energy` is that of the step just taken between them, if any. Only the temperature
        has an imbalance among its columns.
        """
        scalar, comm, (now, before) = self._scalar, self._mesh.comm, levels
        name, flows = scalar.equation.name, self.own_inflows(balance, now)
        if step_energy and scalar.dirichlet.vary:
            flows = flows.copy()
            taken = self._dirichlet_storage(time, balance.capacity, now, before)
            for group, heat in zip(scalar.dirichlet.sides, taken, strict=False):
                flows[self._surfaces.index(group.name)] += heat / step_energy.step
        step_energy = step_energy if name == "T" else None
        totals = self._totals(time, balance, now, step_energy)
        stored, supplied = totals.stored, 0 * flows
        if step_energy:
            stored, supplied = self._terms(time, step_energy, totals, levels)
        mine = [totals.heat, self._content(balance), stored, totals.moved]
        heat, content, stored, moved, *rest = total(comm, [*mine, *flows, *supplied]).tolist()
        low, high = totals.low, totals.high
        for values in scalar.bodies.surface_temperatures(time) if scalar.bodies else ():
            low, high = values.min(initial=low), values.max(initial=high)
        depth, high = largest(comm, [-low, high]).tolist()
        found = range_columns(name, float(np.divide(heat, content)), 0.0 - depth, high)
        named = dict(zip(self._names, rest, strict=False))
        if name != "T":
            return found | flow_columns(name, named)
        noise = self.noise(max(depth, high))
        if step_energy:
            terms = rest[len(flows) :]
            error, scale = stored - sum(terms), moved + step_energy.step * noise
        else:
            terms = rest[: len(flows)]
            error, scale = -sum(terms) * steady, noise
        scale += sum(map(abs, terms))
        return found | named | {"energy_imbalance": error / scale + 0.0 if scale else 0.0}

    def _totals(
        self, time: float, balance: Balance, now: Nodal, step_energy: StepEnergy | None
    ) -> Totals:
        if step_energy and step_energy.totals:
            return step_energy.totals
        scalar, mesh, content = self._scalar, self._mesh, balance.transport.content
        if not step_energy:
            return self._totalling(content, content, now, now)
        stages = list(step_energy.stored)
        if stages and stages[-1][1] is now and not scalar.assembler.enthalpy:
            totals = self._totalling(content, *stages.pop())
        else:
            totals = self._totalling(content, content, now, now)
        stored, moved = totals.stored - step_energy.swept, totals.moved + abs(step_energy.swept)
        for capacity, new, old in stages:
            if scalar.assembler.enthalpy:
                gained = scalar.heat_gained(time - step_energy.step / 2, new, old)
                change, magnitude = mesh.integrate(mesh.spread(1), gained)
            else:
                change, magnitude = mesh.integrate(capacity, new.padded, old.padded)
            stored, moved = stored + change, moved + magnitude
        return totals._replace(stored=stored, moved=moved)

    def _terms(
        self, time: float, step_energy: StepEnergy, totals: Totals, levels: tuple[Nodal, Nodal]
    ) -> tuple[float, Array]:
        """The heat that this rank's unknowns stored in a step, and what each flow supplied."""
        stored, (now, before) = totals.stored, levels
        for stage in step_energy.stored:
            stored -= sum(self._dirichlet_storage(time - step_energy.step / 2, *stage))
        if step_energy.last_sweep:
            index, weights = step_energy.last_sweep
            linear = step_energy.linear_change
            swept = now.values[index] - before.values[index] if linear is None else linear[index]
            stored -= np.vdot(weights, swept)
        supplied = step_energy.own_supply
        supplied = np.zeros(len(self._names)) if supplied is None else supplied
        for duration, balance, temperature in step_energy.supplied:
            supplied = supplied + duration * self.own_inflows(balance, temperature)
        return stored, supplied
