"""(m − a D) δ = r  for one velocity component, where D is its own diffusion, ∇·(ν∇), and m ≥ 1
holds any drag. It is factorised by axis, as m Π(1 − a Dₐ/m), or else left to `coupled_stress.py`.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from parpde.arrays import Array, along, layer, outer, quotient
from parpde.grid.grid import Side
from parpde.linear.implicit_lines import ImplicitLines
from parpde.models.navier_stokes.boundaries.sides import Boundaries
from parpde.models.navier_stokes.discretisation.staggered import (
    DEPTH,
    FACE_DEPTH,
    PER_DEPTH,
    PER_FACE_DEPTH,
    PER_GAP,
    PER_WIDTH,
    Staggered,
)
from parpde.parallel.halo import Halo

if TYPE_CHECKING:
    from parpde.linear.multigrid.network import Network
    from parpde.models.navier_stokes.terms.viscosity import Viscosity

WallChanges = Mapping[tuple[Side, int], Array]


class ViscousSystem:
    """Call `set_links`, then `set_inertia`, then `solve`. Arrays that are passed are padded."""

    def __init__(self, layout: Staggered, boundaries: Boundaries, component: int) -> None:
        self._layout, grid = layout, layout.grid
        self._faces = layout.faces[component]
        self._partition, self._owned = layout.partition(self._faces), layout.owned(self._faces)
        self._given: dict[Side, Any] = {}
        self._closed = np.zeros(layout.shape, bool)
        for side in boundaries.local_sides:
            share = boundaries.given_share(side, component)
            if side.axis == self._faces:
                self._closed[layout.wall_faces(side)] = share
            self._given[side] = share[layer(side.axis, 0, self._owned)] if share.ndim else share
        self._hoop: Any = 0.0  # of the viscosity: 1/r²
        if layout.is_axisymmetric and component != 1:
            per_depth = layout.depths[PER_FACE_DEPTH if self._faces == 0 else PER_DEPTH]
            self._hoop = along((2 * np.pi * per_depth[self._owned[0]]) ** 2, 0, grid.ndim)

    def _end(self, side: Side) -> Any:
        return layer(side.axis, -side.end, self._layout.whole)

    def _links(self, viscosity: "Viscosity | float", axis: int) -> tuple[Array, Array]:
        """To the values below and above, per unit volume. A normal stress counts twice."""
        layout, is_own, ndim = self._layout, axis == self._faces, self._layout.grid.ndim
        scale = layout.metric(axis, PER_WIDTH if is_own else PER_GAP)
        if axis == 0:
            scale = scale * layout.depths[DEPTH if is_own else FACE_DEPTH]
        conductances, spread = along(scale, axis, ndim), self._owned
        if isinstance(viscosity, float):
            conductances, spread = viscosity * conductances, layout.whole
        elif self._faces is None:
            conductances = conductances * viscosity.on_faces(axis)
        else:
            conductances = conductances * (
                2 * viscosity.centres if is_own else viscosity.between(axis, self._faces)
            )
        own, sizes = self._owned[axis], layout.volumes(self._faces)[axis]
        per_size = along(quotient(1, sizes[own]), axis, ndim)
        lower, upper = (
            conductances[layer(axis, slice(own.start + by, own.stop + by), spread)] * per_size
            for by in (-is_own, 1 - is_own)
        )
        return lower, upper

    def set_links(
        self, viscosity: "Viscosity | float", weight: float, fixed: Any, is_unsplit: bool
    ) -> None:
        """`weight` is a, and `fixed` marks the values that bodies give."""
        self._weight, self._is_unsplit = weight, is_unsplit
        self._fixed = self._closed if fixed is None else self._closed | fixed
        self.is_free = ~self._fixed[self._owned]
        self._lines, self._wall_links = [], {}
        for axis in range(self._layout.grid.ndim):
            links = self._links(viscosity, axis)
            loss = np.zeros(links[0].shape)
            for side, given in self._given.items():
                if side.axis != axis:
                    continue
                end = self._end(side)
                if axis == self._faces:  # an open face has half a cell
                    links[1 - side.end][end] *= 2
                else:
                    self._wall_links[side] = wall = 2 * links[side.end][end]
                    loss = np.broadcast_to(
                        loss, np.broadcast_shapes(loss.shape, given.shape)
                    ).copy()
                    loss[end] += wall * given
                links[side.end][end] = 0
            if axis == 0 and self._layout.is_axisymmetric:
                around = (
                    viscosity
                    if isinstance(viscosity, float)
                    else 2 * viscosity.on_faces(0)[self._owned]
                )
                loss = loss + self._hoop * around
            self._lines.append((*links, loss))

    def set_inertia(self, inertia: Array | None, added: Sequence[tuple[Any, Any]] = ()) -> None:
        """That is m, or None for 1; with more `added` to it at some flat indices."""
        mobility = (~self._fixed).astype(np.float32)
        if inertia is not None:
            mobility /= inertia
        for flat, more in added:
            own = mobility.take(flat)
            mobility.put(flat, own / (1 + more * own))
        self._mobility = mobility[self._owned]
        if self._is_unsplit:
            return
        processes, shape, self._sweeps = self._partition.processes, self._partition.local_shape, []
        for axis, (lower, upper, loss) in enumerate(self._lines):
            parts = (-lower, lower + upper + loss, -upper)
            rows: Any = tuple(part.ravel() if part.size == shape[axis] else part for part in parts)
            self._sweeps.append(
                ImplicitLines(
                    processes.group(axis),
                    shape,
                    axis,
                    rows,
                    processes.periodic[axis],
                    self._mobility,
                )
            )

    def _loads(self, walls: Mapping[Side, Array]) -> Iterator[tuple[Side, Array]]:
        for side, change in walls.items():
            if side.axis != self._faces:
                change = np.broadcast_to(change, self._layout.shape)[
                    layer(side.axis, 0, self._owned)
                ]
                yield side, self._weight * self._wall_links[side] * change

    def solve(self, values: Array, given: Array, walls: Mapping[Side, Array]) -> None:
        """Turn r into δ. That is `given` where it is fixed; `walls` has the sides' changes."""
        own, loads = values[self._owned], list(self._loads(walls))
        own *= self._mobility
        np.copyto(own, given[self._owned], where=self._fixed[self._owned])
        for axis, sweep in enumerate(self._sweeps):
            for side, load in loads:
                if side.axis == axis:
                    own[self._end(side)] += load * self._mobility[self._end(side)]
            sweep.solve(own, self._weight)

    @cached_property
    def _volumes(self) -> Array:
        volumes = outer(self._layout.volumes(self._faces))[self._owned].copy()
        for side in self._given:
            volumes[self._end(side)] /= 2 if side.axis == self._faces else 1
        return volumes

    def _beside(self, values: Any) -> list[tuple[Array, ...]]:
        """By axis, the values below and above each of those that this rank owns. Collective."""
        padded = np.pad(values, 1).astype(float)
        Halo(self._partition.processes, padded).exchange()
        inside, parts = self._layout.grid.interior, (slice(-2), slice(2, None))
        return [tuple(padded[layer(a, part, inside)] for part in parts) for a in range(values.ndim)]

    def fill(self, network: "Network") -> None:
        """With the system times the volumes, for the values that are free."""
        loss = 1 / (self._weight * np.where(self.is_free, self._mobility, 1).astype(float))
        scale = self._weight * self._volumes * self.is_free
        for links, (lower, upper, own), (below, above) in zip(
            network.links, self._lines, self._beside(~self.is_free), strict=True
        ):
            links[network.interior] = scale * lower * (1 - below)
            loss = loss + own + lower * below + upper * above
        network.loss[network.interior] = scale * loss
        network.refresh()

    def integrated(self, values: Array, fixed: Array, walls: Mapping[Side, Array]) -> Array:
        """The right-hand side of that, for r and for this rank's `fixed` values."""
        rhs = values[self._owned].copy()
        for side, load in self._loads(walls):
            rhs[self._end(side)] += load
        for (lower, upper, _), (below, above) in zip(self._lines, self._beside(fixed), strict=True):
            rhs += self._weight * (lower * below + upper * above)
        return np.where(self.is_free, rhs * self._volumes, 0.0)
