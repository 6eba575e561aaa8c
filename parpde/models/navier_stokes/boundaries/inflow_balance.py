"""Refuse a closed box whose sides let in more than they let out, whatever the grid."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from parpde.arrays import along
from parpde.errors import InputError, warn
from parpde.geometry.shapes import Shapes
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.transport.coverage import cover, points_within

_POINTS_ALONG_A_SIDE = {2: 4093, 3: 317}
# The quadrature of a profile with jumps is no better than this.
_QUADRATURE_ERROR = 1e-2
_NOTEWORTHY = 2e-3


def _pieces(settings: FlowSettings, side: str) -> Iterator[tuple[Any, Any, dict[str, Any]]]:
    """The table of each piece of a side, and its shares and points on a fine lattice."""
    axes, spans = settings.grid.axes, {}
    for name, axis in axes.items():
        edges = np.linspace(*axis.ends, _POINTS_ALONG_A_SIDE[len(axes)] + 1)
        spans[name] = edges[:-1], edges[1:]
    position = np.array([axes[side[0]].ends[side.endswith("max")]])
    spans[side[0]] = position, position
    if patches := [patch for patch in settings.patch if patch.side == side]:
        tables = [settings.side(side), *patches]
        for table, share, points in zip(tables, *cover(patches, spans), strict=True):
            if share.any():
                yield table, share, points_within(points, share)
    else:
        middles = (along((a + b) / 2, n, len(axes)) for n, (a, b) in enumerate(spans.values()))
        yield settings.side(side), 1.0, dict(zip(axes, middles, strict=True))


def require_balance(settings: FlowSettings, shapes: Shapes, time: float) -> None:
    axes = settings.grid.axes
    lengths = {name: axis.ends[1] - axis.ends[0] for name, axis in axes.items()}
    net = gross = surface = 0.0
    uniform = True
    for side in settings.grid.sides:
        name, high = side[0], side.endswith("max")
        area = np.prod(list(lengths.values())) / lengths[name]
        surface += area
        for table, share, points in _pieces(settings, side):
            if not table.velocity:
                continue
            values = share * table.velocity[list(axes).index(name)].evaluate(points | {"t": time})
            if settings.body:
                values = np.where(shapes.label(list(points.values())), 0, values)
            values = values * (2 * np.pi * points["r"] if "r" in points else 1)
            net += (-1 if high else 1) * area * values.mean()
            gross += area * np.abs(values).mean()
            uniform &= values.size == 1
    if abs(net) <= 1e-13 * surface:
        return
    if abs(net) > (1e-9 if uniform else _QUADRATURE_ERROR) * gross:
        when = f" at t = {time:g}" if time else ""
        raise InputError(
            f"boundary: the velocities give a net inflow of {net:.6g} into a closed box{when}, "
            "which an incompressible fluid cannot take. Balance them, "
            f'or give a side{" or a patch" * bool(settings.patch)} a pressure or type = "outflow".'
        )
    if abs(net) > _NOTEWORTHY * gross:
        warn("boundary: inflow and outflow differ slightly; both are scaled to their mean.")
