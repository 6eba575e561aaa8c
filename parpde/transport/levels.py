"""Whether a steady equation sets the level of its field in every part of the domain.

Where nothing draws the field towards a value, a constant may be added to it, and the matrix is
singular: heated, that part has no steady state, and unheated it has one at every level.
"""

from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.errors import CoarseGridError, warn
from parpde.parallel.processes import largest, total
from parpde.transport.balance import Balance
from parpde.transport.mesh import Nodal
from parpde.transport.scalar import Scalar
from parpde.transport.settings import COEFFICIENTS, NONLINEAR

_CURE = "Give a side or a body that it touches a temperature, or h and ambient"
_NUDGES = (1e-3, -1e-3, 0.5, -0.5, 10.0, 1e4, -1e4)  # of 1 + |T|, to see a source answer to T
_BALANCED = 0.02  # of the gross supply: curved surfaces and formulas are not summed exactly
_NEGLIGIBLE = 1e-9  # of the whole domain's


@dataclass
class _Parts:
    """`numbers` gives each unknown's part, from 1, and the other nodes 0."""

    scalar: Scalar
    numbers: Any
    count: int

    def sums(self, values: Any) -> Array:
        weights = np.broadcast_to(values, self.numbers.shape).ravel()
        sums = np.bincount(self.numbers.ravel(), weights, self.count)
        sums[0] = 0
        return total(self.scalar.comm, sums)


def require_levels(
    scalar: Scalar,
    balance: Balance,
    values: Nodal,
    *,
    field: str = "temperature",
    cure: str = _CURE,
    anchored: Any = False,
    only_if_fed: bool = False,
) -> None:
    """Refuse a part of the domain in which nothing sets the level of the `field`. Collective.

    `balance` is that at the starting `values`. `anchored` marks nodes whose level is set by
    something that the balance does not hold.

    A domain in one piece, for which the case names no level at all, is left to the caller, who may
    keep its mean. With `only_if_fed`, for a solver that keeps every part's mean, any part is
    refused if its fluxes and sources do not balance, and none otherwise.
    """
    equation, bodies = scalar.equation, scalar.bodies
    names_a_level = (
        scalar.dirichlet.exist
        or equation.has(*COEFFICIENTS, "value", "reaction")
        or equation.varies("T", "source")
    )
    if not bodies and (scalar.dirichlet.exist or not (names_a_level or only_if_fed)):
        return
    parts = _parts_of(scalar, balance)
    exists = parts.sums(True) > 0
    loose = exists & (parts.sums(_held(scalar, balance) | anchored) == 0)
    if loose.any():
        loose &= parts.sums(_held_elsewhen(scalar, balance, values)) == 0
    if not loose.any():
        return
    shown = bodies.shown if bodies else True
    sizes = parts.sums(shown)
    is_whole = np.count_nonzero(sizes) == 1
    net, gross = (parts.sums(supply) for supply in _supplies(balance, values))
    is_fed = np.abs(net) > np.maximum(_BALANCED * gross, _NEGLIGIBLE * gross.sum())
    # A sliver that no node shows does no harm, unless something piles up in it.
    refused = loose & np.where(sizes > 0, names_a_level or not is_whole, is_fed)
    if only_if_fed:
        refused = loose & is_fed
        if not (refused.any() or is_whole) and (kept := loose & (sizes > 0)).any():
            warn(
                f"time.steady: nothing sets the level of the {field} in "
                f"{_described(parts, _largest_of(parts, kept, sizes), shown)}, so it depends on "
                f"the initial one. {cure}."
            )
    if not refused.any():
        return
    number = _largest_of(parts, refused, sizes)
    outcome = "so its steady value is undetermined"
    if is_fed[number]:
        excess = "enters than leaves" if net[number] > 0 else "leaves than enters"
        outcome = f"and {abs(net[number]):.4g} more {excess}, so there is no steady state"
    if is_whole and sizes[number]:
        place, otherwise = "the domain", ", or run in time."
        if names_a_level:
            otherwise += " What the case gives for that is 0 everywhere, or lies under a body."
    else:
        place = _described(parts, number, shown if sizes[number] else True)
        otherwise = "; or cut it out with a body; or, if it should be joined, refine the grid."
    if others := int(refused.sum()) - 1:
        otherwise += f" The same holds for {others} more part{'s' * (others > 1)}."
    raise CoarseGridError(
        f"time.steady: nothing sets the level of the {field} in {place}, {outcome}. "
        f"{cure}{otherwise}"
    )


def _parts_of(scalar: Scalar, balance: Balance) -> _Parts:
    free = scalar.dirichlet.free
    if not scalar.bodies:
        return _Parts(scalar, free.astype(np.intp), 2)
    from parpde.parallel.components import components

    joined = [_joins(balance, axis)[1] for axis in range(scalar.mesh.ndim)]
    return _Parts(scalar, *components(scalar.mesh.grid.processes, free, joined))


def _joins(balance: Balance, axis: int) -> tuple[Any, Any]:
    """To the node below and to the one above. Advection may leave a link in one direction only."""
    mesh = balance.mesh
    down, up = (mesh.nodal(link != 0) for link in balance.transport.links[axis])
    return down.values + up.neighbours[axis][0] > 0, up.values + down.neighbours[axis][1] > 0


def _held(scalar: Scalar, balance: Balance) -> Any:
    """The nodes that lose more as their value rises, or are linked to a given value."""
    mesh = scalar.mesh
    held = np.broadcast_to(balance.sink != 0, mesh.shape).copy()
    for patch in balance.patches:
        held[patch.index] |= patch.loss != 0
    if scalar.bodies and scalar.dirichlet.exist:
        given = mesh.nodal(~scalar.dirichlet.free & ~scalar.bodies.dead)
        for axis, pair in enumerate(given.neighbours):
            for join, beside in zip(_joins(balance, axis), pair, strict=True):
                held |= join & (beside > 0)
    return held


def _held_elsewhen(scalar: Scalar, balance: Balance, values: Nodal) -> Any:
    """The nodes that would be held at other values: a tangent may be flat at the start."""
    equation, mesh = scalar.equation, scalar.mesh
    held = np.zeros(mesh.shape, bool)
    if equation.has(*NONLINEAR):
        least = max(keys.absolute_zero for keys in equation.surfaces) + 1
        held |= _held(scalar, scalar.balance(0.0, mesh.nodal(np.maximum(values.values, least))))
    if sources := scalar.assembler.sources:
        here = values.values.ravel()
        trials = here + np.array([0, *_NUDGES])[:, None] * (1 + np.abs(here))
        others = {n: level.values.ravel() for n, level in scalar.assembler.materials.others.items()}
        start, *nudged = (sources.rate(0.0, others | {equation.name: at}) for at in trials)
        for rate in nudged:  # a formula may not be meant for such values
            held |= (np.isfinite(rate) & (rate != start)).reshape(mesh.shape)
    return held


def _supplies(balance: Balance, values: Nodal) -> tuple[Array, Array]:
    """What sources and surfaces bring to each control volume, and the same of magnitudes."""
    volumes = balance.mesh.volumes(balance.mesh.everywhere)
    net = volumes * (balance.source - balance.sink * values.values)
    gross = np.abs(net)
    for patch in balance.patches:
        supply = patch.volumes * (patch.load - patch.loss * values.values[patch.index])
        net[patch.index] += supply
        gross[patch.index] += np.abs(supply)
    return net, gross


def _largest_of(parts: _Parts, chosen: Any, sizes: Array) -> int:
    """Of equals, the one with the first node, so that every split of the grid names the same."""
    mesh = parts.scalar.mesh
    nodes = np.nonzero((chosen & (sizes == sizes[chosen].max()))[parts.numbers])
    places = [at + part.start for at, part in zip(nodes, mesh.partition.box, strict=True)]
    mine = [(tuple(int(at[0]) for at in places), parts.numbers[nodes][0])] if len(nodes[0]) else []
    return int(min(first for theirs in mesh.comm.allgather(mine) for first in theirs)[1])


def _described(parts: _Parts, number: int, shown: Any) -> str:
    scalar, mesh = parts.scalar, parts.scalar.mesh
    part = parts.numbers == number
    positions = mesh.positions(np.nonzero(part & shown))
    ends = [[(-at).max(initial=-inf), at.max(initial=-inf)] for at in positions.values()]
    extent = ", ".join(
        f"{name} from {0.0 - low:.4g} to {high:.4g}"
        for name, (low, high) in zip(positions, largest(mesh.comm, ends), strict=True)
    )
    materials, equation = scalar.assembler.materials, scalar.equation
    keys = equation.region_keys or [f"region[{n}]" for n in range(len(equation.regions))]
    regions = [
        f"'{region.name}'" if region.name else key
        for n, (key, region) in enumerate(zip(keys, equation.regions, strict=True))
        if mesh.sum_over_volume(materials.share_of(n, "conductivity") * part)
    ]
    holding = f", which holds {' and '.join(regions)}" * bool(regions)
    around = _bodies_beside(scalar, part)
    # A hole within the part borders no other, and so does not cut it off.
    cutting = around & _bodies_beside(scalar, (parts.numbers > 0) & ~part) or around
    names = " and ".join(f"'{equation.bodies[n - 1].name}'" for n in sorted(cutting))
    cause = f"the bodies {names} cut" if len(cutting) > 1 else f"the body {names} cuts"
    return f"the part{f' that {cause} off' * bool(cutting)} ({extent}){holding}"


def _bodies_beside(scalar: Scalar, nodes: Any) -> set[int]:
    """The numbers of the bodies that bound the control volumes of these nodes."""
    bodies, mesh = scalar.bodies, scalar.mesh
    assert bodies
    hidden = mesh.nodal(bodies.inside * ~bodies.shown)
    found = [beside[nodes] for pair in hidden.neighbours for beside in pair]
    if bodies.cuts:
        elements = bodies.cuts.elements
        found.append(elements.bodies[nodes[tuple(elements.half_cells // 2)]])
    mine = set(np.unique(np.concatenate(found)).astype(int).tolist())
    return set().union(*mesh.comm.allgather(mine)) - {0}
