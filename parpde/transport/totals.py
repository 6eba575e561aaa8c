"""All that a row of the history needs from the whole of a field, in one pass."""

from typing import Any, NamedTuple, Self

import numpy as np

from parpde.arrays import Array, as_3d
from parpde.compiled import kernel
from parpde.lanes import LANES, broadcast, load, magnitude, store
from parpde.transport.kernels import row_of, widened
from parpde.transport.mesh import Nodal
from parpde.transport.scalar import Scalar

_EMPTY = np.repeat([0.0, 0.0, 0.0, np.inf, -np.inf], LANES)


class Totals(NamedTuple):
    """Over this rank's nodes. ΔT is the change in a step."""

    heat: float  # Σ V content T
    stored: float  # Σ V capacity ΔT
    moved: float  # the same of |ΔT|
    low: float  # outside the bodies
    high: float

    @classmethod
    def of_planes(cls, sums: Array, weights: Array) -> Self:
        """From a kernel's rows of `empty_sums`, with a weight for each plane."""
        return cls(*_combine(sums, weights))


def empty_sums(*planes: int) -> Array:
    """For each plane, a vector for each of the totals."""
    sums = np.empty((*planes, len(_EMPTY)))
    sums[...] = _EMPTY
    return sums


def vector_starts(count: int) -> Any:
    """Of the vectors that cover a line. The last overlaps the one before."""
    return np.minimum(np.arange(0, count, LANES), count - LANES)


def vector_weights(sizes: Array) -> Array:
    """For each of those vectors, its nodes' sizes, or 0 for one that is already counted."""
    nodes = vector_starts(len(sizes))[:, None] + np.arange(LANES)
    return sizes[nodes] * (nodes >= LANES * np.arange(len(nodes))[:, None])


@kernel
def _combine(sums: Array, weights: Array) -> tuple[float, float, float, float, float]:
    heat, stored, moved, low, high = 0.0, 0.0, 0.0, np.inf, -np.inf
    for i in range(len(sums)):
        for lane in range(LANES):
            heat += weights[i] * sums[i, lane]
            stored += weights[i] * sums[i, LANES + lane]
            moved += weights[i] * sums[i, 2 * LANES + lane]
            low, high = min(low, sums[i, 3 * LANES + lane]), max(high, sums[i, 4 * LANES + lane])
    return heat, stored, moved, low, high


@kernel
def _sum_planes(levels: Any, densities: Any, shown: Any, sizes: Any, sums: Array) -> None:
    (new, old), (content, capacity), (across, along) = levels, densities, sizes
    count, deep, wide = content.shape[2], int(new.shape[0] > 1), int(new.shape[1] > 1)
    for i in range(len(sums)):
        heat = stored = moved = broadcast(0.0)
        low, high = broadcast(np.inf), broadcast(-np.inf)
        for j in range(len(across)):
            now, before, seen = (
                new[i + deep, j + wide],
                old[i + deep, j + wide],
                row_of(shown, i, j),
            )
            contents, capacities = row_of(content, i, j), row_of(capacity, i, j)
            for slot in range(0, count, LANES):
                k, volumes = min(slot, count - LANES), across[j] * load(along, slot)
                value = load(now, k + 1)
                change = volumes * load(capacities, k) * (value - load(before, k + 1))
                heat = heat + volumes * load(contents, k) * value
                stored, moved = stored + change, moved + magnitude(change)
                low, high = widened(low, high, seen, k, value)
        store(sums[i], 0, heat)
        store(sums[i], LANES, stored)
        store(sums[i], 2 * LANES, moved)
        store(sums[i], 3 * LANES, low)
        store(sums[i], 4 * LANES, high)


class Totalling:
    """For a step that has not found its own."""

    def __init__(self, scalar: Scalar) -> None:
        self._scalar, self._mesh = scalar, scalar.mesh
        self._sizes = [np.ones(1), np.ones(1), *scalar.mesh.sizes][-3:]
        self._is_long = scalar.mesh.shape[-1] >= LANES
        self._weights = vector_weights(self._sizes[2]).ravel() if self._is_long else None

    def __call__(self, content: Array, capacity: Array, new: Nodal, old: Nodal) -> Totals:
        scalar, mesh = self._scalar, self._mesh
        if not self._is_long:
            changes = mesh.integrate(capacity, new.padded, old.padded)
            return Totals(mesh.integrate(content, new.padded)[0], *changes, *scalar.extremes(new))
        sums, levels = empty_sums(len(self._sizes[0])), (as_3d(new.padded), as_3d(old.padded))
        densities, sizes = (
            (mesh.rows(content), mesh.rows(capacity)),
            (self._sizes[1], self._weights),
        )
        _sum_planes(levels, densities, scalar.outside_bodies, sizes, sums)
        return Totals.of_planes(sums, self._sizes[0])
