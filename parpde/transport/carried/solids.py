"""Conduction in and beside the solids of a flow, which is stiff, and so implicit.

The balance is split as  C dT/dt = F(T) + S(T).  F is advection, and conduction from fluid to fluid;
S is the rest, with every source. The flow's stages take F with S frozen at the start of the step,
which gives T*. Then  C dT/dt = S(T) + f  is solved over the same step, where f is what the stages
added besides S. This balanced splitting (Speth et al. 2013) conserves heat and steady states.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from math import inf, sqrt
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.case.schema import SolverTable
from parpde.linear.krylov import KrylovSolver
from parpde.parallel.processes import largest, total
from parpde.transport.balance import Balance, Transport
from parpde.transport.enthalpy import Enthalpy
from parpde.transport.mesh import Nodal
from parpde.transport.scalar import Scalar

_GAMMA = 1 - sqrt(0.5)  # of the two-stage, L-stable SDIRK method
_MOST_PASSES, _FORESEEN = 8, 0.05
_MILD_STIFFNESS = 300  # up to this ratio of diagonal to C/Δt, multigrid does not repay its set-up


class Solids:
    """`implicit` marks the unknowns that S acts on. Between `begin_step` and `end_step`, the rates
    are the frozen ones; otherwise they are those of the values at hand, for a steady solve.

    A wall model may set the `enhancement` of each padded fluid cell's conductance to a solid.
    """

    def __init__(
        self, scalar: Scalar, typical: Nodal, unknown: Any, solid: Any, solver: SolverTable
    ) -> None:
        self._scalar, self._typical, self._solver_settings = scalar, typical, solver
        self._mesh = mesh = scalar.mesh
        start, self._conductivity = (
            scalar.balance(0.0, typical),
            scalar.equation.constant("conductivity"),
        )
        self.solid, self._solid_beside = solid, mesh.nodal(solid).neighbours
        links, is_linked = [], np.zeros(mesh.shape, bool)
        for axis, pair in enumerate(start.transport.links):
            kept = []
            for link, beside, plain in zip(
                pair, self._solid_beside[axis], mesh.axes[axis].links, strict=True
            ):
                plain = self._conductivity * mesh.along(plain, axis)
                kept.append(
                    np.where(link > (1 + 1e-9) * plain, plain, link) * ~(solid | (beside > 0))
                )
                is_linked |= kept[-1] < link
            links.append((kept[0], kept[1]))
        materials, regions = scalar.assembler.materials, range(len(scalar.equation.regions))
        is_shared = sum(materials.share_of(number, "source") for number in regions) > 0
        self.implicit = unknown & (solid | is_linked | is_shared)
        self._index = np.nonzero(self.implicit)
        self._is_fluid, self._volumes = ~solid[self._index], mesh.volumes(self._index)
        self._explicit = replace(start.transport, links=links, derived={})
        self._known: dict[str, tuple[Any, Any]] = {}
        self._frozen: Array | None = None
        self.enhancement: Array | None = None
        self._solvers: dict[bool, KrylovSolver] = {}

    def _kept(self, name: str, source: Any, build: Any) -> Any:
        """What `build` gives, until its `source` is another object."""
        if self._known.get(name, (None, None))[0] is not source:
            self._known[name] = source, build()
        return self._known[name][1]

    def explicit_part(self, balance: Balance) -> Balance:
        """F, without its advection."""

        def build() -> Balance:
            patches = [
                replace(p, load=p.load * outside, loss=p.loss * outside)
                for p in balance.patches
                for outside in [~self.implicit[p.index]]
            ]
            nothing = self._mesh.spread(0)
            return Balance(self._mesh, self._explicit, nothing, nothing, patches)

        return self._kept("explicit", balance.patches, build)

    def _implicit_part(self, time: float, values: Nodal) -> Balance:
        balance = self._scalar.balance(time, values)

        def build() -> Transport:
            pairs = zip(balance.transport.links, self._explicit.links, strict=True)
            links = [(whole[0] - part[0], whole[1] - part[1]) for whole, part in pairs]
            return replace(balance.transport, links=links, derived={})

        transport = self._kept("links", balance.transport, build)
        return self._kept("implicit", balance, lambda: replace(balance, transport=transport))

    def _gain(self, time: float, values: Nodal) -> Array:
        return self._implicit_part(time, values).gain(values)[self._index]

    def driven_range(self, time: float) -> tuple[float, float]:
        """A source may take T to any height, and a sink to any depth."""
        if self._scalar.equation.varies("T", "source"):
            return -inf, inf
        source = self._scalar.balance(time, self._typical).source
        return -inf if source.min() < 0 else inf, inf if source.max() > 0 else -inf

    def add_rates(
        self, target: Nodal, source: Nodal, time: float, diffusion: float, heating: float
    ) -> None:
        """S over the capacity, with one weight for its sources and one for the rest."""
        if self._frozen is not None:
            target.values[self._index] += heating * self._frozen
            return
        gain = diffusion * self._gain(time, source)
        if heating != diffusion:
            balance = self._scalar.balance(time, source)
            made = balance.source - balance.sink * source.values
            gain += (heating - diffusion) * made[self._index]
        target.values[self._index] += gain / self._mesh.at(self._explicit.capacity, self._index)

    def begin_step(self, values: Nodal, time: float, is_first: bool) -> None:
        """At first T may jump at a surface, where the frozen rate would be far too large."""
        self._before, self._is_first = values.values[self._index], is_first
        capacity = self._mesh.at(self._explicit.capacity, self._index)
        self._frozen = np.zeros(len(capacity))
        if not is_first:
            self._frozen += self._is_fluid * self._gain(time, values) / capacity

    def end_step(self, values: Nodal, time: float, step: float, second_order: bool = True) -> None:
        """By SDIRK, or at first by Euler's implicit method. It leaves the ghost cells stale."""
        assert self._frozen is not None
        index, mesh = self._index, self._mesh
        rate = (values.values[index] - self._before) / step - self._frozen
        self._frozen, values.values[index] = None, self._before
        values.refresh()
        balance = self._implicit_part(time + step / 2, values)
        capacity = np.where(
            self._is_fluid,
            *(mesh.at(t.capacity, index) for t in (self._explicit, balance.transport)),
        )
        added = capacity * rate + self._wall_model_gain(balance, values)
        share = _GAMMA if second_order and not self._is_first else 1.0

        def change_with(capacity: Array) -> Array:
            solve = self._solver_for(balance, capacity / (share * step))
            change = solve(self._gain(time + share * step, values) + added)
            if share < 1:
                more = (1 - share) / share**2 * capacity * change / step
                change = solve(self._gain(time + step, values) + (added + more))
            return change

        if self._scalar.assembler.enthalpy and second_order:
            values.values[index] = self._conserving(change_with, time + step / 2)
        else:
            values.values[index] += change_with(capacity)
        values.refresh()

    @cached_property
    def _enthalpy(self) -> tuple[Enthalpy, Array]:
        """Of the unknowns, and the factor by which the time scheme has changed their capacity."""
        assembler = self._scalar.assembler
        assert assembler.enthalpy
        enthalpy = assembler.enthalpy.only(np.flatnonzero(self.implicit))
        true = enthalpy.capacity(0.0, self._typical.values[self._index])
        return enthalpy, self._mesh.at(self._explicit.capacity, self._index) / np.maximum(
            true, 1e-300
        )

    def _conserving(self, change_with: Callable[[Array], Array], time: float) -> Array:
        """The new values, at which the enthalpy has risen by the heat that the step gave. If that
        is far from what a fixed capacity foresaw, the step is solved again with the mean capacity.
        """
        (enthalpy, factor), start = self._enthalpy, self._before
        capacity = enthalpy.capacity(time, start)
        for _ in range(_MOST_PASSES):
            change = change_with(factor * capacity)
            new = enthalpy.heated(time, start, capacity * change, start + change)
            sizes = [np.abs(part).max(initial=0) for part in (new - start - change, change)]
            missed, moved = largest(self._mesh.comm, sizes)
            if missed <= _FORESEEN * moved + 1e-9:
                break
            mean = np.divide(
                capacity * change, new - start, out=capacity.copy(), where=new != start
            )
            capacity = np.sqrt(capacity * mean)  # the mean itself may swing between two values
        return new

    def heat_beyond_capacity(self, values: Nodal, time: float) -> float:
        """Σ V (H(T) − H₀ − C₀ (T − T₀)), from the typical state. Collective."""
        (enthalpy, factor), index = self._enthalpy, self._index
        start, now = self._typical.values[index], values.values[index]
        linear = self._mesh.at(self._explicit.capacity, index) * (now - start)
        beyond = factor * enthalpy.gained(time, start, now) - linear
        return float(total(self._mesh.comm, self._volumes @ beyond))

    def _wall_model_gain(self, balance: Balance, values: Nodal) -> Any:
        """The model shortens the resistance of the half cell of fluid on each link to a solid."""
        if self.enhancement is None:
            return 0.0
        mesh, index, gain = self._mesh, self._index, 0.0
        ratios = Nodal(mesh, self.enhancement)
        for axis, pair in enumerate(balance.transport.links):
            for end, links in enumerate(pair):
                link, wall = (
                    links[index],
                    2 * self._conductivity * mesh.axes[axis].links[end][index[axis]],
                )
                ratio = np.where(
                    self._is_fluid, ratios.values[index], ratios.neighbours[axis][end][index]
                )
                share = np.minimum(link / np.maximum(wall, 1e-300), 1)
                extra = np.minimum(link, wall) * (1 / (1 - share * (1 - 1 / ratio)) - 1)
                crosses = self._is_fluid == (self._solid_beside[axis][end][index] > 0)
                gain += crosses * extra * (values.neighbours[axis][end][index] - self._before)
        return gain

    def _conductances(self, balance: Balance) -> Array:
        """The diagonal of the links and the surfaces."""
        lines = replace(balance, sink=self._mesh.spread(0)).lines()
        return np.sum([self._mesh.at(line.diagonal, self._index) for line in lines], axis=0)

    def _solver_for(self, balance: Balance, storage: Array) -> Any:
        """A function that solves (storage + A) δ = r, where −A is the matrix of S."""
        mesh, volumes = self._mesh, self._volumes
        diagonal = self._kept("diagonal", balance.patches, lambda: self._conductances(balance))
        diagonal = diagonal + mesh.at(balance.sink, self._index)
        stiffness, stored = total(mesh.comm, [volumes @ diagonal, volumes @ storage])
        is_stiff = bool(stiffness > _MILD_STIFFNESS * stored)
        if is_stiff not in self._solvers:
            self._solvers[is_stiff] = KrylovSolver(
                "conducting bodies'",
                mesh.partition,
                self._solver_settings,
                defaults="-pc_type gamg -pc_gamg_threshold 0.01"
                if is_stiff
                else "-pc_type bjacobi",
                unknowns=self.implicit,
            )
        solver = self._solvers[is_stiff]
        self._kept(
            f"matrix {is_stiff}", balance.transport, lambda: solver.set_matrix(balance.stencil())
        )
        solver.set_diagonal((diagonal + storage) * volumes)

        def solve(rhs: Array) -> Array:
            change = np.empty_like(rhs)
            solver.solve(rhs * volumes, change)
            return change

        return solve
