"""The memory that a flow needs, as `benchmarks/memory.py` measures it."""

from typing import Any

import numpy as np

from parpde.grid.grid import axes_of
from parpde.linear.krylov import ASSEMBLED_BYTES_PER_CELL, MOST_CAPACITANCE_ENTRIES
from parpde.linear.petsc_options import Given
from parpde.linear.separable import dense_bytes
from parpde.models.base import Needs, Surface
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.marching.step_size import needs_rosenbrock
from parpde.models.navier_stokes.settings import FlowSettings

_CAPACITANCE_BYTES, _SAMPLED_FACES = 24, 256  # for each entry of its matrix; along an axis
_MULTIGRID_ARRAYS = 9
_CONJUGATE_BYTES = 700


def _arrays_of_scalars(settings: FlowSettings) -> int:
    ndim, arrays = len(settings.grid.axes), 0
    bodies = [body for body in settings.body if not body.moves]
    if settings.has_temperature and bodies:
        arrays += 2 * ndim + 2**ndim * (2 if all(b.temperature for b in bodies) else 6)
    for scalar in settings.scalar:
        if bodies or scalar.diffusivity.names:
            arrays += 2 * ndim + 6 * 2**ndim * bool(bodies)
    if settings.sources:
        arrays += 2 * ndim + 2 + 5 * len(settings.carried_names)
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
        arrays += components * (2 + ndim + 8 * ndim * is_varying + 5 * bool(settings.body))
        arrays += (_MULTIGRID_ARRAYS + 2 * components) * settings.is_porous
    return arrays


def _vent_entries(settings: FlowSettings) -> int:
    """The faces in which sides that are partly open differ from wholly open or closed ones."""
    entries = 0.0
    for name in {patch.side for patch in settings.patch}:
        axes = axes_of(settings.grid)
        places, faces = [], 1
        for axis in axes:
            if name.startswith(axis.name):
                places.append(axis.nodes[[-name.endswith("max")]])
            else:
                places.append(axis.centres[:: -(-axis.cells // _SAMPLED_FACES)])
                faces *= axis.cells
        points = dict(zip(settings.grid.axes, np.meshgrid(*places), strict=True))
        is_open: Any = bool((side := settings.side(name)) and side.is_open)
        for patch in (patch for patch in settings.patch if patch.side == name):
            is_open = np.where(patch.where.unchecked(points), patch.is_open, is_open)
        entries += faces * min(np.mean(is_open), 1 - np.mean(is_open))
    return round(entries)


def needs(settings: FlowSettings) -> Needs:
    ndim, physics, carried = len(settings.grid.axes), settings.physics, len(settings.carried_names)
    assembled = Given.of(settings.solver.petsc).need_products * ASSEMBLED_BYTES_PER_CELL
    arrays = (
        3 * (ndim + settings.has_swirl + carried)
        + 5
        + carried * (settings.time.scheme != "explicit")
    )
    if physics.turbulence == "les" or physics.advection == "bounded" or settings.has_still_bodies:
        arrays += ndim + 1
    arrays += _arrays_of_scalars(settings) + _arrays_of_terms(settings)
    arrays += 4 * carried + 6 * bool(settings.patch) + 6 * (physics.turbulence == "les")
    arrays += 3 * (ndim == 2)  # the factors of implicit steps, which 2D grids soon take
    vents = _vent_entries(settings)
    if vents > MOST_CAPACITANCE_ENTRIES:
        assembled = ASSEMBLED_BYTES_PER_CELL
    solver, fallback, unknowns = 0, 0, int(bool(assembled))
    if settings.time.steady:
        from parpde.models.navier_stokes.steady.memory import steady_needs

        solver, _, fallback, unknowns = steady_needs(settings)
    elif needs_rosenbrock(settings) and physics.viscosity.names:
        unknowns = ndim
    elif settings.is_porous:
        unknowns = 1
    solver += _CONJUGATE_BYTES * (settings.is_conjugate and not settings.time.steady)
    size = 8 * arrays + 70 * settings.has_still_bodies + assembled + solver
    kept, peak = dense_bytes(settings.grid)
    kept += _CAPACITANCE_BYTES * vents**2 * (vents <= MOST_CAPACITANCE_ENTRIES)
    return Needs(size, (kept, peak), fallback, unknowns)


def surfaces(flow: Equations) -> list[Surface]:
    settings, scale, found = flow.settings, 3 ** (flow.grid.ndim - 1), []
    for number, solid in flow.shapes.at(0.0).solids.items():
        body, is_modelled = settings.body[number - 1], settings.physics.turbulence == "les"
        each = 1000 if body.moves else scale * (250 + 250 * body.conducts + 1700 * is_modelled)
        found.append(Surface(f"body[{number - 1}]", solid, each, body.conducts or body.moves))
    solids = flow.regions.shapes.solids.items() if flow.regions else ()
    return found + [Surface(f"region[{n - 1}]", solid, 1000, True) for n, solid in solids]
