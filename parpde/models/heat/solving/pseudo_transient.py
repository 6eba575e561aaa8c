"""A steady state, by backward Euler steps that grow (pseudo-transient continuation).

Reactions may have several steady states, and in a closed domain one for every initial amount.
Following the transient roughly finds the one that the initial fields lead to. It also serves a
temperature whose level only a thermostat sets, as the steady matrix is singular away from that.
"""

from collections.abc import Callable, Iterator

import numpy as np

from parpde.errors import InputError, SolverError
from parpde.linear import petsc
from parpde.linear.stopping import iterate
from parpde.models.heat.negligible import negligible_ranges
from parpde.models.heat.problem import Problem
from parpde.models.heat.solving.coupled import reaction_rate
from parpde.models.heat.solving.stage import Stage
from parpde.models.heat.solving.steady import accepts_limit_cycle
from parpde.parallel.processes import largest
from parpde.transport.levels import require_levels
from parpde.transport.settings import COEFFICIENTS

_MOST_STEPS = 300
_ROUNDING = 1e-7
_GROWTH = 4.0
_LARGEST_CHANGE = 0.9  # of a field's magnitude: a step past an instability changes its sign
_SETTLED = 100.0  # a step of so many of the slowest times leaves nothing of the transient


def needs_pseudo_time(problem: Problem) -> bool:
    sources = problem.assembler.sources
    has_level = problem.dirichlet.exist or problem.equation.has(*COEFFICIENTS, "value")
    return bool(problem.scalars or (sources and sources.can_switch and not has_level))


class PseudoTransient:
    def __init__(self, problem: Problem) -> None:
        if problem.scalars and problem.comm.size > 1:
            petsc.require(
                "time.steady, with scalars on several ranks,",
                problem.settings.solver.petsc,
            )
        self._problem, self._stage = problem, Stage(problem)
        self._stage.most_iterations = (
            100 if any(u.assembler.is_limited for u in problem.unknowns) else 30
        )
        self._stage.tolerances = [1e-4] * len(problem.unknowns)
        self.system = self._stage.systems
        balances, slopes = problem.linearised(0.0, problem.present)
        if problem in problem.unknowns:
            require_levels(problem, balances[0], problem.now)
        times = [u.response_time(b) for u, b in zip(problem.unknowns, balances, strict=True)]
        rate = (
            0.0
            if slopes is None
            else reaction_rate(problem, [b.capacity for b in balances], slopes)
        )
        times = [time for time in (*times, 1 / rate if rate else np.inf) if time < 1e50] or [1.0]
        cells = max(axis.cells for axis in problem.mesh.grid.axes)
        self._step, self._long = min(times) / 2, _SETTLED * max(times)
        self._long *= cells if problem.equation.has("velocity") else cells**2

    def solve(self, progress: Callable[[float], None]) -> None:
        settings = self._problem.settings
        tolerance = settings.time.tolerance or settings.solver.tolerance
        outcome = iterate(self._changes(), progress, tolerance, _MOST_STEPS, _MOST_STEPS, _ROUNDING)
        if not (outcome.converged or accepts_limit_cycle(self._problem, outcome)):
            raise SolverError(
                f"the steady iteration did not converge: {self._restless} was still changing. If "
                "nothing takes away what enters or is made, there is no steady state: give a side "
                "a value for it. Otherwise, run in time to see what it does."
            )

    def _changes(self) -> Iterator[float]:
        """Each step's largest, relative to its field; no less than how short the step still is."""
        problem, unknowns = self._problem, self._problem.unknowns
        peaks = floors = np.array(negligible_ranges(problem, self._long))
        while True:
            old, new = zip(*(unknown.begin_step() for unknown in unknowns), strict=True)
            peaks = np.maximum(peaks, [unknown.magnitude for unknown in unknowns])
            is_grown = np.array([unknown.magnitude for unknown in unknowns]) > 1e3 * floors
            for attempt in range(40):
                for level, start in zip(new, old, strict=True):
                    level.copy_from(start)
                try:
                    self._stage.solve(new, old, 0.0, self._step, [None] * len(new), is_euler=True)
                except (SolverError, InputError):
                    if attempt == 39:
                        raise
                else:
                    pairs = zip(new, old, strict=True)
                    rows = [
                        [np.abs(a.values - b.values).max(), np.abs(a.values).max()]
                        for a, b in pairs
                    ]
                    moved, sizes = largest(problem.comm, rows).T
                    changes = moved / np.maximum(np.maximum(sizes, peaks), 1e-300)
                    if changes.max(where=is_grown, initial=0) <= _LARGEST_CHANGE or attempt >= 8:
                        break
                self._step /= _GROWTH
            problem.bind(new)
            if changes.max() > 1e-3:  # new ranges move the ramps of switches, and so the solution
                problem.note_ranges()
            self._restless = unknowns[int(changes.argmax())].name
            shortfall = max(1 - self._step / self._long, 0.0)
            yield max(changes.max(), shortfall)
            self._stage.tolerances = [min(max(changes.max() / 100, 1e-10), 1e-4)] * len(unknowns)
            if shortfall or changes.max() > _ROUNDING:
                self._step *= _GROWTH if attempt == 0 else 1
