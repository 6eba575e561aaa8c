"""MPI datatypes for a box within an array."""

import threading
import weakref
from collections.abc import Iterable

from mpi4py import MPI

from parpde.arrays import Box, Shape, box_shape

_garbage: list[MPI.Datatype | MPI.Request] = []


def box_type(shape: Shape, box: Box) -> MPI.Datatype:
    """The committed type of a box of doubles in a C-ordered array."""
    return MPI.DOUBLE.Create_subarray(shape, box_shape(box), [part.start for part in box]).Commit()


def free_with(owner: object, handles: Iterable[MPI.Datatype | MPI.Request]) -> None:
    """Free these handles when their owner is collected; mpi4py never does."""
    weakref.finalize(owner, _free, list(handles), threading.get_ident()).atexit = False


def _free(handles: list[MPI.Datatype | MPI.Request], thread: int) -> None:
    """The collector may run in any thread, and two must not call MPI at once."""
    _garbage.extend(handles)
    while _garbage and threading.get_ident() == thread:
        _garbage.pop().free()
