"""Forward Euler: capacity (Tⁿ⁺¹ − Tⁿ)/Δt = R(Tⁿ, tⁿ)."""

import numpy as np

from parpde.arrays import as_3d
from parpde.models.heat.accounts import Ledger
from parpde.models.heat.problem import Problem
from parpde.models.heat.schemes import box_kernels
from parpde.models.heat.schemes.base import Scheme
from parpde.models.heat.schemes.box import BoxForm


class Explicit(Scheme):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._require_capacity()
        step = self._time.step or self.natural_step(0.0)
        self._require_stable(problem.balance(0.0, problem.now), step)
        self._box = BoxForm(problem) if problem.is_box else None
        self._change = np.empty(0 if self._box else self._mesh.shape)

    def natural_step(self, time: float) -> float:
        if self._time.step:  # then this only informs the user, who wants the limit itself
            return self._explicit_limits(self._problem.balance(time, self._problem.now))[0]
        return self._explicit_step(time)

    def advance(self, time: float, step: float) -> Ledger:
        problem = self._problem
        balance = problem.balance(time, problem.now)
        self._require_stable(balance, step)
        old, new = problem.begin_step()
        if self._box:
            form = self._box.arguments(balance, step)
            box_kernels.euler_step(as_3d(old.padded), form, as_3d(new.padded))
        else:
            change = balance.gain(old, self._change)
            change /= balance.capacity
            change *= step
            np.add(old.values, problem.held.clear(change), out=new.values)
        problem.held.settle(new, time + step)
        return Ledger(step, [(balance.capacity, new, old)], [(step, balance, old)])
