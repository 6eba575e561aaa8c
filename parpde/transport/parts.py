"""The mean and the greatest temperature of each named region."""

from typing import Any

import numpy as np
from numba import uint64

from parpde.arrays import Array
from parpde.compiled import greater, reducing_kernel
from parpde.parallel.processes import largest, total
from parpde.transport.mesh import Nodal
from parpde.transport.scalar import Scalar


@reducing_kernel
def _sum_and_peak(values: Array, nodes: Any, volumes: Array, inside: Any) -> tuple[float, float]:
    heat, peak = 0.0, -np.inf
    for n in range(len(nodes)):
        value = values[uint64(nodes[n])]
        heat += volumes[n] * value
        peak = greater(peak, value if inside[n] else -np.inf)
    return heat, peak


class Parts:
    def __init__(self, scalar: Scalar) -> None:
        mesh, materials, self._comm = scalar.mesh, scalar.assembler.materials, scalar.comm
        shown = scalar.bodies.shown if scalar.bodies else True
        self._padded = np.add(mesh.shape, 2)
        # By name: the nodes that stand for some of a part, for what volume, and which are inside.
        self._flat: dict[str, tuple[Any, Array, Any]] = {}
        self._volumes: list[float] = []
        for number, region in enumerate(scalar.equation.regions):
            if not (region.name and region.name.isidentifier()) or region.name in self._flat:
                continue
            shares = np.broadcast_to(materials.share_of(number, "conductivity"), mesh.shape)
            if not (volume := mesh.sum_over_volume(shares)):
                continue
            index = np.nonzero(shares > 0)
            inside = materials.holds(number) & shown & (shares > 0)
            is_thin = not total(mesh.comm, inside.any())  # it lies between the nodes
            nodes, volumes = mesh.flat_index(index), shares[index] * mesh.volumes(index)
            self._flat[region.name] = nodes, volumes, inside[index] | is_thin
            self._volumes.append(volume)

    def __contains__(self, name: str) -> bool:
        return name in self._flat

    def shares(self, name: str) -> tuple[Any, Array]:
        """The nodes that stand for some of a part, by axis, and for what volume."""
        nodes, volumes, _ = self._flat[name]
        return tuple(at - 1 for at in np.unravel_index(nodes, self._padded)), volumes

    def quantities(self, temperature: Nodal) -> dict[str, float]:
        if not self._flat:
            return {}
        values, found = temperature.padded.reshape(-1), dict[str, float]()
        sums, peaks = zip(
            *(_sum_and_peak(values, *part) for part in self._flat.values()), strict=True
        )
        means = (total(self._comm, sums) / self._volumes).tolist()
        highs = largest(self._comm, peaks).tolist()
        for name, mean, high in zip(self._flat, means, highs, strict=True):
            found |= {f"max_T_{name}": high, f"mean_T_{name}": mean}
        return found
