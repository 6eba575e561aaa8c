"""A snapshot's field averaged along some of its axes. It is read a slab at a time."""

from collections.abc import Collection

import numpy as np

from parpde.analysis.bodies import lacks_value
from parpde.analysis.sections import field_or_speed
from parpde.arrays import Array, Box, box_shape, outer, slabs, within
from parpde.errors import InputError, suggest
from parpde.grid.derived import half_widths
from parpde.grid.field import Block, Field
from parpde.storage.snapshot import Snapshot


def _widths(snapshot: Snapshot, axis: str) -> Array:
    """The length that each mesh point stands for; in a flow, along a radius, r times that."""
    points = snapshot.coordinates[axis]
    if snapshot.model == "navier_stokes":
        widths = 2 * half_widths(points)
        return widths * points if axis == "r" else widths
    gaps = np.pad(np.diff(points), 1)
    return (gaps[1:] + gaps[:-1]) / 2


def averaged_along(
    snapshot: Snapshot, name: str, axes: Collection[str], box: Box | None = None
) -> Field:
    """Σ w f / Σ w where f is solved, w being the product of the widths along `axes`.

    The result lies on the other axes, and is NaN where all is body. `box` narrows the mesh.
    """
    coordinates = snapshot.coordinates
    for axis in axes:
        if axis not in coordinates:
            raise InputError(f"the run has no axis '{axis}'. {suggest(axis, coordinates)}")
    mesh = snapshot.field(snapshot.names[0])
    box = box or mesh.box
    summed = tuple(index for index, axis in enumerate(coordinates) if axis in axes)
    kept = {axis: index for index, axis in enumerate(coordinates) if axis not in axes}
    widths = [
        _widths(snapshot, a) if a in axes else np.ones(len(p)) for a, p in coordinates.items()
    ]
    shape = tuple(box_shape(box)[index] for index in kept.values())
    sums, weights = np.zeros(shape), np.zeros(shape)
    for part in slabs(box):
        weight = outer([sizes[span] for sizes, span in zip(widths, part, strict=True)])
        if "body" in snapshot.names and name != "body":
            weight = weight * ~lacks_value(snapshot, name, snapshot.field("body").read(part))
        place = tuple(within(part, box)[index] for index in kept.values())
        sums[place] += (weight * _read(snapshot, name, part)).sum(axis=summed)
        weights[place] += weight.sum(axis=summed)
    values = np.divide(sums, weights, out=np.full(shape, np.nan), where=weights > 0)
    left = {axis: coordinates[axis][box[index]] for axis, index in kept.items()}
    whole = tuple(slice(0, size) for size in shape)
    return Field(
        left, whole, Block(shape, whole, values).read, mesh.kinks if box == mesh.box else {}
    )


def _read(snapshot: Snapshot, name: str, part: Box) -> Array:
    return field_or_speed(snapshot, name, lambda stored: snapshot.field(stored).read(part))


def listed(field: Field) -> tuple[dict[str, Array], Array]:
    """Every point's coordinates by axis, and its value, with the last axis varying fastest."""
    places = np.meshgrid(*field.coordinates.values(), indexing="ij")
    by_axis = {axis: at.ravel() for axis, at in zip(field.coordinates, places, strict=True)}
    return by_axis, np.ravel(field.read(field.box))
