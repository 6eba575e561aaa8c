"""Start from a snapshot of an earlier run, which may have had another grid."""

from collections.abc import Callable
from inspect import Parameter, Signature
from pathlib import Path
from typing import Any

from parpde.arrays import Array
from parpde.errors import InputError
from parpde.grid.interpolation import enclosing_box, resample
from parpde.models.case import Case, settings_of
from parpde.storage.folder import RunFolder
from parpde.storage.snapshot import index_of_time, open_snapshot


def with_initial_fields(case: Case) -> tuple[Case, list[str]]:
    """The case with functions in place of initial.run, for the fields that it leaves unset; and a
    note on each of the others.
    """
    settings = settings_of(case)
    initial: Any = getattr(settings, "initial", None)
    if getattr(initial, "run", None) is None:
        return case, []
    path, axes = _snapshot_path(initial.run, initial.time), settings.axis_names(case.to_dict())
    with open_snapshot(path) as snapshot:
        stored, its_axes = snapshot.stored, tuple(snapshot.coordinates)
        is_heat = snapshot.model == "heat"
    if not set(its_axes) <= set(axes):
        raise InputError(f"initial.run: its axes are {', '.join(its_axes)}, which this grid lacks.")
    available: dict[str, Any] = {}
    if "u" in stored and not is_heat:  # there u and v are scalars
        reads = (_reader(path, name, its_axes) if name in stored else 0 for name in "uvw")
        available["velocity"] = list(reads)[: len(axes) + ("r" in axes and "w" in stored)]
    if "T" in stored and settings.has_temperature:
        available["temperature"] = _reader(path, "T", its_axes)
    if "liquid_fraction" in stored and getattr(settings, "melts", False):
        available["liquid_fraction"] = _reader(path, "liquid_fraction", its_axes)
    known = type(initial).model_fields
    usable = {f"initial.{key}": value for key, value in available.items() if key in known}
    given = {f"initial.{key}" for key in initial.model_fields_set}
    for index, scalar in enumerate(getattr(settings, "scalar", ())):
        if scalar.name in stored:
            usable[key := f"scalar[{index}].initial"] = _reader(path, scalar.name, its_axes)
            given |= {key} if scalar.initial else set()
    if not usable:
        raise InputError(
            f"initial.run: it has only {', '.join(stored)}, which this model cannot use."
        )
    notes = [
        f"{key}: the case sets it, so it is not taken from initial.run. To take it, remove the key."
        for key in usable
        if key in given
    ]
    return Case(case, {key: value for key, value in usable.items() if key not in given}), notes


def _snapshot_path(folder: Path, time: float | None) -> Path:
    paths = list(RunFolder(folder).snapshots().values())
    if not paths:
        raise InputError(f"initial.run: {folder} has no snapshots. Give the folder of a run.")
    if time is None:
        return paths[-1]
    times = []
    for path in paths:
        with open_snapshot(path) as snapshot:
            times.append(snapshot.time)
    try:
        return paths[index_of_time(times, time)]
    except InputError as error:
        raise InputError(f"initial.time: {error}") from None


def _reader(path: Path, name: str, axes: tuple[str, ...]) -> Callable[..., Array]:
    """Each rank reads only the part of the snapshot around its own points."""

    def interpolate(**places: Array) -> Array:
        with open_snapshot(path) as snapshot:
            box = enclosing_box(snapshot.coordinates, [places[axis] for axis in axes])
            return resample(snapshot.coordinates, box, snapshot.field(name).read(box), places)

    signature = Signature([Parameter(axis, Parameter.KEYWORD_ONLY) for axis in axes])
    interpolate.__dict__["__signature__"] = signature
    return interpolate
