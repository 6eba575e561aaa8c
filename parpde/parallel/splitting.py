"""Choose how a grid's cells are split among ranks. This is arithmetic only, with no MPI."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod
from operator import mul

from parpde.arrays import Shape
from parpde.errors import InputError

# The network that the choice assumes: a commodity InfiniBand link shared by a node's ranks.
SECONDS_PER_MESSAGE = 2e-6
SECONDS_PER_BYTE = 1 / 2e9
# Overlap has its costs: the work in pieces, and for a transpose more messages.
_LEAST_OVERLAPPED_BYTES, _LEAST_MESSAGE_BYTES, _MOST_PIECES = 100_000, 32_768, 8

Traffic = tuple[float, float]  # messages, bytes


@dataclass(frozen=True)
class Workload:
    """Roughly what one step of a model does."""

    seconds_per_cell: float = 5e-9
    halo_fields: int = 1  # fields exchanged, counting repeats
    separable_solves: int = 0
    line_axis: int = 0  # the axis that a separable solve does not transform
    halo_exchanges: int = 0  # if fewer than the fields, because they travel together
    face_exchanges: int = 0  # of a staggered velocity's high faces alone
    # For each halo exchange that overlaps with work: its fields, and that work's share of the step.
    overlaps: tuple[tuple[int, float], ...] = ()
    transform_share: float = 0.0  # of the step, in one solve's transforms one way


def split(count: int, parts: int) -> tuple[int, ...]:
    """The parts + 1 bounds of pieces that differ in size by at most one."""
    size, larger = divmod(count, parts)
    return tuple(size * part + min(part, larger) for part in range(parts + 1))


def largest_block(cells: Sequence[int], parts: Sequence[int]) -> Shape:
    return tuple(-(-count // pieces) for count, pieces in zip(cells, parts, strict=True))


def _faces(cells: Shape, parts: Shape) -> list[float]:
    """The bytes of one padded face of a field, across each axis that is split."""
    padded = [size + 2 for size in largest_block(cells, parts)]
    return [8 * prod(padded) / size * (n > 1) for size, n in zip(padded, parts, strict=True)]


def _halo(cells: Shape, parts: Shape, axes: slice = slice(None)) -> Traffic:
    """Of one field."""
    neighbours = [min(pieces - 1, 2) for pieces in parts][axes]
    return sum(neighbours), sum(map(mul, neighbours, _faces(cells, parts)[axes]))


def overlaps_halos(cells: Shape, parts: Shape) -> bool:
    """Whether a vector's halo is worth overlapping with work. Not across the last axis."""
    return len(cells) * _halo(cells, parts, slice(-1))[1] >= _LEAST_OVERLAPPED_BYTES


def pipeline_pieces(cells: Shape, parts: Shape, line_axis: int) -> int:
    """Into how many a separable solve cuts its transposes, so that they overlap its transforms."""
    ranks = prod(parts) // parts[line_axis]
    if len(cells) < 3 or ranks == 1:
        return 1
    fitting = 8 * prod(cells) // (prod(parts) * ranks * _LEAST_MESSAGE_BYTES)
    return max(min(fitting, _MOST_PIECES, cells[line_axis] // parts[line_axis]), 1)


def _transposes(cells: Shape, parts: Shape, line_axis: int) -> Traffic:
    """Of a separable solve, one way."""
    volume, pieces = prod(largest_block(cells, parts)), pipeline_pieces(cells, parts, line_axis)
    others = [ranks for axis, ranks in enumerate(parts) if axis != line_axis]
    groups = [prod(others[first:]) for first in range(len(others))]
    return sum(pieces * (n - 1) for n in groups), sum(8 * volume * (n - 1) / n for n in groups)


def traffic(cells: Shape, parts: Shape, work: Workload) -> Traffic:
    """What the busiest rank sends in a step, reductions aside."""
    (messages, size), faces = _halo(cells, parts), _faces(cells, parts)
    messages *= work.halo_exchanges or work.halo_fields
    size *= work.halo_fields
    messages += work.face_exchanges * sum(map(bool, faces))
    size += work.face_exchanges * sum(faces)
    # A separable solve sends two values for each line and then its transposes, there and back.
    block, ranks = largest_block(cells, parts), parts[work.line_axis]
    edges = ranks - 1, 16 * prod(block) / block[work.line_axis] * (ranks - 1) / ranks
    for sent in (edges, _transposes(cells, parts, work.line_axis)):
        messages += 2 * work.separable_solves * sent[0]
        size += 2 * work.separable_solves * sent[1]
    return messages, size


def _seconds(messages: float, size: float) -> float:
    return messages * SECONDS_PER_MESSAGE + size * SECONDS_PER_BYTE


def overlapped_bytes(cells: Shape, parts: Shape, work: Workload) -> float:
    """Of a step's, those that are on their way while the rank has work to do."""
    fields = sum(count for count, _ in work.overlaps) * overlaps_halos(cells, parts)
    pipelines = 2 * work.separable_solves * (pipeline_pieces(cells, parts, work.line_axis) > 1)
    transposed = _transposes(cells, parts, work.line_axis)[1]
    return fields * _halo(cells, parts, slice(-1))[1] + pipelines * transposed


def hidden_seconds(cells: Shape, parts: Shape, work: Workload) -> float:
    """Of the time that a step's messages take, that during which the rank computes."""
    block = largest_block(cells, parts)
    computing, hidden = prod(block) * work.seconds_per_cell, 0.0
    if overlaps_halos(cells, parts):
        # The rows that need no halo are shared evenly among the axes, which exchange in turn.
        axes = [axis for axis, pieces in enumerate(parts[:-1]) if pieces > 1]
        inner = prod(max(block[axis] - 2, 0) / block[axis] for axis in axes)
        for axis in axes:
            messages, size = _halo(cells, parts, slice(axis, axis + 1))
            for fields, share in work.overlaps:
                meanwhile = share * computing * inner / len(axes)
                hidden += min(_seconds(messages, fields * size), meanwhile)
    # A pipeline hides all but one of its pieces, as far as the transforms last.
    sending = _seconds(*_transposes(cells, parts, work.line_axis))
    share = 1 - 1 / pipeline_pieces(cells, parts, work.line_axis)
    return hidden + 2 * work.separable_solves * share * min(
        sending, work.transform_share * computing
    )


def step_seconds(cells: Shape, parts: Shape, work: Workload) -> float:
    """Modelled time of a step: the largest block's work, plus latency and bytes over bandwidth,
    less what of those is overlapped.
    """
    waiting = _seconds(*traffic(cells, parts, work)) - hidden_seconds(cells, parts, work)
    # Faces across the last axis are scattered in memory, so of two equal splits avoid that one.
    scattered = 1 + 1e-3 * sum(axis * (pieces > 1) for axis, pieces in enumerate(parts))
    return prod(largest_block(cells, parts)) * work.seconds_per_cell + scattered * waiting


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
