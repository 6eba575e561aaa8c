"""Douglas's alternating directions: (I − θΔt Ax)(I − θΔt Ay)(I − θΔt Az) δ = Δt R(Tⁿ)/ρc.

δ is the step's change, Aₐ the operator along an axis over ρc, and θ = ½. Coefficients and
sources are those of the middle of the step. Brian's scheme is the same product, regrouped.
"""

from functools import cached_property

import numpy as np

from parpde.arrays import Array, layer
from parpde.linear.tridiagonal import Tridiagonal
from parpde.models.heat.accounts import Ledger
from parpde.models.heat.balance import Balance, Line
from parpde.models.heat.mesh import Nodal
from parpde.models.heat.problem import Problem
from parpde.models.heat.schemes import box_kernels
from parpde.models.heat.schemes.base import Scheme
from parpde.models.heat.schemes.box import BoxForm
from parpde.models.heat.solvers import line_solver


class _Sweep:
    """The factor I − θΔt Aₐ of one axis, whose rows are those of I at that axis's held ends.

    `leak` is such that Σ V leak δ, over `sizes`, is θΔt times the heat that Aₐ δ brings in.
    """

    def __init__(
        self, problem: Problem, axis: int, line: Line, capacity: Array, weight: float
    ) -> None:
        mesh, held = problem.mesh, problem.held
        free = mesh.along(held.free_along[axis], axis) * held.outside_bodies
        scale = weight * free / np.where(capacity > 0, capacity, 1)
        self.scaled = Line(*(part * scale for part in line))
        lower, upper, diagonal = -self.scaled.lower, -self.scaled.upper, 1 + self.scaled.diagonal
        self.solver: Tridiagonal = line_solver(problem, axis, [lower, diagonal, upper])
        self.sizes = [s * f for s, f in zip(mesh.sizes, held.free_along, strict=True)]
        self.sizes[axis] = np.ones(mesh.shape[axis])
        self.leak = _column_sums(
            problem, axis, line, weight * free * mesh.along(mesh.sizes[axis], axis)
        )


def _column_sums(problem: Problem, axis: int, line: Line, weights: Array) -> Array:
    mesh = problem.mesh
    lower, upper, diagonal = np.broadcast_arrays(*(p * weights for p in (*line[:2], line.diagonal)))
    sums = -diagonal
    for step, link in ((-1, lower), (1, upper)):
        inner, moved = (slice(1, None), slice(-1))[::-step]
        edge, facing = (layer(axis, end, mesh.everywhere) for end in (0, -1)[::-step])
        sums[layer(axis, moved, mesh.everywhere)] += link[layer(axis, inner, mesh.everywhere)]
        source, target = mesh.comm.Shift(axis, step)
        if (received := mesh.comm.sendrecv(link[edge], target, source=source)) is not None:
            sums = np.broadcast_to(sums, np.broadcast_shapes(sums.shape, received.shape)).copy()
            sums[facing] += received
    return np.where(np.abs(sums) > 1e-14 * np.abs(diagonal), sums, 0.0)


class _Fused:
    """Two passes over a box of constant coefficients that is split along its first axis only."""

    def __init__(self, problem: Problem) -> None:
        self.form = BoxForm(problem)
        self._scratch = np.zeros((box_kernels.LINES_TOGETHER + 1, problem.mesh.shape[2]))

    def prepare(self, sweeps: list[_Sweep]) -> None:
        self._first = sweeps[0].solver
        self._factors = tuple(sweep.solver.shared_factors() for sweep in sweeps)
        self._firsts, self._spikes = self._first.shared_spikes()
        sizes = (sweeps[2].sizes[0], sweeps[2].sizes[1], sweeps[0].sizes[2])
        self._weights = (*sizes, sweeps[0].leak.ravel(), sweeps[1].leak.ravel())

    def step(self, form: tuple, old: Nodal, new: Nodal) -> float:
        planes, factors = self._first.edges.reshape(2, *old.values.shape[1:]), self._factors
        line = self._scratch[0]
        box_kernels.eliminate(
            old.padded, form, factors[0], self._firsts, planes[0], line, new.padded
        )
        planes[1] = new.values[-1]
        self._first.join()
        return box_kernels.finish(
            old.padded, factors, self._spikes, planes, self._weights, self._scratch, new.padded
        )


class Adi(Scheme):
    def __init__(self, problem: Problem, theta: float = 0.5) -> None:
        super().__init__(problem)
        self._require_capacity()
        self._theta, self._factored_for = theta, 0.0
        processes = self._mesh.grid.processes
        simple = processes.shape[1:] == (1, 1) and not any(processes.periodic[1:])
        self._fused = _Fused(problem) if problem.is_box and simple else None
        self._change = np.empty(0 if self._fused else self._mesh.shape)
        self._sweeps: list[_Sweep] = []

    @property
    def description(self) -> str:
        return "tridiagonal"

    @cached_property
    def _spare(self) -> Nodal:
        return Nodal(self._mesh)

    def advance(self, time: float, step: float) -> Ledger:
        problem = self._problem
        old, new = problem.begin_step()
        middle = time + self._theta * step
        ledger = self._step(problem.balance(middle, old), time, step)
        if problem.is_nonlinear:  # that was a prediction, for the coefficients of the middle
            new.padded += (1 - self._theta) * (old.padded - new.padded)
            new.derived.clear()
            ledger = self._step(problem.balance(middle, new), time, step)
        return ledger

    def _step(self, balance: Balance, time: float, step: float) -> Ledger:
        problem, held = self._problem, self._problem.held
        old, new = problem.before, problem.now
        if problem.operator_varies or step != self._factored_for:
            self._sweeps.clear()  # to free their memory first
            for axis, line in enumerate(balance.lines()):
                self._sweeps.append(
                    _Sweep(problem, axis, line, balance.capacity, self._theta * step)
                )
            self._factored_for = step
            if self._fused:
                self._fused.prepare(self._sweeps)
        sides = self._held_rhs(old, time + step) if held.vary else None
        if self._fused:
            swept = self._fused.step(self._fused.form.arguments(balance, step, sides), old, new)
        else:
            swept = self._sweep_in_turn(balance, time, step, sides)
        held.settle(new, time + step)
        last = (self._sweeps[-1].sizes, self._sweeps[-1].leak)
        return Ledger(step, [(balance.capacity, new, old)], [(step, balance, old)], swept, last)

    def _held_rhs(self, old: Nodal, time: float) -> list[Array]:
        """The product of the factors, applied within each held side to its known change.

        With this as their right-hand side, the sides have consistent values in every sweep.
        """
        held, work = self._problem.held, self._spare
        faces = [
            v - old.values[g.index] for g, v in zip(held.sides, held.values(time), strict=False)
        ]
        for axis in reversed(range(self._mesh.ndim)):
            for group, face in zip(held.sides, faces, strict=True):
                work.values[group.index] = face
            work.refresh()
            lower, upper, loss = self._sweeps[axis].scaled
            below, above = work.neighbours[axis]
            for number, (group, here) in enumerate(zip(held.sides, faces, strict=True)):
                if group.axis != axis:
                    at = group.index
                    gain = lower[at] * (below[at] - here) + upper[at] * (above[at] - here)
                    faces[number] = here * (1 + loss[at]) - gain
        return faces

    def _sweep_in_turn(
        self, balance: Balance, time: float, step: float, sides: list[Array] | None
    ) -> float:
        problem, held = self._problem, self._problem.held
        change = balance.gain(problem.before, self._change)
        change *= step / balance.capacity
        held.clear(change)
        for group, face in zip(held.sides, sides or (), strict=False):
            change[group.index] += face * group.share
        delayed = self._delayed_loads(balance, time, step)
        for _, index, amount in delayed:
            change[index] -= amount
        swept = 0.0
        for axis, sweep in enumerate(self._sweeps):
            for own_axis, index, amount in delayed:
                if own_axis == axis:
                    change[index] += amount
            sweep.solver.solve(change)
            if sweep is not self._sweeps[-1]:
                swept += self._mesh.integrate(sweep.leak, change, sizes=sweep.sizes)[0]
        np.add(problem.before.values, held.clear(change), out=problem.now.values)
        return swept

    def _delayed_loads(
        self, balance: Balance, time: float, step: float
    ) -> list[tuple[int, tuple, Array]]:
        """A change in a body's temperature must enter in the sweep that holds its link."""
        problem, mesh = self._problem, self._mesh
        if not (problem.bodies and problem.held.vary):
            return []
        starts = problem.bodies.surface_temperatures(time)
        links = [patch for patch in balance.patches if patch.links]
        return [
            (
                p.axis,
                p.index,
                step
                * (p.load - p.loss * start)
                * problem.held.free[p.index]
                / mesh.at(balance.capacity, p.index),
            )
            for p, start in zip(links, starts, strict=True)
        ]
