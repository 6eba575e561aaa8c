"""Where a shape is put: scaled, then rotated, then translated."""

from collections.abc import Sequence
from math import cos, radians, sin
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.geometry.settings import Rotation, ShapeKeys, value_at


class Placement:
    """The affine map from the shape's own frame to the grid's, at t = 0."""

    def __init__(self, keys: ShapeKeys) -> None:
        scale = keys.scale if isinstance(keys.scale, list) else [keys.scale or 1.0] * 3
        self._scale = in_space(scale, 1.0)
        self._turn = _matrix(keys.rotate) if keys.rotate else np.eye(3)
        about = in_space(keys.rotate.about if keys.rotate else None)
        self._shift = (
            about
            - self._turn @ about
            + in_space([value_at(part, 0.0) for part in keys.translate or ()])
        )
        self.magnification = float(np.abs(self._scale).max())

    def forward(self, points: Array) -> Array:
        """Points of up to three coordinates, with three."""
        return (self._turn * self._scale)[:, : len(points)] @ points + self._shift[:, None]

    def backward(self, points: Sequence[Array]) -> list[Array]:
        return [self._own(axis, points, points) for axis in range(len(points))]

    def backward_box(self, lows: Sequence[Array], highs: Sequence[Array]) -> tuple[Any, Any]:
        """The ends of a box in the shape's frame around one in the grid's."""
        axes = range(len(lows))
        return [self._own(a, lows, highs) for a in axes], [self._own(a, highs, lows) for a in axes]

    def _own(self, axis: int, rising: Sequence[Array], falling: Sequence[Array]) -> Array:
        """One of the shape's coordinates. It takes those that raise it from `rising`.

        Terms that do nothing are skipped, so arrays along one axis are not spread over the grid.
        """
        terms, scale = [], self._scale[axis]
        for other, weight in enumerate(self._turn[: len(rising), axis]):
            if weight:
                at = (rising if weight * scale > 0 else falling)[other]
                at = at - self._shift[other] if self._shift[other] else at
                terms.append(at if weight == 1 else weight * at)
        own = sum(terms[1:], terms[0])
        return own if scale == 1 else own / scale


def in_space(vector: Sequence[float] | None, missing: float = 0.0) -> Array:
    return np.array([*(vector or ()), missing, missing, missing][:3])


def unit_axis(rotation: Rotation | None) -> Array:
    axis = np.array((rotation and rotation.axis) or [0.0, 0.0, 1.0])
    axis /= np.abs(axis).max()
    return axis / np.linalg.norm(axis)


def rodrigues(skew: Array, degrees: float) -> Array:
    """The rotation about the unit axis whose cross product is the matrix `skew`."""
    angle = radians(degrees % 360)
    return np.eye(3) + sin(angle) * skew + (1 - cos(angle)) * skew @ skew


def _matrix(rotation: Rotation) -> Array:
    """Quarter turns are exact, so they keep faces on grid lines."""
    matrix = rodrigues(np.cross(np.eye(3), unit_axis(rotation)), value_at(rotation.angle, 0.0))
    return np.where(np.abs(matrix - matrix.round()) < 1e-15, matrix.round(), matrix)
