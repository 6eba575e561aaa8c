"""A coarser network, by joining pairs of planes of nodes, one axis after another.

Only the shortest links are joined, so flat cells are coarsened across their thickness first. The
pairs depend on the whole grid alone, and not on how it is split among ranks.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from parpde.arrays import Array, along, layer
from parpde.linear.multigrid.network import Network
from parpde.parallel.halo import Halo
from parpde.parallel.processes import Partition, total

Firsts = Any  # along a whole axis: each coarse node's first fine node, and then the count of those

_LONGEST_JOINED = 1.43  # of the shortest link. No round number, so that rounding decides nothing
_WEAK = 1 / 12.3  # of the strongest links of both its nodes: a link across a gap or a contact


def _strongest_links(network: Network) -> Array:
    """Of each node, with a halo."""
    strongest = np.zeros(network.loss.shape)
    for links in network.either_side():
        np.maximum(strongest[network.interior], links, out=strongest[network.interior])
    Halo(network.partition.processes, strongest).exchange()
    return strongest


def _barriers(network: Network, axis: int, strongest: Array) -> Any:
    """The planes that have far more weak links below them than most. Two sides of a gap differ
    freely in temperature, so one coarse node cannot stand for both.
    """
    interior, partition = network.interior, network.partition
    least = np.minimum(strongest[interior], strongest[layer(axis, slice(-2), interior)])
    least *= _WEAK
    counts, others = np.zeros(partition.shape[axis]), set(range(network.ndim)) - {axis}
    counts[partition.box[axis]] = (network.links[axis][interior] < least).sum(tuple(others))
    counts = total(network.comm, counts)
    return counts > 3 * np.median(counts[1:])


def _pairs(joinable: Any) -> Firsts:
    """`joinable` says whether each node may join the one below it."""
    index = np.arange(len(joinable))
    run_starts = np.maximum.accumulate(np.where(joinable, 0, index))
    return np.append(np.flatnonzero((index - run_starts) % 2 == 0), len(joinable))


def coarse_partition(partition: Partition, axis: int, firsts: Firsts) -> Partition:
    """A pair belongs to the rank that has its first node."""
    bounds = list(partition.bounds)
    bounds[axis] = tuple(np.searchsorted(firsts, bounds[axis]).tolist())
    return replace(partition, bounds=tuple(bounds))


def coarsened(network: Network) -> tuple[Network, list[Firsts]]:
    """Every rank must have at least two nodes along each axis that is split. Collective."""
    shortest = min(lengths[1:].min(initial=np.inf) for lengths in network.lengths)
    coarse, chosen = network, [np.arange(count + 1) for count in network.partition.shape]
    while coarse is network:
        for axis, lengths in enumerate(network.lengths):
            if (is_short := lengths <= _LONGEST_JOINED * shortest)[1:].any():
                strongest = _strongest_links(coarse)
                chosen[axis] = _pairs(is_short & ~_barriers(coarse, axis, strongest))
                if len(chosen[axis]) <= len(lengths):
                    coarse = _joined(coarse, axis, chosen[axis], strongest)
        shortest *= 2
    return coarse, chosen


def _joined(fine: Network, axis: int, firsts: Firsts, strongest: Array) -> Network:
    """Links across the axis add, in parallel. Along it, half of each pair's own link is in series
    with the link between two pairs.
    """
    is_pair, lengths = np.diff(firsts) == 2, list(fine.lengths)
    inner_lengths = is_pair * lengths[axis][firsts[1:] - 1]
    lengths[axis] = lengths[axis][firsts[:-1]] + (inner_lengths + np.roll(inner_lengths, 1)) / 2
    coarse = Network(coarse_partition(fine.partition, axis, firsts), lengths)
    mine, inside = coarse.partition.box[axis], coarse.interior
    first = firsts[mine] - fine.partition.box[axis].start + 1
    second = first + is_pair[mine]

    def at(values: Array, planes: Any) -> Array:
        return values[(*inside[:axis], planes, *inside[axis + 1 :])]

    def spread(values: Any) -> Any:
        return along(values[mine], axis, fine.ndim)

    for other, links in enumerate(fine.links):
        if other != axis:
            coarse.links[other][inside] = at(links, first) + spread(is_pair) * at(links, second)
    links = fine.links[axis]
    between = at(links, first)
    with np.errstate(all="ignore"):
        halves = (
            np.where(spread(has), between / (2 * at(links, planes)), 0)
            for has, planes in ((is_pair, second), (np.roll(is_pair, 1), first - 1))
        )
        # A weak link inside a pair must not cut the pair off.
        most = spread(lengths[axis] / fine.lengths[axis][firsts[:-1]])
        coarse.links[axis][inside] = between / np.fmin(1 + sum(halves), most)
        coarse.links[axis] *= len(is_pair) > 1  # a periodic axis would link a node to itself
        # A loss that only one node has, as to a wall, acts through half a link more.
        one, two = at(fine.loss, first), spread(is_pair) * at(fine.loss, second)
        reach = np.where(one > two, at(strongest, first), at(strongest, second)) * spread(is_pair)
        excess = np.abs(one - two)
        excess /= 1 + np.where(reach > 0, excess / (2 * reach), 0)
        coarse.loss[inside] = 2 * np.minimum(one, two) + excess
    coarse.refresh()
    return coarse
