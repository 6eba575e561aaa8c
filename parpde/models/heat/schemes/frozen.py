"""Steps of the schemes that freeze a node's capacity and source, although those depend on T.

Such a step gives each node the heat C δT. The node then takes the temperature at which its enthalpy
has risen by just that. A step is taken again, shorter, if a node that leaves a peak in the capacity
goes much further than the scheme foresaw, or if a source that has switched carries it too far.
"""

import numpy as np

from parpde.arrays import Array
from parpde.errors import SolverError
from parpde.models.heat.problem import Problem
from parpde.models.heat.schemes.base import Scheme
from parpde.parallel.processes import largest
from parpde.transport.energy import StepEnergy

_FURTHER = 0.02  # of the range of temperatures
_MOST_ATTEMPTS = 30


class FrozenSteps:
    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self._problem, self._scheme = problem, scheme
        self._enthalpy, sources = problem.assembler.enthalpy, problem.assembler.sources
        self._sources = sources if sources and sources.surely_switches else None
        self.are_needed = bool(self._enthalpy or self._sources)

    def advance(self, time: float, step: float) -> StepEnergy:
        problem, scheme = self._problem, self._scheme
        saved = [level.padded.copy() for level in (problem.now, problem.before)]
        scalars = scheme.state().scalars
        for _ in range(1 if scheme.has_three_levels else _MOST_ATTEMPTS):
            energy = scheme.advance(time, step)
            if (excess := self._excess(energy, time + energy.step / 2)) <= 1:
                return energy
            for level, values in zip((problem.now, problem.before), saved, strict=True):
                level.padded[...] = values
                level.derived.clear()
            scheme.restore(time, scalars)
            step = energy.step / 2 ** np.ceil(np.log2(min(excess, 64)))
        raise SolverError(
            f'time.scheme: "{problem.settings.time.scheme}" cannot follow how the source or the '
            f"specific heat changes with T at t = {time:g}. Remove time.scheme: the default can."
        )

    def _excess(self, energy: StepEnergy, time: float) -> float:
        """How far a node has gone astray, over what is allowed."""
        problem, (capacity, new, old) = self._problem, energy.stored[0]
        start, linear = old.values.flatten(), new.values.flatten()
        astray = np.zeros(len(start))
        if self._enthalpy:
            astray += self._mapped_to_enthalpy(energy, time, start, linear)
        if self._sources:
            before, after = (self._sources.rate(time, {"T": at}) for at in (start, linear))
            jump = np.abs(np.nan_to_num(after - before)).reshape(problem.mesh.shape)
            # ADI takes the source of a predicted level, which alone may lie past the switch.
            if energy.last_sweep:
                used, at_start = energy.supplied[0][1], problem.balance(time, old)
                rates = [b.source - b.sink * old.values for b in (used, at_start)]
                jump = np.maximum(jump, np.abs(rates[0] - rates[1]))
            astray += problem.dirichlet.clear(energy.step * jump / capacity).ravel()
        ends = np.array([start, linear])
        worst, *peaks = largest(problem.comm, [astray.max(), -ends.min(), ends.max()])
        spread = max(sum(peaks), np.ptp(problem.visited) if self._sources else 0, 1e-6 * max(peaks))
        return worst / (_FURTHER * spread) if 0 < worst < np.inf else 0.0

    def _mapped_to_enthalpy(
        self, energy: StepEnergy, time: float, start: Array, linear: Array
    ) -> Array:
        """Move the new level; return how much further than the scheme each node has gone."""
        assert self._enthalpy
        problem, shape = self._problem, self._problem.mesh.shape
        capacity, new, old = energy.stored[0]
        change = new.values - old.values
        heat = problem.dirichlet.clear(capacity * change).ravel()
        heated = self._enthalpy.heated(time, start, heat, np.where(heat != 0, linear, start))
        mapped = np.where(heat != 0, heated, linear)
        energy.linear_change = change
        new.values[...] = mapped.reshape(shape)
        new.refresh()
        # Within the explicit limit for the capacity that it really had, no node can overshoot.
        links = sum(lower + upper for lower, upper in energy.supplied[0][1].transport.links)
        reach = energy.step * np.broadcast_to(links, shape).ravel() * np.abs(mapped - start)
        return np.maximum(np.abs(mapped - start) - np.abs(linear - start), 0) * (
            reach > np.abs(heat)
        )
