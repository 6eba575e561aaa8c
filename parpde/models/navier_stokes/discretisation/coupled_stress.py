"""(m − a ∇·τ) δ = r  for all velocity components together, by conjugate gradients, with a cycle of
multigrid for each.

A component's own diffusion resists a rigid rotation, which the stress does not. So without the
terms that join the components, a viscous lump in a thin fluid would take many steps to turn.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from parpde.arrays import Array, along, outer
from parpde.case.schema import SolverTable
from parpde.grid.grid import Side, with_halo
from parpde.linear.krylov import KrylovSolver
from parpde.linear.multigrid.cycle import Level
from parpde.linear.multigrid.network import Network
from parpde.models.navier_stokes.discretisation.staggered import PER_GAP, Staggered
from parpde.models.navier_stokes.discretisation.viscous_system import ViscousSystem
from parpde.models.navier_stokes.terms.viscosity import Viscosity
from parpde.parallel.halo import Halo
from parpde.profile import timed

_TOLERANCE = 1e-4


class CoupledStress:
    """Each component's own terms are those of its system. Call `set_viscosity`, then `refresh`."""

    name = "multigrid"

    def __init__(
        self, layout: Staggered, systems: Sequence[ViscousSystem], settings: SolverTable
    ) -> None:
        self._layout, self._systems, grid = layout, systems, layout.grid
        self._owned = [layout.owned(faces) for faces in layout.faces]
        self._levels = [
            Level(Network(layout.partition(f), layout.link_lengths(f))) for f in layout.faces
        ]
        self._shapes = [level.network.partition.local_shape for level in self._levels]
        self._ends = np.cumsum([np.prod(shape) for shape in self._shapes])
        self._padded = with_halo(grid.cells, grid.ndim)
        self._halo = Halo(grid.processes, self._padded)
        self._per_gaps = [along(layout.metric(a, PER_GAP), a, grid.ndim) for a in range(grid.ndim)]
        unknowns = np.ones(self._ends[-1], bool)
        self._krylov = KrylovSolver(
            "viscous", grid.cells, settings, preconditioner=self, unknowns=unknowns
        )
        self._krylov.set_product(self._multiply)

    def _parts(self, flat: Array) -> list[Array]:
        pairs = zip(np.split(flat, self._ends[:-1]), self._shapes, strict=True)
        return [part.reshape(shape) for part, shape in pairs]

    def set_viscosity(self, viscosity: Viscosity, weight: float) -> None:
        """Keep a ν V/(Δxₐ Δxᵦ) for each edge that is not on a side."""
        layout, grid, self._edges = self._layout, self._layout.grid, {}
        for a, b in combinations(range(grid.ndim), 2):
            sizes = layout.volumes(a)
            sizes[b] = layout.lengths(b)[b]
            edges = (
                weight
                * viscosity.between(a, b)
                * outer(sizes)
                * self._per_gaps[a]
                * self._per_gaps[b]
            )
            for side in filter(grid.touches, grid.sides):
                if side.axis in (a, b):
                    edges[layout.wall_faces(side)] = 0
            self._edges[a, b] = edges

    @timed("solves")
    def refresh(self) -> None:
        for system, level in zip(self._systems, self._levels, strict=True):
            system.fill(level.network)
            level.refresh()

    def _add_cross_terms(self, changes: Sequence[Array], results: Sequence[Array]) -> None:
        """−a V ∂ᵦ(ν ∂ₐuᵦ), for each other axis b."""
        for padded, owned, values in zip(self._padded, self._owned, changes, strict=False):
            padded[owned] = values
        self._halo.exchange()
        for pair, edges in self._edges.items():
            for a, b in (pair, pair[::-1]):
                flux = edges * (self._padded[b] - np.roll(self._padded[b], 1, a))
                results[a] += (flux - np.roll(flux, -1, b))[self._owned[a]] * self._systems[
                    a
                ].is_free

    def _multiply(self, values: Array, out: Array) -> None:
        changes, results = self._parts(values), self._parts(out)
        for level, change, result in zip(self._levels, changes, results, strict=True):
            level.multiply(change, result)
        self._add_cross_terms(changes, results)

    def apply(self, _pc: Any, rhs: Any, solution: Any) -> None:
        """PETSc calls this as its preconditioner."""
        parts = zip(
            self._levels, self._parts(rhs.array_r), self._parts(solution.array_w), strict=True
        )
        for level, given, result in parts:
            level.rhs[level.network.interior] = given
            level.solve()
            result[...] = level.x[level.network.interior]

    def solve(self, values: Array, given: Array, walls: Sequence[Mapping[Side, Array]]) -> None:
        """As `ViscousSystem.solve`, for all components."""
        rhs, solution = np.zeros((2, self._ends[-1]))
        parts, rows = self._parts(rhs), zip(self._systems, given, self._owned, strict=True)
        fixed = [np.where(system.is_free, 0.0, known[owned]) for system, known, owned in rows]
        self._add_cross_terms([-known for known in fixed], parts)
        for number, system in enumerate(self._systems):
            parts[number] += system.integrated(values[number], fixed[number], walls[number])
        self._krylov.solve(rhs, solution, _TOLERANCE)
        for number, found in enumerate(self._parts(solution)):
            values[number][self._owned[number]] = found + fixed[number]
