"""What the steady solvers add to a flow's memory, as measured."""

from mpi4py import MPI

from parpde.grid.grid import Grid, axes_of
from parpde.models.base import Needs
from parpde.models.navier_stokes.discretisation.staggered import domain_size
from parpde.models.navier_stokes.marching.drivers import Drivers
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.models.navier_stokes.steady.multigrid.preconditioners import suits_multigrid
from parpde.models.navier_stokes.steady.sequencing import MARCHED_REYNOLDS, passive_groups

# Bytes for each unknown of a cell, by the grid's dimensions. Krylov vectors are included.
_MULTIGRID, _SECOND_CHOICE = {2: 570, 3: 640}, {2: 3800, 3: 800}
_CARRIED_MULTIGRID, _CARRIED_FACTORS = 700, {2: 3000, 3: 1500}
_LONG_SOLVES = 300  # the Krylov vectors that a varying viscosity adds
_MARCHED = 200  # mostly Anderson's history
_CONTINUITY_FIRST = 1100


def steady_needs(settings: FlowSettings) -> Needs:
    """The flow and each group of passive fields are solved in turn, so the largest counts."""
    ndim, groups = len(settings.grid.axes), passive_groups(settings)
    passive = [name for group in groups for name in group]
    flow = settings.without(passive) if passive else settings
    first = second = _SECOND_CHOICE[ndim]
    if settings.time.scheme == "continuity_first":
        first = second = _CONTINUITY_FIRST
    elif _is_surely_marched(flow):
        first = second = _MARCHED
    elif suits_multigrid(flow):
        first = _MULTIGRID[ndim] + _LONG_SOLVES * bool(flow.physics.viscosity.names)
    stages = [(ndim + 1 + flow.has_swirl + len(flow.carried_names), first, second)]
    for group in groups:
        factors = _CARRIED_FACTORS[ndim]
        first = _CARRIED_MULTIGRID if suits_multigrid(settings, group) else factors
        stages.append((len(group), first, factors))
    usual, most = (max(stage[0] * stage[choice] for stage in stages) for choice in (1, 2))
    return Needs(usual, (0, 0), most - usual, max(stage[0] for stage in stages))


def _is_surely_marched(settings: FlowSettings) -> bool:
    """By the given velocities alone: buoyancy's speed is not known before the flow is set up."""
    if len(settings.grid.axes) == 2 or not settings.body:
        return False
    grid = Grid(axes_of(settings.grid), MPI.COMM_SELF, (1, 1, 1))
    size = domain_size(grid)
    speed = Drivers(settings, grid, size).speed()
    return speed * size / settings.typical.viscosity > MARCHED_REYNOLDS
