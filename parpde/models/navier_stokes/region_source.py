"""The heat made in a flow whose regions have sources, as one expression."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, Self

import numpy as np

from parpde.arrays import Array
from parpde.case.compiling.loops import Outcome
from parpde.case.expression import Expression, Scope
from parpde.models.navier_stokes.physics_settings import FlowRegion


class RegionSource(Expression):
    """Each region's source takes the place of the fluid's own, in its share of a cell.

    Its names are known at once. It has values once it is put `on` some cells.
    """

    def __init__(self, fluid: Expression | None, regions: Sequence[FlowRegion]) -> None:
        super().__init__(0, Scope(), ())
        given = {n: region.source or region.power for n, region in enumerate(regions, 1)}
        self.parts = {number: part for number, part in (given | {0: fluid}).items() if part}
        self.names = frozenset().union(*(part.names for part in self.parts.values()))
        self.tables = {n: t for part in self.parts.values() for n, t in part.tables.items()}
        self.key, self.constant = next(iter(self.parts.values())).key, None

    def on(self, centres: Mapping[str, Array], weights: Mapping[int, Array]) -> Self:
        """For the cells with these `centres` along each axis, and each part's `weights` in them."""
        placed = copy(self)
        placed._centres, placed._weights = centres, weights
        placed.names = self.names | set(centres)
        return placed

    _centres: Mapping[str, Array] = {}
    _weights: Mapping[int, Array] = {}

    def _weights_at(self, variables: Mapping[str, Any]) -> list[tuple[Expression, Array]]:
        index = tuple(np.searchsorted(at, variables[name]) for name, at in self._centres.items())
        return [(self.parts[number], weights[index]) for number, weights in self._weights.items()]

    def _values(self, variables: Mapping[str, Any], out: Array | None) -> Outcome:
        values: Any = np.zeros(())
        with np.errstate(all="ignore"):
            for part, weights in self._weights_at(variables):
                values = values + np.where(weights > 0, weights * part.unchecked(variables), 0)
        if out is not None:
            out[...] = values
        return Outcome(values if out is None else out, False, ())

    def note_use(self, variables: Mapping[str, Any], used: Any = True) -> None:
        for part, weights in self._weights_at(variables):
            part.note_use(variables, used & (weights > 0))

    @property
    def has_bounds(self) -> bool:
        return all(part.has_bounds for part in self.parts.values())
