"""One field of a heat case, the temperature or a scalar, on this rank's nodes."""

from collections.abc import Mapping
from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from parpde.arrays import slabs
from parpde.case.expression import Expression
from parpde.models.heat.settings import HeatSettings
from parpde.parallel.failure import together
from parpde.transport.energy import EnergyBalance
from parpde.transport.equation import Equation
from parpde.transport.materials import evaluate_where
from parpde.transport.mesh import Mesh, Nodal
from parpde.transport.node_bodies import NodeBodies
from parpde.transport.scalar import Scalar
from parpde.transport.settings import FLUXES, TEMPERATURES


class Unknown(Scalar):
    """`now` is the field, and `before` what it was a step ago, but see `BoxEuler`.

    `visited` is its least and greatest value so far, if anything needs to know.
    """

    def __init__(
        self, settings: HeatSettings, equation: Equation, mesh: Mesh, initial: Expression | None
    ) -> None:
        super().__init__(equation, mesh, NodeBodies(equation, mesh) if settings.body else None)
        self.settings, self.name = settings, equation.name
        self.now, self.before = Nodal(mesh), Nodal(mesh)
        self.visited = (inf, -inf)
        given = equation.surface_values(*TEMPERATURES)
        self._least_magnitude = max((abs(value.constant or 0) for value in given), default=0.0)
        if self.assembler.sources:
            self.assembler.sources.has_ramps = True
        if initial:
            self.fill(self.now.values, initial)
        self.dirichlet.impose(self.now, 0.0)
        self.now.refresh()

    def fill(self, values: Any, given: Expression) -> None:
        """A nodal array, from a formula at t = 0."""
        mesh, bodies = self.mesh, self.bodies
        with together(self.comm):
            for part in slabs(tuple(slice(0, count) for count in mesh.shape)):
                places = [dual.nodes[at] for dual, at in zip(mesh.axes, part, strict=True)]
                variables = mesh.grid.coordinates(places) | {"t": np.zeros(())}
                needed = (bodies.inside[part] == 0) & (bodies.fixed[part] == 0) if bodies else True
                values[part] = evaluate_where(given, variables, needed)

    @cached_property
    def energy(self) -> EnergyBalance:
        """Collective when it is first used, which is at set-up."""
        return EnergyBalance(self, self.now)

    def begin_step(self) -> tuple[Nodal, Nodal]:
        """Swap the levels; return the old one, and the new one, which is yet to be written."""
        self.now, self.before = self.before, self.now
        return self.before, self.now

    @property
    def magnitude(self) -> float:
        """Of its values so far, and of any numbers that its surroundings have."""
        return max(-self.visited[0], self.visited[1], self._least_magnitude)

    def allow_for_a_switch_at_zero(self, others: Mapping[str, Nodal]) -> None:
        """A field that a switch holds at 0 has no magnitude of its own to give the ramp a width.
        It takes what the source makes of a node in its response time. Collective.
        """
        sources, balance = self.assembler.sources, self.balance(0.0, self.now)
        if not (sources and sources.can_switch and not self.magnitude):
            return
        fields = {name: level.values.ravel() for name, level in others.items()}
        sources.has_ramps = False
        sides = [np.full(self.now.values.size, value) for value in (-1e-100, 1e-100)]
        below, above = (sources.rate(0.0, fields | {self.name: side}) for side in sides)
        sources.has_ramps = True
        jump = self.mesh.sum_over_volume(
            np.nan_to_num(np.abs(above - below)).reshape(self.mesh.shape)
        )
        duration = min(self.response_time(balance), self.settings.time.end or inf)
        if (rise := jump * duration / self.mesh.sum_over_volume(balance.capacity)) > 1e-40:
            self._least_magnitude = min(rise, 1.0)

    def visit(self, low: float, high: float) -> None:
        """Set `visited`, and with it the limiter's bounds. A source lifts all but positivity."""
        self.visited = low, high
        if limiter := self.assembler.along_links:
            equation = self.equation
            is_fed = equation.has("source", "reaction", *FLUXES, "ambient", "normal")
            if is_fed and not self.settings.time.steady:
                low, high = 0.0 if low >= -1e-6 * high else -inf, inf
            limiter.bounds, limiter.is_smooth = (low, high), self.settings.time.steady
