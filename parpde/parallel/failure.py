"""Make a failure on any rank end the job on all of them, promptly and with one message."""

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from mpi4py import MPI

from parpde.errors import EXIT_FAILED, ParpdeError, describe
from parpde.parallel.processes import derived_comm

_T = TypeVar("_T")

_PATIENCE_SECONDS = 3.0
_ELECTION_SECONDS = 1.0


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """If the block fails on any rank, raise on all. The block itself must not communicate."""
    error = None
    try:
        yield
    except (ParpdeError, OSError) as caught:
        error = caught
    first = comm.allreduce(comm.rank if error else comm.size, MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(error, first)
        raise error if error and comm.rank == first else shared


def on_root(comm: MPI.Comm, action: Callable[[], _T]) -> _T:
    """Run `action` on rank 0 alone; every rank gets its result, or its error."""
    result, error = None, None
    if comm.rank == 0:
        try:
            result = action()
        except (ParpdeError, OSError) as caught:
            error = caught
    result, shared = comm.bcast((result, error))
    if shared is not None:
        raise error or shared
    return result


class FailureGuard:
    """A context around collective work.

    An exception that every rank meets leaves the context as usual. Otherwise the rest are waiting
    for a message that will never come, so one of the failed ranks reports and aborts the job.
    Either way, exactly one rank calls `record` first.
    """

    def __init__(self, comm: MPI.Comm, record: Callable[[BaseException], None]) -> None:
        self._comm: MPI.Comm = derived_comm(comm, "failure", comm.Dup)
        self._record = record
        if comm.size > 1:
            _abort_on_uncaught_exceptions()

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: Any, error: BaseException | None, _trace: Any) -> None:
        if error is None or is_shared(error):
            return
        if self._all_arrive():
            error.__dict__["_met_by_every_rank"] = True
            if self._comm.rank == 0:
                self._record_if_possible(error)
            self._comm.Barrier()
            return
        if not self._elected():
            time.sleep(30 * _PATIENCE_SECONDS)  # the elected rank's abort ends this wait
        self._record_if_possible(error)
        print(f"parpde: error on rank {self._comm.rank}: {describe(error)}", file=sys.stderr)
        _abort(getattr(error, "exit_status", EXIT_FAILED))

    def _record_if_possible(self, error: BaseException) -> None:
        with suppress(OSError, ParpdeError):
            self._record(error)

    def _all_arrive(self) -> bool:
        arrival = self._comm.Ibarrier()
        return _poll(arrival.Test, _PATIENCE_SECONDS)

    def _elected(self) -> bool:
        """Whether this is the lowest of the ranks that failed."""
        for rank in range(self._comm.rank + 1, self._comm.size):
            self._comm.Isend(b"", rank).Free()
        return not _poll(self._comm.Iprobe, _ELECTION_SECONDS)


def is_shared(error: BaseException) -> bool:
    """Whether a FailureGuard has found that every rank raised this error."""
    return "_met_by_every_rank" in error.__dict__


def _poll(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def _abort(status: int) -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.2)  # a launcher that is killing the job drops output still on its way
    MPI.COMM_WORLD.Abort(status)
    os._exit(status)  # MPICH's Abort may return before the launcher's kill arrives


def _abort_on_uncaught_exceptions() -> None:
    """A script that dies on one rank would wait in MPI_Finalize for the others, for ever."""
    if sys.excepthook is sys.__excepthook__:
        sys.excepthook = _report_and_abort


def _report_and_abort(kind: type[BaseException], error: BaseException, trace: Any) -> None:
    if is_shared(error) and MPI.COMM_WORLD.rank > 0:
        time.sleep(_ELECTION_SECONDS + 1)  # rank 0 has the same to say
    traceback.print_exception(kind, error, trace)
    _abort(getattr(error, "exit_status", EXIT_FAILED))
