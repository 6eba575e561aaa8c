"""A steady state by marching in pseudo-time, with Anderson's acceleration.

In 3D, Newton's method has no preconditioner that knows of bodies or of fast flow. A step in time
knows of both, and costs as little as one of its Krylov iterations.
"""

from collections.abc import Callable, Iterator
from math import sqrt

import numpy as np

from parpde.arrays import Array
from parpde.linear.anderson import Anderson
from parpde.linear.stopping import Outcome, iterate
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.initial_state import adapt_immersion
from parpde.models.navier_stokes.marching.step_size import StepSize
from parpde.models.navier_stokes.marching.stepping import Stepper
from parpde.models.navier_stokes.scalars import largest_diffusivity
from parpde.models.navier_stokes.steady.residual import (
    carried_sizes,
    driving_scales,
    set_smooth_limiters,
)
from parpde.parallel.processes import total

_STEPS, _DEPTH = 20, 16  # in an iteration; and the iterations that Anderson's method remembers
_ACCELERATED_BELOW = 0.1  # a larger residual is far from linear
_MOST_ITERATIONS, _STALLED_ITERATIONS = 1000, 100


def converge(
    flow: Equations,
    tolerance: float,
    progress: Callable[[float], None],
    most: int = _MOST_ITERATIONS,
) -> Outcome:
    """From the flow's solution as it is, which is up to date at each call of `progress`."""
    return iterate(_residuals(flow), progress, tolerance, most, _STALLED_ITERATIONS)


def _state(flow: Equations) -> list[Array]:
    """Flat views of all that a step depends on."""
    rates = [s.source_rate for s in flow.scalars if s.source_rate is not None]
    return [values.reshape(-1) for values in (flow.now.values, flow.pressure.values, *rates)]


def _scales(flow: Equations) -> tuple[float, float, Array]:
    """A speed, the rate U/L + ν/L², and the sizes of the carried fields."""
    viscosity = flow.momentum.viscosity
    speed = driving_scales(flow, flow.now)[0] or viscosity / flow.size
    rate = speed / flow.size + viscosity / flow.size**2
    return speed, rate, carried_sizes(flow, flow.now, rate)


def _residuals(flow: Equations) -> Iterator[float]:
    """The root mean square rate of change, in the units of Newton's residual."""
    grid, now = flow.grid, flow.now
    stepper, sizes = Stepper(flow), StepSize(flow.settings, grid, largest_diffusivity(flow.scalars))
    inner = (slice(None), *grid.interior)
    weights = np.sqrt(flow.layout.cell_volumes / flow.layout.volume)
    anderson = Anderson(grid.comm, sum(map(len, _state(flow))), now.values[inner].size, _DEPTH)
    step, scales = 0.0, np.ones(len(now.values))
    while True:
        before, elapsed = now.values[inner].copy(), 0.0
        speed, _, carried = _scales(flow)
        set_smooth_limiters(flow, speed, carried)
        for _ in range(_STEPS):
            rates = stepper.rates(0.0)
            wanted = sizes.automatic(0.0, rates)
            if not 0.8 * wanted < step <= wanted:  # it is changed seldom, as that changes the map
                step = 0.95 * wanted
                anderson.forget()
            stepper.advance(0.0, step, sizes.implicit_part(step, rates), rates.advective)
            sizes.record(0.0, wanted)
            elapsed += step
        speed, rate, carried = _scales(flow)
        found = np.array([*[speed] * len(flow.layout.faces), *carried])
        if np.abs(np.log(found / scales)).max() > 0.5:
            scales = found
            anderson.forget()
        change = (now.values[inner] - before) * weights
        change /= scales.reshape(-1, *[1] * grid.ndim)
        size = sqrt(total(grid.comm, np.vdot(change, change))) / (elapsed * rate)
        flow.projection.potential.values.fill(0)
        yield size
        if (
            np.isfinite(size) and flow.bodies and adapt_immersion(flow, 0.0)
        ) or size > _ACCELERATED_BELOW:
            anderson.forget()
        correction = anderson.correction(np.concatenate(_state(flow)), change.ravel())
        for part in _state(flow):
            part += correction[: len(part)]
            correction = correction[len(part) :]
        flow.refill(0.0)
        stepper.forget()
