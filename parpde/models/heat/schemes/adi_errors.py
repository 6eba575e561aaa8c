"""Estimates of the errors of one ADI step, each as a temperature at the worst node.

A step that misses Crank and Nicolson's equation by a residual r is wrong by (I − ½Δt A)⁻¹ r.
ADI's own product of factors is no stand-in for that inverse: it is far too small for just the
modes that the splitting freezes. But for a mode that decays at the rates a, b and c along the
axes, the least of 1/(1 + a), 1/(1 + b) and 1/(1 + c) is from 1 to 3 times 1/(1 + a + b + c). So
each node takes the least of the single factors' answers.
"""

import numpy as np

from parpde.arrays import Array
from parpde.models.heat.schemes.douglas import Douglas
from parpde.parallel.processes import largest
from parpde.transport.energy import StepEnergy


class StepErrors:
    """Of the step from `time` that `douglas` has just taken."""

    def __init__(self, douglas: Douglas, step_energy: StepEnergy, time: float) -> None:
        self._douglas, self._problem = douglas, douglas.problem
        self._time, self._step = time, step_energy.step
        self._balance, self._scale = step_energy.supplied[0][1], douglas.scale

    def change(self) -> float:
        """The largest |δ|."""
        problem = self._problem
        return self._peak(problem.dirichlet.clear(problem.now.values - problem.before.values))

    def splitting(self) -> float:
        """From r = Δt (R(Tⁿ) + R(Tⁿ⁺¹))/2ρc − δ, which is all that the factoring adds."""
        problem, half = self._problem, self._scale / 2
        residual = self._balance.gain(problem.before, scale=half)
        residual += self._balance.gain(problem.now, scale=half)
        return self._damped(self._less_change(residual))

    def curvature(self) -> float:
        """Δt² T″/2, from r = Δt R(Tⁿ)/ρc − δ. For a mode that rings, it is twice the amplitude."""
        old = self._problem.before
        start = self._problem.balance(self._time, old)
        return self._damped(self._less_change(start.gain(old, scale=self._scale)))

    def linearisation(self) -> float:
        """From what R gains if its coefficients are those of the step's true middle."""
        problem, middle = self._problem, self._douglas.spare
        middle.padded[...] = (problem.before.padded + problem.now.padded) / 2
        middle.derived.clear()
        true = problem.balance(self._time + self._step / 2, middle)
        residual = true.gain(middle, scale=self._scale)
        residual -= self._balance.gain(middle, scale=self._scale)
        return self._damped(residual)

    def _less_change(self, values: Array) -> Array:
        values -= self._problem.now.values
        values += self._problem.before.values
        return values

    def _damped(self, residual: Array) -> float:
        self._problem.dirichlet.clear(residual)
        least, work = np.full(residual.shape, np.inf), np.empty(residual.shape)
        for factor in self._douglas.factors:
            work[...] = residual
            factor.solve(work)
            np.minimum(least, np.abs(work, out=work), out=least)
        return self._peak(least)

    def _peak(self, values: Array) -> float:
        return float(largest(self._problem.comm, [values.max(), -values.min()]).max())
