"""The properties of [physics] and the regions, in this rank's cells and control volumes."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property
from itertools import product
from math import prod
from typing import Any
from warnings import catch_warnings

import numpy as np

from parpde.arrays import Array
from parpde.case.expression import Expression
from parpde.errors import InputError, warn
from parpde.geometry.borders import INSET, Borders
from parpde.geometry.shapes import Shapes
from parpde.parallel.failure import together
from parpde.parallel.processes import total
from parpde.transport.equation import Equation, fields_in, switches_in
from parpde.transport.layers import Givers, Layers, Places
from parpde.transport.mesh import Mesh, Nodal, Weights
from parpde.transport.mixed_cells import MixedCells, contact_factors
from parpde.transport.quadrature import Antiderivative
from parpde.transport.settings import MATERIAL
from parpde.transport.terms import Term, Terms, Variables, term_of_points

NO_DIFFUSION = 1e-100  # in place of 0, which resistances and Péclet numbers divide by
_EXTREMES = {" lowest": np.minimum, " highest": np.maximum}  # of T in a cell


def evaluate_where(expression: Expression, variables: Mapping[str, Any], needed: Any) -> Array:
    """A formula may be meaningless outside its region or inside a body: there it gives 1."""
    try:
        return expression.evaluate(variables, needed)
    except InputError:
        needed, *places = np.broadcast_arrays(needed, *variables.values())
        expression.evaluate({n: at[needed] for n, at in zip(variables, places, strict=True)})
        return np.where(needed, expression.unchecked(variables), 1.0)


class Materials:
    """`used` marks the cells that are not wholly inside a body, and `weights` what bodies leave of
    each half cell. A cell that a region's border passes through is one of the `mixed` cells.

    A formula takes any field besides the equation's own from `others`.
    """

    def __init__(self, equation: Equation, mesh: Mesh, used: Any, weights: Weights = None) -> None:
        self._equation, self._mesh, self._weights = equation, mesh, weights
        self._cells = Places(mesh.centres, [], used)
        self._borders: Borders | None = None
        self.mixed: MixedCells | None = None
        self._heated_volumes: dict[int, float] = {}
        self._layers = Layers([equation.physics, *equation.regions])
        self.given_by = self._layers.given_by
        self._terms: dict[tuple[Any, ...], tuple[Any, Terms]] = {}
        self.others: dict[str, Nodal] = {}
        self._names = {
            key: {name for given in equation.properties(key) for name in fields_in(given)}
            for key in (*MATERIAL, "velocity")
        }
        # A conductivity that jumps is averaged over the temperatures in a cell (Kirchhoff).
        self._kirchhoff = {
            given: Antiderivative([given])
            for given in equation.properties("conductivity")
            if equation.name == "T" and given.tree and "T" in switches_in(given)
        }
        if equation.regions:
            self._find_regions()

    def _find_regions(self) -> None:
        mesh, regions = self._mesh, self._equation.regions
        # A node on a border must lie to one side of any contact resistance there.
        has_contact = any(region.contact_resistance for region in regions)
        shift = np.array([3 * INSET * axis.widths.max() * has_contact for axis in mesh.grid.axes])
        with together(mesh.comm):
            # A flow has already said what there is to say of its bodies' shapes.
            with catch_warnings(action="ignore") if mesh.centred else nullcontext():
                self.shapes = Shapes(regions, mesh.grid.axes, "region")
            arguments = (mesh.grid.axes, mesh.axes, list(self.shapes.solids.values()), shift)
            self._take(Borders(*arguments, [False] * len(regions)))
            masks = self._all_borders.masks(list(mesh.centres.values()))
            self._cells = self._cells._replace(masks=[_compact(mask) for mask in masks])
        pairs = zip(self._cells.masks, self._segments.masks, strict=True)
        pure = np.ones(np.add(mesh.shape, 1), bool)
        pure[tuple(self._all_borders.cells)] = False
        seen = total(mesh.comm, [(cells & pure).any() or lines.any() for cells, lines in pairs])
        if not seen.all():
            with together(mesh.comm):
                self._take(Borders(*arguments, (seen == 0).tolist()))
        if total(mesh.comm, self._all_borders.cells.size):
            self._borders = self._all_borders

    def _take(self, borders: Borders) -> None:
        mesh, self._all_borders = self._mesh, borders
        points = np.hstack([borders.middles(axis) for axis in range(mesh.ndim)])
        cells = np.hstack([borders.cells[:, n.cell[n.segments.owner]] for n in borders.lines])
        self._segment_cells = tuple(cells)
        used = np.broadcast_to(self._cells.used, np.add(mesh.shape, 1))[self._segment_cells]
        self._segments = Places(self.shapes.variables(points), borders.masks(points), used)

    def prepare(self, temperature: Nodal, counted: Any) -> None:
        """Share out the mixed cells, by their conductivities at the start, and each region's power
        over the nodes that are `counted`. Collective.
        """
        mesh, regions = self._mesh, self._equation.regions
        if self._borders:
            contact = np.zeros(len(self._segments.used))
            for number, region in enumerate(regions):
                mask = self._visible(number, "conductivity", self._segments.masks)
                if region.contact_resistance:
                    factors = contact_factors(mesh, self._borders, mask != np.roll(mask, 1))
                    contact += region.contact_resistance * factors
            with together(mesh.comm):
                conductivity = self.in_segments("conductivity", 0.0, temperature)
            self.mixed = MixedCells(
                mesh, self._borders, 1 / np.maximum(conductivity, NO_DIFFUSION), contact
            )
            item, (variables, masks, used) = self.mixed.volumes.item, self._segments
            variables = {name: at[item] for name, at in variables.items()}
            self._shares = Places(variables, [mask[item] for mask in masks], used[item])
        keys = self._equation.region_keys or [f"region[{n}]" for n in range(len(regions))]
        for number, (key, region) in enumerate(zip(keys, regions, strict=True)):
            volume = mesh.sum_over_volume(self.share_of(number, "source") * counted)
            self._heated_volumes[number] = volume
            if region.power and not volume:
                raise InputError(
                    f"{key}.power: no part of the grid is left for it. Check the shape and its "
                    "units, and that no later part covers it."
                )
            volume = volume or mesh.sum_over_volume(self.share_of(number, "conductivity"))
            if not (volume or key in self.shapes.outside):
                warn(
                    f"{key}.{'where' if region.where else 'stl'}: holds nowhere in the domain, so "
                    "it has no effect. Check the shape and its units."
                )

    def _visible(self, number: int, key: str, masks: list[Any]) -> Any:
        """Where a region lies; less, if it gives this property, where a later one does."""
        regions, mask = self._equation.regions, masks[number]
        for region, later in zip(regions[number + 1 :], masks[number + 1 :], strict=True):
            if regions[number].gives(key) and region.gives(key):
                mask = mask & ~later
        return mask

    def share_of(self, number: int, key: str) -> Array:
        """Of each control volume, for a region where it gives a property."""
        in_cells = 1.0 * self._visible(number, key, self._cells.masks)
        in_shares = self._visible(number, key, self._shares.masks) if self.mixed else None
        return self._averaged([in_cells], in_shares, self._weights)

    def whole_cells(self, number: int, key: str) -> Any:
        """The unmixed cells in which a region gives a property; or for −1, [physics]."""
        regions, masks = self._equation.regions, self._cells.masks
        mask = self._cells.used & (masks[number] if number >= 0 else True)
        for region, later in zip(regions[number + 1 :], masks[number + 1 :], strict=True):
            mask = mask & ~later if region.gives(key) else mask
        return mask & self.mixed.pure if self.mixed else mask

    def cell_mask(self, number: int) -> Any:
        """The cells whose centre is inside a region."""
        return self._cells.masks[number]

    def holds(self, number: int) -> Any:
        """The nodes inside a region, or on its border if that has no contact resistance."""
        mesh = self._mesh
        beside = [
            [mesh.along(dual.nodes + side * INSET * dual.widths.min(), axis) for side in (-1, 1)]
            for axis, dual in enumerate(mesh.axes)
        ]
        with together(mesh.comm):
            masks = [
                self._visible(number, "conductivity", self._all_borders.masks(at))
                for at in product(*beside)
            ]
        return np.any(masks, axis=0)

    def other_fields(self, *keys: str) -> dict[str, Nodal]:
        """Those that some properties use."""
        return {
            n: nodal for n, nodal in self.others.items() if any(n in self._names[k] for k in keys)
        }

    def _fields(self, temperature: Nodal, *keys: str) -> dict[str, Nodal]:
        known = self.others | {self._equation.name: temperature}
        return {name: known[name] for key in keys for name in self._names.get(key, ())}

    def _in_cells(self, key: str, temperature: Nodal) -> dict[str, Array]:
        found = {name: nodal.in_cells() for name, nodal in self._fields(temperature, key).items()}
        if key == "conductivity" and self._kirchhoff:
            found |= {end: temperature.in_cells(pick) for end, pick in _EXTREMES.items()}
        return found

    def in_cells(self, key: str, time: float, temperature: Nodal, component: int = 0) -> Array:
        """A property at each cell's centre, and at its mean temperature."""
        return self._layered(key, component, self._cells, time, self._in_cells(key, temperature))

    def in_segments(self, key: str, time: float, temperature: Nodal, component: int = 0) -> Array:
        """The same in the mixed cells."""
        at = {
            n: cells[self._segment_cells] for n, cells in self._in_cells(key, temperature).items()
        }
        values = self._layered(key, component, self._segments, time, at)
        return np.broadcast_to(values.ravel(), self._segments.used.shape)

    def at_nodes(self, key: str, time: float, temperature: Nodal) -> Array:
        """The same at the nodes themselves."""
        at = {name: nodal.values for name, nodal in self._fields(temperature, key).items()}
        return self._layered(key, 0, Places(self._mesh.nodes, self._node_masks, True), time, at)

    @cached_property
    def _node_masks(self) -> list[Any]:
        return (
            self._all_borders.masks(list(self._mesh.nodes.values()))
            if self._equation.regions
            else []
        )

    def mean(self, keys: Sequence[str], time: float, temperature: Nodal, weights: Weights) -> Array:
        """Of a product of properties over each control volume, at its own temperature. A source
        or a reaction that depends on the solution counts as 0: it is one of the `Sources`.
        """
        if fields := self._fields(temperature, *keys):

            def of(givers: Givers, variables: Variables) -> Any:
                return prod(e.evaluate(variables) for e in self.given_by(keys, givers) if e)

            flat = {name: nodal.values.ravel() for name, nodal in fields.items()}
            return self.terms(keys, weights).sum(of, time, flat).reshape(self._mesh.shape)
        factors = [self._layered(key, 0, self._cells, time, {}) for key in keys]
        in_shares = self.mixed and prod(
            self._layered(key, 0, self._shares, time, {}).ravel() for key in keys
        )
        return self._averaged(factors, in_shares, weights)

    def all_givers(self, keys: Sequence[str]) -> dict[Givers, tuple[Any, Any]]:
        """The combinations on any rank, each with its cells and segments here. Collective."""
        codes = [
            self._layers.codes(keys, p)
            for p in (self._cells, *([self._segments] if self.mixed else []))
        ]
        parts = self._mesh.comm.allgather(self._layers.decoded(keys, *codes))
        found = sorted({pair for part in parts for pair in part.items()})
        return {givers: (codes[0] == code, codes[-1] == code) for code, givers in found}

    def terms(self, keys: Sequence[str], weights: Weights) -> Terms:
        """The control volumes' materials, as some keys tell them apart."""
        slot = (*keys, weights is self._weights)
        if slot not in self._terms or self._terms[slot][0] is not weights:
            cells = self._layers.codes(keys, self._cells)
            shares = self._layers.codes(keys, self._shares) if self.mixed else np.empty(0, int)
            terms = [
                self._term(keys, givers, cells == code, shares == code, weights)
                for code, givers in self._layers.decoded(keys, cells, shares).items()
            ]
            # Deep inside a body, neither the values nor the formulas need mean anything.
            used = np.broadcast_to(self._mesh.average(1.0 * self._cells.used) > 0, self._mesh.shape)
            kept = [term.among(used.ravel()[term.nodes]) for term in terms]
            self._terms[slot] = weights, Terms([t for t in kept if len(t.nodes)], used.size)
        return self._terms[slot][1]

    def _term(
        self, keys: Sequence[str], givers: Givers, cells: Any, shares: Any, weights: Any
    ) -> Term:
        mesh = self._mesh
        formulas = [e for e in self.given_by(keys, givers) if isinstance(e, Expression)]
        if not (names := [n for n in mesh.names if any(n in e.names for e in formulas)]):
            amounts = np.broadcast_to(
                self._averaged([1.0 * cells], shares, weights), mesh.shape
            ).ravel()
            return Term(givers, nodes := np.flatnonzero(amounts), amounts[nodes], {})
        pieces = {name: self._shares.variables[name] for name in names} if self.mixed else {}
        return term_of_points(mesh, givers, names, cells, weights, self.mixed, shares, pieces)

    def _averaged(self, factors: list[Array], in_shares: Any, weights: Weights) -> Array:
        mesh, mixed = self._mesh, self.mixed
        is_nothing = not any(factor.any() for factor in factors) and not np.any(in_shares)
        if is_nothing and weights is not None:
            return mesh.spread(0)
        if is_nothing or not mixed:
            return mesh.average(mesh.product(*factors), cut=weights)
        pure = mesh.average(mesh.product(*factors, mixed.pure), cut=weights)
        return pure + mixed.over_volumes(in_shares, weights)

    def _layered(
        self, key: str, component: int, places: Places, time: float, at: dict[str, Array]
    ) -> Array:
        """Later regions win, so each expression is needed only where none of them applies."""
        mesh, equation = self._mesh, self._equation
        variables = places.variables | {"t": time} | at
        result, open_cells = mesh.spread(0), mesh.spread(1) > 0
        tables = zip(
            [equation.physics, *equation.regions], [open_cells, *places.masks], strict=True
        )
        for number, (table, mask) in reversed(list(enumerate(tables, -1))):
            power = getattr(table, "power", None) if key == "source" else None
            if given := getattr(table, key) or power:
                expression = given[component] if isinstance(given, list) else given
                mine, open_cells = mask & open_cells, open_cells & ~mask
                if not fields_in(expression) <= at.keys():
                    continue
                values = evaluate_where(expression, variables, mine & places.used)
                if expression in self._kirchhoff and at.keys() >= _EXTREMES.keys():
                    values = self._mean_over_cells(expression, variables, values)
                result = np.where(
                    mine, values / self._heated_volumes[number] if power else values, result
                )
        return np.where(open_cells, float(key in MATERIAL), result)

    def _mean_over_cells(self, given: Expression, variables: Variables, at_mean: Array) -> Array:
        low, high = (variables[end] for end in _EXTREMES)
        margin = 1e-7 * np.maximum(np.abs(low), np.abs(high)) + 1e-12  # keeps it continuous
        low, high = low - margin, high + margin
        means = self._kirchhoff[given].between(variables, low, high) / (high - low)
        return np.where(means > 0, means, at_mean)


def _compact(mask: Any) -> Any:
    """With size 1 along each axis over which it was only broadcast."""
    return mask[tuple(slice(None) if stride else slice(1) for stride in mask.strides)]
