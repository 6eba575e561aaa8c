"""Approximate inverses of the carried fields' steady equations, with first-order advection."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parpde.arrays import Array, outer
from parpde.case.schema import SolverTable
from parpde.linear import petsc
from parpde.linear.krylov import KrylovSolver
from parpde.linear.matrix import Stencil, local_rows
from parpde.linear.schwarz import Schwarz
from parpde.models.navier_stokes.equations import Equations

_ONCE = "-ksp_type richardson -ksp_max_it 1 -ksp_convergence_test skip -ksp_norm_type none "
_METHODS = {
    2: "-pc_type asm -pc_asm_overlap 4 -sub_pc_type lu",
    3: "-pc_type gamg -pc_gamg_threshold 0.01 -pc_gamg_agg_nsmooths 0"
    " -mg_levels_ksp_type richardson -mg_levels_ksp_max_it 1 -mg_levels_pc_type bjacobi",
}


def _stencil(flow: Equations, number: int, sigma: float) -> Stencil:
    """Of one field in the flow's solution, with a pseudo-time coefficient."""
    scalar = flow.scalars[number]
    mesh, balance, links = scalar.mesh, scalar.balance(0.0, flow.now.scalars[number]), []
    factor = flow.continuation
    for axis, pair in enumerate(balance.transport.links):
        window = tuple(slice(1, None if a == axis else -1) for a in range(mesh.ndim))
        speeds = flow.now.velocity[axis][window] * (
            scalar.bodies.openings[axis] if scalar.bodies else 1
        )
        low, high = mesh.faces_either_side(scalar.capacity * speeds, axis)
        inflows = [
            s * mesh.along(ratio, axis)
            for s, ratio in zip((low, -high), mesh.axes[axis].face_ratios, strict=True)
        ]
        lower, upper = (
            np.maximum(factor * link + inflow / 2, np.maximum(inflow, 0))
            for link, inflow in zip(pair, inflows, strict=True)
        )
        links.append((lower, upper))
    transport = replace(balance.transport, links=links, derived={})
    # A trace of storage gives a pivot to fluid that is walled in, with no level of its own.
    storage = max(sigma, 1e-8 * scalar.diffusivity / flow.size**2) * scalar.transport.capacity
    return replace(balance, transport=transport).stencil(storage)


def source_blocks(flow: Equations, numbers: Sequence[int], is_mirrored: bool = False) -> Array:
    """−∂R/∂c among some fields, as [x, y, z, row, column]. See `Sources.jacobian`."""
    blocks = np.zeros((*flow.layout.mesh.shape, len(numbers), len(numbers)))
    if sources := flow.sources:
        picks = 1.0 * np.equal.outer(numbers, sources.numbers)
        blocks[sources.index] = -picks @ sources.jacobian(flow.now.scalars, is_mirrored) @ picks.T
    return blocks


class Upwind:
    """For the temperature, without its source."""

    def __init__(self, flow: Equations) -> None:
        self._flow, scalar = flow, flow.scalars[0]
        mesh = scalar.mesh
        self._unknown = np.broadcast_to(scalar.unknown, mesh.shape)
        self._solver = KrylovSolver(
            "temperature",
            mesh.partition,
            SolverTable.model_construct(),
            symmetric=False,
            defaults=_ONCE + _METHODS[mesh.ndim],
            unknowns=self._unknown,
        )
        self._scale = (outer(mesh.sizes) * scalar.transport.capacity)[self._unknown]

    def update(self, sigma: float) -> None:
        """For the flow's solution, and a pseudo-time coefficient."""
        self._solver.set_matrix(_stencil(self._flow, 0, sigma))

    def solve(self, fields: Array) -> None:
        """Turn the cells' rates of change into changes, in place, in [field, x, y, z]."""
        change = np.empty(len(self._scale))
        self._solver.solve(fields[0][self._unknown] * self._scale, change)
        fields[0][self._unknown] = change

    def destroy(self) -> None:
        """PETSc's objects go with their solver."""


class CoupledUpwind:
    """The same for the fields with these `numbers`, which their sources join in each cell."""

    def __init__(self, flow: Equations, numbers: Sequence[int]) -> None:
        self._flow, self._numbers, self._mesh = flow, list(numbers), flow.layout.mesh
        is_exact = flow.grid.ndim == 2
        self._factors = Schwarz(flow.grid.comm, 4 if is_exact else 1, is_exact)
        scalars, volumes = [flow.scalars[n] for n in numbers], outer(self._mesh.sizes)
        self._unknown = np.stack([s.unknown & (volumes > 0) for s in scalars], axis=-1)
        scales = np.stack([volumes * s.transport.capacity for s in scalars], axis=-1)
        self._scales = np.where(self._unknown, scales, volumes[..., None])

    def update(self, sigma: float) -> None:
        from scipy import sparse

        flow, mesh, count = self._flow, self._mesh, len(self._numbers)
        # With no diffusion, still fluid would have no pivot.
        sigma = max(sigma, 1e-8 * flow.momentum.viscosity / flow.size**2)
        blocks = source_blocks(flow, self._numbers) * self._scales[..., None]
        blocks *= self._unknown[..., None, :]
        blocks[..., range(count), range(count)] += self._scales * ~self._unknown
        cells, whole = int(np.prod(mesh.shape)), int(np.prod(mesh.partition.shape))
        columns = mesh.comm.scan(cells) - cells + np.arange(cells)
        rows = sparse.bsr_array(
            (blocks.reshape(cells, count, count), columns, np.arange(cells + 1)),
            shape=(cells * count, whole * count),
        ).tocsr()
        for field, number in enumerate(self._numbers):
            stencil = _stencil(flow, number, sigma).items()
            own = local_rows(mesh.partition, {o: e * self._unknown[..., field] for o, e in stencil})
            rows += sparse.kron(own, sparse.diags_array(np.eye(count)[field]), format="csr")
        self._factors.factorise(rows.tobsr((count, count)))

    def solve(self, fields: Array) -> None:
        values = np.moveaxis(fields, 0, -1)
        changes = self._factors.solve(values * self._scales * self._unknown)
        np.copyto(values, changes, where=self._unknown)

    def destroy(self) -> None:
        self._factors.destroy()


def upwind_for(flow: Equations, numbers: Sequence[int]) -> Upwind | CoupledUpwind:
    first = flow.scalars[numbers[0]]
    is_plain = len(numbers) == 1 and first.name == "T" and not petsc.obstacle()
    if is_plain and not (first.source and "T" in first.source.names):
        return Upwind(flow)
    return CoupledUpwind(flow, numbers)
