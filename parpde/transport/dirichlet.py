"""The nodes whose value a Dirichlet condition fixes: on sides, and inside bodies."""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.case.expression import Expression
from parpde.parallel.failure import together
from parpde.transport.bodies import Bodies
from parpde.transport.equation import Equation
from parpde.transport.mesh import Index, Mesh, Nodal


@dataclass
class Group:
    """The nodes of this rank that one side, patch or body fixes."""

    name: str
    index: Index
    temperature: Expression
    axis: int | None  # None for a body
    share: Any = 1.0  # of each node: sides split an edge equally, and yield to a body
    link_shares: list[Any] | None = None  # by axis; on an edge, a side takes the links across it


class DirichletNodes:
    def __init__(self, equation: Equation, mesh: Mesh, bodies: Bodies | None) -> None:
        self._mesh = mesh
        self.vary = equation.varies("t", "temperature")
        self.exist = any(equation.surface_values("temperature"))
        self.sides: list[Group] = []
        self.ends = np.zeros((mesh.ndim, 2), int)  # whether each side of the domain is fixed
        self.free_along = [np.ones(count) for count in mesh.shape]
        # 0 at the nodes that have no equation, apart from those of sides that are fixed whole.
        self.free_within: Any = mesh.spread(1) > 0
        self._fix_sides(equation, bodies)
        self.groups = list(self.sides)
        self._indices = [group.index for group in self.sides]
        if bodies:
            for number, body in bodies.tables.items():
                if body.temperature and not mesh.centred:
                    index = np.nonzero(bodies.fixed == number)
                    self.groups.append(Group(body.name, index, body.temperature, None))
            outside = (bodies.fixed == 0) & ~bodies.dead
            self.free_within = self.free_within & outside
            self._indices.append(~outside if outside.mean() < 0.97 else np.nonzero(~outside))

    def _fix_sides(self, equation: Equation, bodies: Bodies | None) -> None:
        mesh = self._mesh
        for side in () if mesh.centred else mesh.grid.sides:
            if (keys := equation.sides.get(side.name)) and keys.temperature:
                self.ends[side.axis, side.end] = 1
                if mesh.grid.touches(side):
                    self.sides.append(
                        Group(side.name, mesh.face(side), keys.temperature, side.axis)
                    )
                    self.free_along[side.axis][-side.end] = 0
        self._counts = self._summed([np.ones(mesh.volumes(g.index).shape) for g in self.sides])
        for group, count in zip(self.sides, self._counts, strict=True):
            group.share = (bodies.fixed[group.index] == 0) / count if bodies else 1 / count
            group.link_shares = [
                group.share > 0 if axis == group.axis else group.share * mesh.along(free, axis)
                for axis, free in enumerate(self.free_along)
            ]

    @cached_property
    def free(self) -> Any:
        """Whether each node is an unknown."""
        free = np.ones(self._mesh.shape, bool)
        self.clear(free)
        return free

    def clear(self, array: Any) -> Any:
        """Put 0 at every node that is not an unknown."""
        for index in self._indices:
            array[index] = 0
        return array

    def _summed(self, faces: list[Array]) -> list[Array]:
        """On each side's edges, add the values of the sides that meet it there."""
        sums = [face.copy() for face in faces]
        for first, second in permutations(range(len(faces)), 2):
            one, other = self.sides[first], self.sides[second]
            if one.axis != other.axis:
                sums[first][other.index] += faces[second][one.index]
        return sums

    def _side_values(self, time: float) -> list[Array]:
        mesh = self._mesh
        with together(mesh.comm):
            faces = [
                np.broadcast_to(g.temperature(**mesh.positions(g.index), t=time), count.shape)
                for g, count in zip(self.sides, self._counts, strict=True)
            ]
        return [s / count for s, count in zip(self._summed(faces), self._counts, strict=True)]

    def values(self, time: float) -> list[Array]:
        """For each group. Where sides meet, the mean of theirs."""
        mesh, values = self._mesh, self._side_values(time)
        for group in self.groups[len(self.sides) :]:
            # The formula is meant for the surface, and may be singular further in.
            inside = group.temperature.unchecked(mesh.positions(group.index) | {"t": time})
            values.append(np.nan_to_num(inside, posinf=0, neginf=0))
        return values

    def impose(self, temperature: Nodal, time: float) -> None:
        for group, values in zip(self.groups, self.values(time), strict=True):
            temperature.values[group.index] = values

    def complete(self, temperature: Nodal, time: float) -> None:
        """Finish a new level: bring the Dirichlet nodes to `time`, and fill the halo."""
        if self.vary:
            self.impose(temperature, time)
        temperature.refresh()
