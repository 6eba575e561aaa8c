"""parpde doctor and setup-petsc."""

import shutil
import subprocess
import sys
from pathlib import Path
from typing import Annotated

import typer

from parpde.errors import EXIT_FAILED
from parpde.parallel import library
from parpde.version import __version__

_COUNT_RANKS = "from mpi4py import MPI; assert MPI.COMM_WORLD.allreduce(1) == 2"


def doctor() -> None:
    """Show the MPI, launcher, PETSc and BLAS in use, and whether they agree."""
    print(f"parpde:   {__version__}, on Python {sys.version.split()[0]} at {sys.executable}")
    print(f"MPI:      {library.description()} at {library.location()}")
    problems = _launcher_problems() + _petsc_problems()
    _show_blas()
    for problem in problems:
        print(f"Problem: {problem}")
    if problems:
        raise typer.Exit(EXIT_FAILED)
    print("They agree.")


def _launcher_problems() -> list[str]:
    from parpde.parallel.launch import launch_command

    command, environment = launch_command(2, [sys.executable, "-c", _COUNT_RANKS])
    print(f"Launcher: {command[0]}")
    on_path = shutil.which("mpirun")
    if on_path and not library.belongs_to_library(Path(on_path)):
        print(f"          The mpirun on PATH ({on_path}) is another MPI's: use -n instead of it.")
    try:
        trial = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)
    except subprocess.TimeoutExpired:
        return ["two ranks did not start within a minute."]
    if trial.returncode == 0:
        return []
    return [f"the launcher did not start two ranks that see each other.\n{trial.stderr}".strip()]


def _petsc_problems() -> list[str]:
    from parpde.linear import petsc

    if obstacle := petsc.obstacle():
        print(f"PETSc:    {obstacle}. Cases that need it will say so; see 'parpde setup-petsc'.")
        return [] if obstacle == petsc.NOT_INSTALLED else [f"{obstacle}. Run 'parpde setup-petsc'."]
    indices = f"with {petsc.index_bits()}-bit indices"
    print(f"PETSc:    {petsc.loaded_version()}, built against this MPI, {indices}")
    return []


def _show_blas() -> None:
    import numpy  # noqa: F401  (loads the BLAS)
    from threadpoolctl import threadpool_info

    found = [
        f"{i['internal_api']} {i['version']}, {i['num_threads']} thread(s) a rank"
        for i in threadpool_info()
    ]
    print(f"BLAS:     {'; '.join(found) or 'built into the system'}")


def setup_petsc(
    rebuild: Annotated[bool, typer.Option("--rebuild", help="Ignore the cached build.")] = False,
    wide: Annotated[
        bool, typer.Option("--64-bit", help="With 64-bit indices, for over 2 billion unknowns.")
    ] = False,
) -> None:
    """Build PETSc and petsc4py against the MPI in use. As root, install BLAS if it is missing."""
    from parpde.linear.petsc_build import install

    install(lambda text: print(text, flush=True), rebuild=rebuild, index_bits=64 if wide else 32)


COMMANDS = (doctor, setup_petsc)
