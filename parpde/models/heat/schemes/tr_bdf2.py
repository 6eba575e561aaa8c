"""TR-BDF2: a trapezoidal stage to t + γΔt, then BDF2 to t + Δt, with γ = 2 − √2.

It is second order and L-stable, and both stages have the same matrix. No linear scheme of second
order is free of overshoot at every step size. So the first step, and any that leaves the bounds
of the maximum principle, is taken as several backward Euler steps instead.
"""

from functools import partial
from math import floor, inf, log2, sqrt
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.errors import InputError, SolverError
from parpde.models.base import State
from parpde.models.heat.negligible import negligible_ranges
from parpde.models.heat.problem import Levels, Problem
from parpde.models.heat.schemes.implicit import Implicit, copy_levels
from parpde.models.heat.schemes.overshoot import Overshoot
from parpde.models.heat.unknown import Unknown
from parpde.parallel.processes import total
from parpde.transport.energy import StepEnergy
from parpde.transport.mesh import Nodal

GAMMA = 2 - sqrt(2)
_REACH = 1 / (GAMMA * (2 - GAMMA))  # BDF2 starts from old + this × (middle − old)
_ERROR_CONSTANT = (3 * GAMMA**2 - 4 * GAMMA + 2) / (6 * (2 - GAMMA))
# Over the cube of the cells, this gives the slowest mode a quarter of the grid's error in time.
TOLERANCE_PER_CELL = 0.3
_DAMPED_STEPS = 8
_SHORTEST = 1e-13  # of the end time
_ITERATION_SHARE = 0.03  # of a step's tolerance, for an iteration that conserves as it goes
_SOLVE_SHARE = 0.2  # of the last step's error, for a linear solve
GRID_SHARE, _LOOSEST = 0.2, 1e-4  # of the error in space, and of the range
_MOST_TRIAL_ITERATIONS = 25


def _rung(step: float) -> float:
    """Steps come from a ladder, so that matrices are reused and rounding cannot move them."""
    return 2 ** (floor(2 * log2(step)) / 2)


def _default_tolerance(problem: Problem) -> float:
    """The error in time falls as h², like that in space; a melting front has larger ones."""
    cells = max(axis.cells for axis in problem.mesh.grid.axes)
    if problem.equation.melts:
        return min(0.02 / cells, 3e-4)
    # A reaction front is only as accurate as its speed, and in 1D short steps are cheap.
    least = 1e-10 if problem.scalars and problem.mesh.ndim == 1 else 1e-8
    return min(max(TOLERANCE_PER_CELL / cells**3, least), 1e-5)


def _grid_error_rate(unknown: Unknown, values: Nodal, time: float) -> float:
    """The root mean square of what limited advection adds: at a sharp front, far more than h²."""
    limiter, balance, mesh = (
        unknown.assembler.along_links,
        unknown.balance(time, values),
        unknown.mesh,
    )
    assert limiter
    pairs = enumerate(balance.transport.derived["sections"])
    rate = sum(limiter.truncation_error(axis, sections, values) for axis, sections in pairs)
    rate = np.nan_to_num(rate / balance.capacity, posinf=0, neginf=0)
    return sqrt(mesh.sum_over_volume(rate**2) / mesh.sum_over_volume(mesh.spread(1)))


class TrBdf2(Implicit):
    _fewest_steps = 50
    _solves_roughly = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._unknowns = problem.unknowns
        self._middle, self._base = self._spare_levels(), self._spare_levels()
        self._tolerance = self._time.tolerance or _default_tolerance(problem)
        self._tolerances = [self._tolerance] * len(self._unknowns)
        self._last_error = 0.0
        self._floors = negligible_ranges(problem, self._end)
        self._bounds = [Overshoot(unknown) for unknown in self._unknowns]
        self._volume = problem.mesh.sum_over_volume(self._mesh.spread(1))
        # The first step has no estimate, so it is short enough not to need one.
        response = min(self._response_time(0.0), self._reaction_time(0.0))
        self._next = _rung(sqrt(self._tolerance) * min(4 * response, self._end / 30))
        self._ranges = [
            unknown.span(unknown.now) for unknown in self._unknowns
        ]  # of the run so far

    def natural_step(self, time: float) -> float:
        return min(self._next, self._end / self._fewest_steps)

    def advance(self, time: float, step: float) -> StepEnergy:
        levels = old, new = self._begin_step()
        self._fit_tolerances(old, time, step)
        if self._starts_damped(old, time, step):
            return self._ended(self._damped(old, new, time, step))
        if self._time.step:
            energies = self._in_parts(self._stages, levels, time, step)
        else:
            energies = self._controlled(old, new, time, step)
        if self._overshoots(old, new, time, energies):
            energies = self._damped(old, new, time, energies[0].step)
        return self._ended(energies)

    def _starts_damped(self, old: Levels, time: float, step: float) -> bool:
        return time < _SHORTEST**1.5 * self._end  # after a switch at 0, it starts just past that

    def _overshoots(
        self, old: Levels, new: Levels, time: float, energies: list[StepEnergy]
    ) -> bool:
        rows = zip(self._bounds, zip(old, self._middle, new, strict=True), energies, strict=True)
        return any(
            bounds.is_exceeded(
                levels, [b for _, b, _ in energy.supplied], energy, self._stage.accuracy
            )
            for bounds, levels, energy in rows
        )

    def _fit_tolerances(self, old: Levels, time: float, step: float) -> None:
        """An iteration need be no more accurate than the step, so long as it conserves heat. That
        of a temperature with scalars does so only as it converges.
        """
        self._tolerances = [self._tolerance] * len(old)
        least = self._problem.settings.solver.tolerance
        for n, (unknown, (low, high)) in enumerate(zip(self._unknowns, self._ranges, strict=True)):
            may_stop_early = unknown is not self._problem or (
                not unknown.equation.is_coupled
                and (unknown.assembler.is_limited or not self._time.step)
            )
            if unknown.assembler.is_limited and high > low and not self._time.tolerance:
                own = step * _grid_error_rate(unknown, old[n], time) / (high - low)
                self._tolerances[n] = max(self._tolerance, min(GRID_SHARE * own, _LOOSEST))
            self._stage.tolerances[n] = least
            if may_stop_early and high > low:
                spread = max(high - low, self._floors[n])
                share = _ITERATION_SHARE * self._tolerances[n] * spread / max(-low, high)
                self._stage.tolerances[n] = max(share, least)
        if self._solves_roughly:
            self._stage.accuracy = _SOLVE_SHARE * self._last_error

    def _damped(self, old: Levels, new: Levels, time: float, step: float) -> list[StepEnergy]:
        part, take = step / _DAMPED_STEPS, partial(self._theta_step, theta=1.0)
        copy_levels(new, old)
        for index in range(_DAMPED_STEPS):
            copy_levels(self._base, new)
            energies = self._in_parts(take, (self._base, new), time + index * part, part)
        for energy in energies:
            energy.step = step
        return energies

    def _stages(self, old: Levels, new: Levels, time: float, step: float) -> list[StepEnergy]:
        weight, known = 0.5 * (GAMMA * step), list[Any]()
        firsts = self._theta_step(old, self._middle, time, GAMMA * step, 0.5)
        for unknown, start, middle, base in zip(
            self._unknowns, old, self._middle, self._base, strict=True
        ):
            if unknown.assembler.enthalpy:  # it is H that BDF2 extrapolates, and not T
                base.copy_from(start)
                known.append(_REACH / weight * unknown.heat_gained(time + step, middle, start))
            else:
                base.padded[...] = start.padded + _REACH * (middle.padded - start.padded)
                known.append(None)
        copy_levels(new, self._middle)
        for unknown, start, guess in zip(self._unknowns, old, new, strict=True):
            if (
                self._stage.is_smooth
                and not self._time.step
                and (
                    self._stage.accuracy
                    or unknown.equation.is_coupled
                    or unknown.assembler.is_limited
                )
            ):
                guess.padded += (1 / GAMMA - 1) * (guess.padded - start.padded)
        seconds = self._stage.solve(new, self._base, time + step, weight, known)
        energies = []
        for first, second, extrapolated in zip(firsts, seconds, known, strict=True):
            if extrapolated is not None:
                first.stored = []
                first.supplied = [(_REACH * span, b, at) for span, b, at in first.supplied]
            energies.append(
                StepEnergy(step, first.stored + second.stored, first.supplied + second.supplied)
            )
        return energies

    def _controlled(self, old: Levels, new: Levels, time: float, step: float) -> list[StepEnergy]:
        shortest, stage = _SHORTEST * self._end, self._stage
        while True:
            try:
                stage.most_iterations = _MOST_TRIAL_ITERATIONS
                energies, error = self._trial(old, new, time, step)
            except (SolverError, InputError):  # a long trial step may stray where T makes no sense
                if stage.is_linear or step <= shortest:
                    raise
                error = inf
            finally:
                del stage.most_iterations
            growth = min(max(0.9 * max(error, 1e-9) ** (-1 / 3), 0.2), 4.0)
            if error <= 1 or step <= shortest:
                # A step that was cut short to land on an output time says little about the next.
                kept = self._next if step < self._next and growth > 1 else 0.0
                self._next = max(_rung(step * growth), kept)
                return energies
            step = self._next = _rung(step * growth)

    def _trial(
        self, old: Levels, new: Levels, time: float, step: float
    ) -> tuple[list[StepEnergy], float]:
        """Also returns its error, over what is allowed."""
        energies = self._stages(old, new, time, step)
        return energies, self._judged(new, self._errors(new, energies))

    def _errors(self, new: Levels, energies: list[StepEnergy]) -> list[Array]:
        """The rates at the three levels give T‴. The implicit matrix damps the stiff part."""
        weights = (-1 / (GAMMA * (1 - GAMMA)), 1 / GAMMA, 1 / (1 - GAMMA))  # middle, old, new
        curvatures, work = [np.zeros(self._mesh.shape) for _ in new], self._stage.scratch
        for unknown, energy, curvature in zip(self._unknowns, energies, curvatures, strict=True):
            capacity = energy.supplied[-1][1].capacity
            for weight, (_, balance, level) in zip(weights, energy.supplied, strict=True):
                gain = balance.gain(level, work)
                if balance.capacity is not capacity and not unknown.assembler.enthalpy:
                    gain *= np.where(balance.capacity > 0, capacity / balance.capacity, 1)
                gain *= weight * 2 * _ERROR_CONSTANT / GAMMA
                curvature += gain
        errors = self._stage.systems.estimate(curvatures)
        for n, (unknown, error) in enumerate(zip(self._unknowns, errors, strict=True)):
            if unknown.assembler.enthalpy:
                error *= self._hidden_by_capacity(n, *self._widened(n, new[n]))
            if unknown.assembler.sources and unknown.assembler.sources.can_switch:
                error *= self._stage.share_stored(n)  # where on its ramp a node is matters nothing
        return errors

    def _widened(self, number: int, level: Nodal) -> tuple[float, float]:
        """The range of the run so far, with a new level."""
        if "span" not in level.derived:
            level.derived["span"] = self._unknowns[number].span(level)
        (low, high), (least, greatest) = self._ranges[number], level.derived["span"]
        return min(low, least), max(high, greatest)

    def _root_mean_square(self, values: Array) -> float:
        return sqrt(total(self._mesh.comm, self._mesh.integrate(values, values)[0]) / self._volume)

    def _judged(
        self, new: Levels, errors: list[Array], anyway: float = 0.0, loosest: float = 0.0
    ) -> float:
        """The largest of the unknowns' root-mean-square errors, over what is allowed. That is at
        least what is allowed `anyway`, up to the share `loosest` of the range.
        """
        ranges, worst = [self._widened(n, level) for n, level in enumerate(new)], 0.0
        for n, ((low, high), error) in enumerate(zip(ranges, errors, strict=True)):
            size, spread = self._root_mean_square(error), max(high - low, self._floors[n])
            if not np.isfinite(size):
                return inf
            allowed = max(self._tolerances[n] * spread, min(anyway, loosest * spread))
            allowed += 1e-13 * max(-low, high)
            worst = max(worst, size / allowed if size else 0.0)
        if worst <= 1:
            self._ranges, self._last_error = ranges, size
        return worst

    def _hidden_by_capacity(self, number: int, low: float, high: float) -> Any:
        """While a node melts, its T hides an error in H. That counts against the range of H."""
        enthalpy, tangent = self._unknowns[number].assembler.enthalpy, self._stage.tangents[number]
        assert enthalpy
        ends = (np.full(tangent.capacity.size, end) for end in (low, high))
        spread = enthalpy.gained(tangent.storage_time, *ends).reshape(self._mesh.shape)
        return np.fmax(tangent.capacity * (high - low) / np.where(spread > 0, spread, inf), 1)

    def state(self) -> State:
        (low, high), *others = self._ranges
        scalars = {"next_step": self._next, "low": low, "high": high, "floors": self._floors}
        scalars["last_error"] = self._last_error
        return State({}, scalars | ({"ranges": others} if others else {}))

    def restore(self, time: float, scalars: dict[str, Any]) -> None:
        if "next_step" not in scalars:  # a longer run has outgrown the scheme that it began with
            self._ranges = [unknown.span(unknown.now) for unknown in self._unknowns]
            return
        self._next, self._floors = scalars["next_step"], scalars.get("floors", self._floors)
        self._last_error = scalars.get("last_error", 0.0)
        self._ranges = [(scalars["low"], scalars["high"]), *map(tuple, scalars.get("ranges", ()))]
