"""Take one step: as long as the model, the case's data and the next output allow."""

from math import inf, ulp

from mpi4py import MPI

from parpde.case.schema import Settings
from parpde.errors import ParpdeError
from parpde.models.base import Model
from parpde.simulation.clock import Clock
from parpde.simulation.collapse import CollapseWatch
from parpde.simulation.events.timeline import NEAR_ULPS, Timeline


class March:
    def __init__(self, comm: MPI.Comm, settings: Settings, model: Model) -> None:
        self._comm, self._model, self._given = comm, model, settings.time.step
        # A step that must shrink as h² has an error of the first order, or is short anyway.
        self._timeline = Timeline(settings, model.is_first_order or settings.step_power == 2)
        self._watch = CollapseWatch(comm, settings, model, self._timeline)

    def step(self, clock: Clock, target: float, longest: float) -> None:
        """Towards `target`."""
        try:
            if self._timeline.is_driven and not self._given:
                self._follow_data(clock, target, longest)
            else:
                self._follow_model(clock, target, longest)
        except ParpdeError as error:
            self._watch.explain(error, clock)
            raise

    def _follow_model(self, clock: Clock, target: float, longest: float) -> None:
        model, time, adaptive = self._model, clock.time, not self._given
        step = min(self._given or model.stable_step(time), longest)
        self._watch.require_useful(time, step)
        is_models_own = adaptive and step < longest
        step = clock.step_towards(target, step, adaptive=adaptive)
        if self._timeline.is_driven:
            self._timeline.warn_if_passed_over(time, step)
        taken = model.advance(time, step)
        clock.tick(taken, target)
        if is_models_own:
            self._watch.record(clock, taken < step)

    def _limit(self, time: float, step: float, reach: float) -> tuple[float, str | None]:
        step, key = self._timeline.limit(time, step, reach)
        if self._timeline.calls_functions:  # which need not give the same on all ranks
            step, key = min(self._comm.allgather((step, key or "")))
        return step, key

    def _follow_data(self, clock: Clock, target: float, longest: float) -> None:
        """Schemes take the data at both ends of a step. So the model's step starts just past one
        switch and stops just short of the next, while the clock lands on them.
        """
        model = self._model
        start, has_jumped, has_switched, switch = self._timeline.passage(clock.time)
        if has_jumped:
            model.after_switch(start)
        elif has_switched:
            model.after_kink(start)
        reach = switch.before - start if switch else inf
        step = model.step_for_data(start, lambda step: self._limit(start, step, reach)[0])
        step, key = self._limit(start, min(step, longest), reach)
        self._watch.require_useful(clock.time, step, key)
        is_models_own = step < longest
        if switch and switch.after < target - NEAR_ULPS * ulp(target):
            target, key = switch.time, switch.key if reach < 2 * step else key
        step = clock.step_towards(target, step, adaptive=True)
        inside = min(step, reach * (1 - 1e-15) - ulp(switch.before)) if switch else step
        self._watch.require_useful(clock.time, inside, key)
        taken = model.advance(start, inside)
        clock.tick(taken if taken < inside else step, target)
        if is_models_own or key:
            self._watch.record(clock, taken < inside, key)
