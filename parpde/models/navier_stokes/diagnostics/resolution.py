"""Notice a flow that its grid does not resolve, and say where, and what to do.

The measure is a Reynolds number of the smallest scale that the grid holds: |δ²u| Δx/ν, with δ²u the
second difference. For a scalar, the Péclet number U Δx/κ is weighted by |δ²T| over the range of T.
A field that is smooth on the grid does not count, however little it diffuses.
"""

from typing import Any, NamedTuple

import numpy as np

from parpde.arrays import Array, along, as_3d
from parpde.models.navier_stokes.diagnostics import kernels
from parpde.models.navier_stokes.equations import RESOLVED_REYNOLDS, Equations
from parpde.models.navier_stokes.scalars import walls_of
from parpde.parallel.processes import largest, total

MOST_REYNOLDS, MOST_PECLET = 16, 16  # powers of 2
MOST_Y_PLUS = 5.0  # for a large-eddy simulation without a wall model
MOST_CELL_NUSSELT = 1 / 3
_CONDUCTIVE_PECLET = 2  # under this cell Péclet number, no layer is thinner than a cell
_OCTAVES = 40
_UNIFORM = 1e-9  # a range of T under this share of T is rounding
_SMOOTH = 0.05  # second differences up to this share of the top speed, or of the range of T


class Roughness(NamedTuple):
    number: float  # the measure that a noteworthy share of the cells reach
    place: str  # the middle of those cells

    @property
    def span(self) -> str:
        return f"{self.number:,.0f} to {2 * self.number:,.0f}"


def roughness(
    flow: Equations, fields: list[tuple[Array, Any]], scale: float, size: float
) -> Roughness:
    """Of the roughest of some padded fields, each with the mask of its usable values.

    The corners of lids and bodies are singular on any grid, so a few cells do not count: up to a
    quarter of a layer of the grid.
    """
    grid, tallies = flow.grid, np.zeros((len(fields), 4, _OCTAVES))
    for (values, usable), tally in zip(fields, tallies, strict=True):
        mask = np.broadcast_to(usable, values.shape)
        kernels.count_bends(
            as_3d(values), as_3d(mask), flow.layout.metrics, (scale, _SMOOTH * size), tally
        )
        for row, part in zip(tally[-grid.ndim :], grid.cells.box, strict=True):
            row += (part.start - 1) * tally[0]
    above = total(grid.comm, tallies)[..., ::-1].cumsum(axis=-1)[..., ::-1]
    ignored = np.prod(grid.cells.shape) ** (1 - 1 / grid.ndim) / 4
    octaves = (above[:, 0] > ignored).sum(axis=-1)
    if not octaves.any():
        return Roughness(0.0, "")
    count, *sums = above[octaves.argmax(), :, octaves.max() - 1]
    pairs = zip(grid.axes, sums[-grid.ndim :], strict=True)
    place = ", ".join(f"{a.name} = {a.centres[round(s / count)]:.3g}" for a, s in pairs)
    return Roughness(2.0 ** (octaves.max() - 1), place)


def _top_speed(flow: Equations) -> float:
    velocity = flow.now.momentum[(slice(None), *flow.grid.interior)]
    return float(largest(flow.grid.comm, max(velocity.max(), -velocity.min())))


def velocity_roughness(flow: Equations, time: float = 0.0) -> Roughness:
    bodies = flow.bodies
    fields = []
    for axis, values in enumerate(flow.now.velocity):
        usable: Any = ~bodies.fixed(axis) if bodies else True
        if flow.grid.processes.on_side(axis, 0):  # there is no value below that side's faces
            usable = usable & along(np.arange(values.shape[axis]) > 0, axis, values.ndim)
        fields.append((values, usable))
    if flow.swirl:
        fields.append((flow.now.momentum[2], ~bodies.fixed(2) if bodies else True))
    if flow.moving or (flow.regions and flow.regions.is_porous):
        fields = [(values, usable & _is_open(flow, time)) for values, usable in fields]
    viscosity = flow.viscosity.harmonic_mean() if flow.viscosity else flow.momentum.viscosity
    return roughness(flow, fields, 1 / viscosity, _top_speed(flow))


def _is_open(flow: Equations, time: float) -> Any:
    """The padded cells outside moving bodies and porous parts, at whose borders a kink is real."""
    is_open = ~flow.moving.covered(time) if flow.moving else np.ones(flow.layout.shape, bool)
    if flow.regions and flow.regions.is_porous:
        is_open &= ~flow.regions.resistances(flow.now, time).any(axis=0)
    marks = flow.layout.mesh.nodal(is_open[flow.grid.interior]).padded > 0
    for side in filter(flow.grid.touches, flow.grid.sides):
        marks[flow.layout.ghost_cells(side)] = marks[flow.layout.first_cells(side)]
    return marks


def carried_roughness(flow: Equations, time: float, number: int = 0) -> Roughness:
    """Of the temperature, or another of the flow's scalars."""
    scalar, values = flow.scalars[number], flow.now.scalars[number]
    low, high = scalar.range(values, time)
    if high - low <= _UNIFORM * abs(high):
        return Roughness(0.0, "")
    scale = (
        _top_speed(flow) / (high - low) / max(scalar.diffusivity, 1e-6 * flow.momentum.viscosity)
    )
    usable = flow.bodies.fluid if flow.bodies else True
    return roughness(flow, [(values.padded, usable)], scale, high - low)


def cell_nusselt(flow: Equations, time: float, number: int = 0) -> tuple[float, int]:
    """The largest mean q Δx/(k ΔT) on any body, and that body's index. A layer within the first
    cell leaves the rest of the fluid smooth, so `roughness` does not see it.
    """
    scalar, values, velocity = flow.scalars[number], flow.now.scalars[number], flow.now.velocity
    low, high = scalar.range(values, time)
    if (
        high - low <= _UNIFORM * abs(high)
        or scalar.advective_rates(velocity)[1] <= _CONDUCTIVE_PECLET
    ):
        return 0.0, 0
    differences = scalar.measures.surface_differences(values, velocity, time)
    return float(differences.max()) / (high - low), int(differences.argmax())


def complaint(flow: Equations, time: float) -> str | None:
    """What to tell the user, if anything. Collective."""
    physics = flow.settings.physics
    if physics.turbulence == "les":
        walls = flow.closure.wall_shear if flow.closure else None
        if physics.has_wall_model or not walls or (y_plus := walls.max_y_plus()) <= MOST_Y_PLUS:
            return None
        return (
            f"the grid does not resolve the walls: y+ reaches {y_plus:.3g}, and should be about 1. "
            "Refine the grid at the walls, or remove physics.wall_model to use the wall model."
        )
    cures = ', or set physics.turbulence = "les" if the flow is turbulent (in 3D)'
    if physics.advection == "central":
        cures += '; physics.advection = "bounded" gives a smooth but damped velocity'
    if (found := velocity_roughness(flow, time)).number >= MOST_REYNOLDS:
        return (
            f"the grid does not resolve the flow: the cell Reynolds number of its smallest "
            f"features is {found.span}, and should be under {MOST_REYNOLDS}. Do not trust "
            f"details, forces or heat flows. Refine the grid around {found.place}{cures}."
        )
    if flow.bodies and flow.bodies.is_staircase:
        reynolds = flow.bodies.wall_reynolds(flow.now, flow.local_viscosity)
        return (
            "the grid does not resolve the boundary layers on the bodies, which are therefore "
            "taken as staircases, to first order. The cell Reynolds number beside them is now "
            f"{reynolds:.3g}. It must stay under {RESOLVED_REYNOLDS:g} from the start, and under "
            f"2 in narrow gaps. Refine the grid at the bodies and in their gaps{cures}."
        )
    if flow.moving and (worst := flow.moving.wall_reynolds(flow.now, time))[0] > MOST_REYNOLDS:
        return (
            f"the grid does not resolve the boundary layer on '{worst[1]}': the cell Reynolds "
            f"number beside it is {worst[0]:.3g}, and should be under {MOST_REYNOLDS}. Do not "
            "trust its friction, or the details of its forces. Refine the grid where it moves."
        )
    if flow.temperature and (found := carried_roughness(flow, time)).number >= MOST_PECLET:
        bounded = physics.scalar_advection == "bounded"
        return (
            f"the grid does not resolve the temperature: the cell Péclet number of its smallest "
            f"features is {found.span}, and should be under {MOST_PECLET}. Do not trust "
            f"details or heat flows. Refine the grid around {found.place}"
            + ("." if bounded else "; remove physics.scalar_advection to keep T within its bounds.")
        )
    if flow.temperature and flow.bodies:
        nusselt, index = cell_nusselt(flow, time)
        if nusselt > MOST_CELL_NUSSELT:
            return (
                "the grid does not resolve the thermal boundary layer on "
                f"'{flow.bodies.names[index]}': its cell Nusselt number is {nusselt:.2g}, and "
                f"should be under {MOST_CELL_NUSSELT:.2g}. Do not trust its temperature or heat "
                "flow. Refine the grid at that body."
            )
    return _scalars_complaint(flow, time)


def _scalars_complaint(flow: Equations, time: float) -> str | None:
    """A tracer's sharp edge is only blurred, but a reaction or a wall's transfer is then wrong."""
    settings = flow.settings
    reactants = [s.names.intersection(settings.scalar_names) for s in settings.sources.values()]
    for number, scalar in enumerate(flow.scalars):
        name = scalar.name
        is_mixed = any(name in names and len(names) > 1 for names in reactants)
        walls = [wall for _, wall in walls_of(settings) if name in wall.scalars]
        if not (is_mixed or walls):
            continue
        lead = f"the grid does not resolve the scalar '{name}'"
        if (found := carried_roughness(flow, time, number)).number >= MOST_PECLET:
            return (
                f"{lead}, so it mixes as the grid sets, and not as its diffusivity does. Do not "
                "trust the rates of its reactions, or its flows through walls. Refine the grid "
                f"around {found.place}."
            )
        if walls and flow.bodies:
            sherwood, index = cell_nusselt(flow, time, number)
            if sherwood > MOST_CELL_NUSSELT:
                return (
                    f"{lead} on '{flow.bodies.names[index]}': its cell Sherwood number is "
                    f"{sherwood:.2g}, and should be under {MOST_CELL_NUSSELT:.2g}. Do not trust "
                    "that flow. Refine the grid at that body."
                )
    return None
