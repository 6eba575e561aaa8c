"""Call a test's function on real MPI ranks, with a time-out.

Starting Python on eight ranks takes longer than most tests, so each launcher is kept and reused.
"""

import gc
import importlib.util
import inspect
import os
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from functools import cache
from multiprocessing.connection import Client, Listener, wait
from pathlib import Path

from parpde.parallel.launch import launch_command

TIMEOUT = 240  # allows for compiling with a cold cache
OBJECTS_BETWEEN_COLLECTIONS = 20000  # as in the command: the libraries' objects are many
_pools = {}


def on_ranks(ranks, function, *arguments, **named):
    """Run a module-level function on every rank; return rank 0's result, or raise its error."""
    if ranks not in _pools:
        _pools[ranks] = _Pool(ranks)
    return _pools[ranks].call((inspect.getfile(function), function.__name__, arguments, named))


def stop_pools():
    for pool in _pools.values():
        pool.dismiss()
    for pool in list(_pools.values()):
        pool.stop()


class _Pool:
    def __init__(self, ranks):
        self.ranks = ranks
        with tempfile.TemporaryDirectory() as folder, Listener(f"{folder}/s", backlog=64) as door:
            command, environment = launch_command(ranks, [sys.executable, __file__, door.address])
            search = os.pathsep.join(map(str, Path(__file__).parents[1:3]))
            environment |= {"PYTHONPATH": search, "OMP_NUM_THREADS": "1"}
            self.job = subprocess.Popen(
                command, env=environment, stdin=subprocess.DEVNULL, start_new_session=True
            )
            door._listener._socket.settimeout(TIMEOUT)
            connections = [door.accept() for _ in range(ranks)]
        self.connections = sorted(connections, key=lambda connection: connection.recv())

    def call(self, request):
        answers, deadline = {}, time.monotonic() + TIMEOUT
        for connection in self.connections:
            connection.send(request)
        try:
            while waiting := [c for c in self.connections if c not in answers]:
                if not (ready := wait(waiting, deadline - time.monotonic())):
                    break
                answers |= {connection: connection.recv() for connection in ready}
                if any(error for error, _ in answers.values()):
                    deadline = min(deadline, time.monotonic() + 5)
        finally:
            if len(answers) < self.ranks:
                self.stop(gently=False)
        for error, trace in (answers[c] for c in self.connections if c in answers):
            if error:
                error.add_note(trace)
                raise error
        assert len(answers) == self.ranks, f"{request[1]} timed out on {self.ranks} ranks"
        return answers[self.connections[0]][1]

    def dismiss(self):
        for connection in self.connections:
            connection.close()

    def stop(self, gently=True):
        del _pools[self.ranks]
        self.dismiss()
        try:
            self.job.wait(20 if gently else 0)
        except subprocess.TimeoutExpired:
            os.killpg(self.job.pid, signal.SIGKILL)
            self.job.wait()


@cache
def _module(path):
    specification = importlib.util.spec_from_file_location(Path(path).stem, path)
    module = importlib.util.module_from_spec(specification)
    sys.modules[module.__name__] = module
    specification.loader.exec_module(module)
    return module


def _serve(address):
    from mpi4py import MPI

    with Client(address) as connection:
        connection.send(MPI.COMM_WORLD.rank)
        while True:
            try:
                path, name, arguments, named = connection.recv()
            except EOFError:
                return
            try:
                result = getattr(_module(path), name)(*arguments, **named)
                connection.send((None, result if MPI.COMM_WORLD.rank == 0 else None))
            except BaseException as error:
                ours = type(error).__module__.startswith(("builtins", "parpde"))
                sent = error if ours else AssertionError(repr(error))
                connection.send((sent, f"rank {MPI.COMM_WORLD.rank}: {traceback.format_exc()}"))


if __name__ == "__main__":
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    _serve(sys.argv[1])
    gc.freeze()  # or Python would spend half a second on its garbage before it ends
