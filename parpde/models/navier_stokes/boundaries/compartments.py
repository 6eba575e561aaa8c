"""Refuse bodies that wall in an inflow, which the solver would push straight through them; and
walls that keep in the heat of a steady flow.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from parpde.errors import CoarseGridError
from parpde.models.navier_stokes.boundaries.sides import Boundaries
from parpde.models.navier_stokes.discretisation.staggered import Staggered
from parpde.parallel.components import components
from parpde.parallel.processes import total
from parpde.transport.levels import require_levels
from parpde.transport.mesh import Nodal
from parpde.transport.scalar import Scalar

# A smaller share of the flow may just be a pocket of a cell or two, where a body meets a side.
_TRAPPED_SHARE = 0.05


def require_a_way_out(
    layout: Staggered,
    boundaries: Boundaries,
    fluid: Any,
    times: Iterable[float],
    pushed: Any = None,
) -> None:
    """`fluid` marks this rank's cells that are outside the bodies. Those that move have `pushed` a
    flow into each.
    """
    comm = layout.grid.comm
    numbers, count = components(layout.grid.processes, fluid)
    numbers = np.pad(numbers, 1)
    for time in times:
        velocities = boundaries.at(time)
        net, gross, open_area = sums = np.zeros((3, count))
        for side in boundaries.local_sides:
            beside, areas = numbers[layout.first_cells(side)].ravel(), layout.areas(side)
            is_open = ~boundaries.given_share(side, side.axis)
            open_area += np.bincount(beside, (areas * is_open).ravel(), count)
            if (side, side.axis) in velocities:
                inflow = ((1 - 2 * side.end) * velocities[side, side.axis] * areas).ravel()
                net += np.bincount(beside, inflow, count)
                gross += np.bincount(beside, np.abs(inflow), count)
        if pushed is not None:
            for row, flows in ((net, pushed), (gross, np.abs(pushed))):
                row += np.bincount(numbers[layout.grid.interior].ravel(), flows.ravel(), count)
        net, gross, open_area = total(comm, sums)[:, 1:]
        trapped = np.abs(net[open_area == 0]).max(initial=0)
        if trapped > _TRAPPED_SHARE * gross.sum():
            problem = f"the bodies block the way of a flow of {trapped:.6g} through the sides."
            cure = "Leave a gap, and refine the grid until it is several cells wide."
            if pushed is not None:
                problem = (
                    f"at t = {time:.6g}, the bodies leave no way out for a flow of {trapped:.6g}."
                )
                cure = f"{cure[:-1]}; or drive the flow by a pressure on the sides."
            raise CoarseGridError(f"body: {problem} {cure}")


def require_a_way_out_for_heat(
    layout: Staggered, boundaries: Boundaries, temperature: Scalar, values: Nodal
) -> None:
    """For a steady flow. Wherever fluid may cross a side, heat may too."""
    crossed, velocities = np.zeros(np.add(layout.mesh.shape, 2), bool), boundaries.at(0.0)
    for side in boundaries.local_sides:
        is_open = ~boundaries.given_share(side, side.axis)
        crossed[layout.first_cells(side)] |= is_open | (velocities.get((side, side.axis), 0) != 0)
    balance, anchored = temperature.balance(0.0, values), crossed[layout.grid.interior]
    require_levels(temperature, balance, values, anchored=anchored, only_if_fed=True)
