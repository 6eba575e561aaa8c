"""The least stable disturbance of the steady flow in a run's folder."""

from collections.abc import Callable
from math import pi
from pathlib import Path
from typing import Any

from mpi4py import MPI

from parpde.analysis.result import Result
from parpde.errors import InputError, SolverError
from parpde.linear.arnoldi import Modes
from parpde.models.case import Case, settings_of
from parpde.models.navier_stokes.model import FlowModel
from parpde.parallel.failure import on_root, together
from parpde.simulation import preflight
from parpde.storage import checkpoint, parallel_hdf5, snapshot
from parpde.storage.folder import RunFolder

_NEUTRAL = 1e-4  # of the mode's size, or the slowest rate
_LISTED, _LISTED_ERROR = 5, 1e-3


def _case_of(folder: RunFolder) -> Case:
    summary = Result(folder.path).summary
    case = Case(
        folder.case, {"initial.run": None, "initial.time": None, "solver.process_grid": None}
    )
    settings = settings_of(case)
    if settings.model != "navier_stokes":
        raise InputError(
            f"{folder.path} is a run of the {settings.model} model. Stability is of the steady "
            "runs of navier_stokes."
        )
    if not settings.time.is_steady:
        raise InputError(
            f"{folder.path} was marched in time, and stability needs a steady flow. Make one with\n"
            f"    parpde run {folder.case} --set 'time={{steady=true}}' --out {folder.path}-steady"
        )
    if summary.get("status") != "finished" or not folder.checkpoints():
        raise InputError(
            f"{folder.path} has no checkpoint of a converged flow. Finish the run with --restart."
        )
    return case


def analyse(comm: MPI.Intracomm, path: Path, say: Callable[[str], None]) -> dict[str, Any]:
    """What `parpde stability DIR --json` prints. It and the mode are kept in the folder."""
    folder = RunFolder(path)
    with together(comm):
        case = _case_of(folder)
    model, _, _ = preflight.build_model(case, comm, resuming=True)
    assert isinstance(model, FlowModel)
    last = on_root(comm, lambda: list(folder.checkpoints().values())[-1])
    record = checkpoint.read_record(comm, last)
    if record["identity"] != settings_of(case).identity():
        raise InputError(f"{folder.case}, or a file that it reads, has changed since the run.")
    checkpoint.read_arrays(comm, last, model.state().arrays, record)
    model.restore(record["time"], record["model"])

    def progress(solves: int, value: complex) -> None:
        if solves % 20 == 0:
            say(
                f"solve {solves}: growth rate {value.real:.6g}, frequency {value.imag / 2 / pi:.6g}"
            )

    modes, slowest, fields, left_out = model.least_stable(progress)
    if not len(modes.values):
        raise SolverError("no eigenvalue converged. March a disturbance in time instead.")
    report = _report(modes, slowest) | {"left_out": left_out}
    on_root(comm, lambda: folder.mode.parent.mkdir(exist_ok=True))
    attributes = {"time": 0.0, "steps": modes.solves, "model": "navier_stokes"}
    parallel_hdf5.write(
        comm, folder.mode, fields, lambda f: snapshot.annotate(f, fields, attributes)
    )
    on_root(comm, lambda: folder.write_json(folder.stability, report))
    return report


def _report(modes: Modes, slowest: float) -> dict[str, Any]:
    def entry(value: complex, error: float) -> dict[str, float]:
        return {
            "growth_rate": value.real,
            "frequency": abs(value.imag) / (2 * pi),
            "angular_frequency": abs(value.imag),
            "residual": error,
        }

    pairs = list(zip(modes.values.tolist(), modes.errors.tolist(), strict=True))
    value, error = pairs[0]
    verdict = "unstable" if value.real > 0 else "stable"
    if abs(value.real) <= _NEUTRAL * max(abs(value), slowest):
        verdict = "neutral"
    if not modes.is_converged and not value.real > 10 * error:
        verdict = "undecided"
    known = [pair for pair in pairs if pair[1] < _LISTED_ERROR * max(abs(pair[0]), slowest)]
    return entry(value, error) | {
        "verdict": verdict,
        "converged": bool(modes.is_converged),
        "solves": modes.solves,
        "modes": [entry(*pair) for pair in known[:_LISTED]],
    }
