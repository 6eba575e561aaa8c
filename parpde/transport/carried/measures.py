"""The history's columns for a carried scalar: its range, its heat flows and their balance."""

from dataclasses import replace
from typing import Any

import numpy as np

from parpde.arrays import Array, quotient
from parpde.errors import CoarseGridWarning, warn
from parpde.parallel.processes import total
from parpde.transport.balance import Balance
from parpde.transport.carried.patched_values import PatchedValues
from parpde.transport.carried.reacting import ReactingScalar
from parpde.transport.energy import flow_columns, range_columns
from parpde.transport.mesh import Nodal
from parpde.transport.parts import Parts

_RESOLVABLE = 1e-4  # of the heat content: the least scale, so that rounding is no imbalance
_MOSTLY = 0.75


class Measures:
    """`record` is the time, the mean, the net and gross inflows, and the imbalance, when
    they were last measured. In time, the imbalance is of the trapezoidal rule since then.
    """

    def __init__(self, scalar: ReactingScalar, is_steady: bool) -> None:
        self._scalar, self._is_steady, self._parts = scalar, is_steady, Parts(scalar)
        self.record: list[float] | None = None
        self._fluid_share = 1.0
        self._names = [*scalar.equation.grid.sides, *(p.name for p in scalar.equation.patches)]
        self._patched = [side for side in scalar.sides if isinstance(side, PatchedValues)]
        self._whole = [
            s
            for s in scalar.sides
            if not isinstance(s, PatchedValues) and s.side.name in self._names
        ]
        if scalar.solids:
            self._find_surfaces(scalar.solids.solid)

    def _find_surfaces(self, solid: Any) -> None:
        """The links from solid to fluid, and the fluid cells that share a solid's heat."""
        scalar, mesh = self._scalar, self._scalar.mesh
        assert scalar.bodies
        fluid = scalar.unknown & ~solid
        self._wetted = [
            [np.nonzero(solid & (beside > 0)) for beside in pair]
            for pair in mesh.nodal(fluid).neighbours
        ]
        self._owners, most = scalar.bodies.inside * solid, np.zeros(mesh.shape)
        for number, body in scalar.bodies.tables.items():
            if body.name in self._parts:
                index, volumes = self._parts.shares(body.name)
                is_most = fluid[index] & (volumes > most[index])
                at = tuple(along[is_most] for along in index)
                self._owners[at], most[at] = number, volumes[is_most]
                in_fluid, whole = total(mesh.comm, [volumes @ fluid[index], volumes.sum()])
                if in_fluid > _MOSTLY * whole:
                    warn(
                        f"body[{number - 1}]: '{body.name}' lies between the cells' centres, so it "
                        "conducts, but the flow passes through it. Refine the grid there.",
                        CoarseGridWarning,
                    )
        self._sharing = np.nonzero(most)

    def _given_to_the_fluid(self, balance: Balance, values: Nodal, gross: bool = False) -> Array:
        """By each body that conducts. A `gross` sum counts heat in either direction."""
        mesh, index = self._scalar.mesh, self._sharing
        made = mesh.at(balance.source, index) - mesh.at(balance.sink, index) * values.values[index]
        terms = [(index, made)]
        for rows in zip(self._wetted, balance.transport.links, values.neighbours, strict=True):
            for index, links, beside in zip(*rows, strict=True):
                terms.append((index, links[index] * (values.values[index] - beside[index])))
        terms = [(index, np.abs(heat) if gross else heat) for index, heat in terms]
        count = len(self._scalar.equation.bodies) + 1
        sums = [np.bincount(self._owners[i], mesh.volumes(i) * heat, count) for i, heat in terms]
        return total(mesh.comm, np.sum(sums, axis=0)[1:])

    def _inflows(self, balance: Balance, values: Nodal, velocity: Array) -> dict[str, float]:
        scalar = self._scalar
        flows = scalar.energy.inflows(balance, values)
        if scalar.near and scalar.bodies and scalar.bodies.is_forced:
            arguments = (values.padded, velocity, balance.transport.links, scalar.capacity)
            heats = scalar.near.from_forced_cells(*arguments).tolist()
            for body, heat in zip(scalar.equation.bodies, heats, strict=True):
                flows[f"heat_flow_{body.name}"] += heat
        return flows | {f"heat_flow_{name}": heat for name, heat in scalar.other_inflows().items()}

    def surface_differences(self, values: Nodal, velocity: Array, time: float) -> Array:
        """For each body, the mean difference of T across one cell of fluid that would conduct its
        heat flow: Q / (k Σ A/Δx), summed over its wetted faces. Collective.
        """
        scalar, mesh, bodies = self._scalar, self._scalar.mesh, self._scalar.equation.bodies
        assert scalar.bodies
        balance, inside = scalar.balance(time, values), scalar.bodies.inside
        if scalar.solids:  # another body's heat flow may go into these, and not into the fluid
            heats = self._given_to_the_fluid(balance, values, gross=True)
        else:
            flows = self._inflows(balance, values, velocity)
            heats = np.abs([flows[f"heat_flow_{body.name}"] for body in bodies])
        reach = np.zeros(len(bodies) + 1)
        for axis, pair in enumerate(mesh.nodal(inside).neighbours):
            for beside in pair:
                index = np.nonzero((inside == 0) & (beside > 0))
                per_length = mesh.volumes(index) / mesh.axes[axis].lengths[index[axis]] ** 2
                reach += np.bincount(beside[index].astype(int), per_length, len(reach))
        conductances = scalar.diffusivity * scalar.capacity * total(mesh.comm, reach[1:])
        return quotient(heats, conductances)

    def quantities(
        self, name: str, values: Nodal, velocity: Array, time: float
    ) -> dict[str, float]:
        scalar = self._scalar
        balance, (low, high) = scalar.balance(time, values), scalar.range(values, time)
        mean, self._fluid_share = scalar.mean_of_fluid(balance, values, time)
        flows, bodies = self._inflows(balance, values, velocity), scalar.equation.bodies
        sums = dict.fromkeys(self._names, [0.0] * 6)
        sums |= {
            s.side.name: s.sums(values.padded, velocity, scalar.shown_on(s)) for s in self._whole
        }
        for patched in self._patched:
            sums |= patched.sums_by_name(values.padded, velocity, scalar.shown_on(patched), time)
        means, carried = {}, []
        for side, row in zip(sums, total(scalar.comm, list(sums.values())).tolist(), strict=True):
            # Where most of what enters leaves again, the net flow is no weight to divide by.
            first = 0 if abs(row[1]) > row[3] / 2 else 2 if row[3] > 0 else 4
            means[f"mean_{name}_{side}"] = row[first] / (row[first + 1] or 1.0)
            carried.append(scalar.capacity * (row[0] - mean * row[1]))
        found = range_columns(name, mean, low, high)
        if name != "T":
            return found | flow_columns(name, flows) | means
        flows["heat_generated"] += scalar.generated()
        flows["heat_advected"] = sum(carried, 0.0)
        gross = sum(map(abs, flows.values()))
        if scalar.solids and scalar.assembler.enthalpy and not self._is_steady:
            balance, mean = self._as_enthalpy(balance, values, time)
        imbalance = self._imbalance(
            balance, mean, sum(flows.values()), gross, time, max(-low, high)
        )
        if scalar.solids:
            for body, heat in zip(
                bodies, self._given_to_the_fluid(balance, values).tolist(), strict=True
            ):
                flows[f"heat_flow_{body.name}"] += heat
        return (
            found | flows | {"energy_imbalance": imbalance} | means | self._parts.quantities(values)
        )

    def _as_enthalpy(self, balance: Balance, values: Nodal, time: float) -> tuple[Balance, float]:
        """Where a solid's capacity depends on T: a balance with fixed ones, and the mean T at which
        it would hold as much heat.
        """
        scalar = self._scalar
        assert scalar.solids
        balance = replace(balance, transport=scalar.transport)
        beyond = scalar.solids.heat_beyond_capacity(values, time)
        content = scalar.mesh.sum_over_volume(scalar.transport.content)
        return balance, scalar.energy.mean(balance, values) + beyond / content

    def _imbalance(
        self, balance: Balance, mean: float, net: float, gross: float, time: float, size: float
    ) -> float:
        """The heat stored less the heat supplied, over the size of the terms."""
        derived = balance.transport.derived
        if "content" not in derived:
            derived["content"] = self._scalar.mesh.sum_over_volume(balance.transport.content)
        if self._is_steady:
            # A good conductor's noise could hide a real imbalance, where heat is made.
            is_made = self._scalar.equation.has("source") or self._scalar.source
            scale = gross + self._scalar.energy.noise(size) * (not is_made)
            return 0.0 - net / scale if scale else 0.0
        last_time, last_mean, last_net, last_gross, imbalance = self.record or [time, 0, 0, 0, 0.0]
        if time > last_time:
            stored = self._fluid_share * derived["content"] * (mean - last_mean)
            half = (time - last_time) / 2
            scale = (
                abs(stored) + half * (gross + last_gross) + _RESOLVABLE * derived["content"] * size
            )
            imbalance = (stored - half * (net + last_net)) / scale if scale else 0.0
        self.record = [time, mean, net, gross, imbalance]
        return imbalance
