"""A coarser network, by joining pairs of planes of nodes, one axis after another.

Only the shortest links are joined, so flat cells are coarsened across their thickness first. The
pairs depend on the whole grid alone, and not on how it is split among ranks.
"""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from parpde.arrays import Array, layer
from parpde.linear.multigrid import kernels
from parpde.linear.multigrid.network import Network
from parpde.parallel.halo import Halo
from parpde.parallel.processes import Partition, total

Firsts = Any  # along a whole axis: each coarse node's first fine node, and then the count of those

_LONGEST_JOINED = 1.43  # of the spacing. No round number, so that rounding decides nothing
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
    shortest = network.spacing
    coarse, chosen = network, [np.arange(count + 1) for count in network.partition.shape]
    while coarse is network:
        for axis, lengths in enumerate(network.lengths):
            if (is_short := lengths <= _LONGEST_JOINED * shortest)[1:].any():
                strongest = _strongest_links(coarse)
                chosen[axis] = _pairs(is_short & ~_barriers(coarse, axis, strongest))
                if len(chosen[axis]) <= len(lengths):
                    coarse = _joined(coarse, axis, chosen[axis], strongest)
        shortest *= 2
    coarse.spacing = shortest
    return coarse, chosen


def _joined(fine: Network, axis: int, firsts: Firsts, strongest: Array) -> Network:
    is_pair, lengths = np.diff(firsts) == 2, list(fine.lengths)
    inner_lengths = is_pair * lengths[axis][firsts[1:] - 1]
    lengths[axis] = lengths[axis][firsts[:-1]] + (inner_lengths + np.roll(inner_lengths, 1)) / 2
    coarse = Network(coarse_partition(fine.partition, axis, firsts), lengths)
    mine = coarse.partition.box[axis]
    first = firsts[mine] - fine.partition.box[axis].start + 1
    before = fine.lengths[axis][firsts[:-1]]
    stretch = np.divide(lengths[axis], before, out=np.ones(len(before)), where=before > 0)
    planes = np.array([first, is_pair[mine], np.roll(is_pair, 1)[mine]])
    # The kernel joins along the middle axis of three, and the arrays' halos come along.
    arrays = [
        values.reshape(*values.shape[: -fine.ndim], prod(shape[:axis]), shape[axis], -1)
        for values in (fine.coefficients, strongest, coarse.coefficients)
        for shape in [values.shape[-fine.ndim :]]
    ]
    kernels.join(*arrays, planes, stretch[mine], 1 + axis)
    coarse.links[axis] *= len(is_pair) > 1  # a periodic axis would link a node to itself
    coarse.refresh()
    return coarse
