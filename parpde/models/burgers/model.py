"""The coupled Burgers equations: ∂u/∂t + (u·∇)u = ν∇²u, in one or two dimensions."""

from math import inf, prod
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from parpde.errors import InputError
from parpde.grid.field import Field
from parpde.grid.grid import with_halo
from parpde.grid.node_block import NodeBlock
from parpde.models.base import GridModel, Needs, State
from parpde.models.burgers import kernels
from parpde.models.burgers.boundaries import Boundaries
from parpde.models.burgers.settings import BurgersSettings
from parpde.parallel.halo import Halo
from parpde.parallel.processes import largest, total
from parpde.parallel.splitting import Workload

_SHARE_OF_LIMIT = 0.9
# Stability says nothing of how fast a boundary value changes.
_FEWEST_STEPS_IF_SIDES_VARY = 100


class _Diagnostics(NamedTuple):
    speed_squared: float  # integrated
    gradient_squared: float
    cfl_rate: float  # the largest Σ|u|/h
    speed: float


class BurgersModel(GridModel):
    blow_up_cure = (
        "Lower time.step or time.cfl (or remove them), or refine the grid until |u| h / viscosity "
        "is near 2 at the fronts."
    )

    def __init__(self, settings: BurgersSettings, comm: MPI.Intracomm) -> None:
        super().__init__(settings, comm)
        grid, self._time, self._viscosity = self.grid, settings.time, settings.physics.viscosity
        self._nodes = nodes = NodeBlock(grid)
        self._terms = with_halo(nodes.partition, self._time.order + 1, grid.ndim)
        self._rows = self._terms if grid.ndim == 2 else self._terms[:, :, None]
        self._halos = [Halo(grid.processes, term) for term in self._terms[:-1]]
        self._velocity = self._terms[0]
        self._boundaries = Boundaries(settings, nodes)
        self._cached_diagnostics: _Diagnostics | None = None
        self._tabulate_axes()

        self._per_smallest = np.array([1 / axis.widths.min() for axis in grid.axes])
        self._diffusion_rate = 2 * self._viscosity * float((self._per_smallest**2).sum())
        if self._time.step and self._time.step > 1.001 * (limit := self._limit(0.0, 0.0)):
            raise InputError(
                f"time.step: {self._time.step:g} is past the stability limit of {limit:.4g} for "
                f"order {self._time.order}. Lower it, or remove it to have it chosen."
            )

        places = grid.coordinates(nodes.positions)
        for values, expression in zip(
            self._velocity, settings.initial.velocity or (), strict=False
        ):
            values[grid.interior] = expression(**places, t=0.0)
        self._boundaries.impose(self._velocity, 0.0)
        self.restore(0.0, {})

    def _tabulate_axes(self) -> None:
        """The kernels' weights. An end node sees its mirror image: a zero Neumann condition."""
        grid, nodes = self.grid, self._nodes
        differences = [nodes.differences(axis) for axis in range(grid.ndim)]
        metrics = [
            np.array([weights, 1 / above, 1 / np.minimum(below, above)])
            for weights, below, above in zip(nodes.weights, nodes.below, nodes.above, strict=True)
        ]
        for side in filter(grid.touches, grid.sides):
            end = differences[side.axis][:, -side.end]
            curvature = end[2] + end[3]
            end[:] = 0
            end[3 - side.end] = curvature
            if side.end:
                metrics[side.axis][1, -1] = 0
        self._differences = [np.zeros((4, 1)), *differences][-2:]
        self._metrics = [np.array([[1.0], [0.0], [0.0]]), *metrics][-2:]

    @classmethod
    def workload(cls, settings: BurgersSettings) -> Workload:
        fields = settings.time.order * len(settings.grid.axes)
        return Workload(0.5e-9 * fields * (settings.time.order + 3), fields)

    @classmethod
    def needs(cls, settings: BurgersSettings) -> Needs:
        return Needs(8 * (settings.time.order + 2) * len(settings.grid.axes))

    def _diagnostics(self) -> _Diagnostics:
        if self._cached_diagnostics is None:
            peaks = np.zeros((2, len(self._nodes.positions[-1])))
            sums = total(self.grid.comm, kernels.diagnostics(self._rows[0], *self._metrics, peaks))
            cfl_rate, squared = largest(self.grid.comm, peaks.max(axis=1))
            self._cached_diagnostics = _Diagnostics(sums[0], sums[1], cfl_rate, np.sqrt(squared))
        return self._cached_diagnostics

    def _limit(self, cfl_rate: float, speed: float) -> float:
        drift = speed**2 / (2 * self._viscosity)
        return kernels.stability_limit(self._time.order, self._diffusion_rate, cfl_rate, drift)

    def _step_for(self, cfl_rate: float, speed: float) -> float:
        # The series of the nonlinear terms converges only up to a Courant number of about 1.
        cfl_step = (self._time.cfl or 1.0) / cfl_rate if cfl_rate else inf
        return min(_SHARE_OF_LIMIT * self._limit(cfl_rate, speed), cfl_step)

    def stable_step(self, time: float) -> float:
        now = self._diagnostics()
        step = self._step_for(now.cfl_rate, now.speed)
        if self._boundaries.vary:
            end = self._time.end or inf
            step = min(step, end / _FEWEST_STEPS_IF_SIDES_VARY)
            ahead = self._boundaries.peak_speed(time, min(step, end - time))
            if (speed := float(largest(self.grid.comm, ahead))) > 1.05 * now.speed:
                step = min(step, self._step_for(speed * self._per_smallest.sum(), speed))
        return float(step)

    def advance(self, time: float, step: float) -> float:
        terms, order = self._terms, self._time.order
        self._boundaries.expand(time, step)
        for k in range(1, order + 1):
            kernels.next_term(self._rows, k - 1, step, self._viscosity, *self._differences)
            if k < order:
                self._boundaries.impose_term(terms[k], k)
                self._halos[k].exchange()
        for k in range(order, 0, -1):
            terms[k - 1] += terms[k]
        self._boundaries.impose(self._velocity, time + step)
        self.restore(time + step, {})
        return step

    def after_switch(self, time: float) -> None:
        self._boundaries.impose(self._velocity, time)
        self.restore(time, {})

    def fields(self) -> dict[str, Field]:
        return dict(zip("uv", map(self._nodes.field, self._velocity), strict=False))

    def quantities(self) -> dict[str, float]:
        now, volume = self._diagnostics(), prod(axis.length for axis in self.grid.axes)
        return {
            "kinetic_energy": float(now.speed_squared / volume / 2),
            "dissipation": float(self._viscosity * now.gradient_squared / volume),
            "max_speed": float(now.speed),
        }

    def state(self) -> State:
        return State(dict(zip("uv", map(self._nodes.block, self._velocity), strict=False)))

    def restore(self, time: float, scalars: dict[str, Any]) -> None:
        self._halos[0].exchange()
        self._cached_diagnostics = None
