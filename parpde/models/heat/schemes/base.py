"""What the time schemes have in common."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import chain
from math import inf
from weakref import ref

import numpy as np

from parpde.errors import InputError
from parpde.models.base import State
from parpde.models.heat.problem import Problem
from parpde.models.heat.solving.coupled import reaction_rate
from parpde.transport.balance import Balance
from parpde.transport.energy import StepEnergy

_FEWEST_STEPS = 100
_FEWEST_EXPLICIT_STEPS = 10
_LIMITED_CFL = 0.5  # up to which Euler's method keeps a limiter's bounds
_HOPELESS = 1e-4  # of a typical node's response time


class Scheme(ABC):
    methods = ""  # among which it chooses, if it does
    has_three_levels = False  # then it is unstable unless its steps are nearly equal
    iterates = False  # for whatever depends on T; if not, it freezes that over a step
    energies: Sequence[StepEnergy] = ()  # of each unknown in the last step, if it can solve several

    def __init__(self, problem: Problem) -> None:
        self._problem, self._mesh = problem, problem.mesh
        self._time = problem.settings.time
        self._end = self._time.end or inf
        self.steps_by_method = Counter[str]()
        self._limited: Callable[[], Balance | None] = lambda: None  # whose limits those are
        self._limits: tuple[float, float] | None = None
        if problem.assembler.sources:
            problem.assembler.sources.has_ramps = self.iterates
            problem.now.derived.clear()

    @property
    def description(self) -> str:
        """Of the linear solver."""
        return "none"

    @property
    def choice(self) -> str:
        """Of methods: what may be chosen, and later what has been."""
        counts = (f"{name} for {count} steps" for name, count in self.steps_by_method.items())
        return ", ".join(counts) or self.methods or self._time.scheme

    @abstractmethod
    def advance(self, time: float, step: float) -> StepEnergy:
        """Write the new level into `problem.now`. The result says how long the step was."""

    def after_switch(self, time: float) -> None:  # noqa: B027
        """See Model."""

    def after_kink(self, time: float) -> None:  # noqa: B027
        """See Model."""

    def step_for_data(self, time: float, allowed: Callable[[float], float]) -> float:
        """See Model."""
        return self.natural_step(time)

    def natural_step(self, time: float) -> float:
        """For a scheme that is stable at any step: one that shrinks as the cells do.

        Near the geometric mean of a cell's and the domain's diffusion times, the trapezoidal
        rule damps the fastest and slowest modes alike.
        """
        problem, mesh = self._problem, self._mesh
        cells = max(axis.cells for axis in mesh.grid.axes)
        step = self._response_time(time) * max(cells / 4, 1)
        for unknown in problem.unknowns if problem.equation.has("velocity") else ():
            balance = unknown.balance(time, unknown.now)
            drift = sum(
                mesh.sum_over_volume(np.abs(lower - upper) * self._inner(axis))
                for axis, (lower, upper) in enumerate(balance.transport.links)
            )
            crossing = mesh.sum_over_volume(balance.capacity) / drift if drift else inf
            step = min(step, _LIMITED_CFL * crossing if unknown.assembler.is_limited else crossing)
        return min((self._time.cfl or 1.0) * step, self._end / _FEWEST_STEPS)

    def _response_time(self, time: float) -> float:
        return min(u.response_time(u.balance(time, u.now)) for u in self._problem.unknowns)

    def _reaction_time(self, time: float) -> float:
        """Of the fastest reaction among the scalars."""
        problem = self._problem
        balances, slopes = problem.linearised(time, problem.present)
        rate = (
            0 if slopes is None else reaction_rate(problem, [b.capacity for b in balances], slopes)
        )
        return 1 / rate if rate else inf

    def _inner(self, axis: int) -> np.ndarray:
        exists = self._mesh.axes[axis].exists
        return self._mesh.along(exists[:-1] & exists[1:], axis)

    def _explicit_limits(self, balance: Balance) -> tuple[float, float]:
        """The longest forward Euler step that is stable, and the longest that cannot overshoot.

        Gershgorin's discs bound the first. Central advection adds  Δt Σ u²/2α ≤ 1.
        """
        problem = self._problem
        if self._limits is None or (problem.operator_varies and self._limited() is not balance):
            self._limited = ref(balance)
            rates = self._gershgorin_rates(balance)
            if problem.equation.has("velocity"):
                drifts = [
                    (lower - upper) ** 2
                    / np.maximum(np.abs(lower + upper), 1e-300)
                    * self._inner(a)
                    for a, (lower, upper) in enumerate(balance.transport.links)
                ]
                rates = [max(rate, problem.peak(drifts, balance.capacity)) for rate in rates]
            if problem.assembler.is_limited:
                rates = [max(rate, rates[1] / _LIMITED_CFL) for rate in rates]
            stable, monotone = (1 / rate if rate else inf for rate in rates)
            self._limits = (stable, monotone)
        return self._limits

    def _gershgorin_rates(self, balance: Balance) -> list[float]:
        """The greatest (Σ links + share × loss)/capacity, for shares of ½ and 1."""
        problem, shares = self._problem, (0.5, 1.0)
        if problem.is_box:
            lines = [line._replace(loss=np.maximum(line.loss, 0)) for line in balance.lines()]
            return [
                problem.peak([n.lower + n.upper + share * n.loss for n in lines], balance.capacity)
                for share in shares
            ]
        links, loss = np.zeros(self._mesh.shape), balance.sink + np.zeros(self._mesh.shape)
        for link in chain.from_iterable(balance.transport.links):
            links += link
        for patch in balance.surfaces:
            links[patch.index] += sum(patch.links)
            loss[patch.index] += patch.loss
        np.maximum(loss, 0, out=loss)
        loss /= 2
        return [problem.peak([np.add(links, loss, out=links)], balance.capacity) for _ in shares]

    def _explicit_step(self, time: float, theta: float = 0.0) -> float:
        balance = self._problem.balance(time, self._problem.now)
        step = (self._time.cfl or 0.9) * self._explicit_limits(balance)[1] / (1 - 2 * theta)
        problem = self._problem
        if problem.bodies and time == 0 and step < _HOPELESS * problem.response_time(balance):
            raise InputError(
                f"time.scheme: a node very near a body cuts the stable step to {step:.3g}. "
                "Remove time.scheme: the default has no such limit."
            )
        return min(step, self._end / _FEWEST_EXPLICIT_STEPS)

    def _require_stable(self, balance: Balance, step: float | None, theta: float = 0.0) -> None:
        limit = self._explicit_limits(balance)[0] / (1 - 2 * theta)
        if step and step > limit * (1 + 1e-9):
            key = "step" if self._time.step else "cfl"
            raise InputError(
                f"time.{key}: a step of {step:g} is past the {self._time.scheme} scheme's "
                f"stability limit of {limit:.6g}. Lower it, or remove time.scheme."
            )

    def _require_capacity(self) -> None:
        problem = self._problem
        capacity = problem.balance(0.0, problem.now).capacity
        if problem.peak([self._mesh.spread(1)] * self._mesh.ndim, capacity) == inf:
            raise InputError(
                f'time.scheme: "{self._time.scheme}" needs a heat capacity above 0 around every '
                "node. Remove time.scheme: the default does not."
            )

    def quantities(self) -> dict[str, float]:
        """Those that the scheme adds, or knows better than the grid does."""
        return {}

    def tables(self) -> dict[str, dict[str, np.ndarray]]:
        return {}

    def state(self) -> State:
        """What the next step needs besides the temperature."""
        return State({})

    def restore(self, time: float, scalars: dict[str, float]) -> None:  # noqa: B027
        """Take back the scalars of `state`."""
