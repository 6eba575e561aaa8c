"""The discrete equations of a flow, which the time stepper and the steady solvers share."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from parpde.arrays import Array
from parpde.case.expression import Expression
from parpde.grid.grid import Grid, Side
from parpde.models.navier_stokes.bodies import Bodies
from parpde.models.navier_stokes.boundaries import Boundaries
from parpde.models.navier_stokes.implicit import ImplicitDiffusion
from parpde.models.navier_stokes.lattice import Shapes
from parpde.models.navier_stokes.level import Level, Weights
from parpde.models.navier_stokes.momentum import Momentum
from parpde.models.navier_stokes.projection import Pressure, Projection
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.models.navier_stokes.staggered import Prescribed, Staggered, domain_size
from parpde.models.navier_stokes.temperature import Temperature
from parpde.parallel.processes import largest

# Each pass about halves the flow that the projection of a new state sends through a body.
_STARTING_PASSES = 30


class Equations:
    """`now` and `pressure` are the solution; `first` and `second` are room to work in."""

    def __init__(self, settings: FlowSettings, grid: Grid) -> None:
        self.settings, self.grid = settings, grid
        self.layout = layout = Staggered(grid)
        self.shapes = Shapes(settings, grid.axes)
        self.boundaries = Boundaries(settings, layout, self.shapes)
        outflows = self.boundaries.outflows
        self.bodies = Bodies(settings, layout, self.shapes, outflows) if settings.body else None
        self.momentum = Momentum(settings, layout, outflows)
        diffusivity, self.temperature = settings.physics.diffusivity, None
        if diffusivity:
            self.temperature = Temperature(settings, layout, self.bodies, diffusivity)
        thermal = diffusivity is not None
        exempt = self.bodies.inactive_cells if self.bodies else None
        self.projection = Projection(settings, layout, outflows, exempt)
        self.now, self.first, self.second = (Level(layout, thermal) for _ in range(3))
        self.pressure = Pressure(layout, outflows)
        # For each field of a level, the axis whose faces it lies on.
        self.faces: list[int | None] = [*range(grid.ndim), *[None] * thermal]
        self.names = ["T" if faces is None else "uvw"[faces] for faces in self.faces]
        self.size = domain_size(grid)
        self.starting_passes = _STARTING_PASSES if self.bodies else 1

    def set_initial_state(self) -> None:
        initial = self.settings.initial
        velocity: Sequence[Expression | None] = initial.velocity or [None] * self.grid.ndim
        expressions = [*velocity, initial.temperature]
        for values, faces, expression in zip(
            self.now.values, self.faces, expressions, strict=False
        ):
            values[...] = Prescribed(expression, self.grid, self.layout.positions(faces)).at(0.0)
        for _ in range(self.starting_passes):
            self.constrain(self.now, 0.0)
            self.fill(self.now, 0.0, project_over=1.0)
        self.projection.potential.values.fill(0)

    def thicken(self, factor: float) -> None:
        """Make the viscosity and the diffusivity so many times the case's."""
        physics = self.settings.physics
        self.momentum.viscosity = factor * physics.viscosity
        if self.temperature and physics.diffusivity:
            self.temperature = Temperature(
                self.settings, self.layout, self.bodies, factor * physics.diffusivity
            )

    def driving_scales(self, level: Level) -> tuple[float, float]:
        """The largest velocity component, sides included, and the range of the temperature."""
        owned = [level.velocity[axis][self.layout.owned(axis)] for axis in range(self.grid.ndim)]
        speeds = [np.abs(values).max() for values in (*owned, *self.boundaries.at(0.0).values())]
        low, high = self.temperature.extremes(level) if self.temperature else (0.0, 0.0)
        return float(largest(self.grid.comm, max(speeds))), max(high - low, 1e-4 * abs(high))

    def combine(
        self, target: Level, base: Level, source: Level, weights: Weights, time: float
    ) -> None:
        """target = keep·target + base·(base level) + the weighted terms, evaluated on `source`."""
        self.momentum.combine(target, base, source, self.pressure.values, weights, time)
        if self.temperature:
            self.temperature.combine(target, base, source, weights, time)

    def constrain(self, level: Level, time: float) -> None:
        """Set the values that sides and bodies fix."""
        if self.bodies:
            self.bodies.forcing.impose(level.values, time)
        self.boundaries.set_normal(level, self.boundaries.at(time))
        if self.bodies:
            self.bodies.balance(level)

    def fill(self, level: Level, time: float, project_over: float | None = None) -> None:
        """Set the halo and the ghost cells, after a projection if one is asked for."""
        level.halo.exchange()
        if project_over:
            self.projection.project(level, project_over)
            level.halo.exchange()
        self.boundaries.set_ghosts(level, self.boundaries.at(time))
        if self.temperature:
            self.temperature.set_ghosts(level, time)

    def refill(self, time: float) -> None:
        """Set every halo and ghost cell of the solution from the values that the ranks own."""
        self.fill(self.now, time)
        self.pressure.fill()
        self.projection.potential.fill()

    @cached_property
    def _diffusions(self) -> list[ImplicitDiffusion]:
        solvers = []
        for field, faces in enumerate(self.faces):
            given = [side for side in self.grid.sides if self._is_tied(side, faces)]
            held = self.bodies.held(field) if self.bodies else None
            solvers.append(ImplicitDiffusion(self.layout, faces, given, held))
        return solvers

    def _is_tied(self, side: Side, faces: int | None) -> bool:
        """Temperature is tied on every side here, and then loosened as its conditions say."""
        return faces is None or self.boundaries.is_given(side, faces)

    def diffuse(self, change: Level, duration: float, start: float, end: float) -> None:
        """Apply (1 − duration·diffusion)⁻¹ to a change of `now` between two times."""
        old, new = self.boundaries.at(start), self.boundaries.at(end)
        for axis in range(self.grid.ndim):
            keys = [
                key for key in new if key[1] == axis and (old is not new or key[0].axis == axis)
            ]
            moved: dict[Side, Array] = {key[0]: np.subtract(new[key], old[key]) for key in keys}
            self._diffusions[axis].solve(
                change.values[axis], duration * self.momentum.viscosity, moved
            )
        if heat := self.temperature:
            edit = partial(heat.relax_rows, self.now, end)
            moved = heat.wall_changes(self.now, start, end)
            self._diffusions[-1].solve(change.values[-1], duration * heat.diffusivity, moved, edit)
