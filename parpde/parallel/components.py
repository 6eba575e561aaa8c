"""The connected parts of a distributed array, across ranks and periodic axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import label
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from parpde.arrays import layer
from parpde.parallel.processes import ProcessGrid


def components(
    processes: ProcessGrid, members: Any, joined: Sequence[Any] | None = None
) -> tuple[Any, int]:
    """The number of each entry's part, from 1, or 0 if it is not one of the `members`; and how
    many numbers there are, with 0. Collective. The parts' order depends on the ranks.

    `joined` says, by axis, whether each entry is joined to the next. By default, all are.
    """
    comm, whole = processes.comm, (slice(None),) * members.ndim
    pieces, found = label(members) if joined is None else _label_joined(members, joined)
    counts = comm.allgather(found)
    numbers = np.where(members, pieces.astype(np.intp) + sum(counts[: comm.rank]), 0)
    pairs = [np.empty((2, 0), np.intp)]
    for axis in range(members.ndim):
        first, last = (layer(axis, end, whole) for end in (0, -1))
        source, target = comm.Shift(axis, -1)
        if (beyond := comm.sendrecv(numbers[first], target, source=source)) is not None:
            meeting = (numbers[last] > 0) & (beyond > 0) & (joined is None or joined[axis][last])
            pairs.append(np.array([numbers[last][meeting], beyond[meeting]]))
    edges = np.hstack(comm.allgather(np.unique(np.hstack(pairs), axis=1)))
    size = sum(counts) + 1
    graph = coo_array((np.ones(edges.shape[1]), tuple(edges)), shape=(size, size))
    count, merged = connected_components(graph, directed=False)
    return merged[numbers], count


def _label_joined(members: Any, joined: Sequence[Any]) -> tuple[Any, int]:
    """Label a lattice twice as fine, whose points between the members stand for their joins."""
    whole, entries = (slice(None),) * members.ndim, (slice(None, None, 2),) * members.ndim
    lattice = np.zeros([2 * count - 1 for count in members.shape], bool)
    lattice[entries] = members
    for axis, onwards in enumerate(joined):
        low, high = (layer(axis, part, whole) for part in (slice(-1), slice(1, None)))
        between = layer(axis, slice(1, None, 2), entries)
        lattice[between] = onwards[low] & members[low] & members[high]
    pieces, found = label(lattice)
    return pieces[entries], found
