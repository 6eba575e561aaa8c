"""Notice a source or a heat flux that is too narrow for the grid.

A formula is taken at one point of each cell, so a spot that is narrower than the cells may deliver
any share of its power. The cells in which it varies most are sampled closely, to compare.
"""

from collections.abc import Iterator
from math import isqrt
from typing import Any, NamedTuple

import numpy as np

from parpde.arrays import Array, outer
from parpde.case.expression import Expression
from parpde.errors import CoarseGridWarning, warn
from parpde.geometry.control_volumes import section_area
from parpde.parallel.processes import largest, total
from parpde.transport.equation import fields_in
from parpde.transport.scalar import Scalar

_TOLERATED = 0.05  # of the gross power
_MOST_CELLS = 1024
_SAMPLES = 256  # in each of those
_SIGNIFICANT = 0.1  # of the formula's peak in the run: the tail of a pulse is steep, but harmless
_ZOOMS = 30

Boxes = dict[str, tuple[Any, Any]]


class _Supply(NamedTuple):
    """A formula, where it is taken, the cells that those points stand for, and their sizes."""

    formula: Expression
    points: dict[str, Any]
    boxes: Boxes
    weights: Array


def _supplies(scalar: Scalar) -> Iterator[_Supply]:
    """In the same order on every rank. A rank that has none of one gives it no weight."""
    mesh, equation = scalar.mesh, scalar.equation
    pairs = list(zip(mesh.names, mesh.axes, strict=True))

    def is_suspect(formula: Expression | None) -> bool:
        return bool(formula and formula.names & set(mesh.names) and not fields_in(formula))

    cells = {n: (mesh.along(d.starts, a), mesh.along(d.ends, a)) for a, (n, d) in enumerate(pairs)}
    for number, table in enumerate([equation.physics, *equation.regions], -1):
        if table.source and is_suspect(table.source):
            own = [d.widths * d.exists * section_area(d.curvature, d.faces) for d in mesh.axes]
            volumes = outer([np.append(0, sizes[1:]) for sizes in own])
            applies = scalar.assembler.materials.whole_cells(number, "source")
            yield _Supply(table.source, mesh.centres, cells, volumes * applies)
    around: Boxes = {}
    for axis, (name, dual) in enumerate(pairs):
        reach = dual.half_widths * dual.half_exists
        ends = dual.nodes - reach[1:-1:2], dual.nodes + reach[2:-1:2]
        around[name] = mesh.along(ends[0], axis), mesh.along(ends[1], axis)
    for side in mesh.grid.sides:
        for name, keys in equation.tables_on(side.name):
            if keys and is_suspect(keys.heat_flux):
                mine = [w for w in scalar.assembler.sides if (w.side, w.name) == (side, name)]
                plane = mesh.spread(mesh.grid.axes[side.axis].nodes[-side.end])
                boxes = around | {mesh.names[side.axis]: (plane, plane)}
                points = mesh.nodes | {mesh.names[side.axis]: plane}
                areas = mine[0].whole_areas if mine else mesh.spread(0)
                yield _Supply(keys.heat_flux, points, boxes, areas)


class Unresolved:
    """It warns once of each key. Its methods are collective."""

    def __init__(self, scalar: Scalar, end: float) -> None:
        self._comm, self._end, self._supplies = scalar.comm, end, list(_supplies(scalar))
        self._whole = {axis.name: (axis.nodes[0], axis.nodes[-1]) for axis in scalar.mesh.grid.axes}
        self._steps = -1
        self.follow(0.0)

    def follow(self, time: float) -> None:
        """Call it after each step. It looks again at what uses t, but ever more seldom."""
        self._steps += 1
        if not self._supplies or isqrt(self._steps) ** 2 != self._steps:
            return
        with np.errstate(all="ignore"):
            self._supplies = [
                supply
                for supply in self._supplies
                if self._is_resolved(supply, time) and "t" in supply.formula.names
            ]

    def _is_resolved(self, supply: _Supply, time: float) -> bool:
        formula, (taken, true, gross, seen, peak) = supply.formula, self._compare(supply, time)
        most = np.abs(formula.bounds(self._whole | {"t": (0.0, self._end)})).max()
        is_hidden = peak > 10 * seen
        if not (is_hidden or abs(taken - true) > _TOLERATED * gross):
            return True
        if "t" in formula.names and np.isfinite(most) and peak < _SIGNIFICANT * most:
            return True
        found = (
            "misses its peak" if is_hidden else f"takes {taken:.3g} of it in place of {true:.3g}"
        )
        warn(
            f"{formula.key}: varies too fast for the grid, which {found}. Refine the grid there, "
            "or give a sharp-edged one as a region with a power, or as a patch.",
            CoarseGridWarning,
        )
        return False

    def _compare(self, supply: _Supply, time: float) -> list[float]:
        """The total as taken and as sampled closely; the larger gross total; and the largest
        magnitude among those samples, and that a search finds.
        """
        formula, now = supply.formula, {"t": time}
        values = np.nan_to_num(formula.interpreted(supply.points | now), posinf=0, neginf=0)
        values, weights = np.broadcast_arrays(values, supply.weights)
        spread = np.abs(values)
        if formula.has_bounds:
            spread = np.abs(np.subtract(*formula.bounds(supply.boxes | {"t": (time, time)})))
        spread = np.where(weights > 0, np.nan_to_num(spread, posinf=0) * weights, 0)
        count = min(_MOST_CELLS, int(np.count_nonzero(spread)))
        index = np.unravel_index(
            np.argpartition(-spread.ravel(), max(count - 1, 0))[:count], spread.shape
        )
        boxes = {
            name: np.array([np.broadcast_to(end, spread.shape)[index] for end in ends])
            for name, ends in supply.boxes.items()
            if name in formula.names
        }
        # The points of Roberts's sequence spread evenly in any number of dimensions.
        root = (1.618034, 1.324718, 1.220744)[len(boxes) - 1]
        shares = (0.5 + np.arange(_SAMPLES)[:, None] / root ** np.arange(1, len(boxes) + 1)) % 1
        places = {
            name: low + (high - low) * share[:, None]
            for (name, (low, high)), share in zip(boxes.items(), shares.T, strict=True)
        }
        samples = np.nan_to_num(formula.interpreted(places | now), posinf=0, neginf=0)
        parts = [values, np.abs(values)]
        means = [part.mean(axis=0) for part in (samples, np.abs(samples))]
        sums = [np.vdot(weights, part) for part in parts]
        more = [
            weights[index] @ (mean - part[index]) for mean, part in zip(means, parts, strict=True)
        ]
        taken, gross, missed, more_gross = total(self._comm, [*sums, *more])
        seen = max(np.abs(samples).max(initial=0), parts[1].max(where=weights > 0, initial=0))
        peak = 0.0
        if count and formula.has_bounds:
            most = np.abs(
                formula.bounds({n: tuple(e) for n, e in boxes.items()} | {"t": (time, time)})
            )
            peak = 0.0 if most.max() < 1.5 * seen else _searched_peak(formula, boxes, time)
        peaks = largest(self._comm, [seen, max(seen, peak)])
        return [taken, taken + missed, gross + max(more_gross, 0), *peaks]


def _searched_peak(formula: Expression, boxes: dict[str, Array], time: float) -> float:
    """Follow the highest bound into ever smaller boxes."""
    peak = 0.0
    for zoom in range(_ZOOMS):
        bounds = formula.bounds({n: (e[0], e[1]) for n, e in boxes.items()} | {"t": (time, time)})
        middles = {name: ends.mean(axis=0) for name, ends in boxes.items()}
        values = np.nan_to_num(np.abs(formula.interpreted(middles | {"t": time})), posinf=0)
        best = (np.nan_to_num(np.abs(bounds), posinf=0).max(axis=0) + values).argmax()
        peak, boxes = max(peak, values.max()), {n: e[:, [best, best]] for n, e in boxes.items()}
        ends = boxes[list(boxes)[zoom % len(boxes)]]
        ends[1, 0] = ends[0, 1] = ends[:, 0].mean()
    return float(peak)
