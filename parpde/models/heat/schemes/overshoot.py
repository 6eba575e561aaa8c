"""Whether a step has left the bounds of the maximum principle."""

from collections.abc import Sequence
from math import inf

import numpy as np

from parpde.arrays import Array
from parpde.models.heat.unknown import Unknown
from parpde.parallel.processes import largest
from parpde.transport.balance import Balance
from parpde.transport.carried.bounds import redistribute
from parpde.transport.energy import StepEnergy
from parpde.transport.mesh import Nodal

_OVERSHOOT = 1e-9  # of the values
_PEAK_OVER_MEAN = 30  # of a solver's error
_REDISTRIBUTED = 1e-2  # of the range: the most that a limited scheme mends without a new step


class Overshoot:
    def __init__(self, unknown: Unknown) -> None:
        self._unknown, equation = unknown, unknown.equation
        is_central = equation.advection == "central" and equation.has("velocity")
        self._has_bounds = not (is_central or equation.has("tangential"))

    def is_exceeded(
        self,
        levels: Sequence[Nodal],
        balances: Sequence[Balance],
        energy: StepEnergy,
        accuracy: float,
    ) -> bool:
        """Whether the last of a step's `levels` is beyond the first, and beyond all that the
        `balances` draw it to. What a linear solve of that `accuracy` may have caused is mended.
        """
        old, new = levels[0], levels[-1]
        unknown, assembler = self._unknown, self._unknown.assembler
        if not self._has_bounds:
            return False
        drawn: list[Array] = [np.array([old.values.min(), old.values.max()])]
        if assembler.is_limited:  # a smooth peak that lay between two nodes may now reach one
            assert assembler.along_links
            drawn.append(np.array(assembler.along_links.bounds))
        for level in levels[1:] if unknown.dirichlet.vary else ():
            drawn += [level.values[group.index] for group in unknown.dirichlet.groups]
        if unknown.equation.is_coupled and assembler.sources:
            # Reactions may take it anywhere, but what has never been negative should not become so.
            is_positive = unknown.visited[0] >= -1e-6 * unknown.visited[1]
            drawn.append(np.array([-1e-7 * unknown.magnitude if is_positive else -inf, inf]))
        else:
            for balance in dict.fromkeys(balances):
                drawn += _attractors(balance)
        lowest = min(np.fmin.reduce(values, axis=None, initial=inf) for values in drawn)
        highest = max(np.fmax.reduce(values, axis=None, initial=-inf) for values in drawn)
        ends = largest(unknown.comm, [-lowest, highest, -new.values.min(), new.values.max()])
        excess = (ends[2:] - ends[:2]).max()
        is_slight = 0 < excess < _REDISTRIBUTED * ends[2:].sum()
        is_the_solvers = 0 < excess < _PEAK_OVER_MEAN * accuracy and not unknown.equation.melts
        if is_the_solvers or (is_slight and assembler.is_limited and not assembler.enthalpy):
            low, high = np.minimum(ends[:2], ends[2:]) * [-1, 1]
            content = balances[-1].capacity * unknown.dirichlet.free
            solved = unknown.mesh.nodal(new.values)  # the surfaces gave their heat to these values
            energy.supplied = [(d, b, solved if at is new else at) for d, b, at in energy.supplied]
            redistribute(unknown.mesh, new.values, content, (low, high))
            new.refresh()
            return False
        return bool(excess > _OVERSHOOT * ends[2:].max())


def _attractors(balance: Balance) -> list[Array]:
    """load/loss of every term: infinite for a pure source, and NaN where there is neither."""
    terms = [(balance.source, balance.sink), *((p.load, p.loss) for p in balance.surfaces)]
    if any((loss < 0).any() for _, loss in terms):
        return [np.array([-inf, inf])]
    return [load / np.abs(loss) for load, loss in terms]
