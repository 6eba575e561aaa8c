import os
import subprocess
import sys

import pytest
from support.ranks import TIMEOUT

_START = "from parpde.parallel import library; print(library.load().Query_thread())"
_LEVELS = "from mpi4py import MPI; print(MPI.THREAD_{})"


@pytest.mark.parametrize(
    ("before", "variables", "level"),
    [
        ("", {}, "SERIALIZED"),
        ("", {"MPI4PY_RC_THREAD_LEVEL": "funneled"}, "FUNNELED"),
        ("", {"MPI4PY_RC_THREADS": "false"}, "SINGLE"),
        ("import mpi4py; mpi4py.rc.thread_level = 'multiple'", {}, "MULTIPLE"),
    ],
)
def test_mpi_is_asked_for_no_more_threads_than_needed_unless_the_user_says(
    before, variables, level
):
    line = [sys.executable, "-c", f"{before}\n{_START}\n{_LEVELS.format(level)}"]
    printed = subprocess.check_output(line, env=os.environ | variables, timeout=TIMEOUT)
    provided, wanted = printed.split()
    assert provided == wanted
