"""The maximum principle: without sources, a scalar stays within its initial and boundary values."""

import numpy as np

from parpde.arrays import Array
from parpde.parallel.processes import total
from parpde.transport.mesh import Mesh

_TOLERATED = 2e-4  # of the range


def exceeds(found: tuple[float, float], bounds: tuple[float, float]) -> bool:
    """Either bound may be infinite."""
    spread = bounds[1] - bounds[0]
    spread = spread if np.isfinite(spread) else found[1] - found[0]
    excess = max(bounds[0] - found[0], found[1] - bounds[1])
    return bool(
        np.isfinite(excess) and excess > max(_TOLERATED * spread, 1e-13 * max(map(abs, found)))
    )


def redistribute(
    mesh: Mesh, values: Array, content: Array, bounds: tuple[float, float], added: float = 0.0
) -> None:
    """Clip `values` to finite bounds, and give the heat that this removes, with any that is
    `added`, to the cells in proportion to (high − T)(T − low). Collective.
    """
    low, high = bounds
    holds = content > 0
    room = np.where(holds, values, 0.0)
    np.clip(values, low, high, out=values, where=holds)
    np.subtract(room, values, out=room, where=holds)
    removed = mesh.integrate(content, room)[0]
    np.subtract(high, values, out=room)
    room *= values - low
    room *= holds
    removed, capacity = total(mesh.comm, [removed, mesh.integrate(content, room)[0]])
    if capacity > 0:
        most = 1 / (high - low)
        room *= np.clip((removed + added) / capacity, -most, most)
        values += room
