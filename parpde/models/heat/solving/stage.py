"""One implicit stage of all the unknowns:  (H(new) − H(base))/weight = R(new, time) + known.

H is the enthalpy, or capacity × value. Newton's method solves it, with Picard's for coefficients.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, isnan
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.errors import SolverError
from parpde.models.heat.problem import Levels, Problem
from parpde.models.heat.solving.corrections import Corrections
from parpde.models.heat.solving.coupled import Systems
from parpde.models.heat.solving.positivity import restore_positivity
from parpde.models.heat.solving.tangents import Tangent
from parpde.transport.balance import Balance
from parpde.transport.energy import StepEnergy
from parpde.transport.mesh import Nodal

_ROUNDING = 1e-8  # corrections below this that stop shrinking are as small as they can get
_PROJECTED = 20  # iterations, after which a negative value is taken to be meant
_KEPT_SLOPES = 4  # iterations for which the first Jacobian of mild reactions serves
# After so many iterations, a limiter may keep one for ever at so many times its tolerance.
_BEFORE_A_CYCLE, _LIMIT_CYCLE = 8, 30


class NoConvergence(SolverError):
    pass


class Stage:
    """`tolerances` are of a correction, relative to each unknown's values. Heat that an iteration
    has yet to conserve is always held to the solver's tolerance.
    """

    most_iterations = 60
    accuracy = 0.0  # of the linear solves, if they may stop before the solver's tolerance

    def __init__(self, problem: Problem) -> None:
        self._problem, self.systems = problem, Systems(problem)
        self._rhs = [np.empty(problem.mesh.shape) for _ in problem.unknowns]
        self.scratch = self._rhs[0]  # for the caller, between solves
        self.tolerances = [problem.settings.solver.tolerance] * len(self._rhs)
        self.is_linear = not any(
            u.is_nonlinear or u.assembler.sources or u.assembler.is_limited
            for u in problem.unknowns
        )
        self.is_smooth = not any(
            u.assembler.enthalpy or (u.assembler.sources and u.assembler.sources.can_switch)
            for u in problem.unknowns
        )
        self._is_limited = any(unknown.assembler.is_limited for unknown in problem.unknowns)
        self.tangents: list[Tangent] = []
        self._jacobian: Array | None = None

    def solve(
        self,
        new: Levels,
        base: Levels,
        time: float,
        weight: float,
        known: Sequence[Any],
        starts: Sequence[Balance] | None = None,
        theta: float = 1.0,
        is_euler: bool = False,
    ) -> list[StepEnergy]:
        """From the guess in `new`. A capacity that uses t is blended with that of `starts`."""
        problem, unknowns, last = self._problem, self._problem.unknowns, inf
        corrections = [] if self.is_linear else [Corrections(unknown) for unknown in unknowns]
        for unknown, level in zip(unknowns, new, strict=True):
            unknown.dirichlet.complete(level, time)
        is_euler = bool(problem.scalars and is_euler)
        for iteration in range(self.most_iterations):
            keeps = 0 < iteration < _KEPT_SLOPES and self.is_smooth and self.systems.is_factored
            balances, slopes = problem.linearised(time, new, with_slopes=not keeps)
            blends = starts or balances
            self.tangents = [
                self._linearise(
                    n, (new[n], base[n]), (balances[n], blends[n]), (time, weight, theta)
                )
                for n in range(len(unknowns))
            ]
            for rhs, more in zip(self._rhs, known, strict=True):
                if more is not None:
                    rhs += more
            self._jacobian = self._jacobian if keeps else slopes
            self.systems.prepare(self.tangents, slopes, keeps)
            slack = _LIMIT_CYCLE if self._is_limited and iteration >= _BEFORE_A_CYCLE else 1
            changes = self.systems.solve(self._rhs, self.accuracy)
            error, unconserved = self._correct(new, changes, corrections, slack)
            if is_euler and iteration < _PROJECTED and restore_positivity(problem, new, base, time):
                last = inf
                continue
            size = max(error, unconserved)
            is_rounding = (
                last <= size < _ROUNDING / problem.settings.solver.tolerance
                and error <= max(slack, _ROUNDING / max(self.tolerances))
            )
            # What is left after a correction is the sum of a geometric series.
            ratio = (
                min(size / last, 0.5) if last < inf and problem.scalars and self.is_smooth else 0.5
            )
            if is_rounding or max(error * ratio / (1 - ratio) / slack, unconserved) <= 1:
                return self._energies(new, base, changes)
            if isnan(last := size):
                break
        raise NoConvergence(
            f"the iteration for {', '.join(u.name for u in unknowns)} at t = {time:g} did not "
            "converge. Lower time.step, or remove it and time.scheme."
        )

    def share_stored(self, number: int) -> Array:
        """Of a little more heat at each node. A switch on its ramp takes the rest."""
        _, _, balance, capacity, weight = self.tangents[number]
        loss = balance.sink
        if self._jacobian is not None:
            loss = loss - self._jacobian[number, number].reshape(self._problem.mesh.shape)
        return 1 / (1 + weight * np.maximum(loss, 0) / np.maximum(capacity, 1e-300))

    def _energies(self, new: Levels, base: Levels, changes: list[Array]) -> list[StepEnergy]:
        """With the coupled sources as the last correction left them."""
        energies = []
        for n, (_, _, balance, capacity, weight) in enumerate(self.tangents):
            if self._jacobian is not None:
                rows = self._jacobian[n].reshape(-1, *changes[n].shape)
                more = sum(row * change for row, change in zip(rows, changes, strict=True))
                balance = replace(balance, source=balance.source + more)
            energies.append(
                StepEnergy(weight, [(capacity, new[n], base[n])], [(weight, balance, new[n])])
            )
        return energies

    def _linearise(
        self,
        number: int,
        levels: tuple[Nodal, Nodal],
        balances: tuple[Balance, Balance],
        timing: tuple[float, float, float],
    ) -> Tangent:
        """Set an unknown's residual. The pairs are of the new level and the base."""
        unknown, (new, base), (balance, start) = self._problem.unknowns[number], levels, balances
        (time, weight, theta), capacity = timing, balance.capacity
        storage_time = time - (1 - theta) * weight / theta
        if enthalpy := unknown.assembler.enthalpy:
            lag = unknown.heat_gained(storage_time, new, base) / weight
            capacity = enthalpy.capacity(storage_time, new.values.ravel()).reshape(lag.shape)
        else:
            if start.capacity is not capacity:
                capacity = theta * capacity + (1 - theta) * start.capacity
            lag = new.values - base.values
            lag *= capacity / weight
        rhs = balance.gain(new, self._rhs[number])
        rhs -= lag
        return Tangent(time, storage_time, balance, capacity, weight)

    def _correct(
        self, new: Levels, changes: list[Array], corrections: list[Corrections], slack: float
    ) -> tuple[float, float]:
        """Returns the largest error and unconserved part, each over its tolerance."""
        problem, sizes = self._problem, [(0.0, 0.0)]
        named = problem.bind(new) if problem.scalars and not self.is_smooth else {}
        fields = {name: level.values.flatten() for name, level in named.items()}
        for n, (level, change) in enumerate(zip(new, changes, strict=True)):
            if not corrections:
                level.values += change
                level.refresh()
                continue
            corrections[n].final = slack * self.tolerances[n]
            error, unconserved = corrections[n].apply(level, change, self.tangents[n], fields)
            sizes.append(
                (error / self.tolerances[n], unconserved / problem.settings.solver.tolerance)
            )
        error, unconserved = np.max(sizes, axis=0)
        return error, unconserved
