"""A laminar boundary layer on the wall y_min, with x along it:

u_t + u u_x + v u_y = U_t + U U_x + buoyancy (T − T∞) + ν u_yy,
T_t + u T_x + v T_y = κ T_yy,  u_x + v_y = 0.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from parpde.arrays import Array
from parpde.grid.field import Field
from parpde.grid.grid import with_halo
from parpde.grid.node_block import NodeBlock
from parpde.models.base import GridModel, Needs, State
from parpde.models.boundary_layer.conditions import T, U, V
from parpde.models.boundary_layer.settings import BoundaryLayerSettings
from parpde.models.boundary_layer.steady import SteadyLayer
from parpde.models.boundary_layer.transient import STEP_CURE, TransientLayer
from parpde.parallel.splitting import Workload


class BoundaryLayerModel(GridModel):
    linear_solver = "distributed tridiagonal"
    is_first_order = True
    blow_up_cure = STEP_CURE

    def __init__(self, settings: BoundaryLayerSettings, comm: MPI.Intracomm) -> None:
        super().__init__(settings, comm)
        self._nodes = nodes = NodeBlock(self.grid)
        rows = {"u": U, "v": V} | ({"T": T} if settings.physics.diffusivity else {})
        flow = with_halo(nodes.partition, len(rows))
        self._values = {name: flow[row] for name, row in rows.items()}
        self._layer = (
            SteadyLayer(settings, nodes, flow, comm)
            if settings.time.steady
            else TransientLayer(settings, nodes, flow)
        )

    @classmethod
    def workload(cls, settings: BoundaryLayerSettings) -> Workload:
        return Workload(15e-9 if settings.time.scheme == "explicit" else 80e-9, 2)

    @classmethod
    def needs(cls, settings: BoundaryLayerSettings) -> Needs:
        if settings.time.steady:
            return Needs(15 + 8 * settings.has_temperature)
        return Needs(8 * (11 if settings.time.scheme == "explicit" else 18))

    def stable_step(self, time: float) -> float:
        assert isinstance(self._layer, TransientLayer)
        return self._layer.automatic_step()

    def advance(self, time: float, step: float) -> float:
        assert isinstance(self._layer, TransientLayer)
        taken = self._layer.advance(time, step)
        self._end_at_separation()
        return taken

    def solve_steady(self, progress: Callable[[float], None]) -> None:
        assert isinstance(self._layer, SteadyLayer)
        while not self._layer.finished:
            residual = self._layer.advance()
            self._end_at_separation()
            progress(residual)

    def _end_at_separation(self) -> None:
        if self._layer.separation is not None:
            self.ended = f"separation at x = {self._layer.separation:.5g}"

    def fields(self) -> dict[str, Field]:
        return {name: self._nodes.field(values) for name, values in self._values.items()}

    def tables(self) -> dict[str, dict[str, Array]]:
        """The leading edge is singular, and has no row."""
        return {"wall": self._layer.wall_table()}

    def quantities(self) -> dict[str, float]:
        values, totals, extremes = self._layer.diagnostics()
        del values["x"]
        values |= {"force_x_y_min": totals[0], "max_u": extremes[0]}
        if "T" in self._values:
            values |= {"heat_flow_y_min": totals[1], "min_T": -extremes[2], "max_T": extremes[1]}
        place = self._layer.separation
        return values | {
            "x_separation": float(self.grid.axes[0].nodes[-1]) if place is None else place,
            "attached": float(place is None),
        }

    def state(self) -> State:
        arrays = {name: self._nodes.block(values) for name, values in self._values.items()}
        own = self._layer.state()
        return State(arrays | own.arrays, own.scalars)

    def restore(self, time: float, scalars: dict[str, Any]) -> None:
        self._layer.restore(scalars)
        self._end_at_separation()
