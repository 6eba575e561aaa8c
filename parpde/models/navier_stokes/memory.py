"""The memory that a flow needs, as measured."""

from parpde.linear import petsc
from parpde.linear.krylov import ASSEMBLED_BYTES_PER_CELL
from parpde.models.navier_stokes.marching.step_size import needs_rosenbrock
from parpde.models.navier_stokes.settings import FlowSettings

_MULTIGRID_ARRAYS = 16


def _arrays_of_scalars(settings: FlowSettings) -> int:
    ndim, arrays = len(settings.grid.axes), 0
    bodies = [body for body in settings.body if not body.moves]
    if settings.has_temperature and bodies:
        arrays += 3 * ndim + 5 + 6 * 2**ndim * any(not b.temperature for b in bodies)
    for scalar in settings.scalar:
        if bodies or scalar.diffusivity.names:
            arrays += 3 * ndim + 5 + 6 * 2**ndim * bool(bodies)
    if settings.sources:
        arrays += 2 * ndim + 2 + 9 * len(settings.carried_names)
    return arrays + (6 * ndim + 8) * settings.is_conjugate


def _arrays_of_terms(settings: FlowSettings) -> int:
    """Implicit steps are counted unless ruled out, and a region as if it filled the box."""
    ndim, is_varying = len(settings.grid.axes), bool(settings.physics.viscosity.names)
    components = ndim + settings.has_swirl
    arrays = (
        (2 * ndim + 3) * is_varying + 3 * ndim * bool(settings.region) + 3 * bool(settings.moving)
    )
    if (
        needs_rosenbrock(settings)
        and settings.time.scheme != "explicit"
        and not settings.time.steady
    ):
        arrays += components * (2 + ndim + 6 * ndim * is_varying)
        arrays += (_MULTIGRID_ARRAYS + 2 * components) * settings.is_porous
    return arrays


def bytes_per_cell(settings: FlowSettings) -> int:
    ndim, physics, carried = len(settings.grid.axes), settings.physics, len(settings.carried_names)
    assembled = bool(petsc.all_options(settings.solver.petsc)) * ASSEMBLED_BYTES_PER_CELL
    arrays = (
        3 * (ndim + settings.has_swirl + carried)
        + 5
        + carried * (settings.time.scheme != "explicit")
    )
    if physics.turbulence == "les" or physics.advection == "bounded" or settings.has_still_bodies:
        arrays += ndim + 1
    arrays += _arrays_of_scalars(settings) + _arrays_of_terms(settings)
    if settings.time.steady:
        from parpde.models.navier_stokes.steady.memory import steady_bytes_per_cell

        assembled += steady_bytes_per_cell(settings)
    else:
        assembled += ASSEMBLED_BYTES_PER_CELL * settings.is_conjugate
    return 8 * arrays + 70 * settings.has_still_bodies + assembled
