"""The steps of a large box of one material, if it names no scheme.

If t is the time since the data last switched, only modes that decay no faster than about 1/t are
left. So no estimate is needed: ADI takes steps of 2√(τ t), where τ is a node's response time, and
then errs in no mode by more than the grid does. Data that vary at a rate ω hold t to 1/ω. With
constant data, forward Euler takes the first steps. Both are fused kernels.
"""

from collections.abc import Callable
from math import prod, sqrt
from typing import Any

from parpde.models.base import State
from parpde.models.heat.problem import Problem
from parpde.models.heat.schemes.base import Scheme
from parpde.models.heat.schemes.douglas import Douglas
from parpde.models.heat.schemes.explicit import Explicit
from parpde.transport.energy import StepEnergy
from parpde.transport.settings import SURFACE

FEWEST_CELLS = 30_000  # on fewer, any scheme is quick
_EULER_SHARE = 2 / 3  # of the limit: the errors in time and space then add up to the second's size
_ADI_COST = 4.0  # Euler steps
_LONGEST_SHARE = 1 / 16  # of the time so far: a mode that would ring has by then decayed by e⁻³²
_FEWEST_STEPS = 50
MOST_STEPS = 600  # past this many, steps that grow with t are the cheaper
_DATA_STEPS = 10  # that the time loop gives to 1/ω


def is_large_box(problem: Problem) -> bool:
    equation, mesh = problem.equation, problem.mesh
    if not problem.is_box or equation.has("reaction") or problem.scalars:
        return False
    if prod(axis.cells for axis in mesh.grid.axes) < FEWEST_CELLS:
        return False
    balance, end = problem.balance(0.0, problem.now), problem.settings.time.end or 0.0
    response = problem.response_time(balance)
    fastest = problem.peak([line.diagonal for line in balance.lines()], balance.capacity)
    return fastest * response < 10 and end < MOST_STEPS**2 * response


class LargeBox(Scheme):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._euler, self._douglas = Explicit(problem), Douglas(problem, 0.5)
        balance, equation = problem.balance(0.0, problem.now), problem.equation
        self._response = problem.response_time(balance)
        self._euler_step = _EULER_SHARE * self._explicit_limits(balance)[1]
        data = equation.properties("source", "conductivity", "density", "specific_heat")
        given = (*data, *equation.surface_values(*SURFACE, "temperature"))
        self._data = [f"{value.key} = {value.fingerprint()}" for value in given]
        self._since = 0.0  # when the data last changed, as they may at a restart
        self._kinked = 0.0  # when their slope last did
        self._is_driven = equation.is_driven  # which Euler would follow to the first order only
        self.methods = "ADI" if self._is_driven else "forward Euler, and ADI once that is cheaper"

    @property
    def description(self) -> str:
        return "tridiagonal"

    def natural_step(self, time: float) -> float:
        return self.step_for_data(time, lambda step: step)

    def step_for_data(self, time: float, allowed: Callable[[float], float]) -> float:
        elapsed, break_even = time - self._since, _ADI_COST * self._euler_step
        scale = min(elapsed, time - self._kinked)
        if 4 * self._response * scale > break_even**2:
            scale = min(scale, _DATA_STEPS * allowed(scale / 2))
        step = min(2 * sqrt(self._response * scale), _LONGEST_SHARE * elapsed)
        if step <= break_even:
            step = break_even if self._is_driven else self._euler_step
        return min(step, self._end / _FEWEST_STEPS)

    def after_switch(self, time: float) -> None:
        self._since = time

    def after_kink(self, time: float) -> None:
        self._kinked = time

    def advance(self, time: float, step: float) -> StepEnergy:
        is_short = step <= self._euler_step * (1 + 1e-6) and not self._is_driven
        self.steps_by_method["forward Euler" if is_short else "ADI"] += 1
        if is_short:
            return self._euler.advance(time, step)
        self._problem.begin_step()
        return self._douglas.step(time, step)

    def state(self) -> State:
        times = {"since": self._since, "kinked": self._kinked}
        return State({}, {"data": self._data} | times)

    def restore(self, time: float, scalars: dict[str, Any]) -> None:
        is_same = scalars.get("data") == self._data and "a function" not in str(self._data)
        self._since = scalars["since"] if is_same else time
        self._kinked = scalars.get("kinked", 0.0)
