"""Bodies cut out of the grid.

A Dirichlet body fixes the nodes inside it, and their neighbours use the true distance to its
surface. Any other body cuts the control volumes that it passes through.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.geometry.cut_cells import CutCells
from parpde.geometry.shapes import Shapes, Solid
from parpde.parallel.failure import together
from parpde.transport.balance import Patch, Transport
from parpde.transport.equation import Equation
from parpde.transport.mesh import Index, Mesh, Nodal, Weights
from parpde.transport.settings import ThermalBody
from parpde.transport.wall_law import value_of, wall_law

ON_SURFACE = 1e-6  # of a cell: a node this near counts as lying on the surface


@dataclass
class Crossings:
    """The nodes with a body's surface on their link to one side along an axis."""

    body: ThermalBody
    axis: int
    end: int
    index: Index
    points: dict[str, Array]
    reach: Array  # to the surface, as a fraction of the link


class Bodies(ABC):
    """`fixed` and `inside` number, at each node, the body that takes the place of its equation and
    the body that hides it. A `dead` node's control volume is cut away whole, and a `used` cell has
    an unknown at one of its corners.
    """

    fixed: Any
    inside: Any
    cuts: CutCells | None
    true_volumes: Weights  # the share of each half cell that is outside every body

    def __init__(self, equation: Equation, mesh: Mesh, shapes: Shapes) -> None:
        self._equation, self._mesh, self.shapes = equation, mesh, shapes
        self.tables = dict(enumerate(equation.bodies, 1))

    @property
    def shown(self) -> Any:
        """The nodes whose value means something."""
        return self.inside == 0

    def _find_links(self, crossed: Mapping[int, Solid]) -> None:
        """Call this once `fixed` and `cuts` are known. `crossed` are the bodies to link to."""
        mesh = self._mesh
        self._fixed_beside = mesh.beside(self.fixed)
        self.dead = np.zeros(mesh.shape, bool)
        if self.cuts:
            self.dead = (mesh.average(self.cuts.volume) == 0) & (self.fixed == 0)
        with together(mesh.comm):
            self.crossings = [
                self._cross(axis, end, number, solid)
                for axis, end in product(range(mesh.ndim), (0, 1))
                for number, solid in crossed.items()
            ]
        self.used = mesh.nodal(~self.dead & (self.fixed == 0)).in_cells() > 0

    def _cross(self, axis: int, end: int, number: int, solid: Solid) -> Crossings:
        mesh, dual = self._mesh, self._mesh.axes[axis]
        index = np.nonzero((self.fixed == 0) & (self._fixed_beside[axis][end] == number))
        near = np.array(list(mesh.positions(index).values()))
        far, ends = near.copy(), (dual.starts, dual.ends)
        near[axis], far[axis] = ends[1 - end][index[axis] + end], ends[end][index[axis] + end]
        reach = np.maximum(solid.crossing(near, far), ON_SURFACE)
        points = self.shapes.variables(near + reach * (far - near))
        return Crossings(self.tables[number], axis, end, index, points, reach)

    def surface_temperatures(self, time: float) -> list[Array]:
        """Where links meet the Dirichlet bodies, in the order of those links' patches."""
        return [
            value_of(c.body.temperature, c.points | {"t": time}) + 0 * c.reach
            for c in self.crossings
            if c.body.temperature
        ]

    def hidden_volumes(self) -> list[tuple[str, Any, Array]]:
        """By body, the nodes and volumes that the balance counts though the body fills them."""
        return []

    def adapted(self, transport: Transport) -> Transport:
        """The links and capacities of the open control volumes, as the time scheme needs them."""
        return transport

    @abstractmethod
    def _linked(
        self, time: float, temperature: Nodal, transport: Transport, conduction: Any
    ) -> Iterator[Patch]:
        """The patches of the crossings."""

    def patches(
        self, time: float, temperature: Nodal, transport: Transport, conduction: Any
    ) -> list[Patch]:
        """`conduction` holds the links as they would be without advection."""
        patches = list(self._linked(time, temperature, transport, conduction))
        for number, body in self.tables.items() if self.cuts else ():
            if body.thermal_keys and not body.temperature:
                patches.append(self._cut_surface(number, time, temperature, transport))
        return patches

    def _least_distance(self, nodes: Index) -> Any:
        """The nearest that a wall on which h is large may act, from each node."""
        return 0.0

    def _cut_surface(
        self, number: int, time: float, temperature: Nodal, transport: Transport
    ) -> Patch:
        assert self.cuts
        mesh, body, elements = self._mesh, self.tables[number], self.cuts.elements
        mine = (elements.bodies == number) & (self.fixed[tuple(elements.half_cells // 2)] == 0)
        halves = elements.half_cells[:, mine]
        nodes, cells = tuple(halves // 2), tuple((halves + 1) // 2)
        variables = dict(zip(mesh.names, elements.points[:, mine], strict=True)) | {"t": time}
        conductivity = np.broadcast_to(transport.conductivity, np.add(mesh.shape, 1))[cells]
        if mesh.centred:
            conductivity = mesh.at(transport.at_nodes, nodes)
        distances = elements.distances[mine], self._least_distance(nodes)
        law = wall_law(
            body, variables, temperature.values[nodes], *(d / conductivity for d in distances)
        )
        distinct, which = np.unique(np.ravel_multi_index(nodes, mesh.shape), return_inverse=True)
        index = np.unravel_index(distinct, mesh.shape)
        volumes = mesh.volumes(index)
        load, loss = (np.bincount(which, elements.areas[mine] * part) / volumes for part in law)
        return Patch(body.name, index, volumes, mesh.ndim - 1, load, loss)
