"""One axis of a grid. Every rank holds all of it, since it is only 1D."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.case.schema import AxisTable
from parpde.errors import InputError


@dataclass(frozen=True, eq=False)
class Axis:
    """n cells between n + 1 nodes."""

    name: str
    nodes: Array
    periodic: bool = False

    @classmethod
    def from_table(cls, name: str, table: AxisTable) -> "Axis":
        if table.points:
            return cls(name, np.array(table.points), table.periodic)
        low, high = table.ends
        edges = np.concatenate([[0.0], np.cumsum(_relative_widths(table))])
        nodes = low + (high - low) * (edges / edges[-1])
        nodes[-1] = high
        if not np.all(np.diff(nodes) > 0):
            raise InputError(
                f"grid.{name}: some cells are too small for double precision. "
                "Lower the ratio, or move the range nearer to 0."
            )
        return cls(name, nodes, table.periodic)

    @property
    def cells(self) -> int:
        return len(self.nodes) - 1

    @property
    def length(self) -> float:
        return float(self.nodes[-1] - self.nodes[0])

    @cached_property
    def uniform(self) -> bool:
        rounding = 8 * np.finfo(float).eps * np.abs(self.nodes).max()
        return bool(np.ptp(np.diff(self.nodes)) <= rounding)

    @cached_property
    def widths(self) -> Array:
        if self.uniform:
            return np.full(self.cells, self.length / self.cells)
        return np.diff(self.nodes)

    @cached_property
    def padded_widths(self) -> Array:
        """With a halo cell at each end: the far end's if periodic, or else a mirror image."""
        return np.pad(self.widths, 1, mode="wrap" if self.periodic else "edge")

    @cached_property
    def gaps(self) -> Array:
        """At each node, the distance between the centres on either side, halo cells included."""
        return (self.padded_widths[1:] + self.padded_widths[:-1]) / 2

    @cached_property
    def centres(self) -> Array:
        return (self.nodes[1:] + self.nodes[:-1]) / 2

    def depth(self, position: Any) -> Array:
        """The extent of a 2D grid out of its plane: 2πr along a radius, and otherwise 1."""
        return 2 * np.pi * np.abs(position) if self.name == "r" else np.ones_like(position)

    @cached_property
    def padded_centres(self) -> Array:
        """With those of the halo cells, which lie beyond the ends."""
        beyond = self.nodes[[0, -1]] + self.padded_widths[[0, -1]] * [-0.5, 0.5]
        return np.concatenate([beyond[:1], self.centres, beyond[1:]])

    @cached_property
    def centres_and_ends(self) -> Array:
        return np.concatenate([self.nodes[:1], self.centres, self.nodes[-1:]])


def _relative_widths(table: AxisTable) -> Array:
    """A geometric progression away from the clustered ends, from 1 to `ratio`."""
    if isinstance(table.cluster, list):
        return _widths_around(table, *table.cluster)
    rising = np.arange(table.size)
    steps = {
        None: 0 * rising,
        "min": rising,
        "max": rising[::-1],
        "both": np.minimum(rising, rising[::-1]),
    }[table.cluster]
    return (table.ratio or 1.0) ** (steps / max(steps.max(), 1))


def _widths_around(table: AxisTable, start: float, stop: float) -> Array:
    """Uniform between two nodes at `start` and `stop`. At a distance d beyond them, the width is
    (1 + g d) times as large, which is a geometric progression, and reaches `ratio` at the far end.
    """
    lengths = np.array([start - table.ends[0], table.ends[1] - stop])
    growth = max((table.ratio or 1.0) - 1, 1e-9) / (lengths.max() or 1.0)
    spans = np.log1p(growth * lengths) / growth  # as so much of the uniform part
    counts = np.round(table.size * spans / (spans.sum() + stop - start)).clip(lengths > 0, None)
    while counts.sum() >= table.size:
        counts[counts.argmax()] -= 1
    below, above = (
        np.diff(np.expm1(growth * np.linspace(0, span, int(count) + 1)) / growth)
        for span, count in zip(spans, counts, strict=True)
    )
    middle = table.size - len(below) - len(above)
    return np.concatenate([below[::-1], np.full(middle, (stop - start) / middle), above])
