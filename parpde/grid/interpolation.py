"""Cubic interpolation on a rectilinear mesh, one-sided next to its ends."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from parpde.arrays import Array, Box, outer
from parpde.errors import InputError


def stencil(
    coordinates: Mapping[str, Array],
    point: Sequence[float],
    read_body: Callable[[Box], Array] | None = None,
) -> tuple[Box, Array]:
    """The box of mesh points around `point`, and the weight of each.

    `read_body` gives the field that is non-zero inside bodies. A field has a kink or a jump at a
    body's surface, so next to one the weights are those of a quadratic fitted to outside points.
    """
    box, weights = _lagrange(coordinates, point, 4)
    if read_body is None or not read_body(box).any():
        return box, weights
    cell, weights = _lagrange(coordinates, point, 2)
    if weights.size == 1 or read_body(cell).all():
        return cell, weights
    box = tuple(
        slice(max(part.start - 2, 0), min(part.stop + 2, len(points)))
        for part, points in zip(cell, coordinates.values(), strict=True)
    )
    return box, _fitted(coordinates, point, box, read_body(box) == 0)


def _fitted(
    coordinates: Mapping[str, Array], point: Sequence[float], box: Box, usable: Any
) -> Array:
    near = [points[part] for points, part in zip(coordinates.values(), box, strict=True)]
    scaled = [(p - at) * (len(p) - 1) / np.ptp(p) for p, at in zip(near, point, strict=True)]
    offsets = [values[usable] for values in np.meshgrid(*scaled, indexing="ij")]
    closeness = np.exp(-sum(offset**2 for offset in offsets) / 3)
    weights = np.zeros(usable.shape)
    for degree in (2, 1, 0):  # the highest that the outside points determine
        terms = combinations_with_replacement([np.ones_like(closeness), *offsets], degree)
        basis = np.stack([reduce(np.multiply, term, closeness) for term in terms], axis=1)
        if np.linalg.matrix_rank(basis, rtol=1e-6) == basis.shape[1]:
            weights[usable] = np.linalg.pinv(basis)[0] * closeness
            break
    return weights


def _lagrange(
    coordinates: Mapping[str, Array], point: Sequence[float], width: int
) -> tuple[Box, Array]:
    if len(point) != len(coordinates):
        raise InputError(
            f"the point {_text(point)} needs one number for each of {', '.join(coordinates)}."
        )
    box, factors = [], []
    for (name, points), position in zip(coordinates.items(), point, strict=True):
        slack = 1e-9 * (points[-1] - points[0])
        if not points[0] - slack <= position <= points[-1] + slack:
            raise InputError(
                f"the point {_text(point)} is outside the domain: "
                f"{name} must be from {points[0]:g} to {points[-1]:g}."
            )
        part, weights = _axis_stencil(
            points, float(np.clip(position, points[0], points[-1])), width
        )
        box.append(part)
        factors.append(weights)
    return tuple(box), outer(factors)


def _text(point: Sequence[float]) -> str:
    return f"({', '.join(f'{value:g}' for value in point)})"


def _axis_stencil(points: Array, position: float, width: int) -> tuple[slice, Array]:
    nearest = int(np.argmin(np.abs(points - position)))
    if abs(points[nearest] - position) <= 1e-14 * (points[-1] - points[0]):
        return slice(nearest, nearest + 1), np.ones(1)
    width = min(width, len(points))
    start = min(max(int(np.searchsorted(points, position)) - width // 2, 0), len(points) - width)
    near = points[start : start + width]
    spans = near[:, None] - near
    np.fill_diagonal(spans, 1)
    ratios = (position - near) / spans
    np.fill_diagonal(ratios, 1)
    return slice(start, start + width), ratios.prod(axis=1)
