"""What all pictures share: their layout, their colours and the range that these span."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from parpde.arrays import Array

Limits = tuple[float, float]

BODY = "0.75"  # grey

_OUTLYING_SHARE = 0.01


def chart(labels: Sequence[str], abscissa: str) -> tuple[Figure, list[Axes]]:
    """A figure with one panel of curves for each label."""
    count = len(labels)
    columns = 1 if count == 1 else 2 if count <= 4 else 3
    rows = ceil(count / columns)
    size = (7, 4.6) if count == 1 else (4.2 * columns, 2.7 * rows + 0.5)
    figure = Figure(figsize=size, layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel, label in zip(panels, labels, strict=True):
        panel.set_xlabel(abscissa)
        panel.set_ylabel(label, **upright(label))
        panel.grid(alpha=0.3)
    return figure, panels


def upright(label: str) -> dict[str, Any]:
    """Options for a vertical axis's label: a lone p on its side reads as d."""
    return {"rotation": 0, "labelpad": 8, "va": "center"} if len(label) == 1 else {}


def spread(items: Array, most: int) -> Array:
    """At most so many of them, evenly from the first to the last."""
    return items[np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def ordered_colours(count: int) -> Any:
    """From dark to light, leaving out the yellow that is hard to see on white."""
    return colormaps["viridis"](np.linspace(0, 0.85, count) if count > 1 else [0.3])


def colour_scale(name: str, limits: Limits) -> tuple[str, Limits]:
    """A field's colour map, and its limits: symmetric where the sign is what matters."""
    low, high = limits
    if name == "T":
        return "inferno", limits
    if name != "p" and min(-low, high) > 0.2 * max(-low, high):
        return "coolwarm", (min(low, -high), max(-low, high))
    return "viridis", limits


def quantiles(values: Array, weights: Array, shares: Sequence[float] | Array) -> Array:
    """The values below which lie those shares of the total weight."""
    order = np.argsort(values)
    return np.interp(shares, np.cumsum(weights[order]) / weights.sum(), values[order])


def bulk_limits(values: Array, weights: Array) -> Limits:
    """The range of the values, without a spike such as the pressure in a lid's corner."""
    low, high = quantiles(values, weights, [_OUTLYING_SHARE, 1 - _OUTLYING_SHARE])
    if not 1e-3 * np.ptp(values) < high - low < np.ptp(values) / 3:
        low, high = values.min(), values.max()
    return float(low), float(high)


def widened(limits: Limits) -> Limits:
    """A range that has room for a uniform field, and does not show rounding errors."""
    low, high = limits
    margin = 1e-6 * max(abs(low), abs(high)) or 1.0
    return limits if high - low > 1e-3 * margin else (low - margin, high + margin)
