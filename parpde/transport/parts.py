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
    """`shares` has, by name, the nodes that stand for some of a part, and for what volume."""

    def __init__(self, scalar: Scalar) -> None:
        mesh, materials, self._comm = scalar.mesh, scalar.assembler.materials, scalar.comm
        shown = scalar.bodies.shown if scalar.bodies else True
        self.shares: dict[str, tuple[Any, Array]] = {}
        self._flat: list[tuple[Any, Array, Any]] = []  # the same nodes, and those inside the part
        self._volumes: list[float] = []
        for number, region in enumerate(scalar.equation.regions):
            if not (region.name and region.name.isidentifier()) or region.name in self.shares:
                continue
            shares = np.broadcast_to(materials.share_of(number, "conductivity"), mesh.shape)
            if not (volume := mesh.sum_over_volume(shares)):
                continue
            index = np.nonzero(shares > 0)
            self.shares[region.name] = index, shares[index] * mesh.volumes(index)
            inside = materials.holds(number) & shown & (shares > 0)
            is_thin = not total(mesh.comm, inside.any())  # it lies between the nodes
            nodes, volumes = mesh.flat_index(index), self.shares[region.name][1]
            self._flat.append((nodes, volumes, inside[index] | is_thin))
            self._volumes.append(volume)

    def quantities(self, temperature: Nodal) -> dict[str, float]:
        if not self.shares:
            return {}
        values, found = temperature.padded.reshape(-1), dict[str, float]()
        sums, peaks = zip(*(_sum_and_peak(values, *part) for part in self._flat), strict=True)
        means = (total(self._comm, sums) / self._volumes).tolist()
        highs = largest(self._comm, peaks).tolist()
        for name, mean, high in zip(self.shares, means, highs, strict=True):
            found |= {f"max_T_{name}": high, f"mean_T_{name}": mean}
        return found
