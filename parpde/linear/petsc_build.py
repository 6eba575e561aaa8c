"""Build PETSc and petsc4py against the MPI in use, and keep the wheels for next time."""

import hashlib
import os
import platform
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from parpde.errors import ParpdeError
from parpde.folders import user_cache
from parpde.parallel import library

PETSC_VERSION = "3.26.1"
_CONFIGURE_OPTIONS = "--with-fc=0 --with-cxx=0 --with-x=0 --with-debugging=0 COPTFLAGS=-O2"
_BLAS_PACKAGES = {"apt-get": "libopenblas-dev", "dnf": "openblas-devel"}
_BLAS_LINK_LINES = (["-lopenblas"], ["-llapack", "-lblas"], ["-framework", "Accelerate"])

# A PETSc built without MPI starts happily, but makes every rank its own world.
_TRIAL = """
from mpi4py import MPI
from parpde.linear import petsc
PETSc = petsc.require("the trial")
assert MPI.COMM_WORLD.allreduce(PETSc.Vec().createMPI(4, comm=MPI.COMM_WORLD).norm()) == 0
print(petsc.index_bits())
"""


def _working_index_bits() -> int:
    """0 unless petsc4py is installed and suits parpde; tried apart, as it may crash."""
    trial = subprocess.run([sys.executable, "-P", "-c", _TRIAL], capture_output=True, text=True)
    return max((bits for bits in (32, 64) if str(bits) in trial.stdout.split()), default=0)


def install(
    say: Callable[[str], None],
    *,
    rebuild: bool = False,
    index_bits: int = 32,
    version: str = PETSC_VERSION,
) -> None:
    """Install PETSc and petsc4py into this Python environment."""
    if not rebuild and (bits := _working_index_bits()) >= index_bits:
        say(f"PETSc is installed, with {bits}-bit indices, and works with {library.description()}.")
        return
    options = _CONFIGURE_OPTIONS + " --with-64-bit-indices=1" * (index_bits == 64)
    options = f"{options} {os.environ.get('PETSC_CONFIGURE_OPTIONS', '')}".strip()
    wheels = _cache_folder(version, options)
    wheels.parent.mkdir(parents=True, exist_ok=True)
    log = wheels.with_name(wheels.name + ".log")
    log.write_text("")
    _require_build_tools()
    if "blas" not in options:
        _provide_blas(say, log)
    if rebuild:
        shutil.rmtree(wheels, ignore_errors=True)
    if not any(wheels.glob("petsc4py-*.whl")):
        say(f"Building against {library.description()}; the log is {log}")
        _build(wheels, version, options, say, log)
    _pip(["install", "--no-deps", "--force-reinstall", *wheels.glob("*.whl")], log)
    if _working_index_bits() < index_bits:
        raise ParpdeError(
            f"the PETSc in {wheels} does not work with {library.description()}. Set MPICC to "
            "that library's mpicc, check PETSC_CONFIGURE_OPTIONS, and run "
            "'parpde setup-petsc --rebuild'. 'parpde doctor' says more."
        )
    say(f"Installed PETSc {version} from {wheels}")


def _cache_folder(version: str, options: str) -> Path:
    build = (options, sysconfig.get_platform(), sys.implementation.cache_tag, platform.libc_ver())
    digest = hashlib.sha256(repr(build).encode()).hexdigest()[:8]
    mpi = library.description().replace(" ", "").lower()
    return user_cache() / f"petsc-{version}-{mpi}-{digest}"


def _require_build_tools() -> None:
    if missing := [tool for tool in ("cc", "make") if not shutil.which(tool)]:
        raise ParpdeError(
            f"PETSc is built from source and needs {' and '.join(missing)}. Install a C compiler "
            "and make (Debian: 'sudo apt-get install build-essential')."
        )
    if library.compiler() is None:
        raise ParpdeError(
            f"found no mpicc for {library.description()}. Install that library's development "
            "files, or set MPICC to its C compiler wrapper."
        )


def _blas_links() -> bool:
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "trial.c")
        source.write_text("void dgeev_(void); int main(void) { dgeev_(); return 0; }\n")
        command = ["cc", str(source), "-o", str(source.with_suffix(""))]
        return any(
            subprocess.run(command + line, capture_output=True).returncode == 0
            for line in _BLAS_LINK_LINES
        )


def _provide_blas(say: Callable[[str], None], log: Path) -> None:
    if _blas_links():
        return
    manager = next(filter(shutil.which, _BLAS_PACKAGES), "apt-get")
    command = [manager, "install", "-y", _BLAS_PACKAGES[manager]]
    if os.geteuid() != 0 or not shutil.which(manager):
        raise ParpdeError(
            f"PETSc needs BLAS and LAPACK. Install them with\n    sudo {' '.join(command)}\n"
            "or name your own: PETSC_CONFIGURE_OPTIONS=--with-blaslapack-dir=FOLDER."
        )
    say(f"PETSc needs BLAS. As root, installing a system package: {' '.join(command)}")
    if manager == "apt-get":
        _run([manager, "update"], log)
    _run(command, log, DEBIAN_FRONTEND="noninteractive")


def _build(wheels: Path, version: str, options: str, say: Callable[[str], None], log: Path) -> None:
    """PETSc's wheel is kept even if petsc4py's then fails."""
    if not any(wheels.glob("petsc-*.whl")):
        say(f"Compiling PETSc {version} (about 6 minutes on 2 cores)")
        variables = {"MPICC": str(library.compiler()), "PETSC_CONFIGURE_OPTIONS": options}
        _make_wheel([f"petsc=={version}"], wheels, log, **variables)
    _pip(["install", "--no-deps", "--force-reinstall", *wheels.glob("petsc-*.whl")], log)
    say("Compiling petsc4py (about 1 minute)")
    # Built in this environment, since an isolated one would compile PETSc a second time.
    _pip(["install", "setuptools>=77", "cython>=3"], log)
    # The bindings do no arithmetic, and optimising them takes six times as long.
    _make_wheel(["--no-build-isolation", f"petsc4py=={version}"], wheels, log, CFLAGS="-O0 -g0")


def _make_wheel(arguments: list[str], wheels: Path, log: Path, **variables: str) -> None:
    """It appears whole or not at all. pip's own cache does not know which MPI a wheel is for."""
    with tempfile.TemporaryDirectory(dir=wheels.parent) as scratch:
        options = ["--no-deps", "--no-cache-dir", "-v", "-w", scratch]
        _pip(["wheel", *options, *arguments], log, **variables)
        wheels.mkdir(exist_ok=True)
        for wheel in Path(scratch).glob("*.whl"):
            wheel.rename(wheels / wheel.name)


def _pip(arguments: Sequence[object], log: Path, **variables: str) -> None:
    _run([sys.executable, "-m", "pip", *map(str, arguments)], log, **variables)


def _run(command: list[str], log: Path, **variables: str) -> None:
    environment = {k: v for k, v in os.environ.items() if k not in ("PETSC_DIR", "PETSC_ARCH")}
    with log.open("a") as stream:
        done = subprocess.run(command, stdout=stream, stderr=stream, env=environment | variables)
    if done.returncode != 0:
        tail = "\n".join(log.read_text(errors="replace").splitlines()[-20:])
        raise ParpdeError(f"'{' '.join(command)}' failed. The end of {log}:\n{tail}")
