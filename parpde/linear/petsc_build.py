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
from petsc4py import PETSc
assert PETSc.COMM_WORLD.tompi4py() == MPI.COMM_WORLD
assert PETSc.Vec().createMPI(4).norm() == 0
"""


def petsc_works() -> bool:
    """Whether petsc4py is installed and shares mpi4py's MPI; tried apart, as it may crash."""
    return subprocess.run([sys.executable, "-c", _TRIAL], capture_output=True).returncode == 0


def install(say: Callable[[str], None], *, rebuild: bool = False) -> None:
    """Install PETSc and petsc4py into this Python environment."""
    if not rebuild and petsc_works():
        say(f"PETSc is installed and works with {library.description()}.")
        return
    options = f"{_CONFIGURE_OPTIONS} {os.environ.get('PETSC_CONFIGURE_OPTIONS', '')}".strip()
    wheels = _cache_folder(options)
    wheels.parent.mkdir(parents=True, exist_ok=True)
    log = wheels.with_name(wheels.name + ".log")
    log.write_text("")
    _require_build_tools()
    if "blas" not in options:
        _provide_blas(say, log)
    if rebuild or not wheels.is_dir():
        say(f"Building against {library.description()}; the log is {log}")
        _build(wheels, options, say, log)
    _pip(["install", "--no-deps", "--force-reinstall", *wheels.glob("*.whl")], log)
    if not petsc_works():
        raise ParpdeError(
            f"the PETSc in {wheels} does not work with {library.description()}. Set MPICC to "
            "that library's mpicc and run 'parpde setup-petsc --rebuild'."
        )
    say(f"Installed PETSc {PETSC_VERSION} from {wheels}")


def _cache_folder(options: str) -> Path:
    build = (options, sysconfig.get_platform(), sys.implementation.cache_tag, platform.libc_ver())
    digest = hashlib.sha256(repr(build).encode()).hexdigest()[:8]
    mpi = library.description().replace(" ", "").lower()
    return user_cache() / f"petsc-{PETSC_VERSION}-{mpi}-{digest}"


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
    say(f"Installing BLAS: {' '.join(command)}")
    if manager == "apt-get":
        _run([manager, "update"], log)
    _run(command, log, DEBIAN_FRONTEND="noninteractive")


def _build(wheels: Path, options: str, say: Callable[[str], None], log: Path) -> None:
    with tempfile.TemporaryDirectory(dir=wheels.parent) as scratch:
        built = Path(scratch, "wheels")
        # pip's own wheel cache does not know which MPI a wheel was built for.
        wheel = ["wheel", "--no-deps", "--no-cache-dir", "-v", "-w", built]
        say(f"Compiling PETSc {PETSC_VERSION} (about 6 minutes on 2 cores)")
        mpicc = str(library.compiler())
        _pip([*wheel, f"petsc=={PETSC_VERSION}"], log, MPICC=mpicc, PETSC_CONFIGURE_OPTIONS=options)
        _pip(["install", "--no-deps", "--force-reinstall", *built.glob("*.whl")], log)
        say("Compiling petsc4py (about 1 minute)")
        # Built in this environment, since an isolated one would compile PETSc a second time.
        _pip(["install", "setuptools>=77", "cython>=3"], log)
        wheel.append("--no-build-isolation")
        # The bindings do no arithmetic, and optimising them takes six times as long.
        _pip([*wheel, f"petsc4py=={PETSC_VERSION}"], log, CFLAGS="-O0 -g0")
        shutil.rmtree(wheels, ignore_errors=True)
        built.rename(wheels)


def _pip(arguments: Sequence[object], log: Path, **variables: str) -> None:
    _run([sys.executable, "-m", "pip", *map(str, arguments)], log, **variables)


def _run(command: list[str], log: Path, **variables: str) -> None:
    environment = {k: v for k, v in os.environ.items() if k not in ("PETSC_DIR", "PETSC_ARCH")}
    with log.open("a") as stream:
        done = subprocess.run(command, stdout=stream, stderr=stream, env=environment | variables)
    if done.returncode != 0:
        tail = "\n".join(log.read_text(errors="replace").splitlines()[-20:])
        raise ParpdeError(f"'{' '.join(command)}' failed. The end of {log}:\n{tail}")
