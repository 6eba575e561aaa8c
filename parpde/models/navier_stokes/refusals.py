"""Refuse a flow that has no solution, or no solver on these ranks."""

import numpy as np

from parpde.linear.newton_step import does_without_petsc
from parpde.models.navier_stokes.boundaries.axis import require_no_flow_across_the_axis
from parpde.models.navier_stokes.boundaries.inflow_balance import require_balance
from parpde.models.navier_stokes.equations import Equations

_MOTION_SAMPLES = 32  # times at which moving bodies must leave a way out


def refuse_what_cannot_run(flow: Equations) -> None:
    settings, time = flow.settings, flow.settings.time
    shares = np.arange(12 if flow.boundaries.varies else 1) * 0.381966 % 1
    samples = (shares * (time.end or 0)).tolist()
    for sample in () if flow.boundaries.open_sides else samples:
        require_balance(settings, flow.shapes, sample)
    require_no_flow_across_the_axis(flow, samples)
    if flow.bodies:
        from parpde.models.navier_stokes.boundaries import compartments

        fluid = flow.bodies.fluid[flow.grid.interior]
        compartments.require_a_way_out(flow.layout, flow.boundaries, fluid, samples)
    if flow.moving:
        for sample in sorted(np.arange(_MOTION_SAMPLES) * 0.381966 % 1 * (time.end or 0)):
            flow.moving.place_at(sample)
            require_a_way_past_moving_bodies(flow, sample)
        flow.moving.place_at(0.0)
    if time.steady:
        does_without_petsc(flow.grid.comm, settings.solver.petsc)


def require_a_way_past_moving_bodies(flow: Equations, time: float) -> None:
    from parpde.models.navier_stokes.boundaries import compartments

    inside = flow.grid.interior
    assert flow.moving
    covered, pushed = flow.moving.inflows(time)
    fluid = ~covered & flow.bodies.fluid if flow.bodies else ~covered
    compartments.require_a_way_out(
        flow.layout, flow.boundaries, fluid[inside], [time], pushed[inside]
    )
