"""The system of conduction alone, with any materials and bodies: multigrid, with no matrix."""

from dataclasses import replace
from functools import cached_property
from math import floor, inf, log2, prod, sqrt
from typing import Any

import numpy as np

from parpde.arrays import Array, outer
from parpde.errors import SolverError
from parpde.linear.krylov import KrylovSolver
from parpde.linear.multigrid.cycle import Level
from parpde.linear.multigrid.network import Network
from parpde.models.heat.solving.systems import SparseSystem, System, require_no_speck
from parpde.models.heat.unknown import Unknown
from parpde.parallel.processes import total
from parpde.profile import timed
from parpde.transport.balance import Balance
from parpde.transport.mesh import Nodal

_MOST_ITERATIONS = 150  # then algebraic multigrid is the faster, for all its set-up
_KEPT_FOR = 12  # iterations, up to which the coarse levels of an earlier operator serve


class ConductionSystem(System):
    """Dirichlet bodies make the operator unsymmetric, and the cycle then sees its symmetric part.

    If the iteration fails, an assembled matrix takes over.
    """

    name = "multigrid"

    def __init__(self, unknown: Unknown) -> None:
        super().__init__(unknown)
        mesh, self._free = unknown.mesh, unknown.dirichlet.free
        lengths = [
            np.roll(a.widths if a.periodic else np.append(a.widths, 0), 1) for a in mesh.grid.axes
        ]
        self._network = Network(mesh.partition, lengths)
        self._level = Level(self._network)
        self._free_beside = mesh.beside(self._free)
        self._is_symmetric = not any(body.temperature for body in unknown.equation.bodies)
        self._solver = KrylovSolver(
            "heat",
            mesh.partition,
            unknown.settings.solver,
            preconditioner=self,
            symmetric=self._is_symmetric,
            defaults=f"-ksp_min_it 1 -ksp_max_it {_MOST_ITERATIONS}",
        )
        self._solver.set_product(self._multiply)
        self.description = self._solver.description
        self._volumes = outer(mesh.sizes[:-1])[..., None], mesh.sizes[-1]
        self._root_of_count = sqrt(prod(mesh.partition.shape))
        self._assembled: SparseSystem | None = None
        self._coarsened_for = inf
        self._walls: tuple[Any, Array] | None = None  # the losses to them, by flat index

    def prepare(self, balance: Balance, capacity: Array, weight: float) -> None:
        self._equations = balance, capacity, weight
        if self._assembled:
            self._assembled.prepare(*self._equations)
            self.description = self._assembled.description
        else:
            super().prepare(*self._equations)

    @timed("solves")
    def _factor(self, balance: Balance, storage: Array) -> None:
        unknown, weight = self._unknown, self._equations[2]
        sources = unknown.assembler.sources
        is_abrupt = unknown.equation.melts or (sources and sources.can_switch)
        is_stale = unknown.operator_varies and (is_abrupt or self._solver.iterations > _KEPT_FOR)
        # Coarse levels serve an octave of steps. They are made for its foot, and not for whichever
        # step came first, so that a resumed run has the same ones.
        foot = 2.0 ** floor(log2(weight)) if weight < inf else inf
        keeps = foot == self._coarsened_for and weight < inf and not is_stale
        if not keeps and weight < inf:
            self._fill_network(balance, storage * (weight / foot))
            self._level.refresh()
        self._fill_network(balance, storage)
        self._level.refresh(keeps_coarse=weight < inf)
        self._coarsened_for = foot
        require_no_speck(unknown, self._level.diagonal[self._free])
        if not self._is_symmetric:
            patches = [replace(patch, load=np.zeros(())) for patch in balance.patches]
            source, sink = self._mesh.spread(0), balance.sink + storage
            self._homogeneous = replace(balance, patches=patches, source=source, sink=sink)

    def _times_volumes(self, values: Array) -> Array:
        for factor in self._volumes:
            values *= factor
        return values

    def _fill_network(self, balance: Balance, storage: Array) -> None:
        network = self._network
        loss = network.loss[network.interior]
        if self._walls is None or self._unknown.operator_varies:
            network.loss.fill(0)
            self._fill_links(balance, loss)
            self._walls = (nodes := np.flatnonzero(network.loss)), network.loss.reshape(-1)[nodes]
        np.add(storage, balance.sink, out=loss)
        network.loss.reshape(-1)[self._walls[0]] += self._walls[1]
        self._unknown.dirichlet.clear(self._times_volumes(loss))
        network.refresh()

    def _fill_links(self, balance: Balance, loss: Array) -> None:
        """Add the surfaces to `loss`, and any link to a node that is no unknown."""
        network = self._network
        for axis, (lower, upper) in enumerate(balance.transport.links):
            for link, beside in zip((lower, upper), self._free_beside[axis], strict=True):
                np.add(loss, link, out=loss, where=~beside)
            links = network.links[axis][network.interior]
            self._times_volumes(
                np.multiply(lower, self._free & self._free_beside[axis][0], out=links)
            )
        for patch in balance.patches:
            pairs = zip(patch.links, self._free_beside[patch.axis], strict=False)
            loss[patch.index] += sum((link * ~at[patch.index] for link, at in pairs), patch.loss)

    @cached_property
    def _operand(self) -> Nodal:
        return Nodal(self._mesh, self._level.x)

    def _multiply(self, values: Array, out: Array) -> None:
        values, out = values.reshape(self._mesh.shape), out.reshape(self._mesh.shape)
        if self._is_symmetric:
            self._level.multiply(values, out)
            return
        self._operand.values[...] = values
        self._operand.refresh()
        self._homogeneous.gain(self._operand, out, self._mesh.spread(-1))
        self._unknown.dirichlet.clear(self._times_volumes(out))

    def apply(self, _pc: Any, rhs: Any, solution: Any) -> None:
        """PETSc calls this as its preconditioner."""
        shape = self._mesh.shape
        self._cycle(rhs.array_r.reshape(shape), solution.array_w.reshape(shape))

    def _cycle(self, heat: Array, out: Array) -> Array:
        self._level.rhs[self._network.interior] = heat
        self._level.solve()
        out[...] = self._level.x[self._network.interior]
        return out

    def solve(self, rhs: Array, accuracy: float = 0.0) -> Array:
        if self._assembled:
            return self._assembled.solve(rhs)
        if "tolerance" in self._unknown.settings.solver.model_fields_set:
            accuracy = 0.0
        heat = self._unknown.dirichlet.clear(self._times_volumes(rhs))
        solution = np.empty(rhs.shape)
        try:
            self._solver.solve(heat, solution, absolute=accuracy * self._root_of_count)
        except SolverError:
            if not np.isfinite(total(self._mesh.comm, heat.sum())):
                raise
            self._assembled = SparseSystem(self._unknown)
            self.prepare(*self._equations)
            return self.solve(heat / outer(self._mesh.sizes))
        if accuracy:
            self._conserve(heat, solution)
        return solution

    def estimate(self, rhs: Array) -> Array:
        if self._assembled:
            return self.solve(rhs)
        heat = self._unknown.dirichlet.clear(self._times_volumes(rhs))
        return self._cycle(heat, heat)

    def _conserve(self, heat: Array, solution: Array) -> None:
        """Shift a rough solution so that its residuals add up to nothing."""
        loss = self._network.loss[self._network.interior]
        if self._is_symmetric:
            taken = np.einsum(loss, range(loss.ndim), solution, range(loss.ndim), ())
        else:
            self._multiply(solution, product := np.empty(solution.shape))
            taken = product.sum()
        missing, conductance = total(self._mesh.comm, [heat.sum() - taken, loss.sum()])
        if conductance > 0:
            np.add(solution, missing / conductance, out=solution, where=self._free)
