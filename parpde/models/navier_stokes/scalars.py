"""The scalars that a flow carries: transport on its cell centres, among its bodies."""

from collections.abc import Iterator, Mapping, Sequence
from inspect import Parameter, Signature
from typing import TYPE_CHECKING, Any

import numpy as np

from parpde.arrays import Array
from parpde.case.expression import Expression, Scope
from parpde.errors import InputError, warn
from parpde.geometry.lattice import MARGIN
from parpde.grid.grid import Side
from parpde.models.navier_stokes.bodies.direct_forcing import Constraint, DirectForcing
from parpde.models.navier_stokes.bodies.immersed import Bodies
from parpde.models.navier_stokes.boundaries.patched_side import PatchedSide
from parpde.models.navier_stokes.discretisation.staggered import Staggered
from parpde.models.navier_stokes.physics_settings import FlowBody
from parpde.models.navier_stokes.region_source import RegionSource
from parpde.models.navier_stokes.settings import FlowPatch, FlowSettings, FlowSide
from parpde.models.navier_stokes.terms.regions import Regions
from parpde.parallel.processes import largest
from parpde.transport.balance import Balance
from parpde.transport.carried.measures import Measures
from parpde.transport.carried.reacting import ReactingScalar
from parpde.transport.carried.side_values import NO_DIFFUSION
from parpde.transport.cell_bodies import CellBodies
from parpde.transport.equation import Equation
from parpde.transport.mesh import Nodal
from parpde.transport.scalar_settings import ScalarTable
from parpde.transport.settings import FLUXES, MATERIAL, TEMPERATURES, Properties, Region

if TYPE_CHECKING:
    from parpde.models.navier_stokes.moving.scalars import MovingSurfaces

MOST_SCHMIDT = 10  # of a scalar whose diffusion a grid that suits the flow can resolve


class FlowScalar(ReactingScalar):
    """With `direct_forcing`, Dirichlet bodies act as they do on a resolved velocity."""

    def __init__(
        self,
        name: str,
        settings: FlowSettings,
        equation: Equation,
        entering: dict[str, Expression],
        layout: Staggered,
        patched: Mapping[Side, PatchedSide],
        bodies: Bodies | None,
        direct_forcing: bool,
        regions: Regions | None,
    ) -> None:
        self._forcing = None
        self.moving: MovingSurfaces | None = None
        cells, solenoidal = None, True
        if bodies:
            values, centres = (
                [None if body.moves else body.temperature for body in equation.bodies],
                bodies.centres,
            )
            is_forced = direct_forcing and any(values) and not settings.is_conjugate
            constraint = Constraint(
                centres, list(map(bool, values)), None if is_forced else 0 * centres.body
            )
            if any(values):
                self._forcing = DirectForcing(layout, [constraint], [values], skin_only=False)
            forced = constraint.fixed if is_forced else None
            cells = CellBodies(
                equation,
                layout.mesh,
                centres,
                forced,
                bodies.is_staircase,
                settings.solid_speedup,
                _uncut(settings, name),
            )
            solenoidal = bodies.active[(slice(MARGIN, -MARGIN),) * layout.grid.ndim]
        super().__init__(
            equation,
            layout.mesh,
            cells,
            entering,
            solenoidal,
            settings.ambient_temperature if name == "T" else 0.0,
            settings.solver,
            {s: found.division() for s, found in patched.items() if layout.grid.touches(s)},
        )
        is_species = name != "T" and settings.physics.scalar_advection == "bounded"
        source = settings.sources.get(name)
        self.describe(name, source, is_species)
        if isinstance(source, RegionSource):
            assert regions
            self.source = self._placed(source, settings, regions)
        self.measures = Measures(self, settings.time.steady)

    def _placed(
        self, source: RegionSource, settings: FlowSettings, regions: Regions
    ) -> RegionSource:
        """A region's power goes to the fluid in it, exactly."""
        mesh, numbers = self.mesh, [number for number in source.parts if number]
        weights = {n: at[mesh.grid.interior] for n, at in regions.shares(numbers, None).items()}
        if 0 in source.parts:
            weights[0] = 1 - np.sum(list(weights.values()), axis=0)
        for number in (number for number in numbers if settings.region[number - 1].power):
            heated = weights[number] * self.source_weights() * self.transport.capacity
            if not (volume := mesh.sum_over_volume(heated)):
                raise InputError(
                    f"region[{number - 1}].power: no fluid is left for it. Check the shape and its "
                    "units, and that no body or later region covers it."
                )
            weights[number] = weights[number] / volume
        return source.on(
            {name: dual.nodes for name, dual in zip(mesh.names, mesh.axes, strict=True)}, weights
        )

    def move_among(self, bodies: Any) -> None:
        from parpde.models.navier_stokes.moving.scalars import MovingSurfaces

        self.moving, self._now = MovingSurfaces(self, bodies), 0.0
        given = self.equation.surface_values(*FLUXES, *TEMPERATURES)
        # The surfaces meet other values as they move, if those depend on position.
        self._data_vary |= any(value.names for value in given)

    def accumulate(
        self,
        results: tuple[Nodal, Nodal],
        source: Nodal,
        velocity: Array,
        weights: Sequence[float],
        time: float,
        compact: bool = False,
    ) -> None:
        super().accumulate(results, source, velocity, weights, time, compact)
        if self.moving and self.moving.is_stepping:
            self.moving.correct(results[0], source, time, weights[1], weights[3])

    def ranges_of_bodies(self, time: float) -> list[tuple[float, float]]:
        moving = self.moving.driven_ranges(time) if self.moving else []
        return super().ranges_of_bodies(time) + moving

    def mean_of_fluid(self, balance: Balance, values: Nodal, time: float) -> tuple[float, float]:
        if not self.moving:
            return super().mean_of_fluid(balance, values, time)
        self._now, (heat, capacity) = time, self.heat_content(values)
        inside, taken = self.moving.inside(values.padded, time).tolist()
        return (heat - inside) / (capacity - taken), 1 - taken / capacity

    def generated(self) -> float:
        if not self.moving or self.source_rate is None:
            return super().generated()
        return super().generated() - float(self.moving.inside(self.source_rate, self._now)[0])

    def other_inflows(self) -> dict[str, float]:
        return dict(zip(self.moving.names, self.moving.flows, strict=True)) if self.moving else {}

    def impose_bodies(self, values: Nodal, time: float) -> None:
        if self._forcing:
            self._forcing.impose(values.padded, time)

    @property
    def fixed_cells(self) -> Any:
        """Those that `impose_bodies` sets, as indices of the flat array."""
        return self._forcing.targets if self._forcing else np.empty(0, int)


def scalars_of(
    settings: FlowSettings,
    layout: Staggered,
    patched: Mapping[Side, PatchedSide],
    bodies: Bodies | None,
    direct_forcing: bool,
    regions: Regions | None,
) -> list[FlowScalar]:
    """The temperature comes first. Only it is ever forced directly, and only if it has no source,
    since interpolated cells conserve nothing.
    """
    given = {"T": _temperature(settings)} if settings.has_temperature else {}
    given |= {scalar.name: _species(settings, scalar) for scalar in settings.scalar}
    forced = ["T"] * (direct_forcing and "T" not in settings.sources)
    return [
        FlowScalar(name, settings, *given[name], layout, patched, bodies, name in forced, regions)
        for name in given
    ]


def _number(value: Any) -> Expression:
    return Expression(value, Scope(), ())


def _equation(
    settings: FlowSettings,
    material: Sequence[Expression],
    sides: Mapping[str, FlowSide],
    patches: Sequence[FlowPatch],
    bodies: Sequence[FlowBody],
    parts: Mapping[str, Region],
) -> tuple[Equation, dict[str, Expression]]:
    """With the values that come in through the openings."""
    named = {**sides, **{patch.name: patch for patch in patches}}
    entering = {n: s.temperature for n, s in named.items() if s.pressure and s.temperature}
    properties: dict[str, Any] = dict(zip(MATERIAL, material, strict=True))
    equation = Equation(
        settings.grid,
        Properties.model_construct(**properties),
        list(parts.values()),
        {name: side for name, side in sides.items() if not side.pressure},
        bodies,
        region_keys=list(parts),
        # An opening conducts nothing, but it still hides what lies under it.
        patches=[p.model_copy(update={"temperature": None}) if p.pressure else p for p in patches],
    )
    return equation, entering


def _temperature(settings: FlowSettings) -> tuple[Equation, dict[str, Expression]]:
    fluid = settings.physics
    assert fluid.diffusivity
    numbers = (fluid.diffusivity * fluid.heat_capacity, fluid.density, fluid.specific_heat)
    sides = {name: settings.side(name) for name in settings.grid.sides}
    parts = {f"body[{n}]": b.as_region() for n, b in enumerate(settings.body) if b.conducts}
    return _equation(
        settings, list(map(_number, numbers)), sides, settings.patch, settings.body, parts
    )


def _species(settings: FlowSettings, scalar: ScalarTable) -> tuple[Equation, dict[str, Expression]]:
    """An inlet or an opening that gives it no value lets in none of it."""
    sides = {name: settings.side(name).for_scalar(scalar.name) for name in settings.grid.sides}
    patches = [patch.for_scalar(scalar.name) for patch in settings.patch]
    bodies = [body.for_scalar(scalar.name) for body in settings.body]
    material = [_never_zero(scalar.diffusivity), _number(1), _number(1)]
    equation, entering = _equation(settings, material, sides, patches, bodies, {})
    for name, axis, table in _conditions(settings):
        if not (table.is_impermeable(axis) or table.type or scalar.name in table.scalars):
            entering[name] = _number(0)
    return equation, entering


def _conditions(settings: FlowSettings) -> Iterator[tuple[str, int, FlowSide]]:
    """The name of each side and patch, the axis across it, and its keys."""
    axes = list(settings.grid.axes)
    yield from ((name, axes.index(name[0]), settings.side(name)) for name in settings.grid.sides)
    yield from ((patch.name, axes.index(patch.side[0]), patch) for patch in settings.patch)


def walls_of(settings: FlowSettings) -> Iterator[tuple[str, FlowSide | FlowBody]]:
    """The surfaces that no fluid crosses, by name."""
    yield from ((name, s) for name, axis, s in _conditions(settings) if s.is_impermeable(axis))
    yield from ((body.name, body) for body in settings.body)


def _never_zero(diffusivity: Expression) -> Expression:
    if diffusivity.constant is not None:
        return _number(max(diffusivity.constant, NO_DIFFUSION))

    def floored(**places: Array) -> Array:
        return np.maximum(diffusivity.evaluate(places), NO_DIFFUSION)

    arguments = [Parameter(name, Parameter.KEYWORD_ONLY) for name in sorted(diffusivity.names)]
    floored.__dict__["__signature__"] = Signature(arguments)
    return Expression(floored, Scope(), None)


def _uncut(settings: FlowSettings, name: str) -> list[int]:
    """The bodies that a field sees as whole cells, though it has no value on them.

    Fields that exchange matter or heat through their sources must have the same cells. And only
    diffusion renews a cut cell whose centre is in a body, so a steady state needs enough of that.
    """
    sources, species = settings.sources, set(settings.scalar_names)
    group = species if any(s.names & species - {n} for n, s in sources.items()) else set()
    if "T" in sources and sources["T"].names & species:
        group.add("T")
    least = settings.typical.viscosity / MOST_SCHMIDT
    slow = {s.name for s in settings.scalar if (s.diffusivity.constant or 0) < least}
    if settings.time.steady and slow & (group if name in group else {name}):
        return list(range(1, len(settings.body) + 1))
    return [
        number
        for number, body in enumerate(settings.body if name in group else (), 1)
        if body.scalars or ("T" in group and (body.temperature or body.conducts))
    ]


def largest_diffusivity(scalars: Sequence[FlowScalar]) -> float:
    """Collective."""
    return max((float(largest(s.comm, np.max(s.diffusivities))) for s in scalars), default=0.0)


def warn_of_idle_values(settings: FlowSettings) -> None:
    """A wall gives its value to the fluid by diffusion alone."""
    for index, scalar in enumerate(settings.scalar):
        for name, wall in walls_of(settings):
            value = wall.scalars.get(scalar.name)
            if value and value.constant != 0 and scalar.diffusivity.constant == 0:
                warn(
                    f"{value.key}: no {scalar.name} leaves '{name}', as its diffusivity is 0. "
                    f"Give scalar[{index}].diffusivity, or use scalar_fluxes."
                )
                break
