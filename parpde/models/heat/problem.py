"""A heat case on this rank: its geometry, its balance and its temperatures."""

from math import inf

import numpy as np

from parpde.arrays import Array, as_3d, slabs
from parpde.case.expression import Expression
from parpde.grid.grid import Grid
from parpde.models.heat import kernels
from parpde.models.heat.assembly import Assembler
from parpde.models.heat.balance import Balance
from parpde.models.heat.bodies import Bodies
from parpde.models.heat.held import HeldNodes
from parpde.models.heat.materials import evaluate_where
from parpde.models.heat.mesh import Mesh, Nodal
from parpde.models.heat.settings import HeatSettings
from parpde.parallel.failure import together
from parpde.parallel.processes import largest, total


class Problem:
    """`now` is the temperature, and `before` what it was a step ago."""

    def __init__(self, settings: HeatSettings, grid: Grid) -> None:
        self.settings = settings
        self.is_box, self.is_nonlinear = settings.is_box, settings.is_nonlinear
        self.operator_varies = settings.operator_varies
        self.mesh = mesh = Mesh(grid, settings.grid.coordinates)
        self.comm = mesh.comm
        self.bodies = Bodies(settings, mesh) if settings.body else None
        self.held = HeldNodes(settings, mesh, self.bodies)
        self.balance = Assembler(settings, mesh, self.bodies).at
        self.now, self.before = Nodal(mesh), Nodal(mesh)
        if initial := settings.initial.temperature:
            self._set_initial(initial)
        elif settings.time.steady and self.is_nonlinear:
            self.now.values[...] = self._first_guess()
        self.held.impose(self.now, 0.0)
        self.now.refresh()

    def _set_initial(self, initial: Expression) -> None:
        mesh, bodies = self.mesh, self.bodies
        with together(self.comm):
            for part in slabs(tuple(slice(0, count) for count in mesh.shape)):
                places = [dual.nodes[at] for dual, at in zip(mesh.axes, part, strict=True)]
                variables = mesh.grid.coordinates(places) | {"t": np.zeros(())}
                needed = (bodies.inside[part] == 0) & (bodies.held[part] == 0) if bodies else True
                self.now.values[part] = evaluate_where(initial, variables, needed)

    def _first_guess(self) -> float:
        """A uniform temperature from which to iterate: the hottest that the boundaries name."""
        given = [values.max(initial=-inf) for values in self.held.values(0.0)]
        for ambient in self.settings.surface_values("ambient"):
            values = ambient.unchecked(self.mesh.nodes | {"t": 0.0})
            given.append(values.max(where=np.isfinite(values), initial=-inf))
        hottest = float(largest(self.comm, max(given, default=-inf)))
        return hottest if hottest > -inf else 0.0

    def begin_step(self) -> tuple[Nodal, Nodal]:
        """Swap the levels; return the old one, and the new one, which is yet to be written."""
        self.now, self.before = self.before, self.now
        return self.before, self.now

    def extremes(self, temperature: Nodal) -> tuple[float, float]:
        """Of this rank's nodes outside the bodies."""
        if self.bodies:
            seen, values = self.bodies.inside == 0, temperature.values
            return values.min(where=seen, initial=inf), values.max(where=seen, initial=-inf)
        lowest, highest = np.empty((2, self.mesh.shape[-1]))
        shape = as_3d(temperature.values).shape
        kernels.extremes(as_3d(temperature.padded), shape, lowest, highest)
        return lowest.min(), highest.max()

    def sum_over_volume(self, values: Array) -> float:
        """Σ V values over all ranks."""
        return float(total(self.comm, self.mesh.total(values)))

    def stiffness(self, balance: Balance) -> float:
        """Σ V diagonal, without the surfaces."""
        terms = [balance.sink, *(lower + upper for lower, upper in balance.transport.links)]
        return sum(self.sum_over_volume(np.abs(term)) for term in terms)

    def response_time(self, balance: Balance) -> float:
        """How soon a typical node follows its neighbours."""
        return self.sum_over_volume(balance.capacity) / self.stiffness(balance)

    def span(self, temperature: Nodal) -> tuple[float, float]:
        """The least and greatest temperature on any rank."""
        low, high = self.extremes(temperature)
        peaks = largest(self.comm, [-low, high])
        return -float(peaks[0]), float(peaks[1])

    def peak(self, terms: list[Array], capacity: Array) -> float:
        """The greatest Σ terms / capacity at any unknown. `terms` has an entry for each axis."""
        with np.errstate(all="ignore"):
            if self.is_box:  # each term varies along its own axis alone
                frees = self.held.free_along
                pairs = zip(terms, frees, strict=True)
                peaks = [(term.ravel() * free).max() / capacity.item() for term, free in pairs]
                return float(largest(self.comm, peaks).sum())
            rates = np.broadcast_to(sum(terms) / capacity, self.mesh.shape)
            return float(largest(self.comm, rates.max(where=self.held.free, initial=0)))
