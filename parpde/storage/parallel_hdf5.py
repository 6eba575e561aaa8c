"""Write distributed arrays into one ordinary HDF5 file, with a serial h5py.

Rank 0 lays out the file with contiguous datasets, and the ranks fill them in: by collective
MPI-IO, or where that is unsafe, by sending slabs to rank 0. Datasets are stored as [z, y, x].
"""

import errno
import io
import os
import shutil
from collections.abc import Callable, Mapping
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from parpde.arrays import Array, Box, box_shape, overlap, slabs, within
from parpde.errors import InputError
from parpde.grid.field import Block, Field
from parpde.parallel.datatypes import box_type
from parpde.parallel.failure import on_root, together
from parpde.parallel.processes import derived_comm
from parpde.storage import files

Distributed = Field | Block

_COLLECTIVE_BUFFER_BYTES = 1 << 22
_SHARED_WRITES_UNSAFE = ("nfs", "cifs", "smb", "fuse", "9p", "afs", "virtiofs", "vboxsf")


def write(
    comm: MPI.Intracomm,
    path: Path,
    arrays: Mapping[str, Distributed],
    annotate: Callable[[Any], None],
) -> None:
    """`annotate` gets the h5py file on rank 0, with the datasets in it, to add what is small."""
    partial = files.partial_name(path)
    try:
        with files.naming(path):
            offsets, streamed = on_root(
                comm, lambda: (_lay_out(partial, arrays, annotate), _must_stream(path))
            )
            fill = _stream if streamed or comm.size == 1 else _write_collectively
            fill(comm, partial, [(offsets[name], array) for name, array in arrays.items()])
        on_root(comm, lambda: files.publish(path))
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink(missing_ok=True)


class _Sketch(io.RawIOBase):
    """A file that only notes what HDF5 writes. HDF5 recovers badly from a full disk, and its
    locks fail on some file systems, so it never touches the real one.
    """

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        self.pieces.append((self._position, bytes(data)))
        self._position += len(data)
        self.size = max(self.size, self._position)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        start, content = self._position, bytearray(len(buffer))
        for offset, piece in self.pieces:
            low, high = max(offset, start), min(offset + len(piece), start + len(content))
            if low < high:
                content[low - start : high - start] = piece[low - offset : high - offset]
        buffer[:] = bytes(content)
        self._position += len(content)
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size


def _lay_out(
    path: Path, arrays: Mapping[str, Distributed], annotate: Callable[[Any], None]
) -> dict[str, int]:
    sketch, offsets = _Sketch(), {}
    # The 1.8 format checksums its own metadata, and every current reader knows it.
    with h5py.File(sketch, "w", libver=("v108", "v108")) as file:
        for name, array in arrays.items():
            creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            dataset = file.create_dataset(
                name, array.shape[::-1], float, dcpl=creation, fill_time="never"
            )
            offsets[name] = dataset.id.get_offset()
        annotate(file)
    # Not every MPI-IO library reports a disk that fills up under it.
    usage = shutil.disk_usage(path.parent)
    if usage.total and usage.free < sketch.size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with path.open("wb") as target:
        for offset, piece in sketch.pieces:
            target.seek(offset)
            target.write(piece)
        target.truncate(sketch.size)
    return offsets


def _must_stream(path: Path) -> bool:
    chosen = os.environ.get("PARPDE_IO", "")
    if chosen not in ("", "mpi", "stream"):
        raise InputError(f"PARPDE_IO is '{chosen}'. Set it to 'mpi' or 'stream', or unset it.")
    if chosen:
        return chosen == "stream"
    # MPI-IO reads what comes before a colon as the name of a file system.
    return ":" in str(path) or file_system(path).startswith(_SHARED_WRITES_UNSAFE)


def file_system(path: Path, mounts: Path = Path("/proc/self/mounts")) -> str:
    """The type of the file system that holds `path`; empty if that cannot be told."""
    kind, depth, path = "", 0, path.resolve()
    with suppress(OSError):
        for line in mounts.read_text(errors="replace").splitlines():
            _, place, name = line.split()[:3]
            point = Path(place.replace("\\040", " "))
            if path.is_relative_to(point) and len(point.parts) >= depth:
                kind, depth = name, len(point.parts)
    return kind


def _in_file_order(array: Distributed, part: Box | None) -> Array:
    return np.ascontiguousarray(array.read(part).T, dtype=np.float64) if part else np.empty(0)


def _write_collectively(
    comm: MPI.Intracomm, path: Path, items: list[tuple[int, Distributed]]
) -> None:
    problems = []
    hints = MPI.Info.Create({"cb_buffer_size": str(_COLLECTIVE_BUFFER_BYTES)})
    try:
        file = MPI.File.Open(comm, path, MPI.MODE_WRONLY, hints)
    except MPI.Exception as error:
        raise OSError(errno.EIO, f"MPI-IO cannot open it (try PARPDE_IO=stream): {error}") from None
    finally:
        hints.Free()

    def attempt(call: Callable[..., Any], *arguments: Any) -> None:
        """A rank whose write fails must still join the collective calls that follow."""
        try:
            call(*arguments)
        except MPI.Exception as error:
            problems.append(str(error).splitlines()[0])

    for offset, array in items:
        parts = list(slabs(array.box))
        view = box_type(array.shape[::-1], array.box[::-1]) if parts else MPI.DOUBLE
        file.Set_view(offset, MPI.DOUBLE, view)
        for index in range(comm.allreduce(len(parts), MPI.MAX)):
            attempt(
                file.Write_all, _in_file_order(array, parts[index] if index < len(parts) else None)
            )
        view.free()
    attempt(file.Sync)
    attempt(file.Close)
    with together(comm):
        if problems:
            raise OSError(errno.EIO, f"MPI-IO could not write it ({problems[0]})")


def _stream(comm: MPI.Intracomm, path: Path, items: list[tuple[int, Distributed]]) -> None:
    """Rank 0 writes slab after slab, and hears only from the ranks that own a part of each."""
    comm, problems = derived_comm(comm, "output", comm.Dup), []
    for offset, array in items:
        whole, boxes = tuple(slice(0, size) for size in array.shape), comm.gather(array.box)
        if boxes is None:
            for mine in filter(None, (overlap(array.box, slab) for slab in slabs(whole))):
                comm.Ssend(_in_file_order(array, mine), 0)  # or all could pile up on rank 0
            continue
        starts, stops = np.transpose([(box[-1].start, box[-1].stop) for box in boxes])
        for slab in slabs(whole):
            values = np.empty(box_shape(slab)[::-1])
            for rank in np.flatnonzero((starts < slab[-1].stop) & (stops > slab[-1].start)):
                if part := overlap(boxes[rank], slab):
                    piece = np.empty(box_shape(part)[::-1]) if rank else _in_file_order(array, part)
                    if rank:
                        comm.Recv(piece, rank)
                    values[within(part, slab)[::-1]] = piece
            try:
                with path.open("r+b") as file:
                    file.seek(offset + 8 * slab[-1].start * prod(array.shape[:-1]))
                    file.write(values.data)
            except OSError as error:  # the senders must still be heard out
                problems.append(error)
    with together(comm):
        if problems:
            raise problems[0]
