"""An explicit step of several stages, by the recurrence in `stage_weights.py`.

The stages add up heat, so a specific heat that uses T is conserved exactly.
"""

from functools import cached_property
from typing import Any

import numpy as np

from parpde.arrays import Array, as_3d, staggered_zeros
from parpde.compiled import kernel
from parpde.models.heat.problem import Problem
from parpde.models.heat.schemes.stage_weights import Stages, Weights
from parpde.transport.energy import StepEnergy
from parpde.transport.kernels import line_of, row_of
from parpde.transport.mesh import Nodal


@kernel
def _stage(
    weights: Weights,
    heats: tuple[Array, Array],
    rates: tuple[Array, Array],
    capacity: Array,
    old: Array,
    new: Array,
) -> None:
    """The second of the `heats` becomes the newest. T = T₀ + Q/C."""
    shape = heats[0].shape
    for i in range(shape[0]):
        for j in range(shape[1]):
            last, heat, rate, first = heats[0][i, j], heats[1][i, j], rates[0][i, j], rates[1][i, j]
            start, result = line_of(old, shape, i, j, 0), line_of(new, shape, i, j, 0)
            holds = row_of(capacity, i, j)
            for k in range(shape[2]):
                gained = weights[0] * last[k] + weights[1] * heat[k]
                heat[k] = gained = gained + weights[2] * rate[k] + weights[3] * first[k]
                result[k] = start[k] + (gained / holds[k] if holds[k] > 0 else 0.0)


class RungeKutta:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._mesh = problem, problem.mesh
        self._is_moving = problem.equation.has("velocity")
        self._heats: list[Array] = []
        self._rates: list[Array] = []

    def release(self, level: Nodal) -> None:
        """Give up the arrays, while another scheme steps on from `level`."""
        self._heats, self._rates = [], []
        level.derived.pop("rate", None)

    @cached_property
    def _fixed_volumes(self) -> tuple[Any, Array]:
        """The flat indices of the nodes that are no unknowns, and their volumes."""
        fixed = np.flatnonzero(~self._problem.dirichlet.free)
        return fixed, self._mesh.volumes(np.unravel_index(fixed, self._mesh.shape))

    def _rate(self, time: float, level: Nodal, out: Array) -> tuple[Array, float]:
        """R; and this rank's part of the inflow that the surfaces and sources account for."""
        problem, mesh = self._problem, self._mesh
        balance = problem.balance(time, level)
        known, *found = level.derived.get("rate", (None,))
        if known is balance:  # the last step ended with it
            return found[0], found[1]
        fixed, volumes = self._fixed_volumes
        flat = balance.gain(level, out).reshape(-1)
        inflow: Any = sum(np.vdot(patch.volumes, patch.gain(level)) for patch in balance.patches)
        inflow += mesh.total(balance.source) - flat[fixed] @ volumes
        if balance.sink.size > 1 or balance.sink.any():
            inflow -= mesh.integrate(balance.sink, level.padded)[0]
        if self._is_moving:  # conduction cancels in this sum
            inflow += mesh.total(balance.carried(level))
        flat[fixed] = 0
        level.derived["rate"] = balance, out, inflow
        return out, inflow

    def step(self, old: Nodal, new: Nodal, time: float, step: float, stages: Stages) -> StepEnergy:
        problem, enthalpy = self._problem, self._problem.assembler.enthalpy
        if not self._heats:
            arrays = [staggered_zeros(self._mesh.shape) for _ in range(4)]
            self._heats, self._rates = arrays[:2], arrays[2:]
        first, first_inflow = rate, inflow = self._rate(time, old, self._rates[0])
        self._rates = [first, self._rates[first is self._rates[0]]]
        capacity = problem.balance(time, old).capacity
        rows = self._mesh.rows(capacity)
        for heat in self._heats:
            heat.fill(0)
        sums = np.zeros((2, 2))  # the stages' times and inflows follow the same recurrence as Q
        for number, (last, older, *of_rates) in enumerate(stages.weights, 1):
            weights = last, older, step * of_rates[0], step * of_rates[1]
            heats, rates = (tuple(map(as_3d, pair)) for pair in (self._heats, (rate, first)))
            _stage(weights, heats, rates, rows, as_3d(old.padded), as_3d(new.padded))
            self._heats.reverse()
            terms = np.array([*sums, (1, inflow), (1, first_inflow)])
            sums = np.array([weights @ terms, sums[0]])
            when = time + (step if sums[0, 0] > step * (1 - 1e-9) else float(sums[0, 0]))
            # Earlier stages keep the first capacity: that errs by Δt², which second order allows.
            if enthalpy and number == len(stages.weights):
                start = old.values.flatten()
                heated = enthalpy.heated(when, start, self._heats[0].ravel(), new.values.ravel())
                new.values[...] = heated.reshape(self._mesh.shape)
            problem.dirichlet.complete(new, when)
            rate, inflow = self._rate(when, new, self._rates[1])
        return StepEnergy(step, [(capacity, new, old)], [], swept=float(sums[0, 1]))

    def error(self, energy: StepEnergy, stages: Stages) -> tuple[Array, Array]:
        """The last step's local error in T, from how far it is off the trapezoidal rule; and Δt²
        times its second derivative in time. Both overwrite the step's own arrays.
        """
        (heat, curvature), (first, last), capacity = self._heats, self._rates, energy.stored[0][0]
        cubic = stages.cubic
        scale = np.divide(energy.step, capacity, out=np.zeros(capacity.shape), where=capacity > 0)
        heat *= 2 / energy.step
        heat -= first
        heat -= last
        heat *= scale * ((1 / 6 - cubic) / (1 / 2 - 2 * cubic))
        np.subtract(last, first, out=curvature)
        curvature *= scale
        return heat, curvature
