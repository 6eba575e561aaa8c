"""The links of pure conduction, from one conductivity for each face in place of two."""

from collections.abc import Iterator

import numpy as np

from parpde.arrays import Array, as_3d
from parpde.compiled import kernel
from parpde.transport.kernels import line_of, row_of
from parpde.transport.mesh import Mesh, Nodal

Pair = tuple[Array, Array]


@kernel
def _gain(
    field: Array,
    faces: tuple[Array, Array, Array],
    factors: tuple[Array, Array, Array],
    volumetric: tuple[Array, Array, Array],
    out: Array,
) -> None:
    """As `kernels.gain`. A link is its face's conductivity times its axis's factor for that end."""
    shape, deep, (sink, source, scale) = out.shape, int(field.shape[0] > 1), volumetric
    backward, forward = factors[2][0], factors[2][1]
    for i in range(shape[0]):
        for j in range(shape[1]):
            centre, result = line_of(field, shape, i, j, 0), out[i, j]
            west, east = (
                line_of(field, shape, i - deep, j, 0),
                line_of(field, shape, i + deep, j, 0),
            )
            south, north = line_of(field, shape, i, j - 1, 0), line_of(field, shape, i, j + 1, 0)
            back, front = line_of(field, shape, i, j, -1), line_of(field, shape, i, j, 1)
            at_west, at_east = row_of(faces[0], i, j), row_of(faces[0], i + 1, j)
            at_south, at_north = faces[1][i, j], faces[1][i, j + 1]
            at_back, at_front = faces[2][i, j], faces[2][i, j, 1:]
            westward, eastward = factors[0][0, i], factors[0][1, i]
            southward, northward = factors[1][0, j], factors[1][1, j]
            loss, made, factor = row_of(sink, i, j), row_of(source, i, j), row_of(scale, i, j)
            varies, first = len(factor) > 1, factor[0]
            for k in range(shape[2]):
                here = centre[k]
                total = made[k] - loss[k] * here
                total += at_west[k] * westward * (west[k] - here)
                total += at_east[k] * eastward * (east[k] - here)
                total += at_south[k] * southward * (south[k] - here)
                total += at_north[k] * northward * (north[k] - here)
                total += at_back[k] * backward[k] * (back[k] - here)
                total += at_front[k] * forward[k] * (front[k] - here)
                result[k] = (factor[k] if varies else first) * total


class FaceLinks:
    """By axis, the links to the node below and to the node above, as a list would give them.

    They are worked out when asked for, and only held on to if it `keeps` them.
    """

    def __init__(self, mesh: Mesh, faces: list[Array], keeps: bool) -> None:
        self._mesh, self._faces, self._keeps = mesh, faces, keeps
        self._kept: dict[int, Pair] = {}

    @staticmethod
    def suit(mesh: Mesh, faces: list[Array]) -> bool:
        """Whether the faces all differ: fewer values are cheaper as they are."""
        whole = (
            tuple(n + (a == axis) for a, n in enumerate(mesh.shape)) for axis in range(mesh.ndim)
        )
        return mesh.ndim > 1 and all(f.shape == s for f, s in zip(faces, whole, strict=True))

    def __getitem__(self, axis: int) -> Pair:
        pair = self._kept.get(axis) or links_through(self._mesh, axis, [self._faces[axis]] * 2)
        if self._keeps:
            self._kept[axis] = pair
        return pair

    def __iter__(self) -> Iterator[Pair]:
        return map(self.__getitem__, range(self._mesh.ndim))

    def gain(self, temperature: Nodal, volumetric: tuple[Array, ...], out: Array) -> None:
        mesh = self._mesh
        faces = (np.zeros((1, 1, mesh.shape[-1])), *map(as_3d, self._faces))[-3:]
        factors = (np.zeros((2, 1)), *(np.array(axis.links) for axis in mesh.axes))[-3:]
        _gain(as_3d(temperature.padded), faces, factors, volumetric, as_3d(out))


Links = list[Pair] | FaceLinks


def links_through(mesh: Mesh, axis: int, faces: list[Array]) -> Pair:
    """From the faces' conductivities towards the node below, and towards the node above."""
    lower, upper = (
        mesh.either_side(faces[end], axis)[end] * mesh.along(mesh.axes[axis].links[end], axis)
        for end in (0, 1)
    )
    return lower, upper
