"""ADI, in steps short enough to be right.

Factoring adds ¼Δt² (Ax Ay + …) δ to Crank and Nicolson's equation. At long steps that term freezes
modes that should decay, and where three factors do not commute it amplifies them. So a step's
errors are estimated, and one that fails is taken again, shorter. A given step is halved until it
passes; but a box of one material is stable, so it keeps its step, with a warning if need be.
"""

from dataclasses import asdict, dataclass, fields
from math import floor, inf, log2, prod
from sys import float_info

import numpy as np

from parpde.errors import InputError, SolverError, warn
from parpde.linear import petsc
from parpde.models.base import State
from parpde.models.heat.problem import Problem
from parpde.models.heat.schemes.adi_errors import StepErrors
from parpde.models.heat.schemes.base import Scheme
from parpde.models.heat.schemes.douglas import Douglas
from parpde.models.heat.schemes.tr_bdf2 import TrBdf2
from parpde.parallel.processes import largest, total
from parpde.transport.balance import Balance
from parpde.transport.energy import StepEnergy

_SPLITTING = 0.02  # of the step's change, plus of the range × Δt/t
_LOCAL = 0.01  # of the range: for the curvature in time, and for lagging coefficients
_NOISE = 1e-10  # of the temperature
_SAME = 1e-4  # steps that differ by less do so by the rounding of the time
_MILD = 4.4  # 2λ along any axis. Over random materials, no step this short amplifies
_LONGEST_REST = 31  # steps between checks
_BOX_REST = 1024  # there a check costs as much as twenty fused steps
_STEPS_PER_CELL = 25  # of the longest axis: a chosen step need not give a run more
_MOST_STEPS = 10_000  # past this many, the unsplit scheme is the faster
_PATIENCE = 800  # short steps: more than a sudden start needs
_MOST_UNSPLIT_CELLS = 4e6  # its matrix needs a kilobyte for each


@dataclass
class _Control:
    """What the choice of steps remembers. The names are part of the checkpoint format."""

    lowest: float  # temperature of the run so far
    highest: float
    longest_step: float = float_info.max  # that the errors allow
    whole_step: float = 0.0  # the given step that is being taken in parts
    share_done: float = 0.0  # of it
    rest: int = 0  # steps that need no check, if they are within the next two
    checked_step: float = 0.0
    checked_size: float = 0.0  # Σ δ²
    short_steps: int = 0  # since the step was last of a useful length


class Adi(Scheme):
    """With θ = 1 it is the unchecked start of another scheme."""

    def __init__(self, problem: Problem, theta: float = 0.5) -> None:
        super().__init__(problem)
        self._require_capacity()
        self._douglas, self._is_checked = Douglas(problem, theta), theta < 1
        self._control = _Control(*problem.span(problem.now))
        self._unsplit: TrBdf2 | None = None
        self._rate: float | None = None
        self._said: set[str] = set()

    @property
    def description(self) -> str:
        return self._unsplit.description if self._unsplit else "tridiagonal"

    def natural_step(self, time: float) -> float:
        if self._unsplit:
            return self._unsplit.natural_step(time)
        step, problem = super().natural_step(time), self._problem
        if not (problem.is_box or problem.equation.has("velocity")):
            # One good conductor sets the typical response time, long after it has evened out.
            cells = max(4, *(axis.cells for axis in self._mesh.grid.axes))
            step = max(step, min(self._time.cfl or 1, 1) * self._end / (_STEPS_PER_CELL * cells))
        return min(step, self._control.longest_step)

    def advance(self, time: float, step: float) -> StepEnergy:
        if self._unsplit:
            return self._unsplit.advance(time, step)
        self._problem.begin_step()
        if not self._is_checked:
            return self._douglas.step(time, step)
        if self._problem.is_box and self._time.step:
            return self._as_given(time, step)
        step_energy = self._controlled(time, step)
        if self._time.step:
            control, taken = self._control, step_energy.step
            done = control.share_done + taken / control.whole_step
            control.share_done = done if taken < step and done < 1 else 0.0
        self._leave_if_crawling(time + step_energy.step)
        return step_energy

    def after_switch(self, time: float) -> None:
        self._control.rest = 0

    def _say(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warn(message)

    def _as_given(self, time: float, step: float) -> StepEnergy:
        """What a sudden start leaves is given eight steps to fade, as in Crank–Nicolson."""
        step_energy, count = self._douglas.step(time, step), round(time / step) + 1
        is_due = count == 8 or count % _BOX_REST == 0 or time + 1.99 * step > self._end
        if is_due and not (self._said or self._is_mild(step_energy)):
            errors, control = StepErrors(self._douglas, step_energy, time), self._control
            control.lowest, control.highest = low, high = self._span(time + step)
            if errors.splitting() > _SPLITTING * (high - low) + _NOISE * max(-low, high):
                self._say(
                    "time.step: at this step, ADI's splitting holds back changes of over "
                    f"{_SPLITTING / 2:.0%} of the range of temperatures. Lower it, or remove it or "
                    "time.scheme."
                )
        return step_energy

    def _controlled(self, time: float, offered: float) -> StepEnergy:
        problem, control = self._problem, self._control
        while True:
            step = self._part_of(offered)
            try:
                step_energy = self._douglas.step(time, step)
                if self._may_rest(step):
                    control.rest -= 1
                    return step_energy
                error, span = self._error(step_energy, time)
            except (SolverError, InputError):  # a long trial step may stray where T makes no sense
                if not problem.is_nonlinear or self._is_shortest(time, step):
                    raise
                self._reject(step / 4)
                continue
            growth = min(max(0.8 * max(error, 1e-9) ** -0.5, 1 / 16), 2.1)
            if error <= 1 or self._is_shortest(time, step):
                break
            self._reject(step * growth)
        # A step that was cut short to land on an output time says little about the next.
        kept = control.longest_step if growth > 1 else 0.0
        control.longest_step = max(self._rung(step * growth), step, kept)
        control.lowest, control.highest = span
        control.rest = self._rest_after(time, step) if 0 < error <= 1 else 0
        if control.rest:
            control.checked_step, control.checked_size = step, self._size()
        return step_energy

    def _reject(self, shorter: float) -> None:
        self._control.longest_step, self._control.rest = self._rung(shorter), 0
        if self._time.step:
            self._say(
                "time.step: ADI would be inaccurate or unstable at this step, so it takes shorter "
                "ones where it must. Lower it, or remove it or time.scheme."
            )

    def _rung(self, step: float) -> float:
        """Chosen steps come from a ladder, so that rounding cannot move them."""
        return step if self._time.step else 2 ** (floor(2 * log2(step)) / 2)

    def _part_of(self, offered: float) -> float:
        """The next step. The halves, quarters, … of a given one end where it does."""
        control = self._control
        if not self._time.step:
            return min(offered, control.longest_step)
        if not control.share_done:
            control.whole_step = offered
        share, longest = 1.0, control.longest_step / control.whole_step * (1 + _SAME)
        while share > longest or control.share_done % share:
            share /= 2
        part = share * control.whole_step
        return offered if offered < part * (1 + _SAME) else part

    def _is_shortest(self, time: float, step: float) -> bool:
        """Far inside the explicit limit, only a jump in the data can still fail the check."""
        limit = self._explicit_limits(self._problem.balance(time, self._problem.before))[1]
        usual = self._time.step or self._end / 100
        return step <= max(1e-3 * min(limit, usual), 1e-12 * max(time, usual))

    def _rest_after(self, time: float, step: float) -> int:
        """Errors fade while the data are constant. A box also damps what its data stir up, unless
        it is very stiff.
        """
        problem, is_driven = self._problem, self._problem.equation.is_driven
        is_damped = problem.is_box and step * (self._rate or inf) < 10 * _MILD
        if problem.is_nonlinear or (is_driven and not is_damped):
            return 0
        if problem.is_box and self._control.longest_step > super().natural_step(time):
            return _BOX_REST // 8 if is_driven else _BOX_REST
        return min(round(time / step) + 1, _LONGEST_REST)

    def _size(self) -> float:
        """Σ δ², for a step that could be unstable."""
        change = self._douglas.change
        return (
            0.0 if self._problem.is_box else float(total(self._mesh.comm, np.vdot(change, change)))
        )

    def _may_rest(self, step: float) -> bool:
        """With constant data, errors fade as δ does; growth shows in δ at once."""
        control = self._control
        if not control.rest or step > control.checked_step * (1 + _SAME):
            return False
        return self._size() <= 1.1 * control.checked_size

    def _is_mild(self, step_energy: StepEnergy) -> bool:
        """Whether the factoring is harmless, whatever the temperatures."""
        problem = self._problem
        if self._mesh.ndim == 1 or problem.equation.has("velocity"):
            return self._mesh.ndim == 1
        if self._rate is None or problem.operator_varies:
            self._rate = self._largest_rate(step_energy.supplied[0][1])
        return step_energy.step * self._rate <= _MILD

    def _largest_rate(self, balance: Balance) -> float:
        nothing, ndim = self._mesh.spread(0), self._mesh.ndim
        return max(
            self._problem.peak(
                [line.diagonal if a == axis else nothing for a in range(ndim)], balance.capacity
            )
            for axis, line in enumerate(balance.lines())
        )

    def _span(self, time: float) -> tuple[float, float]:
        """Of the temperatures so far, with the new level."""
        problem, control = self._problem, self._control
        low, high = problem.extremes(problem.now)
        for values in problem.bodies.surface_temperatures(time) if problem.bodies else ():
            low, high = values.min(initial=low), values.max(initial=high)
        peaks = largest(problem.comm, [-min(low, control.lowest), max(high, control.highest)])
        return -float(peaks[0]), float(peaks[1])

    def _error(self, step_energy: StepEnergy, time: float) -> tuple[float, tuple[float, float]]:
        """The step's worst error over what is allowed, and the new span of temperatures.

        Errors of splitting may all have one sign. With their allowance they add up to a share of
        the whole change, and of the range × ln(steps).
        """
        problem, control, step = self._problem, self._control, step_energy.step
        is_mild = self._is_mild(step_energy)
        if is_mild and (problem.is_box or (self._time.step and not problem.is_nonlinear)):
            return 0.0, (control.lowest, control.highest)
        errors = StepErrors(self._douglas, step_energy, time)
        low, high = span = self._span(time + step)
        noise, found = _NOISE * max(-low, high) + float_info.min, [0.0]
        if not is_mild:
            scale = errors.change() + (high - low) * step / (time + step)
            found.append(errors.splitting() / (_SPLITTING * scale + noise))
        if not self._time.step:
            found.append(errors.curvature() / (_LOCAL * (high - low) + noise))
        if problem.is_nonlinear:
            found.append(errors.linearisation() / (_LOCAL * (high - low) + noise))
        return max(found) if np.isfinite([*found, *span]).all() else inf, span

    def _leave_if_crawling(self, time: float) -> None:
        """Some contrasts keep ADI near the explicit limit for the whole run."""
        control, usual = self._control, self._time.step or self._end / 100
        short = min(usual / 16, (self._end - time) / _MOST_STEPS)
        control.short_steps += control.longest_step < short
        if control.longest_step > 4 * short:
            control.short_steps = 0
        if control.short_steps < _PATIENCE:
            return
        control.short_steps = 0
        if not self._time.step and control.longest_step > self.natural_step(time):
            return  # the grid sets the step, and not the errors
        problem = "time.scheme: ADI is accurate on this case only with very short steps, so"
        cells = prod(axis.cells for axis in self._mesh.grid.axes)
        lacks_petsc = largest(self._mesh.comm, bool(petsc.obstacle())) and self._mesh.comm.size > 1
        if cells > _MOST_UNSPLIT_CELLS or lacks_petsc:
            self._say(f"{problem} the run will be slow. Remove time.scheme.")
        else:
            self._say(f"{problem} the run goes on with the default scheme. Remove time.scheme.")
            self._unsplit, self.iterates = TrBdf2(self._problem), True

    def state(self) -> State:
        if self._unsplit:
            state = self._unsplit.state()
            return State(state.arrays, state.scalars | {"unsplit": True})
        return State({}, asdict(self._control))

    def restore(self, time: float, scalars: dict[str, float]) -> None:
        if scalars.get("unsplit"):
            self._unsplit, self.iterates = TrBdf2(self._problem), True
            self._unsplit.restore(time, scalars)
            return
        self._control = _Control(*self._problem.span(self._problem.now))
        for name in (field.name for field in fields(_Control) if field.name in scalars):
            setattr(self._control, name, scalars[name])
