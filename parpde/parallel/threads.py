"""One BLAS thread a rank, unless the user says otherwise: the ranks already fill the cores."""

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def _user_has_chosen() -> bool:
    return any(name in os.environ for name in _VARIABLES)


def default_to_one_thread() -> None:
    """For a process of our own, before NumPy loads: the idle threads are never even started."""
    if not _user_has_chosen():
        os.environ.update(dict.fromkeys(_VARIABLES, "1"))


def one_blas_thread() -> AbstractContextManager[Any]:
    """For a user's process, whose other work keeps its threads."""
    return nullcontext() if _user_has_chosen() else _controller().limit(limits=1)


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
