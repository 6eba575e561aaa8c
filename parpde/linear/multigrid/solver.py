"""A network's equations, solved by conjugate gradients with the V-cycle."""

from typing import Any

from parpde.arrays import Array
from parpde.case.schema import SolverTable
from parpde.linear.krylov import KrylovSolver
from parpde.linear.multigrid.cycle import Level
from parpde.linear.multigrid.network import Network
from parpde.profile import timed


class NetworkSolver:
    """Write the network's coefficients, and call `refresh`; then `solve`."""

    name = "multigrid"

    def __init__(self, name: str, network: Network, settings: SolverTable) -> None:
        self.network, self._level = network, Level(network)
        self._shape = network.partition.local_shape
        self._krylov = KrylovSolver(name, network.partition, settings, preconditioner=self)
        self._krylov.set_product(self._multiply)
        self.description, self.solve = self._krylov.description, self._krylov.solve

    @timed("solves")
    def refresh(self) -> None:
        self.network.refresh()
        self._level.refresh()

    def _multiply(self, values: Array, out: Array) -> None:
        self._level.multiply(values.reshape(self._shape), out.reshape(self._shape))

    def apply(self, _pc: Any, rhs: Any, solution: Any) -> None:
        """PETSc calls this as its preconditioner."""
        self._level.rhs[self.network.interior] = rhs.array_r.reshape(self._shape)
        self._level.solve()
        solution.array_w.reshape(self._shape)[...] = self._level.x[self.network.interior]
