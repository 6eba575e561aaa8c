"""Communicators that time their calls and count their messages, for a profile.

A collective is counted as the messages that a binomial tree or a direct exchange would send.
"""

import pickle
from collections.abc import Callable
from math import ceil, log2
from typing import Any

import numpy as np
from mpi4py import MPI

from parpde.parallel.splitting import Traffic
from parpde.profile import Profile, timed


def _size(buffer: Any) -> int:
    return buffer.nbytes if isinstance(buffer, np.ndarray) else len(pickle.dumps(buffer))


def _tree(comm: MPI.Comm, data: Any = None, result: Any = None, *_: Any, **__: Any) -> Traffic:
    rounds = ceil(log2(comm.size))
    return rounds, rounds * _size(result if data is MPI.IN_PLACE else data)


def _gathered(comm: MPI.Comm, data: Any, *_: Any, **__: Any) -> Traffic:
    return ceil(log2(comm.size)), (comm.size - 1) * _size(
        data[0] if isinstance(data, list | tuple) and data else data
    )


def _to_all(comm: MPI.Comm, data: Any, *_: Any, **__: Any) -> Traffic:
    return comm.size - 1, _size(data) * (comm.size - 1) / comm.size


def _to_some(comm: MPI.Comm, message: Any, *_: Any) -> Traffic:
    counts, kinds = message[1], message[-1]
    if isinstance(counts, tuple):
        counts = counts[0]
    sizes = np.multiply(
        counts, [kind.size for kind in kinds] if isinstance(kinds, list) else message[0].itemsize
    )
    sizes[comm.rank] = 0
    return int(np.count_nonzero(sizes)), sizes.sum()


def _to_one(_comm: MPI.Comm, data: Any, *_: Any, **__: Any) -> Traffic:
    return 1, _size(data)


_CALLS: dict[str, tuple[str, Callable[..., Traffic]]] = {
    **dict.fromkeys(("Allreduce", "allreduce", "Bcast", "bcast", "Barrier"), ("reductions", _tree)),
    **dict.fromkeys(("Allgather", "Allgatherv", "allgather"), ("reductions", _gathered)),
    **dict.fromkeys(("Alltoall", "alltoall"), ("transposes", _to_all)),
    **dict.fromkeys(("Alltoallv", "Alltoallw", "Ialltoallw"), ("transposes", _to_some)),
    **dict.fromkeys(("Send", "Isend", "Ssend"), ("halos", _to_one)),
}


def _counting(name: str, part: str, traffic: Callable[..., Traffic]) -> Callable[..., Any]:
    def call(comm: MPI.Comm, *arguments: Any, **named: Any) -> Any:
        if Profile.active:
            Profile.active.count(*traffic(comm, *arguments, **named))
        return getattr(MPI.Intracomm, name)(comm, *arguments, **named)

    return timed(part)(call)


_METHODS: dict[str, Any] = {name: _counting(name, *how) for name, how in _CALLS.items()}
_METHODS["__module__"] = MPI.__name__  # petsc4py knows a communicator by its module
_CLASSES = {base: type(base.__name__, (base,), _METHODS) for base in (MPI.Intracomm, MPI.Cartcomm)}


def counted(comm: Any) -> Any:
    """The same communicator, which counts if a profile is being taken."""
    return _CLASSES[type(comm)](comm) if Profile.active and type(comm) in _CLASSES else comm
