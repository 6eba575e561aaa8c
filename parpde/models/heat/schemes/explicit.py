"""Forward Euler: capacity (Tⁿ⁺¹ − Tⁿ)/Δt = R(Tⁿ, tⁿ)."""

import numpy as np

from parpde.models.heat.problem import Problem
from parpde.models.heat.schemes.base import Scheme
from parpde.models.heat.schemes.box_euler import BoxEuler
from parpde.transport.energy import StepEnergy


class Explicit(Scheme):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._require_capacity()
        step = self._time.step or self.natural_step(0.0)
        self._require_stable(problem.balance(0.0, problem.now), step)
        self._box = BoxEuler(problem) if BoxEuler.suits(problem) else None
        self._change = np.empty(0 if self._box else self._mesh.shape)
        self._scaled_for = 0.0

    def natural_step(self, time: float) -> float:
        if self._time.step:  # then this only informs the user, who wants the limit itself
            return self._explicit_limits(self._problem.balance(time, self._problem.now))[0]
        return self._explicit_step(time)

    def advance(self, time: float, step: float) -> StepEnergy:
        problem = self._problem
        balance = problem.balance(time, problem.now)
        self._require_stable(balance, step)
        if self._box:
            return self._box.advance(balance, time, step)
        old, new = problem.begin_step()
        if problem.operator_varies or step != self._scaled_for:
            self._scaled_for, self._scale = step, step / balance.capacity
        change = balance.gain(old, self._change, self._scale)
        new.set_to_sum(old, problem.dirichlet.clear(change))
        problem.dirichlet.complete(new, time + step)
        return StepEnergy(step, [(balance.capacity, new, old)], [(step, balance, old)])
