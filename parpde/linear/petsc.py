"""Load PETSc if it is there, and give each solver its own options."""

import itertools
import os
import shlex
import sys
from functools import cache
from typing import Any

from mpi4py import MPI

from parpde.errors import InputError, warn
from parpde.parallel import library

NOT_INSTALLED = "PETSc is not installed"

_WHOLE_PROGRAM = ("-log_", "-info", "-malloc", "-memory_view", "-options_")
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
    return None


def require(reason: str, options: str = "") -> Any:
    """The module petsc4py.PETSc, initialised. `reason` says which part of the case needs it."""
    if problem := obstacle():
        raise InputError(f"{reason} needs PETSc, but {problem}. Run 'parpde setup-petsc'.")
    import petsc4py

    extension = petsc4py.lib.ImportPETSc()
    if not extension.Sys.isInitialized():
        general = [word for o in _split(options) if o[0].startswith(_WHOLE_PROGRAM) for word in o]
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


def all_options(given: str, with_newtons: bool = False) -> str:
    """The options in PETSc's environment variable, then the case's, which win. Those named
    -steady_... are for a flow's Newton iteration alone.
    """
    options = _split(f"{os.environ.get('PETSC_OPTIONS', '')} {given}")
    kept = (o for o in options if with_newtons or not o[0].startswith("-steady_"))
    return shlex.join(itertools.chain(*kept))


def need_a_matrix(options: str) -> bool:
    """Whether the options ask for a preconditioner of PETSc's, or say anything of the matrix."""
    return any(not name.startswith(("-ksp_", *_WHOLE_PROGRAM)) for name, *_ in _split(options))


def _split(options: str) -> list[list[str]]:
    """Each option's name, followed by its value if it has one."""
    try:
        words = shlex.split(options)
    except ValueError as error:
        raise InputError(f"solver.petsc: {error}.") from None
    grouped: list[list[str]] = []
    for word in words:
        if word.startswith("-") and word[1:2].isalpha():
            grouped.append([word])
        elif grouped and len(grouped[-1]) == 1:
            grouped[-1].append(word)
        else:
            raise InputError(
                f"solver.petsc: '{word}' follows no option. Write, say, -pc_type gamg."
            )
    return grouped


class Options:
    """Options under a prefix of their own, so that they do not outlive their run."""

    def __init__(self, module: Any, given: str, defaults: str = "") -> None:
        self.prefix = next(_prefixes)
        self._database = module.Options(self.prefix)
        self._given = [o[0] for o in _split(given) if not o[0].startswith(_WHOLE_PROGRAM)]
        for name, *value in _split(f"{defaults} {given}"):
            if not name.startswith(_WHOLE_PROGRAM):
                self._database.setValue(name[1:], value[0] if value else None)

    def unused(self) -> list[str]:
        """The user's options that PETSc has not looked at: misspelt, or for another method."""
        return [name for name in self._given if not self._database.used(name[1:])]


def reason(error: Exception) -> str:
    """PETSc's explanation of its error, without the call stack."""
    lines = [line.partition("] ")[2] for line in str(error).splitlines()]
    return ". ".join(line for line in lines if line and "() at " not in line) or str(error)
