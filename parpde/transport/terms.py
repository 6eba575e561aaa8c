"""A property that depends on the solution, as a sum over the materials in each control volume.

It is evaluated at the nodes' own values, so it can be evaluated for a few nodes alone.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from parpde.arrays import Array, outer
from parpde.transport.layers import Givers
from parpde.transport.mesh import Mesh, Weights
from parpde.transport.mixed_cells import MixedCells

Variables = dict[str, Any]


@dataclass(frozen=True)
class Term:
    """One material. It fills the share `amounts` of the control volume of each of the `nodes`.

    Those are flat indices, in order. Where a formula uses the coordinates, a node appears once for
    each of the `points` around it.
    """

    givers: Givers
    nodes: Any
    amounts: Array
    points: dict[str, Array]

    def among(self, kept: Any) -> "Term":
        """Some of its entries."""
        points = {name: at[kept] for name, at in self.points.items()}
        return Term(self.givers, self.nodes[kept], self.amounts[kept], points)

    @cached_property
    def firsts(self) -> Any:
        """Where each node's entries begin."""
        return np.flatnonzero(np.diff(self.nodes, prepend=-1))


@dataclass(frozen=True)
class Terms:
    terms: list[Term]
    size: int  # the number of nodes

    @cached_property
    def unmixed(self) -> list[tuple[Term, Any]]:
        """The entries that are their node's only one and use no coordinates, and their nodes."""
        counts = np.zeros(self.size, int)
        for term in self.terms:
            counts += np.bincount(term.nodes, minlength=self.size)
        alone = [counts[term.nodes] == 1 for term in self.terms]
        pairs = zip(self.terms, alone, strict=True)
        found = [t if kept.all() else t.among(kept) for t, kept in pairs if not t.points]
        return [(t, slice(None) if len(t.nodes) == self.size else t.nodes) for t in found]

    def only(self, chosen: Any) -> "Terms":
        """For some nodes, in order, which are then numbered from 0."""
        numbers, terms = np.full(self.size, -1), []
        numbers[chosen] = np.arange(len(chosen))
        for term in self.terms:
            if len((part := term.among(numbers[term.nodes] >= 0)).nodes):
                terms.append(replace(part, nodes=numbers[part.nodes]))
        return Terms(terms, len(chosen))

    def sum(
        self,
        value_of: Callable[[Givers, Variables], Any],
        time: float,
        fields: Mapping[str, Array],
        leading: tuple[int, ...] = (),
    ) -> Array:
        """Σ amounts × value_of(givers, variables). The last axis of each field runs over the nodes.

        The values may have `leading` axes besides those of the fields.
        """
        shape = np.broadcast_shapes(*(values.shape for values in fields.values()), (self.size,))
        result = np.zeros(leading + shape)
        for term in self.terms:
            is_single = len(term.firsts) == len(term.nodes)
            nodes: Any = slice(None) if is_single and len(term.nodes) == self.size else term.nodes
            variables = {name: values[..., nodes] for name, values in fields.items()}
            parts = term.amounts * value_of(term.givers, variables | term.points | {"t": time})
            if is_single:
                result[..., nodes] += parts
            else:
                result[..., nodes[term.firsts]] += np.add.reduceat(parts, term.firsts, axis=-1)
        return result


def term_of_points(
    mesh: Mesh,
    givers: Givers,
    names: list[str],
    cells: Any,
    weights: Weights,
    mixed: MixedCells | None,
    shares: Any,
    share_points: Mapping[str, Array],
) -> Term:
    """For formulas that use the coordinates in `names`. `cells` and `shares` mark the material's
    cells, and its pieces of the mixed ones.
    """
    halves = outer([np.stack(dual.shares, axis=1).ravel() for dual in mesh.axes])
    halves = mesh.product(halves, mesh.halved(cells & mixed.pure if mixed else cells), weights)
    index = np.nonzero(halves)
    nodes, amounts = np.ravel_multi_index(tuple(at // 2 for at in index), mesh.shape), halves[index]
    points = {n: np.broadcast_to(mesh.halved(mesh.centres[n]), halves.shape)[index] for n in names}
    if mixed:
        pieces = mixed.volumes
        counted = np.broadcast_to(1 if weights is None else weights, halves.shape)
        more = shares * pieces.amount * counted[tuple(pieces.half)]
        nodes = np.append(nodes, np.ravel_multi_index(tuple(pieces.node), mesh.shape)[more > 0])
        points = {name: np.append(at, share_points[name][more > 0]) for name, at in points.items()}
        amounts = np.append(amounts, more[more > 0])
    order = np.argsort(nodes, kind="stable")
    return Term(givers, nodes[order], amounts[order], {n: at[order] for n, at in points.items()})
