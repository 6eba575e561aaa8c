"""∂T/∂t + u·∇T = ∇·(κ∇T) + source, with u on the cells' faces. The flow keeps the values of T."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from parpde.arrays import Array, as_3d
from parpde.case.expression import Expression
from parpde.case.schema import SolverTable
from parpde.grid.grid import Side
from parpde.linear.implicit_lines import ImplicitLines
from parpde.parallel.failure import together
from parpde.parallel.halo import OuterHalo
from parpde.parallel.processes import largest
from parpde.transport.advection import limited
from parpde.transport.advection.limited import CENTRAL, KOREN, Limiter
from parpde.transport.balance import Balance
from parpde.transport.carried.near_bodies import NearBodies
from parpde.transport.carried.patched_values import Division, PatchedValues
from parpde.transport.carried.side_values import SideValues
from parpde.transport.carried.solids import Solids
from parpde.transport.carried.source_kernels import add_multiple
from parpde.transport.cell_bodies import CellBodies
from parpde.transport.energy import EnergyBalance
from parpde.transport.equation import Equation
from parpde.transport.mesh import Mesh, Nodal
from parpde.transport.scalar import Scalar

TURBULENT_PRANDTL = 0.7


class CarriedScalar(Scalar):
    """`entering` gives the value that comes in through each opening, and `solenoidal` marks the
    cells in which the flow conserves mass. A velocity is [component, x, y, z], with a halo.
    This rank's sides with patches have `divisions`.

    `bounds` are the least and greatest of its initial and boundary values so far. `diffusivity` is
    the least anywhere. `source_rate` is what its stages add for a source: see `sources.py`.
    """

    bodies: CellBodies | None
    source_rate: Array | None = None

    def __init__(
        self,
        equation: Equation,
        mesh: Mesh,
        bodies: CellBodies | None,
        entering: Mapping[str, Expression],
        solenoidal: Any,
        typical: float,
        solver: SolverTable,
        divisions: Mapping[Side, Division],
    ) -> None:
        super().__init__(equation, mesh, bodies)
        grid, blank = mesh.grid, Nodal(mesh)
        blank.padded.fill(typical)
        self.energy = EnergyBalance(self, blank)
        start = self.balance(0.0, blank)
        self.transport = transport = start.transport
        self.capacity = equation.constant("density") * equation.constant("specific_heat")
        least = equation.constant("conductivity") or -largest(
            self.comm, -transport.conductivity.min()
        )
        self.diffusivity = self._molecular = float(least) / self.capacity
        self.solids: Solids | None = None
        self.limiter, self.bounds, self.data_range = Limiter(CENTRAL), (inf, -inf), (inf, -inf)
        self.eddy_viscosity: Array | None = None
        with together(self.comm):
            self.sides = [
                self._values_on(side, entering, divisions.get(side))
                for side in filter(grid.touches, grid.sides)
            ]
        self._data_vary = equation.is_driven or any("t" in e.names for e in entering.values())

        linked = sum(lower + upper for lower, upper in transport.links)
        self.unknown = self.dirichlet.free & (linked > 0) if bodies else mesh.spread(1) > 0
        if bodies and equation.regions:
            self.solids = Solids(self, blank, self.unknown, bodies.solid, solver)
            start = self.solids.explicit_part(start)
            linked = sum(lower + upper for lower, upper in start.transport.links)
        carried = self.unknown & ~bodies.solid if bodies else self.unknown
        self.per_capacity = per_capacity = carried / np.where(carried, transport.capacity, 1)
        self._rows = start.link_rows, mesh.rows(per_capacity)
        self.near = (
            NearBodies(mesh, bodies, self.unknown, solenoidal, per_capacity) if bodies else None
        )
        numbers = [mesh.flat_index(patch.index).ravel() for patch in start.patches]
        self._walled, self._which = np.unique(
            np.concatenate([np.empty(0, int), *numbers]), return_inverse=True
        )
        at_walls = tuple(at - 1 for at in np.unravel_index(self._walled, blank.padded.shape))
        self._wall_scale = mesh.at(per_capacity, at_walls)
        self._link_rates = mesh.at(linked, at_walls) * self._wall_scale
        self._peak_link_rate = float(np.max(linked * per_capacity))
        self._law_of: tuple[Any, Any] = (None, None)
        self._sweeps: list[ImplicitLines] = []
        self._prepare_kernel(blank.padded.shape)

    def _values_on(
        self, side: Side, entering: Mapping[str, Expression], division: Division | None
    ) -> SideValues | PatchedValues:
        tables = dict(self.equation.tables_on(side.name))
        material = self.transport.to_sides[side.axis][side.end], self._molecular

        def values(name: str, points: dict[str, Array] | None = None) -> SideValues:
            return SideValues(self.mesh, side, tables[name], entering.get(name), *material, points)

        if division is None:
            return values(side.name)
        return PatchedValues(division, [values(p.name, p.points) for p in division.pieces])

    def _prepare_kernel(self, shape: tuple[int, ...]) -> None:
        mesh, absent = self.mesh, 3 - self.mesh.ndim
        pairs = zip(mesh.grid.axes, mesh.partition.box, strict=True)
        self._metrics = (np.ones((1, 1)),) * absent + tuple(limited.metrics_of(*p) for p in pairs)
        self._outer = OuterHalo(mesh.grid.processes, shape)
        layers = tuple(
            layers.reshape(2, *((1,) * absent), *layers.shape[1:]) for layers in self._outer.layers
        )
        self._layers = layers[:1] * absent + layers
        usable = np.ones((1, 1, shape[-1] + 2))
        if bodies := self.bodies:
            marks = mesh.nodal((~self.unknown & (bodies.inside > 0)) | bodies.solid)
            usable = 1 - self._outer.widened(marks.padded, np.zeros(np.add(shape, 2))).clip(0, 1)
        self._usable = as_3d(usable).astype(np.uint8)
        self._work = np.zeros((3, shape[-1] + 2)), np.zeros((2, *shape[-2:]))

    def scale_diffusivity(self, factor: float) -> None:
        """With every surface's flux, for continuation."""
        self.diffusivity = factor * self._molecular

    @cached_property
    def wall_ratios(self) -> Array:
        """Room for the argument of `enhance_walls`."""
        return np.ones(np.add(self.mesh.shape, 2))

    def enhance_walls(self, ratios: Array) -> None:
        """Multiply the conductance between each padded cell and its wall, as a wall model says."""
        for side in self.sides:
            side.enhance(ratios[side.first])
        own = ratios[self.mesh.grid.interior]
        for wall in self.assembler.sides:
            wall.enhancement = own[self.mesh.face(wall.side)]
        if self.bodies:
            self.bodies.enhancement = own
        if self.solids:
            self.solids.enhancement = ratios
        self.assembler.forget_surfaces()
        self._sweeps.clear()

    def _explicit(self, time: float, values: Nodal) -> Balance:
        """The part of the balance that the flow's stages take."""
        balance = self.balance(time, values)
        return self.solids.explicit_part(balance) if self.solids else balance

    def _wall_law(self, balance: Balance) -> Array:
        """All patches' load and loss over the capacity, at the cells that have any."""
        if self._law_of[0] is not balance:
            law = np.zeros((2, len(self._walled)))
            for row, part in zip(law, ("load", "loss"), strict=True) if balance.patches else ():
                values = [
                    np.broadcast_to(getattr(p, part), p.volumes.shape).ravel()
                    for p in balance.patches
                ]
                row[:] = (
                    np.bincount(self._which, np.concatenate(values), len(row)) * self._wall_scale
                )
            self._law_of = balance, law
        return self._law_of[1]

    def fill_sides(self, values: Nodal, velocity: Array, time: float) -> None:
        """Call this whenever the values have changed, after the halo exchange."""
        values.derived.clear()
        for side in self.sides:
            side.fill(values.padded, velocity, time)

    def impose_bodies(self, values: Nodal, time: float) -> None:
        """Set any values that bodies fix. A flow may do so by direct forcing."""

    def limiter_at(self, time: float) -> Limiter:
        return self.limiter

    def accumulate(
        self,
        results: tuple[Nodal, Nodal],
        source: Nodal,
        velocity: Array,
        weights: Sequence[float],
        time: float,
        compact: bool = False,
    ) -> None:
        """target = keep·target + base_weight·base − advection·u·∇T + diffusion·∇·(κ∇T)

        `results` is (target, base), and `weights` the four numbers. A `compact` result depends on
        each cell's neighbours alone.
        """
        keep, base_weight, advection, diffusion = weights
        heating, advection = diffusion, advection * self.capacity
        diffusion *= self.diffusivity / self._molecular
        limiter, eddy = (
            self.limiter_at(time) if advection else Limiter(CENTRAL),
            self.eddy_viscosity,
        )
        if compact and limiter.kind != CENTRAL:
            limiter = limiter._replace(kind=limited.UPWIND)
        elif limiter.kind != CENTRAL:
            self._outer.exchange(source.padded)
        elif advection and eddy is not None:
            limiter = Limiter(KOREN, inf)  # this limits nothing, but adds the eddies' flux
        if self.bodies:
            limiter = limiter._replace(has_bodies=True)
        values, (target, base) = as_3d(source.padded), (as_3d(n.padded) for n in results)
        turbulence = (values, 0.0) if eddy is None else (as_3d(eddy), 1 / TURBULENT_PRANDTL)
        fields = (values, as_3d(velocity, self.mesh.ndim), self._layers, self._usable, *turbulence)
        numbers = (keep, base_weight, advection, diffusion)
        with self.near.narrowed(velocity) if self.near else nullcontext():
            limited.advect_and_conduct(
                (target, base), fields, self._rows, self._metrics, numbers, limiter, self._work
            )
        if diffusion:
            law = self._wall_law(self._explicit(time, source))
            limited.add_surfaces(
                target.reshape(-1), values.reshape(-1), self._walled, law, diffusion
            )
            if self.solids:
                self.solids.add_rates(results[0], source, time, diffusion, heating)
            if self.source_rate is not None:
                add_multiple(target.reshape(-1), self.source_rate.reshape(-1), heating)
        if self.near and advection and not compact:
            self.near.conserve(target, source.padded, velocity, advection)

    def advective_rates(self, velocity: Array) -> tuple[float, float]:
        """The largest Σ|uₐ|/Δxₐ of any cell, and the largest cell Péclet number."""
        peaks = np.zeros((3, self.mesh.shape[-1]))
        with self.near.narrowed(velocity) if self.near else nullcontext():
            limited.peak_rates(as_3d(velocity, self.mesh.ndim), self._rows[1], self._metrics, peaks)
        rate, product = largest(self.comm, peaks[:2].max(axis=1))
        return float(rate) * self.capacity, float(product) / self.diffusivity

    def forced_peclet(self, velocity: Array) -> float:
        """The largest cell Péclet number beside a layer of forced cells, if there is one."""
        if not (self.near and self.bodies and self.bodies.is_forced):
            return 0.0
        molecular = self.near.rim_peclet(velocity, self.transport.links)
        return molecular * self.capacity * self._molecular / self.diffusivity

    def mean_of_fluid(self, balance: Balance, values: Nodal, time: float) -> tuple[float, float]:
        """Weighted by capacity; and the fluid's share of the capacity."""
        return self.energy.mean(balance, values), 1.0

    def other_inflows(self) -> dict[str, float]:
        """Through any surfaces that are no part of the balance, by their names."""
        return {}

    def heat_content(self, values: Nodal) -> tuple[float, float]:
        """∫ T dV and ∫ dV over the fluid."""
        content = self.transport.content
        return self.mesh.sum_over_volume(content * values.values), self.mesh.sum_over_volume(
            content
        )

    def diffusive_rates(self, values: Nodal, time: float) -> tuple[float, float]:
        """The largest diagonal of conduction, and Gershgorin's bound on its eigenvalues."""
        loss = self._wall_law(self._explicit(time, values))[1]
        peaks = [
            np.max(n * self._link_rates + loss, initial=n * self._peak_link_rate) for n in (1, 2)
        ]
        diagonal, eigenvalue = largest(self.comm, peaks)
        return float(diagonal), float(eigenvalue)

    def solve_implicit(
        self, change: Nodal, values: Nodal, weight: float, span: tuple[float, float]
    ) -> None:
        """Apply Π (1 − weight·Aₐ)⁻¹ to a change of `values` between two times, where Aₐ is
        conduction along an axis. The change in a surface's data enters with its own axis.
        """
        mesh, (old, new) = self.mesh, (self._explicit(time, values) for time in span)
        if self.operator_varies or not self._sweeps:
            scale = self.per_capacity
            self._sweeps.clear()  # first, as they may be large
            self._sweeps += [
                mesh.implicit_lines(
                    axis, [-scale * line.lower, scale * line.diagonal, -scale * line.upper]
                )
                for axis, line in enumerate(new.lines())
            ]
        for axis, sweep in enumerate(self._sweeps):
            for before, after in (
                zip(old.patches, new.patches, strict=True) if old is not new else ()
            ):
                if after.axis == axis:
                    scale = weight * mesh.at(self.per_capacity, after.index)
                    change.values[after.index] += scale * (after.gain(values) - before.gain(values))
            sweep.solve(change.values, weight)

    def extend_into_bodies(self, values: Nodal) -> None:
        """Give each cut cell whose centre is inside a body the mean of its neighbours outside."""
        if not (self.bodies and self.bodies.cuts):
            return
        known = self.bodies.shown
        for _ in range(self.mesh.ndim):
            values.refresh()
            beside = zip(
                self.transport.links,
                self.mesh.nodal(known).neighbours,
                values.neighbours,
                strict=True,
            )
            terms = [
                (link * mark, at) for pairs in beside for link, mark, at in zip(*pairs, strict=True)
            ]
            weights = sum(weight for weight, _ in terms)
            found = ~known & self.unknown & (weights > 0)
            np.divide(
                sum(weight * at for weight, at in terms), weights, out=values.values, where=found
            )
            known = known | found

    def shown_on(self, side: SideValues | PatchedValues) -> Any:
        """The faces of a side at which its condition holds."""
        return self._shown[self.mesh.face(side.side)] if self.bodies else True

    @cached_property
    def _shown(self) -> Any:
        return self.bodies and self.bodies.shown

    def range(self, values: Nodal, time: float) -> tuple[float, float]:
        """The least and greatest value in the fluid and on its surfaces, over all ranks."""
        if "range" not in values.derived:
            low, high = self.extremes(values)
            surfaces = [(values.padded[s.ghost][s.own], self.shown_on(s)) for s in self.sides]
            surfaces += (
                [(at, True) for at in self.bodies.surface_temperatures(time)] if self.bodies else []
            )
            for at, wetted in surfaces:
                low, high = at.min(where=wetted, initial=low), at.max(where=wetted, initial=high)
            peaks = largest(self.comm, [-low, high])
            values.derived["range"] = 0.0 - float(peaks[0]), float(peaks[1])
        return values.derived["range"]
