"""Vorticity and stream function, computed from a flow's velocity when they are read.

The mesh is that of the flow model: cell centres, plus the ends of each axis.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from parpde.arrays import Array, Box, along, layer, within
from parpde.grid.field import Field


def has_velocity(model: str) -> bool:
    """Whether u, v, w and p mean a velocity and a pressure. In `heat` they can name scalars."""
    return model != "heat"


def within_bounds(name: str, values: Array) -> Array:
    """Cubic interpolation overshoots at a melting front, and a fraction must not."""
    return values.clip(0, 1) if name == "liquid_fraction" else values


def derived_fields(model: str, fields: Mapping[str, Field]) -> dict[str, Field]:
    """`fields` must be able to read any box."""
    if model != "navier_stokes":
        return {}
    velocity = [fields[name] for name in "uvw" if name in fields]
    reads: dict[str, Callable[[Box], Array]]
    if "r" in velocity[0].coordinates:
        reads = {
            "vorticity": lambda box: -_curl(velocity, 2, box),
            "stream_function": partial(_stokes_stream, velocity[0], velocity[1]),
        }
    elif len(velocity[0].coordinates) == 2:
        reads = {
            "vorticity": partial(_curl, velocity, 2),
            "stream_function": partial(_stream, velocity[0], velocity[1]),
        }
    else:
        parts = {f"vorticity_{name}": partial(_curl, velocity, a) for a, name in enumerate("xyz")}
        reads = {
            "vorticity": lambda box: np.sqrt(sum(r(box) ** 2 for r in parts.values())),
            **parts,
        }
    return {
        name: Field(velocity[0].coordinates, velocity[0].box, read) for name, read in reads.items()
    }


def _curl(velocity: list[Field], axis: int, box: Box) -> Array:
    first, second = (axis + 1) % 3, (axis + 2) % 3
    return _derivative(velocity[second], first, box) - _derivative(velocity[first], second, box)


def _derivative(field: Field, axis: int, box: Box) -> Array:
    """The mean of the slopes on a cell's two faces; at an end, the slope that the solver uses."""
    points = list(field.coordinates.values())[axis]
    wider = layer(
        axis, slice(max(box[axis].start - 1, 0), min(box[axis].stop + 1, len(points))), box
    )
    slopes = np.diff(field.read(wider), axis=axis) / along(
        np.diff(points[wider[axis]]), axis, len(box)
    )
    index = np.arange(wider[axis].stop - wider[axis].start)
    means = (slopes.take(index - 1, axis, mode="clip") + slopes.take(index, axis, mode="clip")) / 2
    return means[within(box, wider)]


def _stream(u: Field, v: Field, box: Box) -> Array:
    """ψ = ∫u dy − ∫v(x, y_min) dx, so u = ∂ψ/∂y and ψ = 0 in the low corner."""
    x, y = u.coordinates.values()
    bottom = _integral(v.read((slice(0, box[0].stop), slice(0, 1))).T, x).T
    return _integral(u.read((box[0], slice(0, box[1].stop))), y)[:, box[1]] - bottom[box[0]]


def _stokes_stream(u: Field, v: Field, box: Box) -> Array:
    """ψ = ∫r v dr − r ∫u(r_min, z) dz, so 2πψ is the flow rate within a radius."""
    r, z = u.coordinates.values()
    inner = r[0] * _integral(u.read((slice(0, 1), slice(0, box[1].stop))), z)[:, box[1]]
    axial = v.read((slice(0, box[0].stop), box[1])).T
    halves = half_widths(r)[: box[0].stop]
    inner_halves = axial * halves * (r[: box[0].stop] - halves / 2)
    outer_halves = axial * halves * (r[: box[0].stop] + halves / 2)
    return (np.cumsum(inner_halves + outer_halves, axis=-1) - outer_halves).T[box[0]] - inner


def half_widths(points: Array) -> Array:
    """Those of two neighbours add up to the distance between their centres."""
    signs = (-1.0) ** np.arange(len(points) - 2)
    return np.pad(signs * np.cumsum(signs * np.diff(points)[:-1]), 1)


def _integral(values: Array, points: Array) -> Array:
    """From the low end to each point along the last axis, by the midpoint rule."""
    pieces = values * half_widths(points)[: values.shape[-1]]
    return 2 * np.cumsum(pieces, axis=-1) - pieces
