"""An MPI-parallel solver for heat transfer, boundary layers and incompressible flow.

The names in `__all__` are the public interface; every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from parpde.errors import InputError, ParpdeError, SolverError
from parpde.version import __version__

if TYPE_CHECKING:
    from parpde.analysis.result import Result
    from parpde.api import open, run
    from parpde.models.case import Case
    from parpde.simulation.simulation import Simulation

__all__ = [
    "Case",
    "InputError",
    "ParpdeError",
    "Result",
    "Simulation",
    "SolverError",
    "__version__",
    "open",
    "run",
]

# Loaded on first use, so that importing parpde is quick and does not start MPI.
_HOMES = {
    "Case": "parpde.models.case",
    "Result": "parpde.analysis.result",
    "Simulation": "parpde.simulation.simulation",
    "open": "parpde.api",
    "run": "parpde.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'parpde' has no attribute '{name}'")
    if name == "Simulation":
        import_module("parpde.parallel.library").load()  # says what to do if there is no MPI
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
