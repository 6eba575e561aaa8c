"""Forward Euler on a box of one material, by the fused kernel."""

from typing import Any

import numpy as np

from parpde.arrays import as_3d
from parpde.lanes import LANES
from parpde.models.heat.problem import Problem
from parpde.models.heat.schemes.box import BoxForm
from parpde.models.heat.schemes.euler_kernels import euler_steps
from parpde.transport.balance import Balance
from parpde.transport.energy import END_LAYERS, StepEnergy
from parpde.transport.mesh import Nodal
from parpde.transport.totals import Totals, empty_sums, vector_starts, vector_weights

_TILE_NODES = 1 << 15  # of a plane: enough to stream at full speed, and few enough to stay in cache


class BoxEuler:
    """Where nothing changes in time, one pass through memory takes two steps. The second waits in
    `problem.before` for the next call, which drops it if it asks for another step.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._form = problem, BoxForm(problem)
        mesh, processes = problem.mesh, problem.mesh.grid.processes
        self._sizes = [np.ones(1), *mesh.sizes][-3:]
        self._whole = [(0, len(sizes)) for sizes in self._sizes[:2]]
        self._tile = max(_TILE_NODES // mesh.shape[-1], 4)
        self._tables = self._tabulate()
        is_joined = [n > 1 or p for n, p in zip(processes.shape, processes.periodic, strict=True)]
        self._joined = [axis + 3 - mesh.ndim for axis in np.flatnonzero(is_joined)]
        self._may_pair = not (is_joined[-1] or problem.equation.is_driven)
        self._last_step = 0.0
        faces = (*map(len, self._sizes[:2]), 4)
        self._ends = {level: np.empty(faces) for level in (problem.now, problem.before)}

    @staticmethod
    def suits(problem: Problem) -> bool:
        """On every rank, a line must fill a vector."""
        return problem.is_box and np.diff(problem.mesh.partition.bounds[-1]).min() >= LANES

    def _tabulate(self) -> tuple[Any, ...]:
        count, padded = len(self._sizes[2]), as_3d(self._problem.now.padded).shape
        nodes = vector_starts(count)[:, None] + np.arange(LANES)
        rows = [*self._form.axes[2][:, nodes], vector_weights(self._sizes[2])]
        slots = np.stack([*rows, nodes == 0, nodes == count - 1], axis=1)
        reach = padded[1] * padded[2] * (padded[0] > 1), padded[2]
        return slots.ravel(), self._sizes[1], reach, np.empty(count)

    def advance(self, balance: Balance, time: float, step: float) -> StepEnergy:
        problem = self._problem
        # Each level forgets its mark when it is changed, as by a restart.
        ahead = problem.before.derived.pop("ahead", None)
        is_next = ahead is problem.now.derived.pop("behind", None)
        pairs, self._last_step = self._may_pair and step == self._last_step, step
        old, new = problem.begin_step()
        if ahead and is_next and ahead.step == step:
            return ahead
        if pairs:
            return self._advance_twice(balance, step, old, new)
        (totals,) = self._take(1, balance, step, old, new, self._whole)
        problem.dirichlet.complete(new, time + step)
        energy = StepEnergy(step, [(balance.capacity, new, old)], [(step, balance, old)])
        if not problem.dirichlet.vary:  # or else the kernel saw their old values
            energy.totals = totals
            self._offer_ends(new)
        return energy

    def _advance_twice(self, balance: Balance, step: float, old: Nodal, new: Nodal) -> StepEnergy:
        supplied = step * self._problem.energy.own_inflows(balance, old)
        # What the neighbours need of the first step comes first, so that its halo is complete.
        for axis in self._joined:
            for layer in (0, self._whole[axis][1] - 1):
                ranges = list(self._whole)
                ranges[axis] = (layer, layer + 1)
                self._take(1, balance, step, old, new, ranges)
        new.refresh()
        first, second = self._take(2, balance, step, old, new, self._whole)
        old.refresh()
        self._offer_ends(new, old)
        ahead = StepEnergy(step, [(balance.capacity, old, new)], [(step, balance, new)])
        ahead.totals = second
        old.derived["ahead"] = new.derived["behind"] = ahead
        return StepEnergy(step, [], [], totals=first, own_supply=supplied)

    def _offer_ends(self, *levels: Nodal) -> None:
        for level in levels:
            level.derived[END_LAYERS] = self._ends[level].reshape(*level.values.shape[:-1], 4)

    def _take(
        self, steps: int, balance: Balance, step: float, old: Nodal, new: Nodal, ranges: Any
    ) -> list[Totals]:
        sums, form = empty_sums(steps, len(self._sizes[0])), self._form.arguments(balance, step)
        levels = old.padded.reshape(-1), new.padded.reshape(-1)
        ends = self._ends[old], self._ends[new]
        euler_steps(levels, ends, form, self._tables, *ranges, self._tile, sums)
        weights = balance.capacity.item() * self._sizes[0]
        return [Totals.of_planes(planes, weights) for planes in sums]
