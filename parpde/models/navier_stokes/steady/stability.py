"""Small disturbances of a steady flow:  M ẋ = −J x, with J the Jacobian of the steady residual.

M is 1 for the values that evolve, and 0 for the pressure and for those that sides and bodies fix.
"""

from collections.abc import Callable
from contextlib import closing
from math import pi, prod, sqrt
from typing import Any, NamedTuple

import numpy as np

from parpde.arrays import Array, along, outer
from parpde.case.expression import Expression
from parpde.case.validation import walk
from parpde.errors import SolverError
from parpde.grid.field import Block, Field
from parpde.linear import arnoldi
from parpde.linear.newton_step import step_solver
from parpde.models.navier_stokes.diagnostics.fields import Output
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.steady.newton import methods_for
from parpde.models.navier_stokes.steady.residual import Residual, buoyancy_range, driving_scales
from parpde.models.navier_stokes.steady.sequencing import copy_flow
from parpde.parallel.processes import total

MOST_SOLVES = 1000
_NUDGE = 1e-6  # of the fields' sizes
_TOLERANCE, _ACCEPTED = 1e-7, 1e-5  # of a solve
_BULK_RATE = 50.0  # in shifts: a fixed flow rate must not pass for a slow mode

Progress = Callable[[int, complex], None]


class Stability(NamedTuple):
    """The fields are the real parts of the first mode, and then its imaginary ones."""

    modes: arnoldi.Modes
    slowest_rate: float  # that of diffusion across the domain
    fields: dict[str, Field]
    left_out: list[str]  # the carried fields that can only decay


class _Linearised:
    """Both what Arnoldi's method and what a Newton step's solver ask for."""

    def __init__(self, flow: Equations) -> None:
        self._flow, self.residual = flow, Residual(flow)
        residual, self._comm = self.residual, flow.grid.comm
        self.base = residual.read(flow.now, flow.pressure.values, np.zeros(residual.shape))
        self._rate, self.sizes, self._scales = residual.scales(self.base)
        self._evolving = residual.solved.copy()
        self._evolving[..., -1] = False
        self.weights = (self._evolving * residual.volumes / self.sizes**2).ravel()
        self._count = float(total(self._comm, self.base.size))
        self._work, self._behind = np.zeros((2, *residual.shape))
        self._methods = list(methods_for(flow, with_last_resort=True))
        self._take_next_method()

    def _take_next_method(self) -> None:
        kind, limits, _ = self._methods.pop(0)
        limits = limits._replace(tolerance=_TOLERANCE, most=2 * limits.most)
        self._preconditioner, options = kind(self.residual), self._flow.settings.solver.petsc
        self._step = step_solver(self, self._comm, prod(self.base.shape), limits, options)

    def set_shift(self, shift: float) -> None:
        self._shift, self.residual.bulk_rate = shift, _BULK_RATE * shift
        self._preconditioner.update(self.base, self.sizes, self._rate, shift)

    def solve(self, vector: Array) -> Array:
        self._given = (vector.reshape(self.base.shape) * self._evolving * self._scales).ravel()
        size = sqrt(total(self._comm, np.vdot(self._given, self._given)))
        while not (step := self._step.solve()).remainder <= _ACCEPTED * size:
            if not self._methods:
                raise SolverError(
                    "a linear solve of the stability analysis did not converge. The grid may be "
                    "too coarse for the flow: refine it, or march a disturbance in time."
                )
            self.close()
            self._take_next_method()
            self.set_shift(self._shift)
        return step.change

    def evaluate(self, change: Array, result: Array) -> None:
        np.negative(self._given, out=result)

    def multiply(self, direction: Array, result: Array) -> None:
        """A central difference stays linear where upwinding switches, as in fluid at rest."""
        change, values = direction.reshape(self.base.shape), result.reshape(self.base.shape)
        scaled = np.divide(change, self.sizes, out=self._work)
        nudge = _NUDGE / (sqrt(total(self._comm, np.vdot(scaled, scaled)) / self._count) or 1.0)
        for sign, target in ((1, values), (-1, self._behind)):
            np.multiply(change, sign * nudge, out=self._work)
            self.residual(np.add(self._work, self.base, out=self._work), target)
        values -= self._behind
        values /= 2 * nudge
        values += np.multiply(change, self._shift, out=self._work) * self._evolving
        values *= self._scales

    def precondition(self, given: Array, result: Array) -> None:
        weighed, change = given.reshape(self.base.shape), result.reshape(self.base.shape)
        self._preconditioner.apply(np.divide(weighed, self._scales, out=self._work), change)

    def close(self) -> None:
        self._step.close()
        self._preconditioner.destroy()


def _coupled_part(flow: Equations) -> Equations:
    """Without the fields that the flow only carries: they decay, and do nothing to it."""
    settings, active = flow.settings, flow.settings.active_names
    carried = settings.carried_names
    sources = [value for key, value in walk(settings) if value and key.endswith(".source")]
    react = any(isinstance(s, Expression) and s.names.intersection(carried) for s in sources)
    idle = [] if react or active - {"T"} else [name for name in carried if name not in active]
    if not (idle or settings.is_conjugate):
        return flow
    part = Equations(settings.without(idle).with_true_capacities(), flow.grid, like=flow)
    for scalar, whole in zip(part.scalars, flow.scalars, strict=False):
        scalar.bounds = whole.bounds
    copy_flow(flow, part)
    return part


def _rates(flow: Equations) -> tuple[float, float]:
    """That of diffusion across the domain; and the fastest at which shear, buoyancy or a reaction
    could make a disturbance grow.
    """
    grid, inside = flow.grid, flow.grid.interior
    squares = np.zeros(grid.cells.local_shape)
    for index, (axis, part) in enumerate(zip(grid.axes, grid.cells.box, strict=True)):
        for values in flow.now.momentum:
            changes = values[inside] - np.roll(values, 1, index)[inside]
            squares += (changes / along(axis.gaps[part], index, grid.ndim)) ** 2
    volumes = outer(flow.layout.volumes(None))[inside]
    second, first = total(grid.comm, [np.vdot(volumes, squares), np.vdot(volumes, squares**0.5)])
    buoyant = sqrt(buoyancy_range(flow, flow.now, driving_scales(flow, flow.now)[1]) / flow.size)
    reacting = 2 * flow.sources.growth_rate(flow.now.scalars) if flow.sources else 0.0
    viscous = flow.momentum.viscosity * (pi / flow.size) ** 2
    diffusivities = [flow.momentum.viscosity]
    for scalar in (scalar for scalar in flow.scalars if scalar.diffusivity):
        held = scalar.mesh.sum_over_volume(scalar.transport.capacity) / flow.layout.volume
        diffusivities.append(scalar.diffusivity * min(scalar.capacity / held, 1))  # with any solids
    slowest = min(diffusivities) * (pi / flow.size) ** 2
    return slowest, max(float(second / (first or 1.0)), buoyant, reacting, viscous)


def _noise(linearised: _Linearised) -> Array:
    """It depends on the global indices alone, so that the ranks do not change the result."""
    shape = linearised.base.shape
    box = (*linearised.residual.partition.box, slice(0, shape[-1]))
    phases = sum(
        along(np.arange(part.start + 1.0, part.stop + 1), axis, len(shape)) * sqrt(prime)
        for axis, (part, prime) in enumerate(zip(box, (2, 3, 5, 7), strict=False))
    )
    return (((1e4 * np.sin(phases) ** 2) % 1 - 0.4) * linearised.sizes).ravel()


def least_stable(
    flow: Equations, progress: Progress, most: int = MOST_SOLVES, with_fields: bool = True
) -> Stability:
    """Of the flow's present solution, which it leaves as it is. Collective."""
    part = _coupled_part(flow)
    rates = _rates(part)
    with closing(_Linearised(part)) as linearised:
        modes = arnoldi.rightmost(
            flow.grid.comm, linearised, _noise(linearised), rates, most, progress
        )
        try:
            oscillates = bool(modes.values[:1].imag.any())
            fields = _fields_of(part, linearised, modes.vector, oscillates) if with_fields else {}
        finally:
            _load(part, linearised, linearised.base)
    return Stability(modes, rates[0], fields, [n for n in flow.names if n not in part.names])


def _load(flow: Equations, linearised: _Linearised, vector: Array) -> None:
    linearised.residual.load(vector, flow.now)
    flow.refill(0.0)


def _fields_of(
    flow: Equations, linearised: _Linearised, vector: Any, oscillates: bool
) -> dict[str, Field]:
    """Scaled so that its largest value, relative to the base flow's, is real, and 1 if a speed."""
    comm, base, output = flow.grid.comm, linearised.base, Output(flow)
    # One more solve gives it its pressure, and its values beside bodies.
    mode = (linearised.solve(vector.real) + 1j * linearised.solve(vector.imag)).reshape(base.shape)
    scaled = (mode / linearised.sizes)[..., :-1].ravel()
    peak = max(comm.allgather(complex(scaled[np.abs(scaled).argmax()])), key=abs)
    mode *= _NUDGE / peak

    def shown(state: Array) -> dict[str, Array]:
        _load(flow, linearised, state)
        return {name: field.read(field.box).copy() for name, field in fields().items()}

    def fields() -> dict[str, Field]:
        return output.fields([(flow.settings.physics.density, flow.pressure.values)])

    found, mesh = {}, fields()["p"]
    parts = {"": mode.real} | ({"_imaginary": mode.imag} if oscillates else {})
    for suffix, change in parts.items():
        ahead, behind = shown(base + change), shown(base - change)
        for name in (*flow.names, "p"):
            found[name + suffix] = (ahead[name] - behind[name]) / (2 * _NUDGE * linearised.sizes[0])
    if "body" in ahead:
        found["body"] = ahead["body"]
    return {
        name: Field(mesh.coordinates, mesh.box, Block(mesh.shape, mesh.box, values).read)
        for name, values in found.items()
    }
