"""The two functions that most programs need."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parpde.analysis.result import Result
from parpde.case.reading import locate
from parpde.models.case import Case, case_to_restart
from parpde.parallel import library
from parpde.storage.folder import RunFolder, default_folder

if TYPE_CHECKING:
    from mpi4py import MPI


def load(
    source: Mapping[str, Any] | str | os.PathLike[str],
    overrides: Mapping[str, Any],
    out: str | os.PathLike[str] | None,
    *,
    restart: bool,
) -> Case:
    """On a restart, the folder's copy stands in for a data file that has gone."""
    if not restart:
        return Case(source, overrides)
    if out is None:
        out = default_folder("case" if isinstance(source, Mapping) else locate(Path(source)).stem)
    return case_to_restart(source, overrides, RunFolder(Path(out)).case)


def run(
    case: Case | Mapping[str, Any] | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    comm: "MPI.Intracomm | None" = None,
    restart: bool = False,
    overwrite: bool = False,
    max_walltime: str | float | None = None,
    progress: bool = False,
    profile: bool = False,
) -> Result:
    """Solve a case into the folder `out`, by default runs/NAME. See Simulation for the options."""
    library.load()
    from parpde.simulation.simulation import Simulation

    case = case if isinstance(case, Case) else load(case, {}, out, restart=restart)
    out = default_folder(case.name) if out is None else out
    Simulation(
        case,
        out,
        comm=comm,
        restart=restart,
        overwrite=overwrite,
        max_walltime=max_walltime,
        progress=progress,
        profile=profile,
    ).run()
    return Result(out)


def open(path: str | os.PathLike[str]) -> Result:
    """Open a run's folder for reading. This needs no MPI."""
    return Result(path)
