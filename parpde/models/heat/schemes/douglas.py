"""Douglas's alternating directions: (I − θΔt Ax)(I − θΔt Ay)(I − θΔt Az) δ = Δt R(Tⁿ)/ρc.

δ is the step's change, Aₐ the operator along an axis over ρc, and θ = ½. Coefficients and
sources are those of the middle of the step. Brian's scheme is the same product, regrouped.
"""

from functools import cached_property

import numpy as np

from parpde.arrays import Array, layer, outer
from parpde.linear.tridiagonal import Tridiagonal
from parpde.models.heat.problem import Problem
from parpde.models.heat.schemes import box_kernels
from parpde.models.heat.schemes.box import BoxForm
from parpde.transport.balance import Balance, Line
from parpde.transport.energy import StepEnergy
from parpde.transport.mesh import Index, Nodal


class _Sweep:
    """The factor I − θΔt Aₐ of one axis, whose rows are those of I at that axis's Dirichlet ends.

    θΔt times the heat that Aₐ δ brings in is Σ `leaks` δ[`leaky`]: the rest cancels.
    """

    def __init__(
        self, problem: Problem, axis: int, line: Line, capacity: Array, weight: float
    ) -> None:
        mesh, dirichlet = problem.mesh, problem.dirichlet
        free = mesh.along(dirichlet.free_along[axis], axis) * dirichlet.free_within
        scale = weight * free / np.where(capacity > 0, capacity, 1)
        scaled = Line(*(part * scale for part in line))
        self.scaled = scaled if dirichlet.vary else None
        coefficients = [-scaled.lower, 1 + scaled.diagonal, -scaled.upper]
        self.solver: Tridiagonal = problem.mesh.line_solver(axis, coefficients)
        sizes = [s * f for s, f in zip(mesh.sizes, dirichlet.free_along, strict=True)]
        sums = _column_sums(problem, axis, line, weight * free * mesh.along(mesh.sizes[axis], axis))
        layers = np.flatnonzero(sums.any(axis=tuple(a for a in range(mesh.ndim) if a != axis)))
        self.leaky: Index = (*mesh.everywhere[:axis], layers)
        sizes[axis] = np.ones(len(layers))
        self.leaks = sums[self.leaky] * outer(sizes)
        self.line_leaks = sums.ravel() if problem.is_box else None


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
        pairs = zip(problem.mesh.sizes, problem.dirichlet.free_along, strict=True)
        self._sizes = [sizes * free for sizes, free in pairs]
        self._scratch = np.zeros((box_kernels.LINES_TOGETHER + 1, problem.mesh.shape[2]))

    def prepare(self, sweeps: list[_Sweep]) -> None:
        self._first = sweeps[0].solver
        self._factors = tuple(sweep.solver.shared_factors() for sweep in sweeps)
        self._firsts, self._spikes = self._first.shared_spikes()
        self._weights = (*self._sizes, sweeps[0].line_leaks, sweeps[1].line_leaks)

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


class Douglas:
    """Steps of any length, whatever their error."""

    def __init__(self, problem: Problem, theta: float) -> None:
        self.problem, self._mesh = problem, problem.mesh
        self._theta, self._factored_for = theta, 0.0
        processes = self._mesh.grid.processes
        simple = processes.shape[1:] == (1, 1) and not any(processes.periodic[1:])
        self._fused = _Fused(problem) if problem.is_box and simple else None
        self.change = np.empty(0 if self._fused else self._mesh.shape)  # δ, unless it is fused
        self.scale = self._mesh.spread(0)  # Δt/ρc
        self._sweeps: list[_Sweep] = []

    @property
    def factors(self) -> list[Tridiagonal]:
        """Of the last step."""
        return [sweep.solver for sweep in self._sweeps]

    @cached_property
    def spare(self) -> Nodal:
        return Nodal(self._mesh)

    def step(self, time: float, step: float) -> StepEnergy:
        """From `problem.before`, which it leaves alone, to `problem.now`."""
        problem = self.problem
        old, new = problem.before, problem.now
        middle = time + self._theta * step
        step_energy = self._step(problem.balance(middle, old), time, step)
        if problem.is_nonlinear:  # that was a prediction, for the coefficients of the middle
            new.padded += (1 - self._theta) * (old.padded - new.padded)
            new.derived.clear()
            step_energy = self._step(problem.balance(middle, new), time, step)
        return step_energy

    def _step(self, balance: Balance, time: float, step: float) -> StepEnergy:
        problem, dirichlet = self.problem, self.problem.dirichlet
        old, new = problem.before, problem.now
        if problem.operator_varies or step != self._factored_for:
            self._sweeps.clear()  # to free their memory first
            for axis, line in enumerate(balance.lines()):
                self._sweeps.append(
                    _Sweep(problem, axis, line, balance.capacity, self._theta * step)
                )
            self._factored_for = step
            self.scale = step / np.where(balance.capacity > 0, balance.capacity, 1)
            if self._fused:
                self._fused.prepare(self._sweeps)
        sides = self._dirichlet_rhs(old, time + step) if dirichlet.vary else None
        if self._fused:
            swept = self._fused.step(self._fused.form.arguments(balance, step, sides), old, new)
        else:
            swept = self._sweep_in_turn(balance, time, sides)
        dirichlet.complete(new, time + step)
        last = (self._sweeps[-1].leaky, self._sweeps[-1].leaks)
        return StepEnergy(step, [(balance.capacity, new, old)], [(step, balance, old)], swept, last)

    def _dirichlet_rhs(self, old: Nodal, time: float) -> list[Array]:
        """The product of the factors, applied within each Dirichlet side to its known change.

        With this as their right-hand side, the sides have consistent values in every sweep.
        """
        dirichlet, work = self.problem.dirichlet, self.spare
        faces = [
            v - old.values[g.index]
            for g, v in zip(dirichlet.sides, dirichlet.values(time), strict=False)
        ]
        for axis in reversed(range(self._mesh.ndim)):
            for group, face in zip(dirichlet.sides, faces, strict=True):
                work.values[group.index] = face
            work.refresh()
            scaled = self._sweeps[axis].scaled
            assert scaled
            lower, upper, loss = scaled
            below, above = work.neighbours[axis]
            for number, (group, here) in enumerate(zip(dirichlet.sides, faces, strict=True)):
                if group.axis != axis:
                    at = group.index
                    gain = lower[at] * (below[at] - here) + upper[at] * (above[at] - here)
                    faces[number] = here * (1 + loss[at]) - gain
        return faces

    def _sweep_in_turn(self, balance: Balance, time: float, sides: list[Array] | None) -> float:
        problem, dirichlet = self.problem, self.problem.dirichlet
        change = balance.gain(problem.before, self.change, self.scale)
        dirichlet.clear(change)
        for group, face in zip(dirichlet.sides, sides or (), strict=False):
            change[group.index] += face * group.share
        delayed = self._delayed_loads(balance, time)
        for _, index, amount in delayed:
            change[index] -= amount
        swept = 0.0
        for axis, sweep in enumerate(self._sweeps):
            for own_axis, index, amount in delayed:
                if own_axis == axis:
                    change[index] += amount
            sweep.solver.solve(change)
            if sweep is not self._sweeps[-1]:
                swept += np.vdot(sweep.leaks, change[sweep.leaky])
        problem.now.set_to_sum(problem.before, dirichlet.clear(change))
        return swept

    def _delayed_loads(self, balance: Balance, time: float) -> list[tuple[int, tuple, Array]]:
        """A change in a body's temperature must enter in the sweep that holds its link."""
        problem = self.problem
        if not (problem.bodies and problem.dirichlet.vary):
            return []
        starts = problem.bodies.surface_temperatures(time)
        links = [patch for patch in balance.surfaces if patch.links]
        scale = self.scale * problem.dirichlet.free
        return [
            (p.axis, p.index, (p.load - p.loss * start) * scale[p.index])
            for p, start in zip(links, starts, strict=True)
        ]
