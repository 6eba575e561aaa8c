"""What the steady solvers add to a flow's memory, as measured."""

from mpi4py import MPI

from parpde.grid.grid import Grid, axes_of
from parpde.models.navier_stokes.discretisation.staggered import domain_size
from parpde.models.navier_stokes.marching.drivers import Drivers
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.models.navier_stokes.steady.multigrid.preconditioners import suits_multigrid
from parpde.models.navier_stokes.steady.sequencing import MARCHED_REYNOLDS, passive_groups

# Bytes for each unknown of a cell, by the grid's dimensions. Krylov vectors are included.
_MULTIGRID, _SECOND_CHOICE = {2: 650, 3: 750}, {2: 4000, 3: 800}
_CARRIED_MULTIGRID, _CARRIED_FACTORS = 700, {2: 3000, 3: 1500}
_MARCHED = 200  # mostly Anderson's history


def steady_bytes_per_cell(settings: FlowSettings) -> int:
    """The flow and each group of passive fields are solved in turn, so the largest counts."""
    ndim, groups = len(settings.grid.axes), passive_groups(settings)
    passive = [name for group in groups for name in group]
    flow = settings.without(passive) if passive else settings
    each = (_MULTIGRID if suits_multigrid(flow) else _SECOND_CHOICE)[ndim]
    if settings.time.scheme == "continuity_first":
        each = _SECOND_CHOICE[ndim]
    elif _is_surely_marched(flow):
        each = _MARCHED
    stages = [each * (ndim + 1 + flow.has_swirl + len(flow.carried_names))]
    for group in groups:
        each = _CARRIED_MULTIGRID if suits_multigrid(settings, group) else _CARRIED_FACTORS[ndim]
        stages.append(each * len(group))
    return max(stages)


def _is_surely_marched(settings: FlowSettings) -> bool:
    """By the given velocities alone: buoyancy's speed is not known before the flow is set up."""
    if len(settings.grid.axes) == 2 or not settings.body:
        return False
    grid = Grid(axes_of(settings.grid), MPI.COMM_SELF, (1, 1, 1))
    size = domain_size(grid)
    speed = Drivers(settings, grid, size).speed()
    return speed * size / settings.typical.viscosity > MARCHED_REYNOLDS
