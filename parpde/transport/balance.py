"""The heat balance of every node at one instant, per unit volume and linear in T."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parpde.arrays import Array, Shape, as_3d, outer
from parpde.transport import kernels
from parpde.transport.face_links import FaceLinks, Links
from parpde.transport.mesh import Index, Mesh, Nodal, Weights

ADVECTED = " advected"  # the name of patches that are part of advection, and of no surface


@dataclass(frozen=True, eq=False)
class Patch:
    """What a side or a body adds at some nodes: load − loss T + Σ link (T_neighbour − T).

    The two links, if any, reach along `axis`, which is also where ADI treats the loss.
    """

    name: str
    index: Index
    volumes: Array
    axis: int
    load: Array
    loss: Array
    links: tuple[Array, ...] = ()

    _flat: dict[Shape, Any] = field(default_factory=dict, init=False)

    def flat_index(self, shape: Shape, halo: int = 0) -> Any:
        """Of nodes that are listed: one index is several times as fast as one for each axis."""
        if shape not in self._flat:
            self._flat[shape] = np.ravel_multi_index(tuple(at + halo for at in self.index), shape)
        return self._flat[shape]

    def _at_nodes(self, temperature: Nodal) -> Array:
        if isinstance(self.index[0], slice):
            return temperature.values[self.index]
        return temperature.padded.take(self.flat_index(temperature.padded.shape, 1))

    def gain(self, temperature: Nodal) -> Array:
        here = self._at_nodes(temperature)
        result = self.load - self.loss * here
        for link, beside in zip(self.links, temperature.neighbours[self.axis], strict=False):
            result += link * (beside[self.index] - here)
        return result


class Line(NamedTuple):
    """The part of the balance along one axis: lower (T₋ − T) + upper (T₊ − T) − loss T."""

    lower: Array
    upper: Array
    loss: Array

    @property
    def diagonal(self) -> Array:
        return self.lower + self.upper + self.loss


@dataclass(frozen=True, eq=False)
class Transport:
    """What conduction, advection and storage contribute."""

    capacity: Array
    content: Array  # the capacity of the true volumes, which weighs the mean temperature
    links: Links  # by axis, to the node below and to the node above
    conductivity: Array  # of cells
    weights: Weights  # of half cells in a control volume, unless all are 1
    # On cell centres: the conductivity at each, and by axis and end, between a side and its cells.
    at_nodes: Any = None
    to_sides: Any = None
    derived: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Balance:
    """capacity dT/dt = source − sink T + Σ link (T_neighbour − T) + the patches."""

    mesh: Mesh
    transport: Transport
    sink: Array
    source: Array
    patches: list[Patch]

    @property
    def capacity(self) -> Array:
        return self.transport.capacity

    @property
    def surfaces(self) -> list[Patch]:
        return [patch for patch in self.patches if patch.name != ADVECTED]

    @cached_property
    def _volumetric_rows(self) -> tuple[Array, Array]:
        return self.mesh.rows(self.sink), self.mesh.rows(self.source)

    @property
    def link_rows(self) -> tuple[Array, ...]:
        """As the kernels take them: x−, x+, y−, y+, z−, z+."""
        derived, links = self.transport.derived, self.transport.links
        if "rows" not in derived:
            absent = [(self.mesh.spread(0),) * 2] * (3 - self.mesh.ndim)
            derived["rows"] = tuple(self.mesh.rows(a) for pair in (*absent, *links) for a in pair)
        return derived["rows"]

    def _apply(self, temperature: Nodal, out: Array, *rows: Array) -> Array:
        if isinstance(links := self.transport.links, FaceLinks):
            links.gain(temperature, rows, out)
        else:
            kernels.gain(as_3d(temperature.padded), self.link_rows, *rows, as_3d(out))
        return out

    def gain(
        self, temperature: Nodal, out: Array | None = None, scale: Array | None = None
    ) -> Array:
        """The right-hand side, times `scale`."""
        mesh = self.mesh
        out = np.empty(mesh.shape) if out is None else out
        scale = mesh.spread(1) if scale is None else np.ascontiguousarray(scale)
        self._apply(temperature, out, *self._volumetric_rows, as_3d(scale))
        for patch in self.patches:
            gain = patch.gain(temperature) * (
                scale.item() if scale.size == 1 else mesh.at(scale, patch.index)
            )
            if isinstance(patch.index[0], slice) or not out.flags.c_contiguous:
                out[patch.index] += gain
            else:
                np.add.at(out.reshape(-1), patch.flat_index(out.shape), gain)
        return out

    def carried(self, temperature: Nodal, out: Array | None = None) -> Array:
        """The links' part of the right-hand side."""
        nothing = self.mesh.rows(self.mesh.spread(0))
        out = np.empty(self.mesh.shape) if out is None else out
        return self._apply(temperature, out, nothing, nothing, nothing + 1)

    def lines(self) -> list[Line]:
        """The matrix, axis by axis. The sink goes with the last."""
        return [self.line(axis) for axis in range(self.mesh.ndim)]

    def line(self, axis: int) -> Line:
        sink = self.sink if axis == self.mesh.ndim - 1 else self.mesh.spread(0)
        parts = [*self.transport.links[axis], sink]
        for patch in self.patches:
            if patch.axis == axis:
                for which, values in (*enumerate(patch.links), (2, patch.loss)):
                    parts[which] = self._added(parts[which], patch.index, values)
        return Line(*parts)

    def stencil(self, storage: Any = 0.0) -> dict[tuple[int, ...], Array]:
        """The entries of V (storage + A) by offset, where −A is the matrix."""
        lines, ndim = self.lines(), self.mesh.ndim
        volumes = outer(self.mesh.sizes)
        stencil = {(0,) * ndim: sum((line.diagonal for line in lines), storage) * volumes}
        for axis, line in enumerate(lines):
            for step, link in zip((-1, 1), line, strict=False):
                stencil[tuple(step * (a == axis) for a in range(ndim))] = -link * volumes
        return stencil

    def _added(self, array: Array, index: Index, values: Array) -> Array:
        shape = self.mesh.shape
        if isinstance(index[0], slice):
            across = [1 if part == slice(None) else n for part, n in zip(index, shape, strict=True)]
            shape = np.broadcast_shapes(array.shape, values.shape, tuple(across))
        array = np.broadcast_to(array, shape).copy()
        array[index] += values
        return array
