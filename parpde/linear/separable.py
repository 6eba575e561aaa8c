"""A direct solver for (s V + Kx⊗Wy⊗Wz + Wx⊗Ky⊗Wz + Wx⊗Wy⊗Kz) x = b.

That is a Helmholtz or Poisson equation on a box. Transform along every axis but one, solve a
tridiagonal system along that one for each mode, and transform back. Slabs across the line axis
need no transpose, and pencils one each way. A large transpose goes in pieces along the line axis,
each of which travels while its neighbours are transformed.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from parpde.arrays import Array, Box, along, box_shape, layer, outer
from parpde.case.schema import AxisTable, GridTable
from parpde.grid.operator import Operator1D
from parpde.linear.matrix import Stencil
from parpde.linear.transforms import DENSE_LIMIT, Calls, Transform, diagonalise
from parpde.linear.tridiagonal import Tridiagonal
from parpde.parallel.processes import Partition, broadcast_large, total
from parpde.parallel.splitting import pipeline_pieces, split
from parpde.parallel.transpose import Transpose
from parpde.profile import timed

_CHUNK_VALUES = 16384  # transformed together, along both axes, while they are in cache
_EIGENPROBLEM_BYTES = 70  # for each entry of its matrix
_FOURIER_COST = 32  # as the length of a dense transform


def _is_dense(name: str, axis: AxisTable, robin_axes: Collection[str]) -> bool:
    """Whether its modes are not sines and cosines, so that no fast transform applies."""
    return bool(axis.cluster or axis.points or name == "r" or name in robin_axes)


def line_axis(grid: GridTable, robin_axes: Collection[str] = ()) -> int:
    """The axis to leave untransformed: the first, unless another would cost far more."""
    costs = [
        axis.size
        if _is_dense(name, axis, robin_axes)
        else min(axis.size, _FOURIER_COST if axis.periodic else DENSE_LIMIT)
        for name, axis in grid.axes.items()
    ]
    dearest = int(np.argmax(costs))
    # That axis is moved to the front, which costs less if the rows stay whole.
    reordering = DENSE_LIMIT if dearest == len(costs) - 1 else DENSE_LIMIT // 2
    return dearest if costs[dearest] > costs[0] + reordering else 0


def dense_bytes(grid: GridTable, robin_axes: Collection[str] = ()) -> tuple[int, int]:
    """Of the eigenvectors that every rank keeps; and the peak, while one rank finds them."""
    along = line_axis(grid, robin_axes)
    axes = [item for index, item in enumerate(grid.axes.items()) if index != along]
    squares = [axis.size**2 for name, axis in axes if _is_dense(name, axis, robin_axes)]
    return 16 * sum(squares), _EIGENPROBLEM_BYTES * max(squares, default=0)


def separable_stencil(
    partition: Partition, operators: Sequence[Operator1D], shift: float
) -> Stencil:
    """The same matrix, entry by entry."""
    ndim = len(operators)
    weights = [
        operator.weights[part] for operator, part in zip(operators, partition.box, strict=True)
    ]
    centre = (0,) * ndim
    stencil = {centre: shift * outer(weights)}
    for axis, (operator, part) in enumerate(zip(operators, partition.box, strict=True)):
        for step, entries in ((-1, operator.lower), (0, operator.diagonal), (1, operator.upper)):
            offset = tuple(step * (a == axis) for a in range(ndim))
            term = outer([*weights[:axis], entries[part], *weights[axis + 1 :]])
            stencil[offset] = stencil.get(offset, 0) + term
    return stencil


@dataclass
class _Stage:
    """Move the data so that some axes are whole on each rank, then transform along them."""

    transposes: list[Transpose]  # one for each piece, or none
    values: Array | None  # where the transpose puts it
    transforms: list[tuple[int, Transform]]


def _piece_of(box: Box, planes: slice) -> Box:
    indices = range(box[0].start, box[0].stop)[planes]
    return (slice(indices.start, indices.stop), *box[1:])


class Separable:
    """`operators` span the unknowns that `partition` splits; b is integrated over each volume.

    If the system is singular, the volume-weighted mean is removed from b and from x.
    """

    def __init__(
        self,
        partition: Partition,
        operators: Sequence[Operator1D],
        shift: float = 0.0,
        line_axis: int = 0,
    ) -> None:
        self.partition, self.operators = partition, tuple(operators)
        # From here on, axes are numbered with the line axis first.
        self._order = (line_axis, *(a for a in range(len(operators)) if a != line_axis))
        self._line = operators[line_axis]
        self._box: Box = tuple(partition.box[a] for a in self._order)
        self._reordered = np.empty(box_shape(self._box)) if line_axis else None
        self._line_comm = partition.processes.group(line_axis)
        self._stages = [_Stage([], None, [])]
        count = pipeline_pieces(partition.shape, partition.processes.shape, line_axis)
        bounds = split(box_shape(self._box)[0], count)
        self._pieces = list(map(slice, bounds, bounds[1:])) if count > 1 else [slice(None)]
        self._scratch = np.empty(0)
        for axis in range(len(operators) - 1, 0, -1):
            self._add_transform(axis)
        self._mode_count = prod(box_shape(self._box)[1:])
        self._shares = self._line.weights[self._box[0]] / self._line.weights.sum()
        self._kept: tuple[Any, ...] = (None,)
        self.set_shift(shift)

    def _add_transform(self, axis: int) -> None:
        processes, operator = self.partition.processes, self.operators[self._order[axis]]
        comm = processes.group(*self._order[axis:])
        if comm.size > 1:
            # The other transformed axis is cut instead; in 2D there is none, so the line axis is.
            spread = 0 if len(self._order) == 2 else 3 - axis
            before = self._box
            whole = self._box[spread]
            bounds = [whole.start + b for b in split(whole.stop - whole.start, comm.size)]
            after = layer(spread, slice(bounds[comm.rank], bounds[comm.rank + 1]), self._box)
            self._box = layer(axis, slice(0, operator.size), after)
            moved = np.empty(box_shape(self._box))
            transposes = [
                Transpose(comm, _piece_of(before, piece), _piece_of(self._box, piece))
                for piece in self._pieces
            ]
            self._stages.append(_Stage(transposes, moved, []))
            if spread == 0:
                self._line_comm = processes.group(*self._order)
        # One rank finds the modes: their signs could differ between kinds of processor.
        transform = broadcast_large(
            processes.comm, diagonalise(operator) if processes.comm.rank == 0 else None
        )
        self._stages[-1].transforms.append((axis, transform))
        plane = prod(box_shape(self._box)[1:])
        self._scratch = np.empty(max(self._scratch.size, plane, _CHUNK_VALUES))

    def set_shift(self, shift: float) -> None:
        """Factor for another s, as when the time step changes. The transforms are kept."""
        self.shift = shift
        self.singular = shift == 0 and all(operator.singular for operator in self.operators)
        ndim, rows, line = len(self._order), self._box[0], self._line
        eigenvalues = shift + sum(
            along(transform.eigenvalues[self._box[axis]], axis, ndim)
            for stage in self._stages
            for axis, transform in stage.transforms
        )
        diagonal = along(line.weights[rows], 0, ndim) * eigenvalues
        diagonal += along(line.diagonal[rows], 0, ndim)
        self._has_mean = self.singular and all(p.start == 0 < p.stop for p in self._box[1:])
        # With its mean removed, the constant mode's line is consistent, so tying one row of it
        # to zero changes nothing but the free constant.
        tied = int(np.argmax(line.weights)) - rows.start
        if self._has_mean and 0 <= tied < len(diagonal):
            diagonal[(tied, *(0,) * (ndim - 1))] += line.diagonal.max() or 1.0
        coefficients = (line.lower[rows], diagonal, line.upper[rows])
        self._lines = Tridiagonal(
            self._line_comm, box_shape(self._box), 0, coefficients, line.periodic
        )

    @timed("solves")
    def solve(
        self, rhs: Array, solution: Array, view: Array | None = None, *, reused: bool = False
    ) -> None:
        """Both are C-ordered and of the partition's local shape; they may be the same array.
        Given a `view` of that shape, such as an interior, the result goes there instead.

        If they are `reused` from call to call, they and the views into them are kept: on a small
        grid, making those costs as much as the work.
        """
        arrays = (rhs, solution, solution if view is None else view)
        if reused and self._kept[0] == tuple(map(id, arrays)):
            calls = self._kept[1]
        else:
            calls = list(self._reordering_calls(*arrays))
            if reused:
                self._kept = tuple(map(id, arrays)), calls, arrays
        for call in calls:
            call()

    def _reordering_calls(self, rhs: Array, solution: Array, result: Array) -> Calls:
        given, wanted = rhs.transpose(self._order), result.transpose(self._order)
        work = solution if self._reordered is None else self._reordered
        if self._stages[0].transforms and self._order[-1] == len(self._order) - 1:
            # The rows stay whole, so each chunk can be copied while it is in cache.
            yield from self._calls(given, work, wanted)
            return
        if self._reordered is not None:
            yield partial(np.copyto, work, given)
        yield from self._calls(rhs if self._reordered is None else work, work, work)
        if result is not work:
            yield partial(np.copyto, wanted, work)

    def _calls(self, rhs: Array, solution: Array, result: Array) -> Calls:
        arrays = [solution if stage.values is None else stage.values for stage in self._stages]
        sources = [rhs, *arrays[1:]]
        if len(arrays) > 1 and not self._stages[0].transforms:
            yield from self._pipeline(sources, sources, forward=True)
        else:
            yield from self._pipeline(sources, arrays, forward=True)
        if len(self._order) == 1:
            yield partial(np.copyto, solution, rhs)
        constant_mode = arrays[-1].reshape(-1)[:: self._mode_count or 1]
        yield partial(self._solve_modes, self._lines.prepare(arrays[-1]), constant_mode)
        yield from self._pipeline(arrays, [result, *arrays[1:]], forward=False)

    def _pipeline(self, sources: list[Array], targets: list[Array], *, forward: bool) -> Calls:
        """Take the pieces through the stages, each one stage behind the one before it."""
        numbers = list(range(len(self._stages)))[:: 1 if forward else -1]
        links = [self._stages[max(pair)].transposes for pair in pairwise(numbers)]
        travelling: list[Transpose] = []
        for turn in range(len(self._pieces) + len(links)):
            for depth, number in enumerate(numbers):
                if not 0 <= (piece := turn - depth) < len(self._pieces):
                    continue
                planes = self._pieces[piece]
                source, target = sources[number][planes], targets[number][planes]
                if depth:
                    travelling.remove(links[depth - 1][piece])
                    yield links[depth - 1][piece].finish
                for call in self._transforms(self._stages[number], source, target, forward=forward):
                    yield call
                    yield from (transpose.poll for transpose in travelling[:1])
                if depth < len(links):
                    travelling.append(links[depth][piece])
                    following = sources[numbers[depth + 1]][planes]
                    yield partial(travelling[-1].start, target, following, forward=forward)

    def _solve_modes(self, lines: tuple[Any, ...], constant_mode: Array) -> None:
        if self._has_mean:
            constant_mode -= self._shares * self._line_total(np.add.reduce(constant_mode))
        self._lines.solve_prepared(lines)
        if self._has_mean:
            constant_mode -= self._line_total(self._shares.dot(constant_mode))

    def _line_total(self, value: Any) -> Any:
        return total(self._line_comm, value) if self._line_comm.size > 1 else value

    def _transforms(self, stage: _Stage, source: Array, target: Array, *, forward: bool) -> Calls:
        """Either array may be a reordered view. If the target is, the source is spoiled."""
        if target.size == 0 or not stage.transforms:
            return
        planes = max(1, _CHUNK_VALUES // prod(target.shape[1:]))
        for start in range(0, len(target), planes):
            given, wanted = source[start : start + planes], target[start : start + planes]
            result = wanted if wanted.flags.c_contiguous else given
            if not given.flags.c_contiguous:
                yield partial(np.copyto, result, given)
                given = result
            for axis, transform in stage.transforms:
                shape = (-1, target.shape[axis], prod(target.shape[axis + 1 :]))
                arrays = (given, result, self._scratch[: result.size])
                calls = transform.forward if forward else transform.backward
                yield from calls(*(array.reshape(shape) for array in arrays))
                given = result
            if result is not wanted:
                yield partial(np.copyto, wanted, result)
