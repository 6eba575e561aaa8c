"""Advection in the cells that bodies cut or border."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.parallel.processes import largest, total
from parpde.transport.cell_bodies import CellBodies
from parpde.transport.face_links import Links
from parpde.transport.mesh import Index, Mesh


class _Cells:
    """Some cells and their faces, as indices of flat arrays. Rows run over a cell's faces."""

    def __init__(self, mesh: Mesh, openings: list[Array], index: Index) -> None:
        self.cells, self.volumes = mesh.flat_index(index), mesh.volumes(index)
        shape = np.add(mesh.shape, 2)
        faces, neighbours, areas = [], [], []
        for axis, end in product(range(mesh.ndim), (0, 1)):
            stride, share = (
                shape[axis + 1 :].prod(),
                mesh.faces_either_side(openings[axis], axis)[end],
            )
            faces.append(axis * shape.prod() + self.cells + end * stride)
            neighbours.append(self.cells + (2 * end - 1) * stride)
            whole = self.volumes * mesh.axes[axis].face_ratios[end][index[axis]]
            areas.append((2 * end - 1) * share[index] * whole)
        self.faces, self.neighbours, self.areas = map(np.array, (faces, neighbours, areas))

    def outflows(self, velocity: Array) -> Array:
        return velocity.reshape(-1)[self.faces] * self.areas


class NearBodies:
    """The flow through the open parts of a cut cell's faces is not quite free of divergence. The
    advective form, Σ F (T_f − T), keeps a uniform T uniform all the same, but makes the heat
    Σ T ∇·u dV. That is taken back where the flow beside the bodies carries most.

    `unknown` marks the cells with an equation, and `solenoidal` those whose whole faces balance.
    """

    def __init__(
        self, mesh: Mesh, bodies: CellBodies, unknown: Any, solenoidal: Any, per_capacity: Array
    ) -> None:
        self._mesh, self._bodies = mesh, bodies
        halves = [mesh.faces_either_side(shares, a) for a, shares in enumerate(bodies.openings)]
        narrowed = np.any([shares < 1 for pair in halves for shares in pair], axis=0)
        index = np.nonzero(unknown & ~bodies.solid & (narrowed | ~solenoidal))
        self._cut = cut = _Cells(mesh, bodies.openings, index)
        self._per_heat = per_capacity[index] / cut.volumes
        self._exist = bool(total(mesh.comm, len(cut.cells)))
        shares = np.array([shares[index] for pair in halves for shares in pair])
        self._narrow, first = np.unique(cut.faces[shares < 1], return_index=True)
        self._shares = shares[shares < 1][first]
        if bodies.solid.any():  # nothing is carried inside a body that conducts
            inner = np.setdiff1d(
                _Cells(mesh, bodies.openings, np.nonzero(bodies.solid)).faces, self._narrow
            )
            self._narrow = np.concatenate([self._narrow, inner])
            self._shares = np.pad(self._shares, (0, len(inner)))

        marks = mesh.nodal(bodies.fixed * bodies.is_forced)
        index = np.nonzero(
            unknown & np.any([m > 0 for pair in marks.neighbours for m in pair], axis=0)
        )
        self._rim, self._rim_index = _Cells(mesh, bodies.openings, index), index
        self._rim_bodies = marks.padded.reshape(-1)[self._rim.neighbours].astype(int)

    @contextmanager
    def narrowed(self, velocity: Array) -> Iterator[None]:
        """For a while, multiply each velocity by the open share of its face."""
        flat = velocity.reshape(-1)
        whole = flat[self._narrow]
        flat[self._narrow] = whole * self._shares
        try:
            yield
        finally:
            flat[self._narrow] = whole

    def conserve(self, target: Array, values: Array, velocity: Array, weight: float) -> None:
        """Add `weight` times the rate that restores conservation. Collective."""
        if not self._exist:
            return
        cut, flat = self._cut, values.reshape(-1)
        outflows, here = cut.outflows(velocity), flat[cut.cells]
        net, carried = (
            outflows.sum(axis=0),
            np.square(outflows * (flat[cut.neighbours] - here)).sum(axis=0),
        )
        gross = np.abs(net)
        sums = [net @ here, net.sum(), gross @ here, gross.sum(), carried.sum()]
        made, net_sum, gross_heat, gross_sum, carried_sum = total(self._mesh.comm, sums)
        if gross_sum > 0 and carried_sum > 0:
            made -= net_sum * gross_heat / gross_sum  # so that the zero of T does not matter
            target.reshape(-1)[cut.cells] -= (
                weight * made * (carried / carried_sum) * self._per_heat
            )

    def rim_peclet(self, velocity: Array, links: Links) -> float:
        """The largest cell Péclet number on the faces of the forced cells. Collective."""
        rim = self._rim
        conductances = self._rim_conductances(links)
        chosen = (self._rim_bodies > 0) & (conductances > 0)
        numbers = np.abs(rim.outflows(velocity)[chosen]) / conductances[chosen]
        return float(largest(self._mesh.comm, numbers.max(initial=0)))

    def _rim_conductances(self, links: Links) -> Array:
        rates = [self._mesh.at(link, self._rim_index) for pair in links for link in pair]
        return np.array(rates) * self._rim.volumes

    def from_forced_cells(
        self, values: Array, velocity: Array, links: Links, capacity: float
    ) -> Array:
        """For each body, the heat that its layer of forced cells hands on. Collective."""
        rim, flat, count = self._rim, values.reshape(-1), len(self._bodies.tables) + 1
        here, beside = flat[rim.cells], flat[rim.neighbours]
        inflows, on_faces = -capacity * rim.outflows(velocity), (here + beside) / 2
        heat = self._rim_conductances(links) * (beside - here) + inflows * on_faces
        terms = (heat, inflows, np.abs(inflows) * on_faces, np.abs(inflows))
        mine = [np.bincount(self._rim_bodies.ravel(), term.ravel(), count)[1:] for term in terms]
        heat, net, gross_heat, gross = total(self._mesh.comm, mine)
        return heat - net * gross_heat / np.maximum(gross, 1e-300)
