"""The package as users get it: built into a wheel, away from the checkout, without PETSc."""

import ast
import json
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest
from support.processes import launched
from support.runs import REPOSITORY, largest_difference, run

import parpde
from parpde.parallel import library

LAYERS = [
    ("errors", "version", "arrays", "profile", "compiled", "folders", "inlining", "lanes"),
    ("case",),
    ("parallel",),
    ("grid",),
    ("geometry", "linear"),
    ("transport",),
    ("models",),
    ("storage",),
    ("simulation",),
    ("analysis",),
    ("api",),
    ("cli",),
]


def _imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_layers_import_only_downward():
    level = {name: index for index, names in enumerate(LAYERS) for name in names}
    for path in (REPOSITORY / "parpde").rglob("*.py"):
        home = path.relative_to(REPOSITORY / "parpde").parts[0].removesuffix(".py")
        for name in _imports(path) if not home.startswith("__") else ():
            package, _, rest = name.partition(".")
            assert package != "parpde" or level[rest.split(".")[0]] <= level[home], (path, name)
            assert package != "mpi4py" or home != "case", path


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A search path with the unpacked wheel and its dependencies, but no PETSc."""
    folder = tmp_path_factory.mktemp("site")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=REPOSITORY, check=True, capture_output=True)
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder)
    # The kernels that other tests have compiled are good for the same source.
    for source in (REPOSITORY / "parpde").rglob("*.py"):
        copy = folder / source.relative_to(REPOSITORY)
        shutil.copystat(source, copy)
        if source.name == "__init__.py" and (cache := source.with_name("__pycache__")).exists():
            shutil.copytree(cache, copy.with_name("__pycache__"))
    for path in Path(sysconfig.get_path("purelib")).iterdir():
        if "petsc" not in path.name and "parpde" not in path.name:
            (folder / path.name).symlink_to(path)
    return folder


def test_the_wheel_runs_the_cavity_on_two_ranks_without_petsc(installed, tmp_path):
    keys = {"grid.x.cells": 16, "grid.y.cells": 16, "time.end": 1}
    line = ["env", f"PYTHONPATH={installed}", f"MPI4PY_LIBMPI={library.location()}"]
    line += [sys.executable, "-S", "-m", "parpde", "run", "cavity"]
    line += [f"--set={key}={value}" for key, value in keys.items()]
    done = launched(line, 2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Botella" in done.stdout
    result = parpde.open(tmp_path / "runs" / "cavity")
    assert result.summary["linear_solver"] == "separable, without PETSc"
    assert largest_difference(result, run("cavity", tmp_path / "here", 1, keys)) < 1e-10

    done = launched([*line, "--overwrite", "--", "-pc_type", "gamg"], 2, cwd=tmp_path)
    assert done.returncode == 2
    assert "parpde setup-petsc" in done.stderr
    assert result.summary["status"] == "finished"


_ON_A_LAPTOP = """
import json, sys
import parpde
for number, (name, keys) in enumerate(json.loads(sys.argv[1])):
    parpde.run(parpde.Case(name, keys), str(number))
"""


def test_the_wheel_solves_heat_on_one_rank_without_petsc_and_says_so_once(installed, tmp_path):
    carried = {"physics.velocity": [0, 0.2, 0], "physics.density": 1e5, "check": []}
    cases = [
        ("heat_sink", {"grid.y.cells": 8}, "multigrid"),
        ("heat_sink", {"grid.y.cells": 4} | carried, "LU"),
        ("heat_sink", {"grid.y.cells": 40} | carried, "PyAMG"),
    ]
    line = ["env", "-u", "OMP_NUM_THREADS"]
    line += [f"PYTHONPATH={installed}", f"MPI4PY_LIBMPI={library.location()}"]
    line += [sys.executable, "-S", "-c", _ON_A_LAPTOP, json.dumps([case[:2] for case in cases])]
    done = launched(line, 1, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for number, (name, keys, method) in enumerate(cases):
        result = parpde.open(tmp_path / str(number))
        assert result.summary["linear_solver"] == f"SciPy gmres + {method}, without PETSc"
        assert sum("parpde setup-petsc" in text for text in result.summary["warnings"]) == 1
        assert largest_difference(result, run(name, tmp_path / f"with{number}", 1, keys)) < 1e-7
