"""Write a file so that it is either whole or absent, whenever the process dies."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PARTIAL = ".partial"


def partial_name(path: Path) -> Path:
    return path.with_name(f".{path.name}{PARTIAL}")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Errors from an open file do not say which file it was."""
    try:
        yield
    except OSError as error:
        error.filename, error.filename2 = str(path), None
        raise


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def publish(path: Path) -> None:
    """Give the finished partial file its final name, durably."""
    with naming(path):
        sync(partial_name(path))
        partial_name(path).replace(path)
    with suppress(OSError):  # some file systems cannot sync a folder
        sync(path.parent)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8", errors="replace"))


def write_bytes(path: Path, content: bytes) -> None:
    try:
        with naming(path):
            partial_name(path).write_bytes(content)
        publish(path)
    finally:
        partial_name(path).unlink(missing_ok=True)
