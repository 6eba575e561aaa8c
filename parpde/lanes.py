"""A vector of four doubles for kernels, where the compiler cannot vectorise a loop by itself.

It has +, −, * and /, with another or with a number. Indices are into flat arrays, and unchecked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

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


def _addresses(context: Any, builder: Any, kind: Any, array: Any, start: Any, stride: Any) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [start])
    return [builder.gep(first, [builder.mul(stride, stride.type(n))]) for n in range(LANES)]


def _address(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [start])
    return builder.bitcast(first, _VECTOR.as_pointer())


@intrinsic
def broadcast(_typing: Any, value: Any) -> Any:
    """One number in every lane."""
    return _lanes(types.float64), lambda _context, builder, _, given: _vector(
        builder, given * LANES
    )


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
def gather(_typing: Any, array: Any, start: Any, stride: Any) -> Any:
    """array[start :: stride][:LANES]"""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        places = _addresses(context, builder, array, *given)
        return _vector(builder, [builder.load(place) for place in places])

    return _lanes(array, types.intp, types.intp), emit


@intrinsic
def scatter(_typing: Any, array: Any, start: Any, stride: Any, values: Any) -> Any:
    """array[start :: stride][:LANES] = values"""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> None:
        for lane, place in enumerate(_addresses(context, builder, array, *given[:3])):
            builder.store(builder.extract_element(given[3], ir.IntType(32)(lane)), place)

    return types.none(array, types.intp, types.intp, _lanes), emit
