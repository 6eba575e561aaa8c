"""Load PETSc if it is there, and give each solver its own options."""

import itertools
import sys
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI

from parpde.errors import InputError, warn
from parpde.linear.petsc_options import Given, parse
from parpde.parallel import library

NOT_INSTALLED = "PETSc is not installed"

_prefixes = (f"parpde{number}_" for number in itertools.count())


@cache
def obstacle() -> str | None:
    """Why PETSc cannot be used, if it cannot."""
    try:
        import petsc4py.lib

        extension = petsc4py.lib.ImportPETSc()
    except ImportError as error:
        missing = isinstance(error, ModuleNotFoundError)
        return NOT_INSTALLED if missing else f"PETSc cannot be loaded ({error})"
    if library.location(extension.__file__) != library.location():
        return f"PETSc was not built against the MPI in use ({library.description()})"
    return unsuitable_numbers(extension.ScalarType)


def unsuitable_numbers(kind: Any) -> str | None:
    """Any other PETSc would solve in copies of our arrays, and report success."""
    if np.dtype(kind) == np.float64:
        return None
    return f"this PETSc was built for {np.dtype(kind)} numbers, and parpde needs real float64"


def index_bits() -> int:
    """Of a PETSc that cannot be used, those of the one that setup-petsc would build."""
    return 32 if obstacle() else 8 * np.dtype(sys.modules["petsc4py.PETSc"].IntType).itemsize


def can_index(count: int) -> bool:
    return count < 2 ** (index_bits() - 1)


def require_indices(count: int, what: str) -> None:
    """For so many of `what`, such as "unknowns of the heat system"."""
    if not can_index(count):
        raise InputError(
            f"grid: {count:,} {what} are more than PETSc's 32-bit indices can number. "
            "Run 'parpde setup-petsc --64-bit', or use fewer cells."
        )


def indices_of(rows: Any) -> tuple[Any, Any]:
    """The row starts and columns of a SciPy CSR or BSR array, as PETSc's integers."""
    require_indices(rows.data.size, "matrix entries on one rank")
    kind = sys.modules["petsc4py.PETSc"].IntType
    return rows.indptr.astype(kind), rows.indices.astype(kind)


def require(reason: str, options: str = "") -> Any:
    """The module petsc4py.PETSc, initialised. `reason` says which part of the case needs it,
    and `options` are the case's.
    """
    if problem := obstacle():
        raise InputError(f"{reason} needs PETSc, but {problem}. Run 'parpde setup-petsc'.")
    import petsc4py

    extension = petsc4py.lib.ImportPETSc()
    if not extension.Sys.isInitialized():
        general = Given.of(options).for_the_program
        # PETSc's start is collective over its own world. With each rank as its own, any subset
        # of ranks can run a case; only its reports need the true world.
        world = MPI.COMM_WORLD if general else MPI.COMM_SELF
        # Unused options are reported by Options, which knows the user's from our defaults.
        quiet = ["-no_signal_handler", "-options_left", "false"]
        petsc4py.init([sys.argv[0], *quiet, *general], comm=world)
    from petsc4py import PETSc

    return PETSc


def say_it_is_faster() -> None:
    """For a run that does without it. The reporter shows a warning once."""
    warn(f"{obstacle()}, so SciPy takes its place. 'parpde setup-petsc' is faster, and parallel.")


def loaded_version() -> str:
    """Empty unless something has used PETSc."""
    module = sys.modules.get("petsc4py.PETSc")
    return ".".join(map(str, module.Sys.getVersion())) if module and not obstacle() else ""


class Options:
    """Options under a prefix of their own, so that they do not outlive their run."""

    def __init__(self, module: Any, given: Given, defaults: str = "") -> None:
        self.prefix = next(_prefixes)
        self._database = module.Options()  # with a prefix, PETSc 3.23 finds none of them used
        self._unreviewed = [o for o in given.for_a_solver if o in given.meant_for_us]
        for name, value, _ in (*parse(defaults), *given.for_a_solver):
            self._database.setValue(self.prefix + name[1:], value)

    def warn_of_unused(self, start: str = "-") -> None:
        """After a solve, of those whose names `start` so: misspelt, or for another method."""
        if not self._unreviewed:
            return
        options, self._unreviewed = self._unreviewed, []
        unused = [o for o in options if o.name.startswith(start)]
        if unused := [o for o in unused if not self._database.used(self.prefix + o.name[1:])]:
            names = ", ".join(o.name for o in unused)
            warn(f"{unused[0].origin}: PETSc did not use {names}. Check the spelling.")


def reason(error: Exception) -> str:
    """PETSc's explanation of its error, without the call stack."""
    lines = [line.partition("] ")[2] for line in str(error).splitlines()]
    return ". ".join(line for line in lines if line and "() at " not in line) or str(error)
