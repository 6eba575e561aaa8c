"""Keep Newton's method from the roots of fast reactions at which concentrations are negative.

A backward Euler step keeps a scalar from falling below 0 if nothing takes it away once it is gone.
So there, an iterate that has gone below is put back.
"""

import numpy as np

from parpde.models.heat.problem import Levels, Problem
from parpde.parallel.processes import largest


def restore_positivity(
    problem: Problem, new: Levels, base: Levels, time: float, slightly: float = 1e-6
) -> bool:
    """True if it has changed anything. A scalar may be `slightly` negative, as a share of its
    magnitude. Collective.
    """
    if problem.equation.advection == "central":  # that may well undershoot
        return False
    if problem.settings.time.steady and any(u.assembler.is_limited for u in problem.unknowns):
        slightly = 0.01  # and so may the smooth limiter, by this much
    pairs = zip(new, base, strict=True)
    ends = [[-a.values.min(), -b.values.min(), b.values.max()] for a, b in pairs]
    depths, earlier, peaks = largest(problem.comm, ends).T
    floors = slightly * np.maximum(peaks, [unknown.magnitude for unknown in problem.unknowns])
    was_positive = dict(zip((u.name for u in problem.unknowns), earlier <= floors, strict=True))
    was_positive["T"] = False
    has_changed = False
    for n, unknown in enumerate(problem.unknowns):
        sources, level = unknown.assembler.sources, new[n]
        if not (sources and was_positive[unknown.name] and depths[n] > floors[n]):
            continue
        fields = {
            name: np.maximum(other.values, 0 if was_positive.get(name) else -np.inf).ravel()
            for name, other in problem.bind(new).items()
        }
        fields[unknown.name] = np.zeros(level.values.size)
        plain = unknown.balance(time, level)
        supplies = [sources.rate(time, fields).reshape(level.values.shape) + plain.source]
        supplies += [patch.load for patch in plain.surfaces]
        supplies.append(np.where(unknown.dirichlet.free, 0, level.values))
        if not largest(problem.comm, any((supply < 0).any() for supply in supplies)):
            np.maximum(level.values, 0, out=level.values)
            level.refresh()
            has_changed = True
    return has_changed
