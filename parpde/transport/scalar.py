"""One scalar's equation on this rank's control volumes."""

import numpy as np

from parpde.arrays import Array, as_3d
from parpde.lanes import LANES
from parpde.parallel.processes import largest
from parpde.transport import kernels
from parpde.transport.assembly import Assembler
from parpde.transport.balance import Balance
from parpde.transport.bodies import Bodies
from parpde.transport.equation import Equation
from parpde.transport.mesh import Mesh, Nodal
from parpde.transport.patched_dirichlet import dirichlet_nodes
from parpde.transport.wall_law import warn_of_celsius


class Scalar:
    """`balance(time, values)` gives its discrete equation. The caller keeps the values."""

    def __init__(self, equation: Equation, mesh: Mesh, bodies: Bodies | None) -> None:
        self.equation, self.mesh, self.comm, self.bodies = equation, mesh, mesh.comm, bodies
        self.is_box, self.is_nonlinear = equation.is_box, equation.is_nonlinear
        self.operator_varies = equation.operator_varies
        warn_of_celsius(equation.surfaces)
        self.dirichlet = dirichlet_nodes(equation, mesh, bodies)
        self.assembler = Assembler(equation, mesh, bodies, lambda: self.dirichlet.free)
        self.is_nonlinear |= self.assembler.is_limited
        self.balance = self.assembler.at
        shown = bodies.shown if bodies else np.ones(mesh.shape[-1], bool)
        self.outside_bodies = as_3d(np.ascontiguousarray(shown))

    def heat_gained(self, time: float, new: Nodal, old: Nodal) -> Array:
        """Per unit volume, by a scalar that has an `enthalpy`."""
        assert self.assembler.enthalpy
        gained = self.assembler.enthalpy.gained(time, old.values.ravel(), new.values.ravel())
        return gained.reshape(self.mesh.shape)

    def extremes(self, temperature: Nodal) -> tuple[float, float]:
        """Of this rank's nodes outside the bodies."""
        values, shown = as_3d(temperature.values), self.outside_bodies
        if values.shape[2] < LANES:
            return values.min(where=shown, initial=np.inf), values.max(where=shown, initial=-np.inf)
        return kernels.extremes(as_3d(temperature.padded), values.shape, shown)

    def stiffness(self, balance: Balance) -> float:
        """Σ V diagonal, without the surfaces or the ramp of a switch."""
        mesh, sources, derived = self.mesh, self.assembler.sources, balance.transport.derived
        if "stiffness" not in derived:
            derived["stiffness"] = sum(
                mesh.sum_over_volume(np.abs(lower + upper))
                for lower, upper in balance.transport.links
            )
        ramps = sources and sources.can_switch
        return derived["stiffness"] + (0 if ramps else mesh.sum_over_volume(np.abs(balance.sink)))

    def response_time(self, balance: Balance) -> float:
        """How soon a typical node follows its neighbours."""
        return self.mesh.sum_over_volume(balance.capacity) / max(self.stiffness(balance), 1e-100)

    def span(self, temperature: Nodal) -> tuple[float, float]:
        """The least and greatest temperature on any rank."""
        low, high = self.extremes(temperature)
        peaks = largest(self.comm, [-low, high])
        return -float(peaks[0]), float(peaks[1])

    def peak(self, terms: list[Array], capacity: Array) -> float:
        """The greatest Σ terms / capacity at any unknown. `terms` has an entry for each axis."""
        with np.errstate(all="ignore"):
            if self.is_box:  # each term varies along its own axis alone
                frees = self.dirichlet.free_along
                pairs = zip(terms, frees, strict=True)
                peaks = [(term.ravel() * free).max() / capacity.item() for term, free in pairs]
                return float(largest(self.comm, peaks).sum())
            rates = np.broadcast_to(sum(terms[1:], terms[0]) / capacity, self.mesh.shape)
            return float(largest(self.comm, rates.max(where=self.dirichlet.free, initial=0)))
