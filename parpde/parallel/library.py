"""Find the MPI library, the programs that belong to it, and the ranks that a launcher started."""

import ctypes
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from parpde.errors import InputError, ParpdeError
from parpde.parallel import interactive_shell

if TYPE_CHECKING:
    from mpi4py import MPI

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
_THREAD_LEVELS = ("single", "funneled", "serialized", "multiple")


def prepare() -> None:
    """Before MPI starts, whoever starts it."""
    import mpi4py

    if "mpi4py.MPI" not in sys.modules:
        interactive_shell.leave_its_step()
        # With "multiple", which is mpi4py's default, Open MPI drops a UCX built without threads.
        vars(mpi4py.rc).setdefault("thread_level", "serialized")


def _thread_level(module: ModuleType) -> int:
    """mpi4py has put its MPI4PY_RC_ variables in `rc` by now."""
    import mpi4py

    name = str(mpi4py.rc.thread_level) if mpi4py.rc.threads else "single"
    if name not in _THREAD_LEVELS:
        raise InputError(
            f"MPI4PY_RC_THREAD_LEVEL is '{name}'. Unset it, or choose from: "
            f"{', '.join(_THREAD_LEVELS)}."
        )
    return getattr(module, f"THREAD_{name.upper()}")


def load(*, initialize: bool = True) -> ModuleType:
    """Import mpi4py.MPI. A process that only starts a launcher must not initialise it."""
    import mpi4py

    prepare()
    if "mpi4py.MPI" not in sys.modules:
        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ParpdeError(
            f"no MPI library could be loaded ({str(error).splitlines()[0]}). Install one with\n"
            f"    {sys.executable} -m pip install mpich\n"
            "or, on a cluster, load the site's MPI module."
        ) from None
    if initialize and not MPI.Is_initialized():
        # Under Open MPI's launcher, another library may abort in MPI_Init without a useful word.
        if "OMPI_COMM_WORLD_SIZE" in os.environ and not is_open_mpi():
            raise _wrong_launcher("Open MPI started these ranks")
        MPI.Init_thread(_thread_level(MPI))
    return MPI


def is_connected() -> bool:
    """Whether MPI is up and joins this process to others."""
    module = sys.modules.get("mpi4py.MPI")
    return bool(module and module.Is_initialized() and module.COMM_WORLD.size > 1)


def launched_size() -> int | None:
    """How many ranks the launcher says that it started; None without a launcher."""
    return _first_integer(_SIZE_VARIABLES)


def is_under_hydra() -> bool:
    """Whether MPICH's launcher started this process among others."""
    return "MPI_LOCALRANKID" in os.environ and (launched_size() or 1) > 1


def launched_rank() -> int:
    """This process's rank according to the launcher; it is known even when MPI is broken."""
    return _first_integer(_RANK_VARIABLES) or 0


def _first_integer(names: tuple[str, ...]) -> int | None:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), None)


def world() -> "MPI.Intracomm":
    """MPI_COMM_WORLD, once it is certain that the launcher and the library agree on its size."""
    comm = load().COMM_WORLD
    started = launched_size() or 1
    if started > 1 and comm.size == 1:
        raise _wrong_launcher(f"the launcher started {started} ranks, but MPI sees only 1")
    return comm


def _wrong_launcher(symptom: str) -> ParpdeError:
    return ParpdeError(
        f"{symptom}: this launcher does not belong to the loaded library ({description()}). "
        f"Use 'parpde run -n RANKS' or {launcher() or 'the mpiexec of that library'}; "
        "with srun, choose the right --mpi= from 'srun --mpi=list'."
    )


def description() -> str:
    """The library's name and version, such as 'MPICH 4.3.2'."""
    name, version = load(initialize=False).get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def is_open_mpi() -> bool:
    return load(initialize=False).get_vendor()[0] == "Open MPI"


def location(extension: str | None = None) -> Path | None:
    """The shared library that provides MPI_Init to an extension module; by default, to mpi4py."""

    class SymbolInfo(ctypes.Structure):
        _fields_ = [(name, ctypes.c_char_p) for name in ("file", "base", "symbol", "address")]

    info = SymbolInfo()
    try:
        symbol = ctypes.CDLL(extension or load(initialize=False).__file__).MPI_Init
        found = ctypes.CDLL(None).dladdr(ctypes.cast(symbol, ctypes.c_void_p), ctypes.byref(info))
    except (OSError, AttributeError):
        return None
    return Path(os.fsdecode(info.file)).resolve() if found else None


def _programs(name: str) -> list[Path]:
    """Candidates for one of MPI's programs: those beside the library first, then on PATH."""
    library = location()
    folders = [parent / "bin" for parent in library.parents[1:4]] if library else []
    # Debian installs several MPIs side by side and tells them apart by suffix.
    names = (f"{name}.{'openmpi' if is_open_mpi() else 'mpich'}", name)
    found = [shutil.which(n, path=folder) for folder in [*folders, None] for n in names]
    return [Path(program) for program in found if program]


def belongs_to_library(program: Path) -> bool:
    """Whether a launcher is of the loaded library's family: Open MPI, or MPICH and its kin."""
    try:
        answer = subprocess.run([program, "--version"], capture_output=True, text=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):
        return False
    text = (answer.stdout + answer.stderr).lower()
    return any(word in text for word in ("open mpi", "open-mpi", "openrte")) == is_open_mpi()


@cache
def launcher() -> Path | None:
    """The mpiexec that belongs to the loaded library."""
    return next(filter(belongs_to_library, _programs("mpiexec") + _programs("mpirun")), None)


def compiler() -> Path | None:
    """The mpicc that belongs to the loaded library, unless MPICC names another."""
    if chosen := shutil.which(os.environ.get("MPICC", "")):
        return Path(chosen)
    return next(iter(_programs("mpicc")), None)
