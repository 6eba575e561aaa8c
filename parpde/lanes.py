"""A vector of four doubles for kernels, where the compiler cannot vectorise a loop by itself.

It has +, −, * and /, with another or with a number. Indices are into flat arrays, and unchecked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import uint64
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from parpde.arrays import Array, Shape
from parpde.compiled import inline

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_OPERATIONS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}


class _Lanes(types.Type):
    pass


_lanes = _Lanes("lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _vector(builder: Any, values: list[Any]) -> Any:
    result = ir.Constant(_VECTOR, ir.Undefined)
    for lane, value in enumerate(values):
        result = builder.insert_element(result, value, ir.IntType(32)(lane))
    return result


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _lanes:
        return value
    return _vector(builder, [context.cast(builder, value, kind, types.float64)] * LANES)


def _define(function: Callable[..., Any], instruction: str) -> None:
    def result_type(left: Any, right: Any) -> Any:
        fits = all(isinstance(kind, _Lanes | types.Number) for kind in (left, right))
        return _lanes if fits and _lanes in (left, right) else None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(signature.args, arguments, strict=True)
        return getattr(builder, instruction)(*(_as_vector(context, builder, *p) for p in pairs))

    type_callable(function)(lambda _context: result_type)
    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(function, *kinds)(emit)


for _name, _instruction in _OPERATIONS.items():
    _define(getattr(operator, _name), _instruction)


def _address(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [start])
    return builder.bitcast(first, _VECTOR.as_pointer())


@intrinsic
def broadcast(_typing: Any, value: Any) -> Any:
    """One number in every lane."""
    return _lanes(types.float64), lambda _context, builder, _, given: _vector(
        builder, given * LANES
    )


def _picker(test: str) -> Any:
    def emit(_context: Any, builder: Any, _: Any, pair: Any) -> Any:
        return builder.select(builder.fcmp_ordered(test, *pair), *pair)

    def pick(_typing: Any, first: Any, second: Any) -> Any:
        return _lanes(_lanes, _lanes), emit

    return intrinsic(pick)


least, greatest = _picker("<"), _picker(">")  # lane by lane; the second if either is NaN


@intrinsic
def unpack(_typing: Any, values: Any) -> Any:
    """The lanes as a tuple."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        parts = [builder.extract_element(given[0], ir.IntType(32)(n)) for n in range(LANES)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float64, LANES)(_lanes), emit


@intrinsic
def magnitude(_typing: Any, values: Any) -> Any:
    def emit(_context: Any, builder: Any, _: Any, given: Any) -> Any:
        bits = ir.VectorType(ir.IntType(64), LANES)
        unsigned = builder.and_(builder.bitcast(given[0], bits), bits([2**63 - 1] * LANES))
        return builder.bitcast(unsigned, _VECTOR)

    return _lanes(_lanes), emit


@intrinsic
def chosen(_typing: Any, mask: Any, start: Any, values: Any, otherwise: Any) -> Any:
    """where(mask[start : start + LANES], values, a number)"""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        flags = ir.VectorType(ir.IntType(8), LANES)
        at = builder.bitcast(_address(context, builder, mask, *given[:2]), flags.as_pointer())
        is_set = builder.icmp_unsigned("!=", builder.load(at, align=1), flags([0] * LANES))
        return builder.select(is_set, given[2], _vector(builder, [given[3]] * LANES))

    return _lanes(mask, types.intp, _lanes, types.float64), emit


@intrinsic
def prefetch(_typing: Any, array: Any, index: Any) -> Any:
    """Start to bring a value into the cache. The index may lie outside the array."""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> None:
        at = builder.bitcast(_address(context, builder, array, *given), cgutils.voidptr_t)
        options = [ir.IntType(32)(n) for n in (0, 2, 1)]  # to read, into the second level, data
        kind = ir.FunctionType(ir.VoidType(), [at.type, *(option.type for option in options)])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [at, *options])

    return types.none(array, types.intp), emit


@intrinsic
def load(_typing: Any, array: Any, start: Any) -> Any:
    """array[start : start + LANES]"""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, array, *given), align=8)

    return _lanes(array, types.intp), emit


@intrinsic
def store(_typing: Any, array: Any, start: Any, values: Any) -> Any:
    """array[start : start + LANES] = values"""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> None:
        builder.store(given[2], _address(context, builder, array, *given[:2]), align=8)

    return types.none(array, types.intp, _lanes), emit


@intrinsic
def _turn(_typing: Any, source: Any, read: Any, target: Any, write: Any) -> Any:
    """`copy_turned` for a square of LANES rows."""
    place = types.UniTuple(types.intp, 2)

    def emit(context: Any, builder: Any, _: Any, given: Any) -> None:
        def rows(kind: Any, array: Any, at: Any) -> list[Any]:
            start, stride = (builder.extract_value(at, n) for n in (0, 1))
            starts = (builder.add(start, builder.mul(stride, stride.type(n))) for n in range(LANES))
            return [_address(context, builder, kind, array, first) for first in starts]

        def pick(first: Any, second: Any, *lanes: int) -> Any:
            return builder.shuffle_vector(
                first, second, ir.VectorType(ir.IntType(32), LANES)(lanes)
            )

        a, b, c, d = (builder.load(row, align=8) for row in rows(source, *given[:2]))
        pairs = [(pick(a, b, *at), pick(c, d, *at)) for at in ((0, 4, 2, 6), (1, 5, 3, 7))]
        columns = [pick(*pair, *at) for at in ((0, 1, 4, 5), (2, 3, 6, 7)) for pair in pairs]
        for column, row in zip(columns, rows(target, *given[2:]), strict=True):
            builder.store(column, row, align=8)

    return types.none(source, place, target, place), emit


@inline
def copy_turned(source: Array, read: Shape, target: Array, write: Shape, size: Shape) -> None:
    """Copy a `size` of (rows, columns), transposed. `read` and `write` are (start, row stride)."""
    rows, columns = size
    whole_rows, whole_columns = rows - rows % LANES, columns - columns % LANES
    for i in range(0, whole_rows, LANES):
        for j in range(0, whole_columns, LANES):
            at, to = read[0] + i * read[1] + j, write[0] + j * write[1] + i
            _turn(source, (at, read[1]), target, (to, write[1]))
    for i in range(0 if whole_columns < columns else whole_rows, rows):
        for j in range(whole_columns if i < whole_rows else 0, columns):
            target[uint64(write[0] + j * write[1] + i)] = source[uint64(read[0] + i * read[1] + j)]
