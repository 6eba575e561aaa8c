"""Install the lowest versions that pyproject.toml allows into this environment.

PETSc is built with 64-bit indices, which the usual tests do not have.
"""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

REPOSITORY = Path(__file__).parents[2]


def floors():
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    listed = sum(project["optional-dependencies"].values(), project["dependencies"])
    return dict(found.groups() for line in listed if (found := re.match(r"(.+)>=([\d.]+)", line)))


def install():
    pins = floors() | {"cython": "3.0.*", "setuptools": "77.*"}  # as old as that petsc4py needs
    petsc = pins.pop("petsc4py")
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--only-binary", ":all:"]
    pins = [f"{name}=={version}" for name, version in pins.items()]
    subprocess.run([*pip, *pins, "--editable", f"{REPOSITORY}[mpich,dev]"], check=True)
    sys.path.insert(0, str(REPOSITORY))  # this process began before parpde was installed
    from parpde.linear import petsc_build

    petsc_build.install(print, index_bits=64, version=petsc)


if __name__ == "__main__":
    install()
