"""The flow at t = 0, and the flow after its bodies have been imposed in another way."""

from collections.abc import Callable, Sequence
from math import hypot, isfinite, sqrt
from typing import TYPE_CHECKING

import numpy as np

from parpde.arrays import Array
from parpde.case.expression import Expression, Scope
from parpde.errors import warn
from parpde.grid.axis import Axis
from parpde.grid.grid import Grid
from parpde.models.navier_stokes.discretisation.level import RATES, Level, Weights
from parpde.models.navier_stokes.discretisation.staggered import Prescribed
from parpde.models.navier_stokes.equations import RESOLVED_PECLET, Equations, Immersion
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.parallel.failure import together
from parpde.parallel.processes import total

if TYPE_CHECKING:
    from parpde.models.navier_stokes.moving.loads import MovingLoads

_LEAK = 1e-11  # through the bodies, as a share of what a single projection would leave
# A driven flow soon forgets a small leak at its start. It keeps these passes, so that a run which
# the first release began ends as an unbroken one does.
_PLAIN_PASSES = 30
_NOISE_WAVES = 12  # at most, along each axis
_CELLS_PER_WAVE = 6  # at least
_NOISE_SEED = 1


def set_initial_state(flow: Equations) -> None:
    """With the bodies imposed as that state needs, and a pressure that bears the body forces."""
    while True:
        _set_fields(flow)
        flow.projection.potential.values.fill(0)
        flow.refill(0.0)
        if flow.viscosity:
            flow.viscosity.require_positive(flow.now, 0.0)
        for scalar, values in zip(flow.scalars, flow.now.scalars, strict=True):
            scalar.reset_bounds(scalar.range(values, 0.0), 0.0)
        if flow.sources:
            flow.sources.start(flow.now.scalars, 0.0)
        # A steady solve passes through its first guess, and looks again when it has converged.
        if flow.settings.time.steady or (needed := _first_immersion(flow)) == flow.immersion:
            return
        flow.immerse(needed)


def _first_immersion(flow: Equations) -> Immersion:
    """A buoyant flow that starts from rest is judged by its speed after a fall of one cell."""
    needed, scalar = flow.needed_immersion(), flow.temperature
    if not (flow.bodies and scalar and isfinite(spread := scalar.bounds[1] - scalar.bounds[0])):
        return needed
    cell, force = flow.grid.finest_width, flow.momentum.carried_force
    forces = force.spread(flow.now.carried, 0.0)[0] if force else 0.0
    speed = sqrt((hypot(*flow.settings.physics.buoyancy or ()) * spread + forces) * cell)
    is_thin = speed * cell / scalar.diffusivity > 5 * RESOLVED_PECLET
    return needed._replace(linked_scalars=needed.linked_scalars or bool(is_thin))


def _set_fields(flow: Equations) -> None:
    initial, now = flow.settings.initial, flow.now
    velocity: Sequence[Expression | None] = initial.velocity or [None] * len(flow.layout.faces)
    temperature = initial.temperature
    if not temperature and flow.settings.time.steady:
        temperature = Expression(
            flow.settings.ambient_temperature * flow.settings.is_in_si, Scope(), ()
        )
    expressions = [*velocity, *[temperature] * flow.settings.has_temperature]
    expressions += [scalar.initial for scalar in flow.settings.scalar]
    with together(flow.grid.comm):
        for values, faces, expression in zip(now.values, flow.faces, expressions, strict=True):
            values[...] = Prescribed(expression, flow.grid, flow.layout.positions(faces)).at(0.0)
    for scalar, scalar_values in zip(
        flow.scalars if initial.run else (), now.scalars, strict=False
    ):
        scalar.extend_into_bodies(scalar_values)
    _find_hydrostatic_pressure(flow)
    _remove_divergence(flow, now, 0.0)
    if initial.noise:
        _add_noise(flow, initial.noise)


def _remove_divergence(flow: Equations, level: Level, time: float) -> None:
    flow.exempt_enclosed_cells(time)
    _project(flow, level, lambda: flow.impose_boundaries(level, time))
    flow.fill_halos(level, time)


def _project(flow: Equations, level: Level, impose: Callable[[], None]) -> dict[int, float]:
    return flow.project_exactly(level, 1.0, impose, _LEAK, _PLAIN_PASSES * flow.settings.is_driven)


def _find_hydrostatic_pressure(flow: Equations) -> None:
    """That of the whole box without bodies, which balances a stratified fluid to rounding. The
    passes around bodies would only approach it, and leave a flow in proportion to T itself.
    """
    flow.pressure.values.fill(0)
    flow.pressure.fill()
    if flow.settings.body:
        now, rates = flow.now, flow.first
        flow.momentum.accumulate((rates, now, now), flow.pressure.values, Weights(forcing=1.0), 0.0)
        if flow.scalars:
            flow.momentum.add_buoyancy(rates, now.carried, 1.0, 0.0)
        flow.boundaries.set_normal(rates, dict.fromkeys(flow.boundaries.at(0.0), np.zeros(())))
        rates.halo.exchange()
        exempt, flow.projection.exempt = flow.projection.exempt, None
        flow.projection.project(rates, 1.0)
        flow.projection.exempt = exempt
        flow.pressure.values += flow.projection.potential.values


def find_pressure(
    flow: Equations, time: float, step: float, loads: "MovingLoads | None" = None
) -> None:
    """From ∇²p = ∇·(∂u/∂t + ∇p). The walls' acceleration is their change over an instant.

    Around a porous part that stops the flow within the next `step`, it is the mean over that.
    """
    instant = 1e-3 * step
    walls, later = flow.boundaries.at(time), flow.boundaries.at(time + instant)
    accelerations = {key: (later[key] - walls[key]) / instant for key in walls}
    now, rates, potential = flow.now, flow.first, flow.projection.potential.values

    def impose() -> None:
        if flow.bodies:
            rates.flat[flow.bodies.forcing.targets] = 0
        flow.boundaries.set_normal(rates, accelerations)
        if flow.bodies:
            flow.bodies.balance(rates)
        if flow.moving:
            flow.moving.impose_acceleration(rates, time, instant)

    flow.accumulate_momentum((rates, now, now), RATES, time)
    if loads and flow.moving:
        flow.moving.note_unforced(rates)
    inertia, flow.projection.is_weighted = flow.weigh_porous_parts(time, step)
    if flow.projection.is_weighted and inertia is not None:
        rates.momentum /= inertia
    bulk, flow.bulk = flow.bulk, flow.bulk.unchanging() if flow.bulk else None
    for axis, added in _project(flow, rates, impose).items():
        flow.momentum.driving_force[axis] += added
    flow.bulk, flow.projection.is_weighted = bulk, False
    flow.pressure.values += potential
    if loads and flow.moving:
        loads.measure(rates, (0.0, 0.0), instant, np.array([b.twist(instant) for b in flow.moving]))
    potential.fill(0)


def adapt_immersion(flow: Equations, time: float, is_unstable: bool = False) -> bool:
    """Impose the bodies as the present flow needs, keeping each scalar's mean. True if that
    changed anything.
    """
    if (needed := flow.needed_immersion(is_unstable)) == flow.immersion:
        return False
    change_immersion(flow, time, needed)
    return True


def change_immersion(flow: Equations, time: float, needed: Immersion) -> None:
    now, blocks = flow.now, needed.staircase != flow.immersion.staircase
    kept = [
        (s.bounds, s.heat_content(values), s.measures.record)
        for s, values in zip(flow.scalars, now.scalars, strict=True)
    ]
    flow.immerse(needed)
    if blocks:
        change = flow.projection.potential.values.copy()
        _remove_divergence(flow, now, time)
        flow.projection.potential.values[...] = change
    flow.fill_halos(now, time)
    for scalar, values, (bounds, (heat, volume), record) in zip(
        flow.scalars, now.scalars, kept, strict=True
    ):
        scalar.reset_bounds(bounds, time)
        scalar.measures.record = record
        new_heat, new_volume = scalar.heat_content(values)
        scalar.restore_bounds(values, time, heat / volume * new_volume - new_heat)
    flow.refill(time)


def _add_noise(flow: Equations, size: float) -> None:
    """Its divergence is removed, as the sides and the bodies allow, before it is scaled."""
    now, noisy, layout = flow.now, flow.second, flow.layout
    noisy.values[...] = now.values
    for axis, values in enumerate(noisy.velocity):
        values += size * _smooth_random_field(flow.grid, layout.positions(axis), axis)
    _remove_divergence(flow, noisy, 0.0)
    noisy.velocity -= now.velocity
    fluid = flow.bodies.fluid if flow.bodies else np.broadcast_to(1.0, layout.shape)
    squares = sum(layout.integral(fluid * u * u, axis) for axis, u in enumerate(noisy.velocity))
    squares, volume = total(flow.grid.comm, [squares, layout.integral(fluid)])
    if squares > 1e-12 * size**2 * volume:  # a grid of a cell or two has room for none
        now.velocity += size * np.sqrt(volume / squares) * noisy.velocity
    flow.fill_halos(now, 0.0)


def _smooth_random_field(grid: Grid, positions: list[Array], component: int) -> Array:
    """A Fourier series with seeded coefficients and no mean, of about unit size."""
    generator = np.random.default_rng([_NOISE_SEED, component])
    values = generator.standard_normal((2 * _NOISE_WAVES + 1,) * grid.ndim)
    values[(0,) * grid.ndim] = 0
    for axis, places in zip(grid.axes, positions, strict=True):
        values = np.tensordot(values, _waves(axis, places), (0, 0))
    return values


def _waves(axis: Axis, places: Array) -> Array:
    """Rows of waves that fit the axis; the shorter ones are weaker, or absent on a coarse grid."""
    numbers = np.arange(2.0 * _NOISE_WAVES + 1)[:, None]
    phase = (places - axis.nodes[0]) / axis.length
    if axis.periodic:
        waves = (numbers + 1) // 2
        shapes = np.cos(2 * np.pi * waves * phase - np.pi / 2 * (numbers % 2))
    else:
        waves = (numbers + 1) / 2
        shapes = np.sin(2 * np.pi * waves * phase)
    return shapes * (waves <= max(axis.cells / _CELLS_PER_WAVE, 1)) / np.sqrt(4 + waves**2)


def warn_of_unlikely_defaults(settings: FlowSettings) -> None:
    physics, initial = settings.physics, settings.initial
    for index, body in enumerate(settings.body):
        if body.conducts and not body.density and physics.heat_capacity != 1:
            warn(f"body[{index}].density: is 1, as it is not given. Give it, or a material.")
    if (
        physics.material
        and settings.ambient_temperature
        and not (initial.temperature or initial.run)
    ):
        warn(
            "initial.temperature: is 0, as it is not given. "
            f"Give it, such as {settings.ambient_temperature:g}."
        )
