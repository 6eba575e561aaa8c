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
    halo_exchanges: int = 0  # if fewer than the fields, because they travel together


def split(count: int, parts: int) -> tuple[int, ...]:
    """The parts + 1 bounds of pieces that differ in size by at most one."""
    size, larger = divmod(count, parts)
    return tuple(size * part + min(part, larger) for part in range(parts + 1))


def largest_block(cells: Sequence[int], parts: Sequence[int]) -> Shape:
    return tuple(-(-count // pieces) for count, pieces in zip(cells, parts, strict=True))


def traffic(cells: Shape, parts: Shape, work: Workload) -> tuple[float, float]:
    """The messages and the bytes that the busiest rank sends in a step, reductions aside."""
    block = largest_block(cells, parts)
    volume, padded = prod(block), prod(size + 2 for size in block)
    messages = words = 0.0
    for axis, pieces in enumerate(parts):
        neighbours = min(pieces - 1, 2)
        messages += neighbours * (work.halo_exchanges or work.halo_fields)
        words += neighbours * work.halo_fields * padded / (block[axis] + 2)
    # The exchanges of a separable solve, each there and back, as (ranks, values on each).
    exchanges = [(parts[work.line_axis], 2 * volume / block[work.line_axis])]
    others = [pieces for axis, pieces in enumerate(parts) if axis != work.line_axis]
    exchanges += [(prod(others[first:]), volume) for first in range(len(others))]
    for ranks, values in exchanges:
        messages += 2 * work.separable_solves * (ranks - 1)
        words += 2 * work.separable_solves * values * (ranks - 1) / ranks
    return messages, 8 * words


def step_seconds(cells: Shape, parts: Shape, work: Workload) -> float:
    """Modelled time of a step: the largest block's work, plus latency and bytes over bandwidth."""
    messages, size = traffic(cells, parts, work)
    # Faces across the last axis are scattered in memory, so of two equal splits avoid that one.
    scattered = 1 + 1e-3 * sum(axis * (pieces > 1) for axis, pieces in enumerate(parts))
    computing = prod(largest_block(cells, parts)) * work.seconds_per_cell
    return computing + scattered * (messages * SECONDS_PER_MESSAGE + size * SECONDS_PER_BYTE)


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
