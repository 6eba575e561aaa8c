"""Keep two live runs out of one folder, without letting a dead one block it.

The kernel's lock dies with its holder, but on some cluster file systems it is missing or reaches
one node only. So the holder also writes its host in the file and touches it as a heartbeat.
"""

import errno
import fcntl
import os
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

from parpde.errors import InputError

HEARTBEAT_SECONDS = 2.0
_SILENT_BEATS = 10
_LONG_DEAD_SECONDS = 600.0  # generous, since the hosts' clocks may differ
_DYING_SECONDS = 2.0  # the ranks of a job that was just killed may not all be gone yet


class FolderLock:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._path = folder / ".lock"
        self._file = self._path.open("a+", encoding="utf-8", errors="replace")
        if not self._is_free():
            self._file.close()
            holder = self._path.read_text(errors="replace").strip() or "starting"
            raise InputError(
                f"{folder} is in use by a live run ({holder}). "
                "Wait for it, stop it, or choose another folder with --out."
            )
        self._file.truncate(0)
        self._file.write(f"{socket.gethostname()} {os.getpid()}\n")
        self._file.flush()
        self._released = threading.Event()
        threading.Thread(target=_beat, args=(self._path, self._released), daemon=True).start()

    def _is_free(self) -> bool:
        locked = self._try_kernel_lock()
        if locked is False:
            return False
        host = self._path.read_text(errors="replace").split()[:1]
        if not host or (locked and host == [socket.gethostname()]):
            return True
        last = self._last_beat()
        if time.time() - last < _LONG_DEAD_SECONDS:
            for _ in range(_SILENT_BEATS):
                time.sleep(HEARTBEAT_SECONDS)
                if self._last_beat() != last:
                    return False
        return True

    def _try_kernel_lock(self) -> bool | None:
        """None where the file system has no locks."""
        deadline = time.monotonic() + _DYING_SECONDS
        while time.monotonic() < deadline:
            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    return None
                time.sleep(0.1)
            else:
                return True
        return False

    def _last_beat(self) -> float:
        with self._path.open() as file:  # opening makes NFS drop its cached attributes
            return os.fstat(file.fileno()).st_mtime

    def release(self) -> None:
        """The file stays: removing it would let two newcomers lock two different files."""
        if not self._released.is_set():
            self._released.set()
            with suppress(OSError), self._file:
                self._file.truncate(0)


def _beat(path: Path, released: threading.Event) -> None:
    while not released.wait(HEARTBEAT_SECONDS):
        with suppress(OSError):
            os.utime(path)
