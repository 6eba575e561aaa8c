"""The discrete equations of a flow, which the time stepper and the steady solvers share."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from parpde.arrays import Array
from parpde.geometry.shapes import Shapes
from parpde.grid.grid import Grid
from parpde.models.navier_stokes.bodies.immersed import Bodies
from parpde.models.navier_stokes.bodies.leaks import stop_leaks
from parpde.models.navier_stokes.boundaries.patched import PatchedBoundaries
from parpde.models.navier_stokes.boundaries.sides import Boundaries
from parpde.models.navier_stokes.bulk_velocity import BulkVelocity
from parpde.models.navier_stokes.closures import closure
from parpde.models.navier_stokes.discretisation.level import Level, Weights
from parpde.models.navier_stokes.discretisation.momentum import Momentum
from parpde.models.navier_stokes.discretisation.projection import Pressure, Projection
from parpde.models.navier_stokes.discretisation.staggered import Staggered, domain_size
from parpde.models.navier_stokes.discretisation.survey import Survey
from parpde.models.navier_stokes.scalars import FlowScalar, scalars_of
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.models.navier_stokes.terms.regions import Regions
from parpde.models.navier_stokes.terms.swirl import Swirl
from parpde.models.navier_stokes.terms.viscosity import Viscosity
from parpde.parallel.halo import Halo
from parpde.parallel.splitting import overlaps_halos
from parpde.transport.carried.split_sources import SplitSources

if TYPE_CHECKING:
    from parpde.models.navier_stokes.moving.bodies import MovingBodies

# Up to these cell Reynolds and Péclet numbers beside a body, interpolating to its surface is safe.
RESOLVED_REYNOLDS, RESOLVED_PECLET = 30.0, 2.0
_DRAG_WEIGHT = 1.5  # with which a stiff drag's transient dies within a step
_MILD_DRAG = 0.5  # up to this much in a step, the plain projection serves


class Immersion(NamedTuple):
    """How bodies are imposed. A run only ever moves from the first way to the second."""

    staircase: bool = False  # rather than an interpolated velocity
    linked_scalars: bool = False  # across the true distance, rather than interpolated


class Equations:
    """`now` and `pressure` are the solution; `first` and `second` are room to work in.

    `bodies` are those at rest. A part that the case does not have is None.
    """

    def __init__(self, settings: FlowSettings, grid: Grid, like: "Equations | None" = None) -> None:
        """It shares the bodies of one that it is `like`, as they are slow to set up."""
        self.settings, self.grid = settings, grid
        self.layout = layout = Staggered(grid, settings.has_swirl)
        self.shapes = Shapes(settings.body, grid.axes)
        self.boundaries = (PatchedBoundaries if settings.patch else Boundaries)(
            settings, layout, self.shapes
        )
        self.momentum = Momentum(settings, layout, self.boundaries)
        self.swirl = Swirl(layout) if settings.has_swirl else None
        self.viscosity: Viscosity | None = None
        if settings.physics.viscosity.names:
            self.viscosity = Viscosity(settings, layout, self.boundaries.open_sides, self.swirl)
        has_regions = settings.region or (self.swirl and settings.physics.force)
        self.regions = Regions(settings, layout, self.viscosity) if has_regions else None
        self.moving: MovingBodies | None = None
        if settings.moving:
            from parpde.models.navier_stokes.moving import bodies

            self.moving = bodies.MovingBodies(settings, layout, self.shapes, self.boundaries)
            self.moving.viscosity = self.local_viscosity
        self.continuation = 1.0
        self.resistance_time: float | None = None  # see `hold_resistance`
        # An open side's momentum needs the halo before the interior's is worked out.
        self._may_overlap = not (self.boundaries.open_sides or self.viscosity) and overlaps_halos(
            grid.cells.shape, grid.processes.shape
        )
        self.projection = Projection(settings, layout, self.boundaries, self._may_overlap)
        self.pressure = Pressure(layout, self.boundaries)
        self.pressure.given = self.boundaries.pressures(0.0)
        self.size, self.step = domain_size(grid), 0.0
        self.bodies: Bodies | None = like.bodies if like else None
        self.scalars: list[FlowScalar] = []
        self.sources: SplitSources | None = None
        count = len(settings.carried_names)
        self.now, self.first, self.second = (Level(layout, count) for _ in range(3))
        self.survey = Survey(layout, self.now)
        self._stale: tuple[Halo, float, bool] | None = None
        self.immerse(like.immersion if like else Immersion())
        # For each field of a level, the axis whose faces it lies on.
        self.faces: list[int | None] = [*layout.faces, *[None] * len(self.scalars)]
        self.names = [*"uvw"[: len(layout.faces)], *(scalar.name for scalar in self.scalars)]

    @property
    def local_viscosity(self) -> Any:
        """One number, or one for each padded cell."""
        return self.viscosity.centres if self.viscosity else self.momentum.viscosity

    @property
    def swirl_viscosity(self) -> tuple[Any, Any]:
        """As `Swirl` takes it."""
        if not self.viscosity:
            return self.momentum.viscosity, self.momentum.viscosity
        return self.viscosity.on_faces(0)[1:, 1:-1], self.viscosity.on_faces(1)[1:-1, 1:]

    @contextmanager
    def frozen_viscosity(self) -> Iterator[None]:
        """For a while, it keeps its values, whatever the flow does."""
        if self.viscosity:
            self.viscosity.is_frozen = True
        try:
            yield
        finally:
            if self.viscosity:
                self.viscosity.is_frozen = False

    def immerse(self, immersion: Immersion) -> None:
        """Set up all that depends on how the bodies are imposed."""
        settings, layout, self.immersion = self.settings, self.layout, immersion
        bodies, staircase = self.bodies, immersion.staircase
        if settings.has_still_bodies and not (bodies and bodies.is_staircase == staircase):
            self.bodies = bodies = Bodies(settings, layout, self.shapes, self.boundaries, staircase)
        self.projection.exempt = bodies.inactive_cells if bodies else None
        if bodies:
            self.survey.leave_out(bodies.fluid, bodies.active_padded)
            if self.viscosity:
                self.viscosity.leave_out(bodies)
            if self.moving:
                self.moving.keep_clear_of(bodies)
        patched, earlier = self.boundaries.patched, self.scalars
        self.scalars = scalars_of(
            settings, layout, patched, bodies, not immersion.linked_scalars, self.regions
        )
        for scalar in self.scalars if self.moving else ():
            scalar.move_among(self.moving)
        self.temperature = self.scalars[0] if settings.has_temperature else None
        sources = SplitSources(self.scalars, settings.time.steady) if settings.sources else None
        if sources and self.sources:
            sources.is_started, sources.pace = self.sources.is_started, self.sources.pace
            for scalar, old in zip(self.scalars, earlier, strict=True):
                scalar.take_source_rate(old)
        self.sources = sources
        if bodies and self.momentum.carried_force:
            self.momentum.carried_force.fluid = bodies.fluid > 0
        needed = closure.is_needed(settings, bodies)
        self.closure = closure.Closure(settings, layout, patched, bodies) if needed else None
        self.bulk = (
            BulkVelocity(settings, layout, bodies) if settings.physics.bulk_velocity else None
        )
        self.scale_viscosity(self.continuation)

    def needed_immersion(self, is_unstable: bool = False) -> Immersion:
        """For the present flow. In a gap of a few cells, it `is_unstable` at a lower speed."""
        staircase, linked = self.immersion.staircase or is_unstable, self.immersion.linked_scalars
        if self.bodies and not staircase:
            reynolds = self.bodies.wall_reynolds(self.now, self.local_viscosity)
            staircase = reynolds > RESOLVED_REYNOLDS
        peclets = (scalar.forced_peclet(self.now.velocity) for scalar in self.scalars)
        return Immersion(
            staircase, linked or staircase or max(peclets, default=0) > RESOLVED_PECLET
        )

    def scale_viscosity(self, factor: float) -> None:
        """Make the viscosity and the diffusivities so many times the case's, for continuation."""
        self.continuation, self.momentum.viscosity = (
            factor,
            factor * self.settings.typical.viscosity,
        )
        if self.viscosity:
            self.viscosity.scale = factor
        if self.regions:
            self.regions.viscosity = self.momentum.viscosity
        for scalar in self.scalars:
            scalar.scale_diffusivity(factor)

    def accumulate_momentum(
        self,
        levels: tuple[Level, Level, Level],
        weights: Weights,
        time: float,
        carried: Sequence[Array] | None = None,
        shares: Sequence[float] = (1.0, 1.0, 1.0),
    ) -> None:
        """For (target, base, source): target = keep·target + base·(base level) + the weighted
        terms of `source`, with its own buoyancy or that of other `carried` fields. Diffusion along
        each axis has one of the `shares` of its weight.
        """
        target, _, source = levels
        unresolved = self.closure if weights.advection else None
        extra = unresolved.rates_for(source) if unresolved else None
        (halo, filled_at, scalars), self._stale = self._stale or (None, time, False), None
        self.momentum.accumulate(levels, self.pressure.values, weights, time, extra, shares, halo)
        if scalars:
            self._fill_scalars(source, filled_at)
        if unresolved and unresolved.wall_shear:
            unresolved.wall_shear.add(
                target.velocity, source.velocity, weights.advection, self.step
            )
        carried = carried or source.carried
        if self.viscosity and weights.diffusion:
            self.viscosity.update(source, carried, self.resistance_time or time)
            self.viscosity.add_stress(target.velocity, source, weights.diffusion)
        if self.swirl:
            self.swirl.accumulate(levels, weights, self.swirl_viscosity)
            if unresolved and unresolved.rates is not None:
                target.momentum[2] += weights.advection * unresolved.rates[2]
        if self.regions and weights.advection:
            held = self.resistance_time or time
            self.regions.add_drag(target.momentum, source, weights.advection, held)
        if self.regions and weights.forcing:
            self.regions.add_force(target.momentum, carried, weights.forcing, time)
        if self.scalars and weights.forcing:
            self.momentum.add_buoyancy(target, carried, weights.forcing, time)

    def accumulate_scalars(
        self,
        levels: tuple[Level, Level, Level],
        weights: Weights,
        time: float,
        compact: bool = False,
    ) -> None:
        """The same for the scalars."""
        for number, scalar in enumerate(self.scalars):
            target, base, source = (level.scalars[number] for level in levels)
            scalar.accumulate(
                (target, base), source, levels[2].velocity, weights[:4], time, compact
            )

    def impose_boundaries(
        self, level: Level, time: float, scalars: bool = True, moving: bool = True
    ) -> None:
        """Set the values that sides and bodies fix."""
        if self.bodies:
            self.bodies.forcing.impose(level.momentum, time)
            for scalar, values in zip(self.scalars if scalars else (), level.scalars, strict=False):
                scalar.impose_bodies(values, time)
        self.boundaries.set_normal(level, self.boundaries.at(time))
        if self.bodies:
            self.bodies.balance(level)
        if self.moving and moving:
            self.moving.impose(level, time)

    def weigh_porous_parts(self, time: float, step: float) -> tuple[Array | None, bool]:
        """What their drag multiplies each value's inertia by, in an implicit step; and whether that
        is so much that the weighted projection is needed, which is then ready.
        """
        if not (self.regions and self.regions.is_porous):
            return None, False
        time = self.resistance_time or time
        inertia = 1 + _DRAG_WEIGHT * step * self.regions.resistances(self.now, time)
        if is_stiff := _DRAG_WEIGHT * step * self.regions.drag_rate(self.now, time) > _MILD_DRAG:
            self.projection.weighted.weigh(1 / inertia[: self.grid.ndim])
        return inertia, is_stiff

    def exempt_enclosed_cells(self, time: float) -> None:
        """From the next projections: those that the moving bodies leave with no free face."""
        if self.moving:
            still = [self.bodies.inactive_cells] if self.bodies else []
            self.projection.exempt = np.concatenate([*still, self.moving.exempt(time)])
            self._projected_at = time

    @property
    def wetted_faces(self) -> Any:
        """The fixed faces through which a projection may leak, as indices into a level."""
        parts = [self.bodies.wetted_faces] if self.bodies else []
        return np.concatenate(
            parts + ([self.moving.wetted_faces(self._projected_at)] if self.moving else [])
        )

    def project(self, level: Level, duration: float, rotation: Any = None) -> dict[int, float]:
        """Remove the divergence that has built up over `duration`, and restore the bulk velocity.
        Returns what that took along each axis. The halo is then out of date.

        In the rotational form, the pressure also loses ∇·u times a `rotation`.
        """
        level.high_faces.exchange()
        self.projection.project(
            level, duration, rotation=None if rotation is None else (self.pressure, rotation)
        )
        return self.bulk.restore(level.velocity) if self.bulk else {}

    def project_exactly(
        self,
        level: Level,
        duration: float,
        impose: Callable[[], None],
        reduction: float,
        plain_passes: int = 0,
    ) -> dict[int, float]:
        """As `impose` and then `project`, but with so much less flow through the bodies."""
        if not (self.bodies or self.moving):
            impose()
            return self.project(level, duration)
        potential, added = self.projection.potential.values, defaultdict[int, float](float)
        accumulated = np.zeros_like(potential)

        def project() -> None:
            for axis, speed in self.project(level, duration).items():
                added[axis] += speed
            accumulated[...] += potential

        stop_leaks(
            self.grid.comm,
            self.wetted_faces,
            level,
            impose,
            project,
            reduction,
            plain_passes,
        )
        potential[...] = accumulated
        return added

    def fill_halos(self, level: Level, time: float, scalars: bool = True) -> None:
        """With the ghost cells."""
        (level.halo if scalars else level.velocity_halo).exchange()
        self.boundaries.set_ghosts(level, self.boundaries.at(time))
        if scalars:
            self._fill_scalars(level, time)

    def fill_halos_soon(self, level: Level, time: float, scalars: bool = True) -> None:
        """The same, for a level that goes straight to `accumulate_momentum` as its source. That
        may exchange the halo while it works, and the ghost cells then travel with it.
        """
        if self._may_overlap and not (self.closure and self.closure.each_stage):
            self.boundaries.set_ghosts(level, self.boundaries.at(time))
            self._stale = level.halo if scalars else level.velocity_halo, time, scalars
        else:
            self.fill_halos(level, time, scalars)

    def fill_last_halos(self, time: float, scalars: bool = True) -> None:
        """The same for the velocity at the end of a step, whose survey may overlap with them."""
        self.survey.forget()
        has_row = self.settings.output.history_every == 1 and not self.settings.time.steady
        if not self._may_overlap:
            self.fill_halos(self.now, time, scalars)
            if has_row:
                self.survey.take(with_integrals=True)
            return
        self.boundaries.set_ghosts(self.now, self.boundaries.at(time))
        self.survey.take(has_row, self.now.halo if scalars else self.now.velocity_halo)
        if scalars:
            self._fill_scalars(self.now, time)

    def _fill_scalars(self, level: Level, time: float) -> None:
        for scalar, values in zip(self.scalars, level.scalars, strict=True):
            scalar.fill_sides(values, level.velocity, time)

    def set_opening_pressures(self, time: float) -> None:
        if self.boundaries.pressures_vary:
            self.pressure.given = self.boundaries.pressures(time)
            self.pressure.fill()

    def update_closure(self, time: float) -> None:
        """With any viscosity that varies, for the present flow."""
        if self.viscosity:
            if self.moving:
                self.viscosity.cover(self.moving.covered(time))
            self.viscosity.review(self.now, time)
        if not (unresolved := self.closure):
            return
        unresolved.update(self.now, self.local_viscosity, time)
        for scalar, values in zip(self.scalars, self.now.scalars, strict=True):
            scalar.eddy_viscosity = unresolved.eddy_viscosity
            if unresolved.wall_shear and self.settings.physics.has_wall_model:
                prandtl = self.local_viscosity / scalar.diffusivities
                scalar.enhance_walls(
                    unresolved.wall_shear.conduction_ratios(prandtl, scalar.wall_ratios)
                )
                scalar.fill_sides(values, self.now.velocity, time)

    def refill(self, time: float) -> None:
        """Set all that follows from the solution's values that the ranks own."""
        self.fill_halos(self.now, time)
        self.pressure.given = self.boundaries.pressures(time)
        self.pressure.fill()
        self.projection.potential.fill()
        self.update_closure(time)
