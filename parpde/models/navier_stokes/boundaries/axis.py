"""Refuse a radial velocity at r = 0, which most often means that the components are swapped."""

from collections.abc import Iterable

import numpy as np

from parpde.errors import InputError
from parpde.models.navier_stokes.equations import Equations
from parpde.transport.coverage import cover

_NEGLIGIBLE = 0.01  # of the largest velocity there


def require_no_flow_across_the_axis(flow: Equations, times: Iterable[float]) -> None:
    """On the ends of the axis, and along it at the start."""
    settings, (radial, axial) = flow.settings, flow.grid.axes[:2]
    if not settings.has_axis:
        return
    places = [] if settings.initial.run else [(settings.initial.velocity, axial.centres, [0.0])]
    for side in flow.grid.sides[2:]:
        end, table = axial.nodes[[-side.end]], settings.side(side.name)
        if patches := [patch for patch in settings.patch if patch.side == side.name]:
            shares = cover(
                patches, {"r": (np.zeros(1), 1e-3 * radial.widths[:1]), "z": (end, end)}
            )[0]
            table = [table, *patches][int(np.argmax(shares))]
        places.append((table.velocity, end, list(times)))
    for velocity, heights, moments in places:
        radii = np.concatenate([[0.0], radial.centres])[:, None]
        if not velocity:
            continue
        for time in moments:
            values = [
                np.abs(np.nan_to_num(e.unchecked({"r": radii, "z": heights, "t": time})))
                + 0 * (radii + heights)
                for e in velocity
            ]
            across = (values[0][0] * (flow.shapes.label([radii[0], heights]) == 0)).max()
            if across > _NEGLIGIBLE * np.max(values) + 1e-12:
                raise InputError(
                    f"{velocity[0].key}: the radial velocity is {across:.4g} at r = 0, where it "
                    "must be 0. The order is [radial, axial, swirl]; the first must vanish there."
                )
