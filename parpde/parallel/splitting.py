"""Choose how a grid's cells are split among ranks. This is arithmetic only, with no MPI."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod

from parpde.arrays import Shape
from parpde.errors import InputError

# The network that the choice assumes: a commodity InfiniBand link shared by a node's ranks.
SECONDS_PER_MESSAGE = 2e-6
SECONDS_PER_BYTE = 1 / 2e9


@dataclass(frozen=True)
class Workload:
    """Roughly what one step of a model does."""

    seconds_per_cell: float = 5e-9
    halo_fields: int = 1  # fields exchanged, counting repeats
    separable_solves: int = 0
    line_axis: int = 0  # the axis that a separable solve does not transform


def split(count: int, parts: int) -> tuple[int, ...]:
    """The parts + 1 bounds of pieces that differ in size by at most one."""
    size, larger = divmod(count, parts)
    return tuple(size * part + min(part, larger) for part in range(parts + 1))


def largest_block(cells: Sequence[int], parts: Sequence[int]) -> Shape:
    return tuple(-(-count // pieces) for count, pieces in zip(cells, parts, strict=True))


def step_seconds(cells: Shape, parts: Shape, work: Workload) -> float:
    """Modelled time of a step: the largest block's work, plus latency and bytes over bandwidth."""
    block = largest_block(cells, parts)
    volume = prod(block)
    messages = words = 0.0
    for axis, pieces in enumerate(parts):
        if pieces > 1:
            face, neighbours = volume / block[axis], min(pieces - 1, 2)
            messages += neighbours * work.halo_fields
            words += neighbours * work.halo_fields * face
            if axis == work.line_axis:
                words += work.separable_solves * 4 * face
            else:
                words += work.separable_solves * 2 * volume
            messages += work.separable_solves * 2 * (pieces - 1)
    # Faces across the last axis are scattered in memory, so of two equal splits avoid that one.
    scattered = 1 + 1e-3 * sum(axis * (pieces > 1) for axis, pieces in enumerate(parts))
    traffic = messages * SECONDS_PER_MESSAGE + 8 * words * SECONDS_PER_BYTE
    return volume * work.seconds_per_cell + traffic * scattered


def _fitting_grids(cells: Shape, ranks: int) -> Iterator[Shape]:
    if not cells:
        yield from [()] * (ranks == 1)
        return
    for pieces in range(min(cells[0], ranks), 0, -1):
        if ranks % pieces == 0:
            yield from ((pieces, *rest) for rest in _fitting_grids(cells[1:], ranks // pieces))


def choose_process_grid(
    cells: Shape, ranks: int, work: Workload, requested: Sequence[int] | None = None
) -> Shape:
    """The number of ranks along each axis: as requested, or else the fastest by the model."""
    grid = " x ".join(map(str, cells))
    if requested is not None:
        if prod(requested) != ranks:
            raise InputError(
                f"solver.process_grid: {list(requested)} needs {prod(requested)} ranks, but the "
                f"run has {ranks}. Change one of them, or remove the key."
            )
        if any(pieces > count for pieces, count in zip(requested, cells, strict=True)):
            raise InputError(
                f"solver.process_grid: {list(requested)} has more ranks along an axis than the "
                f"grid of {grid} has cells. Use fewer ranks there."
            )
        return tuple(requested)
    if best := min(
        _fitting_grids(cells, ranks), key=lambda p: step_seconds(cells, p, work), default=()
    ):
        return best
    most = next(n for n in range(min(ranks, prod(cells)), 0, -1) if any(_fitting_grids(cells, n)))
    raise InputError(
        f"grid: {grid} cells cannot be split among {ranks} ranks. Use {most} ranks, or more cells."
    )
