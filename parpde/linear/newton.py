"""Jacobian-free Newton–Krylov iteration with pseudo-transient continuation."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from math import inf, prod, sqrt
from typing import Any

import numpy as np
from mpi4py import MPI

from parpde.arrays import Array, Shape
from parpde.linear.newton_step import KrylovLimits, step_solver
from parpde.parallel.processes import total

_STALE_ITERATIONS = 15  # more than with fresh factors: about what factorising again would cost


class SteadyEquations(ABC):
    """R(x) = 0, about a present iterate xₖ that it keeps. Vectors have this rank's `shape`.

    `evolving` marks the equations that are a rate of change, and `sizes` is each unknown's scale.
    A damped step is kept unless it multiplies the residual by more than `tolerated_rise`.
    With a `least_damping`, σ falls no faster than the residual, so that a total which the equations
    leave free keeps its first value. The preconditioner is prepared anew when it stops working, or
    when the iterate has moved by `lasting_change` of its sizes.
    """

    shape: Shape
    evolving: Any
    sizes: Any
    tolerated_rise, least_damping, lasting_change = 2.0, 0.0, 0.0

    def growth_rate(self) -> float:
        """Of disturbances of xₖ, if the iteration is to leave it as they would in time."""
        return 0.0

    @abstractmethod
    def measure(self) -> float:
        """Set the scales for xₖ, and return its typical rate of change."""

    @abstractmethod
    def residual(self, change: Array, result: Array) -> None:
        """R(xₖ + change)."""

    def nudged_residual(self, change: Array, result: Array) -> None:
        """The same for a tiny change, in which any part may be replaced by its tangent."""
        self.residual(change, result)

    @abstractmethod
    def weigh(self, residual: Array) -> None:
        """A linear map, in place, after which the 2-norm is the measure of convergence."""

    @abstractmethod
    def prepare(self, pseudo_time_coefficient: float) -> None:
        """Set up the preconditioner at xₖ."""

    @abstractmethod
    def precondition(self, weighed: Array, change: Array) -> None:
        """Roughly the change that would cause a weighed residual."""

    @abstractmethod
    def move(self, change: Array) -> None:
        """xₖ ← xₖ + change."""


class Newton:
    """Each iteration takes one Newton step on σ(x − xₖ) + R(x) = 0, by flexible GMRES.

    σ is one over a pseudo-time step. It rises when a step fails and falls with the residual
    (Kelley and Keyes 1998), so the iteration ends as Newton's, and finds unstable states too.
    """

    def __init__(
        self, equations: SteadyEquations, comm: MPI.Intracomm, limits: KrylovLimits, options: str
    ) -> None:
        self._equations, self._comm, self._limits = equations, comm, limits
        self._base, self._work = np.zeros((2, *equations.shape))
        self._sigma, self.has_given_up = 0.0, False
        size = prod(equations.shape)
        self._root_count = sqrt(total(comm, size))
        self._step = step_solver(self, comm, size, limits, options)

    def _shaped(self, values: Array) -> Array:
        return values.reshape(self._equations.shape)

    def _norm(self, values: Array) -> float:
        return sqrt(total(self._comm, np.vdot(values, values)))

    def _finish(self, values: Array, change: Array) -> None:
        if self._sigma:
            values += self._sigma * self._equations.evolving * change
        self._equations.weigh(values)

    def _relative_size(self, change: Array) -> float:
        """The root mean square, in units of the unknowns' sizes."""
        scaled = np.divide(change, self._equations.sizes, out=self._work)
        return self._norm(scaled) / self._root_count

    def evaluate(self, change: Array, result: Array) -> None:
        """The weighed residual of the damped equations."""
        change, values = self._shaped(change), self._shaped(result)
        self._equations.residual(change, values)
        self._finish(values, change)

    def multiply(self, direction: Array, result: Array) -> None:
        """By their Jacobian, with a finite difference."""
        along, values = self._shaped(direction), self._shaped(result)
        nudge = 1e-7 / (self._relative_size(along) or 1.0)
        self._equations.nudged_residual(np.multiply(along, nudge, out=self._work), values)
        values -= self._base
        values /= nudge
        self._finish(values, along)

    def precondition(self, given: Array, result: Array) -> None:
        self._equations.precondition(self._shaped(given), self._shaped(result))

    def _size_after(self, change: Array, residual: Array) -> float:
        self._equations.residual(change, residual)
        self._work[...] = residual
        self._equations.weigh(self._work)
        return self._norm(self._work)

    def residuals(self, damped_start: bool = False) -> Iterator[float]:
        """Yields the size of the residual, first as it is and then after each step. It ends
        only if it gives up on the preconditioner.
        """
        equations, moved, fresh_iterations = self._equations, inf, 0
        growth = 1.0
        while True:
            rate = equations.measure()
            size = self._size_after(np.zeros(equations.shape), self._base)
            yield size

            if damped_start:
                self._sigma, damped_start = rate * min(10 * size, 1.0), False
            if not growth < 1:  # a longer step would lead to the unstable state behind it
                self._sigma = max(self._sigma, 2 * equations.growth_rate())
            self._sigma = max(self._sigma, equations.least_damping * rate * min(size, 1.0))
            for is_fresh in (moved >= equations.lasting_change, True):
                if is_fresh:
                    equations.prepare(self._sigma)
                    moved = 0.0
                change, iterations, remainder = self._step.solve()
                most_left = self._limits.most_left
                self.has_given_up = most_left < inf and not remainder <= most_left * size
                if is_fresh or not self.has_given_up:
                    break
            if self.has_given_up:
                return
            change = self._shaped(change)
            growth = self._size_after(change, self._work) / size
            fresh_iterations = iterations if is_fresh else fresh_iterations
            if growth < (equations.tolerated_rise if self._sigma else 1):
                moved += self._relative_size(change)
                equations.move(change)
                self._sigma *= min(growth, 1) / 1.5
            else:
                self._sigma = max(4 * self._sigma, 0.3 * rate)
            if not growth < 0.9 or iterations > fresh_iterations + _STALE_ITERATIONS:
                moved = inf

    def close(self) -> None:
        self._step.close()
        del self._step  # which refers back to this, and would keep the vectors from being freed
