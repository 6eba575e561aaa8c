"""The checkpoint format, which docs/output.md describes: arrays, a JSON record, and checksums."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from parpde.arrays import along, slabs
from parpde.errors import InputError, ParpdeError
from parpde.grid.field import Block
from parpde.parallel.failure import on_root, together
from parpde.storage import parallel_hdf5
from parpde.storage.snapshot import require_known_version, stamp

FORMAT_VERSION = 1


class DamagedCheckpoint(ParpdeError):
    pass


def checksum(comm: MPI.Comm, block: Block) -> int:
    """Σ mix(bits + index·γ) modulo 2⁶⁴, with SplitMix64's constants: the same on any split."""
    result = np.zeros(1, dtype=np.uint64)
    for part in slabs(block.box):
        index = np.zeros((), dtype=np.uint64)
        for axis, (span, size) in enumerate(zip(part, block.shape, strict=True)):
            index = index * size + along(
                np.arange(span.start, span.stop, dtype=np.uint64), axis, len(part)
            )
        mixed = block.read(part).view(np.uint64) + index * 0x9E3779B97F4A7C15
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            mixed ^= mixed >> shift
            mixed *= factor
        result += mixed.sum(keepdims=True).ravel()
    return comm.allreduce(int(result[0])) % 2**64


def write(
    comm: MPI.Intracomm, path: Path, arrays: Mapping[str, Block], record: dict[str, Any]
) -> None:
    checksums = {name: checksum(comm, block) for name, block in arrays.items()}
    text = json.dumps(record | {"checksums": checksums}).encode()

    def annotate(file: Any) -> None:
        stamp(file, "checkpoint", FORMAT_VERSION)
        file.attrs["time"] = record["time"]
        # Plain bytes: HDF5's heap of variable-length text has no checksum of its own.
        file["record"] = np.frombuffer(text + hashlib.sha256(text).digest(), dtype=np.uint8)

    parallel_hdf5.write(comm, path, arrays, annotate)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except (InputError, PermissionError):
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise DamagedCheckpoint(f"{path} is damaged ({error})") from None


def read_record(comm: MPI.Comm, path: Path) -> dict[str, Any]:
    def read() -> dict[str, Any]:
        with _opened(path) as file:
            require_known_version(file, FORMAT_VERSION)
            content = file["record"][:].tobytes()
            if hashlib.sha256(content[:-32]).digest() != content[-32:]:
                raise ValueError("its record fails its checksum")
            return json.loads(content[:-32])

    return on_root(comm, read)


def read_arrays(
    comm: MPI.Comm, path: Path, arrays: Mapping[str, Block], record: Mapping[str, Any]
) -> None:
    """Overwrite each block's values with the checkpoint's."""
    with together(comm), _opened(path) as file:
        for name, block in arrays.items():
            for part in slabs(block.box):
                block.read(part)[...] = file[name][part[::-1]].T
    for name, block in arrays.items():
        if checksum(comm, block) != record["checksums"][name]:
            raise DamagedCheckpoint(f"{path} is damaged ('{name}' fails its checksum)")
