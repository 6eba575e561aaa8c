"""Notice a steady solve that has ended at rest, although the fluid would overturn."""

from contextlib import suppress

import numpy as np

from parpde.arrays import along
from parpde.errors import SolverError, warn
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.steady.residual import buoyancy_range, driving_scales
from parpde.parallel.processes import largest

_LEAST_RAYLEIGH = 20.0  # on the domain's size; no layer overturns below 120, a tall slot below 97
_STILL_PECLET = 1.0
_MOST_SOLVES = 40


def warn_if_past_onset(flow: Equations) -> None:
    """Collective."""
    if not (flow.settings.active_names and _may_overturn(flow)):
        return
    from parpde.models.navier_stokes.steady.stability import least_stable

    with suppress(SolverError):
        modes, slowest, *_ = least_stable(flow, lambda *_: None, _MOST_SOLVES, with_fields=False)
        if len(modes.values) and modes.values[0].real > max(3 * modes.errors[0], 1e-4 * slowest):
            warn(
                "time.steady: the motionless state that was found is unstable: the fluid is past "
                f"the onset of convection, and a disturbance grows at a rate of "
                f"{modes.values[0].real:.3g}. Real heat flows will differ. March in time with "
                "initial.noise, or start from an initial.velocity with rolls in it; "
                "'parpde stability' draws them."
            )


def _may_overturn(flow: Equations) -> bool:
    """Whether buoyancy is strong, moves next to nothing, and is not known to be stable."""
    grid, buoyancy = flow.grid, flow.settings.physics.buoyancy
    diffusivity = min(s.diffusivity for s in flow.scalars if s.name in flow.settings.active_names)
    strength = buoyancy_range(flow, flow.now, driving_scales(flow, flow.now)[1])
    height = max(axis.length for axis in grid.axes)
    if strength * height**3 < _LEAST_RAYLEIGH * flow.momentum.viscosity * diffusivity:
        return False
    is_general = bool(flow.momentum.carried_force or flow.regions) or not any(buoyancy or ())
    upward = [axis for axis in range(grid.ndim) if is_general or (buoyancy and buoyancy[axis])]
    speed = largest(
        grid.comm, max(np.abs(flow.now.velocity[a][grid.interior]).max() for a in upward)
    )
    if speed * flow.size > _STILL_PECLET * max(diffusivity, 1e-3 * flow.momentum.viscosity):
        return False
    if is_general or not buoyancy:
        return True
    values = flow.now.carried[0]
    rises = sum(
        buoyancy[a]
        * (values - np.roll(values, 1, a))[grid.interior]
        / along(grid.axes[a].gaps[grid.cells.box[a]], a, grid.ndim)
        for a in upward
    )
    return bool(largest(grid.comm, np.max(-rises)) > 1e-6 * strength / height)
