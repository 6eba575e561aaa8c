"""The share of each control volume that each of some solids holds."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from parpde.arrays import Array, layer
from parpde.geometry.shapes import Solid, label
from parpde.geometry.solid import joined
from parpde.grid.axis import Axis

_LINES = {2: 4, 3: 2}  # side by side in a box, along each of the other axes
_INSET = 1e-9


def volume_shares(
    solids: Mapping[int, Solid], axes: Sequence[Axis], cells: Sequence[slice], faces: int | None
) -> dict[int, Array]:
    """For some cells and their halo, or for the volumes around their low `faces` along an axis.
    Later solids hide earlier ones. A flat layer across an axis is exact, however thin.
    """
    lows, highs = [], []
    for index, (axis, part) in enumerate(zip(axes, cells, strict=True)):
        halves = 1 + (index == faces)
        numbers = np.arange(
            halves * (part.start - 1) - (halves - 1), halves * (part.stop + 1) - (halves - 1)
        )
        edges = np.interp(
            np.arange(halves * axis.cells + 1) / halves, range(axis.cells + 1), axis.nodes
        )
        numbers = numbers % (len(edges) - 1) if axis.periodic else numbers.clip(0, len(edges) - 2)
        inset = _INSET * np.diff(edges)[numbers]
        lows.append(edges[numbers] + inset)
        highs.append(edges[numbers + 1] - inset)
    shares = _of_boxes(solids, lows, highs)
    if faces is None:
        return shares
    whole = (slice(None),) * len(axes)
    lower, upper = (layer(faces, slice(start, None, 2), whole) for start in (0, 1))
    widths = np.ix_(*(high - low for low, high in zip(lows, highs, strict=True)))[faces]
    weight = widths[lower] / (widths[lower] + widths[upper])
    return {number: at[upper] + weight * (at[lower] - at[upper]) for number, at in shares.items()}


def _of_boxes(
    solids: Mapping[int, Solid], lows: list[Array], highs: list[Array]
) -> dict[int, Array]:
    """A box that a surface may enter is probed by lines, along the axis on which most cross it."""
    labels = label(solids, np.ix_(*((a + b) / 2 for a, b in zip(lows, highs, strict=True))))
    shares = {number: 1.0 * (labels == number) for number in solids}
    mixed = np.nonzero(
        np.any([s.may_cross(np.ix_(*lows), np.ix_(*highs)) for s in solids.values()], 0)
    )
    low, high = (
        np.array([at[i] for at, i in zip(ends, mixed, strict=True)]) for ends in (lows, highs)
    )
    found, crossings = zip(
        *(_along(solids, low, high - low, a) for a in range(len(low))), strict=True
    )
    best = np.take_along_axis(np.array(found), np.argmax(crossings, axis=0)[None, None], 0)[0]
    for number, values in shares.items():
        values[mixed] = best[number]
    return shares


def _along(solids: Mapping[int, Solid], lows: Array, sizes: Array, axis: int) -> tuple[Array, Any]:
    """The shares as [solid's number, box], and how squarely the surfaces cross each box's lines."""
    ndim, count = lows.shape
    across = (np.arange(_LINES[ndim]) + 0.5) / _LINES[ndim]
    offsets = np.array(list(product(*([0.0] if a == axis else across for a in range(ndim))))).T
    starts = (lows[:, None] + offsets[..., None] * sizes[:, None]).reshape(ndim, -1)
    lengths = np.tile(sizes[axis], offsets.shape[1])
    hits = joined([solid.hits(starts, axis, lengths) for solid in solids.values()])
    line = np.concatenate([np.arange(len(lengths)), hits.segment])
    begins = np.concatenate([np.zeros(len(lengths)), hits.fraction])
    order = np.lexsort((begins, line))
    line, begins = line[order], begins[order]
    ends = np.where(np.roll(line, -1) == line, np.roll(begins, -1), 1.0)
    middles = starts[:, line]
    middles[axis] += (begins + ends) / 2 * lengths[line]
    shares = np.zeros((max(solids) + 1, count))
    np.add.at(shares, (label(solids, middles), line % max(count, 1)), ends - begins)
    return shares / offsets.shape[1], np.bincount(hits.segment % max(count, 1), hits.cosine, count)
