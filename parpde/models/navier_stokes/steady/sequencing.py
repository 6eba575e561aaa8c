"""Lead Newton's method to the solution, by grid sequencing and continuation in viscosity."""

import warnings
from collections.abc import Callable
from itertools import pairwise
from math import hypot, sqrt

import numpy as np

from parpde.arrays import Array, box_shape
from parpde.errors import InputError, ParpdeWarning, SolverError
from parpde.geometry.lattice import Lattice
from parpde.grid.axis import Axis
from parpde.grid.grid import Grid
from parpde.grid.interpolation import enclosing_box, resample
from parpde.linear.stopping import Outcome
from parpde.models.navier_stokes.bodies.immersed import have_thin_parts
from parpde.models.navier_stokes.diagnostics.fields import Output
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.initial_state import (
    adapt_immersion,
    change_immersion,
    set_initial_state,
)
from parpde.models.navier_stokes.scalars import MOST_SCHMIDT
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.models.navier_stokes.steady import marching, newton, passive
from parpde.models.navier_stokes.steady.residual import (
    DEFAULT_TOLERANCE,
    buoyancy_range,
    driving_scales,
)
from parpde.parallel.processes import largest
from parpde.parallel.transpose import Transpose

_COARSEST_CELLS = {2: 24, 3: 12}
_EASY_REYNOLDS = 300  # Newton's method converges from rest up to about here
_REYNOLDS_PER_CELL = 80  # a coarse grid's answer is a useful guess up to about here
MARCHED_REYNOLDS = 100  # among bodies in 3D
_GUESS_TOLERANCE, _MARCHED_GUESS_TOLERANCE = 1e-3, 3e-3
_GUESS_ITERATIONS, _FINAL_ITERATIONS = 25, 150

# Takes the residual, and whether it is that of the case itself rather than of a step towards it.
Progress = Callable[[float, bool], None]


def solve(flow: Equations, progress: Progress, resumed: bool) -> None:
    """A `resumed` solve goes on from the state as it is."""
    settings = flow.settings
    tolerance = settings.time.tolerance or DEFAULT_TOLERANCE
    groups = passive_groups(settings)

    def report(size: float) -> None:
        progress(size, True)

    if groups:
        _solve_without(flow, [name for group in groups for name in group], progress, resumed)
        adapt_immersion(flow, 0.0)
    elif not resumed:
        _make_guess(flow, progress)
    is_supplied = bool(settings.scalar or flow.sources)
    may_march = is_supplied or (not groups and bool(flow.viscosity or flow.regions))
    guess = [flow.now.values.copy(), flow.pressure.values.copy()] if may_march else []
    if not groups:
        outcome = _converge(flow, tolerance, _FINAL_ITERATIONS, report)
    for group in groups:
        if not (outcome := passive.converge(flow, group, tolerance, report)).converged:
            break
    if not outcome.converged and may_march and (groups or not _is_marched(flow)):
        # Steps in time can follow a source that switches or ignites, as Newton's method cannot.
        flow.now.values[...], flow.pressure.values[...] = guess
        flow.refill(0.0)
        if flow.sources:
            flow.sources.start(flow.now.scalars, 0.0)
        outcome = marching.converge(flow, tolerance, report)
    if not outcome.converged:
        supply = "Check that what sources and fluxes supply has a way out. " * is_supplied
        raise SolverError(
            f"the steady solve did not converge: the residual is {outcome.residual:.3g}, and "
            f"time.tolerance is {tolerance:g}. The last state is saved. {supply}Refine the grid, "
            "start from a run at a lower Reynolds number (initial.run), or march in time"
            f"{', with time.solid_speedup' * settings.is_conjugate}: there may be no steady state."
        )
    _remove_undershoots(flow)


def _remove_undershoots(flow: Equations) -> None:
    """The smooth limiter leaves some, as does the correction beside bodies."""
    if flow.sources:
        flow.sources.note_signs(flow.now.scalars)
    pairs = zip(flow.scalars, flow.now.scalars, strict=True)
    if sum(scalar.restore_sign(values) for scalar, values in pairs):
        flow.refill(0.0)


def passive_groups(settings: FlowSettings) -> list[list[str]]:
    """The carried fields that are solved after the flow, a group at a time."""
    active, species, heat = settings.active_names, settings.scalar_names, settings.sources.get("T")
    if active - {"T"}:
        return []
    if not settings.has_temperature or active:
        return [species] if species else []
    if heat and heat.names.intersection(species):
        return [["T", *species]]
    is_apart = heat or settings.is_conjugate or len(settings.grid.axes) == 3
    return [group for group in (["T"] if is_apart else [], species) if group]


def _solve_without(flow: Equations, names: list[str], progress: Progress, resumed: bool) -> None:
    bare = Equations(flow.settings.without(names), flow.grid, like=flow)
    for scalar, whole in zip(bare.scalars, flow.scalars, strict=False):
        scalar.bounds = whole.bounds

    def publish(size: float, is_final_problem: bool) -> None:
        if bare.immersion != flow.immersion:
            change_immersion(flow, 0.0, bare.immersion)
        copy_flow(bare, flow)
        progress(size, is_final_problem)

    copy_flow(flow, bare)
    solve(bare, publish, resumed)


def copy_flow(source: Equations, target: Equations) -> None:
    """With T, if both have it."""
    shared = min(len(source.names), len(target.names))
    target.now.values[:shared] = source.now.values[:shared]
    target.pressure.values[...] = source.pressure.values
    target.momentum.driving_force = list(source.momentum.driving_force)
    target.refill(0.0)


def _is_marched(flow: Equations) -> bool:
    return flow.grid.ndim == 3 and bool(flow.bodies) and _reynolds(flow) > MARCHED_REYNOLDS


def _converge(
    flow: Equations, tolerance: float, most: int, progress: Callable[[float], None]
) -> Outcome:
    """With the bodies imposed as the solution needs."""
    if _is_marched(flow):
        return marching.converge(flow, tolerance, progress)
    while True:
        outcome = newton.converge(flow, tolerance, most, progress)
        if not adapt_immersion(flow, 0.0):
            return outcome


def _make_guess(flow: Equations, progress: Progress) -> None:
    chain = [flow]
    while coarser := _coarsened(chain[0]):
        chain.insert(0, coarser)
    if _is_marched(flow):
        for coarse, fine in pairwise(chain):
            marching.converge(
                coarse,
                _MARCHED_GUESS_TOLERANCE,
                lambda size: progress(size, False),
                _GUESS_ITERATIONS,
            )
            if np.isfinite(largest(flow.grid.comm, np.abs(coarse.now.flat).max())):
                _interpolate(coarse, fine)
        return
    reynolds = _reynolds(flow)
    viscosity_factor = (
        1.0 if flow.settings.initial.velocity else max(reynolds / _EASY_REYNOLDS, 1.0)
    )
    guess = None
    if (law := chain[0].viscosity) and law.uses_shear and not flow.settings.initial.velocity:
        # At rest, such a viscosity says nothing of the flow's. So start from a uniform one.
        law.exponent = 0.0
        try:
            chain[0].scale_viscosity(viscosity_factor)
            _converge(
                chain[0], _GUESS_TOLERANCE, _GUESS_ITERATIONS, lambda size: progress(size, False)
            )
        finally:
            law.exponent = 1.0
            chain[0].scale_viscosity(1.0)
    for level in chain:
        if guess:
            _interpolate(guess, level)
        cells = min(axis.cells for axis in level.grid.axes)
        least = 1.0 if level is flow else max(reynolds / (_REYNOLDS_PER_CELL * cells), 1.0)
        viscosity_factor = max(viscosity_factor, least)
        try:
            # The finest grid's last solve is the final one, which is the caller's.
            while not (level is flow and viscosity_factor == 1):
                level.scale_viscosity(viscosity_factor)
                outcome = _converge(
                    level, _GUESS_TOLERANCE, _GUESS_ITERATIONS, lambda size: progress(size, False)
                )
                guess = level if outcome.residual < 100 * _GUESS_TOLERANCE else None
                if viscosity_factor == least or not (guess or level is flow):
                    break
                viscosity_factor = max(viscosity_factor / 2, least)
        finally:
            level.scale_viscosity(1.0)


def _reynolds(flow: Equations) -> float:
    physics, viscosity = flow.settings.physics, flow.settings.typical.viscosity
    speed, spread = driving_scales(flow, flow.now)
    # Free convection reaches about a third of the free-fall speed, and is twice as hard to solve.
    speed = max(speed, sqrt(buoyancy_range(flow, flow.now, spread) * flow.size) / 1.5)
    speed = max(speed, _plume_speed(flow))
    # Continuation cannot help a scalar that hardly diffuses, so that counts only so far.
    solutes = [max(s.diffusivity, viscosity / MOST_SCHMIDT) for s in flow.scalars if s.name != "T"]
    return speed * flow.size / min(viscosity, physics.diffusivity or np.inf, *solutes)


def _plume_speed(flow: Equations) -> float:
    """(B/L)^⅓, or B^⅓ in 2D, for the buoyancy flux B of the heat that is made. A first guess
    has no differences of temperature to show it.
    """
    scalar, buoyancy = flow.temperature, hypot(*flow.settings.physics.buoyancy or ())
    if not (scalar and (scalar.solids or scalar.source) and buoyancy):
        return 0.0
    power = scalar.mesh.sum_over_volume(np.abs(scalar.balance(0.0, flow.now.scalars[0]).source))
    power += abs(scalar.generated())
    return float(
        buoyancy
        * power
        / scalar.capacity
        / flow.size ** (flow.grid.ndim + flow.layout.is_axisymmetric - 2)
    ) ** (1 / 3)


def _coarsened(flow: Equations) -> Equations | None:
    grid, axes = flow.grid, []
    for axis, parts in zip(grid.axes, grid.processes.shape, strict=True):
        cells = (
            axis.cells // 2
            if axis.cells // 2 >= max(_COARSEST_CELLS[grid.ndim], parts)
            else axis.cells
        )
        nodes = np.interp(np.linspace(0, axis.cells, cells + 1), range(axis.cells + 1), axis.nodes)
        axes.append(Axis(axis.name, nodes, axis.periodic))
    if np.prod([axis.cells for axis in axes]) > np.prod(grid.cells.shape) / 3:
        return None
    coarse_grid = Grid(axes, grid.comm, grid.processes.shape)
    bodies, conduct = flow.settings.body, any(b.conducts for b in flow.settings.body)
    try:
        if conduct:  # this much is known before the bodies' slow set-up
            centres = Lattice(coarse_grid, None, flow.shapes)
            if have_thin_parts(grid.comm, centres, len(bodies)).any():
                return None
        with warnings.catch_warnings(action="ignore", category=ParpdeWarning):
            coarser = Equations(flow.settings, coarse_grid)
            set_initial_state(coarser)
    except InputError:  # a body is too thin for it
        return None
    return None if conduct and coarser.bodies and coarser.bodies.are_thin else coarser


def _interpolate(coarse: Equations, fine: Equations) -> None:
    fields = Output(coarse).fields([(1.0, coarse.pressure.values)])
    targets = [
        *zip(fine.names, fine.faces, fine.now.values, strict=True),
        ("p", None, fine.pressure.values),
    ]
    for name, faces, values in targets:
        field, positions = fields[name], fine.layout.positions(faces)
        box = enclosing_box(field.coordinates, positions)
        fetched: Array = np.empty(box_shape(box))
        Transpose(fine.grid.comm, field.box, box).forward(
            np.ascontiguousarray(field.read(field.box)), fetched
        )
        values[...] = resample(field.coordinates, box, fetched, fine.grid.coordinates(positions))
    fine.impose_boundaries(fine.now, 0.0)
    for scalar, carried in zip(fine.scalars, fine.now.scalars, strict=True):
        scalar.extend_into_bodies(carried)
    fine.momentum.driving_force = list(coarse.momentum.driving_force)
    fine.refill(0.0)
