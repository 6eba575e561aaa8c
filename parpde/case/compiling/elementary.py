"""Elementary functions without branches or calls, so that a loop over them is vectorised.

The C library's take one number at a time, and are several times slower. These reduce the argument
(Cody and Waite's method) and sum a Taylor series, and are good to a few units in the last place.
"""

from math import factorial, inf, nan
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from parpde.compiled import exact_inline

# Adding this rounds a number to a whole one, which is then the sum's lowest bits.
_ROUNDER = 1.5 * 2.0**52
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)  # each part is what those before it miss
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))

# From the highest power down, without the leading terms.
_EXP = tuple(1 / factorial(n) for n in range(13, 1, -1))
_SIN = tuple((-1) ** n / factorial(2 * n + 1) for n in range(8, 0, -1))
_COS = tuple((-1) ** n / factorial(2 * n) for n in range(8, 0, -1))
_ATANH = tuple(1 / (2 * n + 1) for n in range(10, 0, -1))


@intrinsic
def _fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, rounded once."""
    real = types.float64
    return real(real, real, real), lambda _, builder, __, values: builder.fma(*values)


def _reinterpret(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.bitcast(values[0], context.get_value_type(signature.return_type))


@intrinsic
def _bits(_: Any, number: Any) -> Any:
    return types.int64(types.float64), _reinterpret


@intrinsic
def _from_bits(_: Any, bits: Any) -> Any:
    return types.float64(types.int64), _reinterpret


@exact_inline
def _series(x: float, terms: tuple[float, ...]) -> float:
    """Horner's rule on the odd and even terms apart, which halves the chain of dependence."""
    odd, even, square = terms[0], terms[1], x * x
    for n in range(2, len(terms), 2):
        odd, even = _fma(odd, square, terms[n]), _fma(even, square, terms[n + 1])
    return _fma(odd, x, even)


@exact_inline
def _two_to(whole: float) -> float:
    return _from_bits((_bits(whole + _ROUNDER) + 1023) << 52)


@exact_inline
def _reduced_exp(x: float) -> tuple[float, float]:
    """n and p, where exp(x) = 2ⁿ(1 + p)."""
    n = np.rint(x * (1 / _LN2[0]))
    rest = _fma(n, -_LN2[1], _fma(n, -_LN2[0], x))
    return n, _fma(rest * rest, _series(rest, _EXP), rest)


@exact_inline
def exp(x: float) -> float:
    # Some processors take long to underflow, as the tail of a Gaussian would at every point.
    vanishes = x < -745.2
    x = 710.0 if x > 710.0 else x
    n, part = _reduced_exp(0.0 if vanishes else x)
    half = np.floor(0.5 * n)  # 2ⁿ itself may be out of range
    value = (1.0 + part) * _two_to(half) * _two_to(n - half)
    return 0.0 if vanishes else value


@exact_inline
def tanh(x: float) -> float:
    n, part = _reduced_exp(40.0 if abs(x) > 20.0 else 2.0 * abs(x))
    scale = _two_to(n)
    grown = _fma(scale, part, scale - 1.0)
    return np.copysign(grown / (grown + 2.0), x)


@exact_inline
def _shifted_sine(x: float, quarter_turns: int) -> float:
    n = np.rint(x * (1 / _HALF_PI[0]))
    rest = _fma(n, -_HALF_PI[2], _fma(n, -_HALF_PI[1], _fma(n, -_HALF_PI[0], x)))
    # Past 1e15 a number's own rounding hides its phase: the result is then only kept in range.
    rest = np.copysign(1.0, rest) if abs(rest) > 1.0 else rest
    square = rest * rest
    sine = _fma(rest * square, _series(square, _SIN), rest)
    cosine = _fma(square, _series(square, _COS), 1.0)
    quadrant = _bits(n + _ROUNDER) + quarter_turns
    value = cosine if quadrant & 1 else sine
    return _from_bits(_bits(value) ^ ((quadrant & 2) << 62))


@exact_inline
def sin(x: float) -> float:
    value = _shifted_sine(x, 0)
    return x if x == 0.0 else value


@exact_inline
def cos(x: float) -> float:
    return _shifted_sine(x, 1)


@exact_inline
def _reduced_log(x: float) -> tuple[float, float]:
    """n and p, where log(x) = n·log(2) + p, for a finite x above 0."""
    is_tiny = x < 1e-300
    bits = _bits(x * 2.0**60 if is_tiny else x)
    n = (bits - _ROOT_HALF_BITS) >> 52
    near_one = _from_bits(bits - (n << 52))
    ratio = (near_one - 1.0) / (near_one + 1.0)
    square = ratio * ratio
    whole = _from_bits(_ROUNDER_BITS + n) - (_ROUNDER + 60.0 if is_tiny else _ROUNDER)
    return whole, 2.0 * _fma(ratio * square, _series(square, _ATANH), ratio)


@exact_inline
def log(x: float) -> float:
    n, part = _reduced_log(x)
    value = _fma(n, _LN2[0], _fma(n, _LN2[1], part))
    value = value if x < inf else x
    value = -inf if x == 0.0 else value
    return nan if x < 0.0 else value


@exact_inline
def power(x: float, y: float) -> float:
    """Its relative error is the rounding of y·log(x)."""
    value = exp(y * log(abs(x)))
    is_whole = np.floor(y) == y
    is_odd = is_whole & (np.floor(0.5 * y) != 0.5 * y)
    value = 1.0 if (y == 0.0) | (x == 1.0) | ((x == -1.0) & is_whole) else value
    value = np.copysign(value, x) if is_odd else value
    return nan if (x < 0.0) & (x > -inf) & (not is_whole) else value


@exact_inline
def minimum(a: float, b: float) -> float:
    return a if (a < b) | (a != a) else b


@exact_inline
def maximum(a: float, b: float) -> float:
    return a if (a > b) | (a != a) else b


@exact_inline
def sign(x: float) -> float:
    value = 1.0 if x > 0.0 else abs(x)
    return -1.0 if x < 0.0 else value


@exact_inline
def floor_divide(a: float, b: float) -> float:
    """The quotient that goes with `np.mod`, which floor(a / b) is not: 1 // 0.1 is 9."""
    rest = np.fmod(a, b)
    quotient = (a - rest) / b - (1.0 if (rest != 0.0) & ((rest < 0.0) != (b < 0.0)) else 0.0)
    whole = np.floor(quotient)
    whole = whole + 1.0 if quotient - whole > 0.5 else whole
    return a / b if b == 0.0 else whole
