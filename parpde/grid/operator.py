"""The 1D diffusion operator of an axis, from which the solvers build the others."""

from dataclasses import dataclass

import numpy as np

from parpde.arrays import Array
from parpde.grid.axis import Axis


@dataclass(frozen=True, eq=False)
class Operator1D:
    """(Kφ)ᵢ = cᵢ(φᵢ − φᵢ₋₁) + cᵢ₊₁(φᵢ − φᵢ₊₁), which is −wᵢ φ″ on volumes of size wᵢ.

    There are n `weights` w and n + 1 `conductances` c. The first and last conductance tie an
    end to a known value, whose part belongs in the right-hand side: 0 for a given flux, h for a
    Robin wall, one over the distance for a given value. On a periodic axis both are the link
    between the two ends.
    """

    weights: Array
    conductances: Array
    periodic: bool = False

    @classmethod
    def on_centres(cls, axis: Axis, fixed: tuple[bool, bool] = (False, False)) -> "Operator1D":
        """For values at cell centres, with the value or else the flux given at each end. A radius
        is that of a cylinder.
        """
        conductances = axis.depth(axis.nodes) / axis.gaps
        if not axis.periodic:
            conductances[[0, -1]] *= 2 * np.array(fixed)
        return cls(axis.depth(axis.centres) * axis.widths, conductances, axis.periodic)

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def lower(self) -> Array:
        return -self.conductances[:-1]

    @property
    def diagonal(self) -> Array:
        return self.conductances[:-1] + self.conductances[1:]

    @property
    def upper(self) -> Array:
        return -self.conductances[1:]

    @property
    def singular(self) -> bool:
        """Whether constants are in its null space."""
        return self.periodic or not self.conductances[[0, -1]].any()

    def dense(self) -> Array:
        """K as a matrix."""
        matrix = np.diag(self.diagonal)
        rows = np.arange(self.size if self.periodic else self.size - 1)
        following = (rows + 1) % self.size
        matrix[rows, following] += self.upper[rows]
        matrix[following, rows] += self.upper[rows]
        return matrix
