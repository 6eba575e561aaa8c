"""What can be known of a run before it starts: its split, its memory and its step."""

import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from math import ceil, log, prod
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from parpde.arrays import Shape
from parpde.case.schema import Settings
from parpde.errors import CoarseGridError, CoarseGridWarning, InputError, warn
from parpde.geometry.census import census
from parpde.grid.grid import axes_of
from parpde.linear import petsc
from parpde.models.base import Model, Plan
from parpde.models.case import Case, naming_file, settings_of
from parpde.models.registry import model_type
from parpde.parallel.failure import together
from parpde.parallel.processes import node_of
from parpde.parallel.splitting import largest_block
from parpde.simulation.averages.moments import bytes_per_point
from parpde.simulation.earlier_run import with_initial_fields
from parpde.simulation.measurements import Measurements

_LARGEST_TRIAL_BYTES = 1e9
_MOST_UNSEEN = 0.03  # of a surface; the tips of wedges have less


def node_memory() -> int:
    """Bytes that this node has, or that a control group (a container, a SLURM job) allows."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for name in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(int(("/sys/fs/cgroup" / name).read_text()))
    return min(limits)


def size_text(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{max(count / 1e6, 0.1):.1f} MB"


def _require_memory(plan: Plan, ranks_on_node: int) -> None:
    needed, available = plan.bytes_per_rank * ranks_on_node, node_memory()
    if needed > available:
        raise InputError(
            f"grid: {_product(plan.cells)} cells need {size_text(needed)} of memory for "
            f"{ranks_on_node} rank(s) on a node, and this one has {size_text(available)}. "
            "Use fewer cells, or spread more ranks over more nodes."
        )


def _require_indices(plan: Plan) -> None:
    if plan.krylov_unknowns >= 2**31:  # or else PETSc need not even be loaded
        petsc.require_indices(plan.krylov_unknowns, "unknowns of an iterative solve")


def completed(plan: Plan, settings: Settings, model: Model, cells: Shape) -> Plan:
    """With what only a model that is built can tell. It has `cells`, maybe fewer than `plan`."""
    added = _review_surfaces(plan, settings, model)
    if settings.output.average_from is not None:
        fields = model.fields()
        mesh, block = next(iter(fields.values())).shape, largest_block(plan.cells, plan.parts)
        # The mesh has up to two points more than cells along an axis; a spectral model's is finer.
        points = prod(
            ceil(size * max((shown - 2) / count, 1)) + 2
            for size, shown, count in zip(block, mesh, cells, strict=True)
        )
        added += points * bytes_per_point(settings.model, fields)
    return replace(plan, bytes_per_rank=plan.bytes_per_rank + added)


def _review_surfaces(plan: Plan, settings: Any, model: Model) -> int:
    """Warn of layers that the grid misses. Returns the bytes on the rank that has the most."""
    sizes = np.zeros(plan.parts)
    for key, solid, each, keeps_thin_layers in model.surfaces():
        axes = axes_of(settings.grid)
        crossings, unseen, place = census(solid, axes, plan.parts)
        sizes += each * crossings
        if unseen > _MOST_UNSEEN and not keeps_thin_layers:
            where = ", ".join(f"{a.name} = {at:.4g}" for a, at in zip(axes, place, strict=True))
            warn(
                f"{key}: about {unseen:.0%} of its surface bounds a fin or a gap that is under "
                f"half a cell thick, and falls between the grid's points, as at {where}. The run "
                "does without it. Refine the grid there.",
                CoarseGridWarning,
            )
    return int(sizes.max())


def _warn_of_late_averages(settings: Settings) -> None:
    start, end = settings.output.average_from, settings.time.end
    if start is not None and end is not None and start >= end:
        warn(
            f"output.average_from: {start:g} is not before time.end, {end:g}, so nothing will be "
            "averaged. Lower it, or raise time.end."
        )


def _product(counts: tuple[int, ...]) -> str:
    return " x ".join(map(str, counts))


def describe_set_up(plan: Plan, model: Model) -> list[str]:
    most = plan.bytes_per_rank + plan.fallback_bytes
    return [
        f"Grid: {_product(plan.cells)} = {prod(plan.cells):,} cells",
        f"Split: {prod(plan.parts)} rank(s) as {_product(plan.parts)}, "
        f"in blocks of up to {_product(largest_block(plan.cells, plan.parts))}",
        f"Memory per rank: {size_text(plan.bytes_per_rank)} for arrays, besides Python itself"
        + f"; {size_text(most)} if the solver must change its method" * bool(plan.fallback_bytes),
        f"Linear solver: {model.linear_solver}",
        *([f"Time scheme: {model.time_scheme}"] if model.time_scheme else []),
        *(f"Note: {note}" for note in model.notes),
    ]


def build_model(
    case: Case, comm: MPI.Intracomm, resuming: bool = False
) -> tuple[Model, Plan, Measurements]:
    notes: list[str] = []
    if not resuming:
        with naming_file(case):
            case, notes = with_initial_fields(case)
    settings = settings_of(case)
    kind = model_type(settings.model)
    with naming_file(case):
        plan = kind.plan(settings, comm.size)
        node = node_of(comm)
        with together(comm):
            _require_memory(plan, node.size)
            _require_indices(plan)
        model = kind(settings, comm)
        with together(comm):
            plan = completed(plan, settings, model, plan.cells)
            _require_memory(plan, node.size)
        _warn_of_late_averages(settings)
        model.notes = [*notes, *model.notes]
        return model, plan, Measurements(settings, model, comm)


def _trials(case: Case, factor: float) -> Iterator[tuple[Model, Plan]]:
    """The case on this process alone, on ever finer grids up to its own. Advice to refine a
    coarsened grid says nothing of the case's, so it is dropped.
    """
    alone = {"solver.process_grid": None}
    while factor < 1:
        coarsened, factor = Case(case, alone | settings_of(case).resized(factor)), 2 * factor
        try:
            with warnings.catch_warnings(action="ignore", category=CoarseGridWarning):
                model, plan, _ = build_model(coarsened, MPI.COMM_SELF)
        except CoarseGridError:
            continue
        model.notes = ()
        yield model, plan
    yield build_model(Case(case, alone), MPI.COMM_SELF)[:2]


def describe(case: Case, ranks: int) -> list[str]:
    """Set the case up on this process alone, coarsened if it is large, and report on it."""
    settings = settings_of(case)
    with naming_file(case):
        plan = model_type(settings.model).plan(settings, ranks)
        _require_memory(plan, 1)
        _require_indices(plan)
    excess = plan.bytes_per_rank * ranks / _LARGEST_TRIAL_BYTES
    factor = 1.0 if excess <= 1 else (4 * excess) ** (-1 / len(plan.cells)) / 2
    steps, sizes = [], []
    for model, trial_plan in islice(_trials(case, factor), 2):
        steps.append(0.0 if settings.time.is_steady else model.stable_step(0.0))
        sizes.append(max(trial_plan.cells))
    plan = completed(plan, settings, model, trial_plan.cells)
    with naming_file(case):
        _require_memory(plan, 1)

    lines = describe_set_up(plan, model)
    if settings.time.is_steady:
        return [*lines, "Stable step: none is needed for a steady state"]
    step, note = steps[-1], "at the start"
    if sizes[-1] < max(plan.cells) and len(sizes) > 1:
        power = log(steps[1] / steps[0]) / log(sizes[1] / sizes[0])
        step, note = (
            step * (max(plan.cells) / sizes[1]) ** power,
            "at the start, estimated from coarser grids",
        )
    given = f"; the case gives {settings.time.step:g}" if settings.time.step else ""
    return [*lines, f"Stable step: {step:.4g} {note}{given}"]
