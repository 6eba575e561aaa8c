"""Solve (C/Δt + A) δ = r for a change of temperature, where −A is a balance's matrix.

The equations are per unit volume, and δ is 0 wherever the temperature is not an unknown.
"""

from abc import ABC, abstractmethod
from itertools import chain

import numpy as np

from parpde.arrays import Array, outer
from parpde.errors import SolverError
from parpde.grid.operator import Operator1D
from parpde.linear.krylov import BoxSolver, KrylovSolver
from parpde.linear.petsc_options import Given
from parpde.linear.separable import Separable, line_axis
from parpde.models.heat.unknown import Unknown
from parpde.parallel.processes import largest
from parpde.transport.balance import Balance

# Past this h Δx/k, a wall swamps the small eigenvalues on which the separable solver relies.
_LARGEST_SEPARABLE_BIOT = 1e4
# Up to this ratio of diagonal to C/Δt, multigrid does not repay its set-up.
_MILD_STIFFNESS = 300

_INCOMPLETE = "-pc_type bjacobi"
_MULTIGRID = "-pc_type gamg -pc_gamg_threshold 0.01"
OVERLAPPING = "-pc_type asm -sub_pc_factor_levels 1"
DIRECT_BLOCKS = "-pc_type asm -pc_asm_overlap 2 -sub_pc_type lu"


class System(ABC):
    description: str

    def __init__(self, unknown: Unknown) -> None:
        self._unknown, self._mesh = unknown, unknown.mesh
        self._weight: float | None = None

    def prepare(self, balance: Balance, capacity: Array, weight: float) -> None:
        """The storage term is capacity/weight; an infinite weight gives the steady equations."""
        if self._unknown.operator_varies or weight != self._weight:
            self._weight = None
            self._factor(balance, capacity / weight)
            self._weight = weight

    @abstractmethod
    def _factor(self, balance: Balance, storage: Array) -> None: ...

    @abstractmethod
    def solve(self, rhs: Array, accuracy: float = 0.0) -> Array:
        """May overwrite `rhs`. It may leave an error of root mean square `accuracy`, if that
        loses no heat.
        """

    def estimate(self, rhs: Array) -> Array:
        """The same, within tens of percent."""
        return self.solve(rhs)


def require_no_speck(unknown: Unknown, diagonal: Array) -> None:
    if largest(unknown.comm, not diagonal.all()):
        raise SolverError(
            "bodies leave a speck of the domain that is joined to nothing. Refine the grid."
        )


class NodalSystem(System):
    description = "none"

    def _factor(self, balance: Balance, storage: Array) -> None:
        self._diagonal = np.where(self._unknown.dirichlet.free, storage, 1.0)

    def solve(self, rhs: Array, accuracy: float = 0.0) -> Array:
        return self._unknown.dirichlet.clear(rhs) / self._diagonal


class LineSystem(System):
    description = "tridiagonal"

    def _factor(self, balance: Balance, storage: Array) -> None:
        (line,), free = balance.lines(), self._unknown.dirichlet.free
        diagonal = np.where(free, storage + line.diagonal, 1.0)
        self._line = self._unknown.mesh.line_solver(
            0, [-line.lower * free, diagonal, -line.upper * free]
        )

    def solve(self, rhs: Array, accuracy: float = 0.0) -> Array:
        self._line.solve(self._unknown.dirichlet.clear(rhs))
        return rhs


def separable_operators(unknown: Unknown) -> list[Operator1D]:
    """The whole of each axis's operator on the unknowns; none if that solver does not suit."""
    mesh, balance, operators = unknown.mesh, unknown.balance(0.0, unknown.now), []
    for axis, line in enumerate(balance.lines()):
        walls = line.loss - balance.sink * (axis == mesh.ndim - 1)
        mine = np.array(
            [part.ravel() * mesh.sizes[axis] for part in (*line[:2], walls, np.ones(1))]
        )
        whole = np.concatenate(mesh.grid.processes.group(axis).allgather(mine), axis=1)
        low, high = unknown.dirichlet.ends[axis]
        lower, upper, walls, sizes = whole[:, low : whole.shape[1] - high]
        if not len(sizes) or (walls > _LARGEST_SEPARABLE_BIOT * (lower + upper)).any():
            return []
        conductances = np.append(lower, upper[-1])
        conductances[[0, -1]] += walls[[0, -1]] * (1 - unknown.dirichlet.ends[axis])
        operators.append(Operator1D(sizes, conductances, mesh.grid.axes[axis].periodic))
    return operators


class BoxSystem(System):
    def __init__(self, unknown: Unknown, operators: list[Operator1D]) -> None:
        super().__init__(unknown)
        mesh, settings, partition = unknown.mesh, unknown.settings, unknown.mesh.partition
        for axis, (low, high) in enumerate(unknown.dirichlet.ends):
            partition = partition.resized(axis, -int(low), -int(high))
        frees = unknown.dirichlet.free_along
        self._unknowns = tuple(slice(int(not f[0]), len(f) - int(not f[-1])) for f in frees)
        self._volumes = outer([s[at] for s, at in zip(mesh.sizes, self._unknowns, strict=True)])
        self._rhs, self._solution = np.empty((2, *partition.local_shape))
        self._steady = settings.time.steady and not settings.scalar  # those take long steps
        shift = unknown.balance(0.0, unknown.now).sink.item() if self._steady else 1.0
        along = line_axis(settings.grid, unknown.equation.robin_axes)
        separable = Separable(partition, operators, shift, along)
        self._solver = BoxSolver("heat", separable, settings.solver)
        self.description = self._solver.description

    def _factor(self, balance: Balance, storage: Array) -> None:
        if not self._steady:
            self._solver.set_shift((storage + balance.sink).item())

    def solve(self, rhs: Array, accuracy: float = 0.0) -> Array:
        np.multiply(rhs[self._unknowns], self._volumes, out=self._rhs)
        self._solver.solve(self._rhs, self._solution)
        rhs[self._unknowns] = self._solution
        return self._unknown.dirichlet.clear(rhs)


class Stencils:
    def __init__(self, unknown: Unknown) -> None:
        self._free = unknown.dirichlet.free
        self._free_beside = unknown.mesh.beside(self._free)

    def of(self, balance: Balance, storage: Array) -> dict[tuple[int, ...], Array]:
        """With a row of the identity for each node that is no unknown."""
        stencil = balance.stencil(storage)
        centre, *offsets = stencil
        stencil[centre] = np.where(self._free, stencil[centre], 1.0)
        for offset, beside in zip(offsets, chain(*self._free_beside), strict=True):
            stencil[offset] = stencil[offset] * (self._free * beside)
        return stencil


class SparseSystem(System):
    """An assembled matrix. Unless the user has chosen, a failed method gives way to a sturdier."""

    def __init__(self, unknown: Unknown) -> None:
        super().__init__(unknown)
        settings, equation = unknown.settings, unknown.equation
        self._skewed = equation.has("velocity") or equation.has("tangential")
        self._symmetric = not (self._skewed or any(body.temperature for body in equation.bodies))
        self._chosen = Given.of(settings.solver.petsc).choose_a_method
        self._solvers: dict[str, KrylovSolver] = {}
        self._volumes, self._stencils = outer(unknown.mesh.sizes), Stencils(unknown)
        self._stiff_method = _MULTIGRID
        if self._skewed:
            self._stiff_method = DIRECT_BLOCKS if unknown.mesh.ndim < 3 else OVERLAPPING
        self._use(self._stiff_method if settings.time.steady else _INCOMPLETE)

    def _use(self, method: str) -> None:
        method = "" if self._chosen else method
        if method not in self._solvers:
            self._solvers[method] = KrylovSolver(
                "heat",
                self._mesh.partition,
                self._unknown.settings.solver,
                symmetric=self._symmetric,
                defaults=method
                + " -ksp_gmres_restart 60" * (not self._symmetric and not self._chosen),
            )
        self._method, self._solver = method, self._solvers[method]
        self.description = self._solver.description

    def _factor(self, balance: Balance, storage: Array) -> None:
        unknown = self._unknown
        stiff = unknown.stiffness(balance) > _MILD_STIFFNESS * unknown.mesh.sum_over_volume(storage)
        self._stencil = self._stencils.of(balance, storage)
        require_no_speck(unknown, self._stencil[(0,) * self._mesh.ndim])
        self._set_up(self._stiff_method if stiff else _INCOMPLETE)

    def _set_up(self, method: str) -> None:
        self._use(method)
        self._solver.set_matrix(self._stencil)

    def solve(self, rhs: Array, accuracy: float = 0.0) -> Array:
        rhs, solution = self._unknown.dirichlet.clear(rhs * self._volumes), rhs
        try:
            self._solver.solve(rhs, solution)
        except SolverError:
            hopeless = not np.isfinite(largest(self._mesh.comm, np.abs(rhs).max()))
            if self._chosen or hopeless or self._method == DIRECT_BLOCKS:
                raise
            self._set_up(DIRECT_BLOCKS)
            self._solver.solve(rhs, solution)
        self.description = self._solver.description
        return self._unknown.dirichlet.clear(solution)
