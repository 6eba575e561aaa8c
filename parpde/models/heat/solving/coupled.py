"""Solve (C/Δt + A − J) δ = r for all the unknowns, where J is the Jacobian of their sources.

While either A or J is mild, the matrix is nearly  (C/Δt − J) (C/Δt)⁻¹ (C/Δt + A):  a small system
at each node, and then each unknown's own. Newton's iteration removes the error of that. If both
are stiff, the whole matrix is assembled.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parpde.arrays import Array, outer
from parpde.errors import SolverError
from parpde.linear import petsc
from parpde.linear.krylov import KrylovSolver
from parpde.models.heat.problem import Problem
from parpde.models.heat.solving.choice import system_for
from parpde.models.heat.solving.systems import DIRECT_BLOCKS, OVERLAPPING, Stencils
from parpde.models.heat.solving.tangents import Tangent
from parpde.parallel.processes import Partition, ProcessGrid, largest

_LARGEST_FACTORING_ERROR = 0.25


def reaction_rate(problem: Problem, capacities: Sequence[Array], slopes: Array) -> float:
    """About the largest eigenvalue of J/C: from its diagonal, and from pairs of entries."""
    shape, scaled = problem.mesh.shape, []
    for unknown, capacity, rows in zip(problem.unknowns, capacities, slopes, strict=True):
        counts = (unknown.dirichlet.free & (capacity > 0)).ravel()
        scaled.append(
            rows * (counts / np.where(counts, np.broadcast_to(capacity, shape).ravel(), 1))
        )
    pairs = ((i, j) for i in range(len(scaled)) for j in range(i + 1))
    peak = max(np.abs(scaled[i][j] * scaled[j][i]).max() for i, j in pairs)
    return float(np.sqrt(largest(problem.comm, peak)))


class Systems:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._own = [system_for(unknown) for unknown in problem.unknowns]
        self._at_nodes: Array | None = None
        self._is_assembled = False

    @property
    def description(self) -> str:
        return (self._block if self._is_assembled else self._own[0]).description

    @cached_property
    def _block(self) -> "_Block":
        return _Block(self._problem)

    @property
    def is_factored(self) -> bool:
        return self._at_nodes is not None

    def prepare(self, tangents: Sequence[Tangent], slopes: Array | None, keeps: bool) -> None:
        """If it `keeps` the factors at the nodes, it needs no `slopes`."""
        self._at_nodes, self._is_assembled = self._at_nodes if keeps else None, False
        if slopes is not None and self._is_too_stiff(tangents, slopes):
            self._is_assembled = True
            self._block.prepare(tangents, slopes)
            return
        for system, tangent in zip(self._own, tangents, strict=True):
            system.prepare(tangent.balance, tangent.capacity, tangent.weight)
        if slopes is not None:
            self._factor_at_nodes(tangents, slopes)

    def _is_too_stiff(self, tangents: Sequence[Tangent], slopes: Array) -> bool:
        problem, weight = self._problem, tangents[0].weight
        if petsc.obstacle() and problem.comm.size > 1 and not problem.settings.time.steady:
            return False  # the steps will shorten until the factors do
        reaction = weight * reaction_rate(problem, [t.capacity for t in tangents], slopes)
        if reaction <= _LARGEST_FACTORING_ERROR:
            return False
        pairs = zip(problem.unknowns, tangents, strict=True)
        transport = (
            2
            * weight
            * max(
                u.peak([lower + upper for lower, upper in t.balance.transport.links], t.capacity)
                for u, t in pairs
            )
        )
        return 1 / (1 + 1 / reaction) / (1 + 1 / (transport + 1e-300)) > _LARGEST_FACTORING_ERROR

    def _factor_at_nodes(self, tangents: Sequence[Tangent], slopes: Array) -> None:
        """The LU factors of 1 − J Δt/C, in place. A node that is no unknown has no J."""
        factors, count = -slopes, len(slopes)
        for n, (unknown, tangent) in enumerate(zip(self._problem.unknowns, tangents, strict=True)):
            free = unknown.dirichlet.free & (tangent.capacity > 0)
            factors[:, n] *= (free * tangent.weight / np.where(free, tangent.capacity, 1)).ravel()
            factors[n] *= free.ravel()
        factors[range(count), range(count)] += 1
        for n in range(count - 1):
            factors[n + 1 :, n] /= factors[n, n]
            factors[n + 1 :, n + 1 :] -= factors[n + 1 :, n, None] * factors[n, n + 1 :]
        self._at_nodes = factors

    def estimate(self, rhs: list[Array]) -> list[Array]:
        """Within tens of percent."""
        return self.solve(rhs) if self._problem.scalars else [self._own[0].estimate(rhs[0])]

    def solve(self, rhs: list[Array], accuracy: float = 0.0) -> list[Array]:
        """May overwrite `rhs`, whose arrays are C-ordered. See `System` for `accuracy`."""
        if self._is_assembled:
            return self._block.solve(rhs)
        if (factors := self._at_nodes) is not None:
            rows, count = [part.reshape(-1) for part in rhs], len(rhs)
            for i in range(count):
                for j in range(i):
                    rows[i] -= factors[i, j] * rows[j]
            for i in reversed(range(count)):
                for j in range(i + 1, count):
                    rows[i] -= factors[i, j] * rows[j]
                rows[i] /= factors[i, i]
        return [own.solve(part, accuracy) for own, part in zip(self._own, rhs, strict=True)]


class _Block:
    """The unknowns of a node are neighbours along one more axis, which no rank divides.

    They may be in any units, so each is scaled by its magnitude, and each row by its diagonal.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, mesh = problem, problem.mesh
        self._stencils = [Stencils(unknown) for unknown in problem.unknowns]
        grid, self._volumes = mesh.grid.processes, outer(mesh.sizes)
        processes = ProcessGrid(grid.comm, (*grid.shape, 1), (*grid.periodic, False))
        self._partition = Partition(processes, (*mesh.partition.bounds, (0, len(self._stencils))))
        self._solvers: dict[str, KrylovSolver] = {}
        is_small = mesh.ndim == 1 or (mesh.ndim == 2 and problem.settings.time.steady)
        self._first_method = DIRECT_BLOCKS if is_small else OVERLAPPING

    def _use(self, method: str) -> None:
        if method not in self._solvers:
            self._solvers[method] = KrylovSolver(
                "scalars'",
                self._partition,
                self._problem.settings.solver,
                symmetric=False,
                defaults=f"{method} -ksp_gmres_restart 60",
            )
        self._method, self._solver = method, self._solvers[method]
        self.description = self._solver.description
        self._solver.set_matrix(self._stencil)

    def prepare(self, tangents: Sequence[Tangent], slopes: Array) -> None:
        unknowns, shape = self._problem.unknowns, self._problem.mesh.shape
        count, centre = len(unknowns), (0,) * len(shape)
        parts = [
            s.of(t.balance, t.capacity / t.weight)
            for s, t in zip(self._stencils, tangents, strict=True)
        ]
        self._stencil = stencil = {
            (*offset, 0): np.stack(
                [np.broadcast_to(part[offset], shape) for part in parts], axis=-1
            )
            for offset in parts[0]
        }
        self._units = units = np.array([unknown.magnitude or 1.0 for unknown in unknowns])
        diagonal = np.abs(stencil[(*centre, 0)])
        for i, j in np.ndindex(count, count):
            free = unknowns[i].dirichlet.free & unknowns[j].dirichlet.free
            entry = slopes[i, j].reshape(shape) * self._volumes * free * (units[j] / units[i])
            stencil.setdefault((*centre, j - i), np.zeros((*shape, count)))[..., i] -= entry
            if i == j:
                diagonal[..., i] += np.abs(entry)
        for entries in stencil.values():
            entries /= diagonal
        self._row_scales = self._volumes[..., None] / (diagonal * units)
        self._use(self._first_method)

    def solve(self, rhs: list[Array]) -> list[Array]:
        unknowns = self._problem.unknowns
        rows = [unknown.dirichlet.clear(part) for unknown, part in zip(unknowns, rhs, strict=True)]
        scaled = np.stack(rows, axis=-1) * self._row_scales
        solution = np.empty_like(scaled)
        try:
            self._solver.solve(scaled, solution)
        except SolverError:
            if self._method == DIRECT_BLOCKS:
                raise
            self._use(DIRECT_BLOCKS)
            self._solver.solve(scaled, solution)
        solution *= self._units
        return [u.dirichlet.clear(solution[..., n].copy()) for n, u in enumerate(unknowns)]
