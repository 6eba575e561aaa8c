"""Transforms that diagonalise a 1D operator: K⁻¹ = backward · diag(1/λ) · forward.

They act along the middle axis of C-ordered arrays shaped (outer, n, inner), in place if wanted.
A singular operator's constant mode comes first, with λ exactly 0.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol

import numpy as np
from numba import uint64

from parpde.arrays import Array, Shape
from parpde.compiled import inline, kernel
from parpde.grid.operator import Operator1D

# Up to this size, two half-size matrix products beat an FFT.
DENSE_LIMIT = 128

# (low end, high end): (SciPy's transform, its type, s, m), for the angles π(k + s)/(n + m).
_TRIGONOMETRIC = {
    ("cell flux", "cell flux"): ("dct", 2, 0.0, 0),
    ("cell value", "cell value"): ("dst", 2, 1.0, 0),
    ("cell flux", "cell value"): ("dct", 4, 0.5, 0),
    ("cell value", "cell flux"): ("dst", 4, 0.5, 0),
    ("node flux", "node flux"): ("dct", 1, 0.0, -1),
    ("node value", "node value"): ("dst", 1, 1.0, 1),
    ("node flux", "node value"): ("dct", 3, 0.5, 0),
    ("node value", "node flux"): ("dst", 3, 0.5, 0),
}
# An end's (weight, conductance), relative to the interior's.
_ENDS = {"cell flux": (1, 0), "cell value": (1, 2), "node flux": (0.5, 0), "node value": (1, 1)}


Calls = Iterator[Callable[[], object]]


class Transform(Protocol):
    """Its methods yield the calls that do the work, to be kept and made again and again."""

    eigenvalues: Array

    def forward(self, source: Array, target: Array, scratch: Array) -> Calls: ...

    def backward(self, source: Array, target: Array, scratch: Array) -> Calls: ...


def diagonalise(operator: Operator1D) -> Transform:
    if operator.size > DENSE_LIMIT and (fast := _fast_transform(operator)):
        return fast
    return Eigenvectors(operator)


def _same(first: Array | float, second: Array | float) -> bool:
    return np.allclose(first, second, rtol=1e-13, atol=0)


def _fast_transform(operator: Operator1D) -> "Trigonometric | None":
    import scipy.fft
    import scipy.fftpack

    weights, links, modes = operator.weights, operator.conductances, np.arange(operator.size)
    if not (_same(weights[1:-1], weights[1]) and _same(links[1:-1], links[1])):
        return None
    relative = [np.array([weights[end] / weights[1], links[end] / links[1]]) for end in (0, -1)]
    low, high = (
        next((name for name, end in _ENDS.items() if _same(actual, np.array(end))), "")
        for actual in relative
    )
    if operator.periodic and low == high == "node value":
        angles = 2 * np.pi * ((modes + 1) // 2) / operator.size
        return Trigonometric(operator, scipy.fftpack.rfft, scipy.fftpack.irfft, angles)
    if operator.periodic or (low, high) not in _TRIGONOMETRIC:
        return None
    name, kind, shift, extra = _TRIGONOMETRIC[low, high]
    forward, backward = (partial(getattr(scipy.fft, i + name), type=kind) for i in ("", "i"))
    return Trigonometric(
        operator, forward, backward, np.pi * (modes + shift) / (operator.size + extra)
    )


class Trigonometric:
    """A cosine, sine or Fourier transform on a uniform axis: λ = (4c/w) sin²(θ/2)."""

    def __init__(
        self,
        operator: Operator1D,
        forward: Callable[..., Array],
        backward: Callable[..., Array],
        angles: Array,
    ) -> None:
        self._forward, self._backward = forward, backward
        self._per_volume = 1 / operator.weights[:, None]
        stiffness = operator.conductances[1] / operator.weights[1]
        self.eigenvalues = 4 * stiffness * np.sin(angles / 2) ** 2

    def forward(self, source: Array, target: Array, scratch: Array) -> Calls:
        yield partial(np.multiply, source, self._per_volume, target)
        yield partial(self._overwrite, self._forward, target)

    def backward(self, source: Array, target: Array, scratch: Array) -> Calls:
        if not np.may_share_memory(source, target):
            yield partial(np.copyto, target, source)
        yield partial(self._overwrite, self._backward, target)

    @staticmethod
    def _overwrite(function: Callable[..., Array], values: Array) -> None:
        result = function(values, axis=1, overwrite_x=True)
        if not np.may_share_memory(result, values):
            values[...] = result


class Eigenvectors:
    """Products with the eigenvectors of K q = λ W q, normalised so that QᵀWQ = I.

    On a mirror-symmetric axis each mode is even or odd. The values are then folded into sums and
    differences about the middle, and two half-size products do the work in half the time.
    """

    def __init__(self, operator: Operator1D) -> None:
        size, weights = operator.size, operator.weights
        mirrored = _same(weights, weights[::-1]) and _same(
            operator.conductances, operator.conductances[::-1]
        )
        self._pairs = size // 2 if mirrored else 0
        matrix = _folded(_folded(operator.dense(), self._pairs).T, self._pairs)
        folded_weights = np.concatenate([weights[: size - self._pairs], weights[: self._pairs]])
        folded_weights[: self._pairs] *= 2
        folded_weights[size - self._pairs :] *= 2
        self._blocks: list[tuple[slice, Array, Array]] = []
        self.eigenvalues = np.empty(size)
        for part in (slice(0, size - self._pairs), slice(size - self._pairs, size)):
            if part.start < part.stop:
                singular = operator.singular and part.start == 0
                values, vectors = _modes(matrix[part, part], folded_weights[part], singular)
                self.eigenvalues[part] = values
                self._blocks.append((part, vectors, np.ascontiguousarray(vectors.T)))

    def forward(self, source: Array, target: Array, scratch: Array) -> Calls:
        yield partial(_fold, source, scratch, self._pairs)
        for part, vectors, transposed in self._blocks:
            yield _product(transposed, vectors, scratch[:, part], target[:, part])

    def backward(self, source: Array, target: Array, scratch: Array) -> Calls:
        for part, vectors, transposed in self._blocks:
            yield _product(vectors, transposed, source[:, part], scratch[:, part])
        yield partial(_unfold, scratch, target, self._pairs)


def _modes(matrix: Array, weights: Array, singular: bool) -> tuple[Array, Array]:
    root = np.sqrt(weights)
    values, vectors = np.linalg.eigh(matrix / root / root[:, None])
    if singular:
        # The mean must be separated to rounding, which eigh cannot do on a stretched axis.
        constant = root / np.linalg.norm(root)
        vectors -= np.outer(constant, constant @ vectors)
        values[0], vectors[:, 0] = 0.0, constant
    return values, np.ascontiguousarray(vectors / root[:, None])


def _product(
    matrix: Array, transposed: Array, source: Array, target: Array
) -> Callable[[], object]:
    if source.shape[2] == 1:
        return partial(np.matmul, source[:, :, 0], transposed, target[:, :, 0])
    return partial(np.matmul, matrix, source, target)


def _folded(matrix: Array, pairs: int) -> Array:
    result = np.empty((1, *matrix.shape))
    _fold(np.ascontiguousarray(matrix)[None], result, pairs)
    return result[0]


@kernel
def _fold(source: Array, target: Array, pairs: int) -> None:
    """Sums of the outer `pairs` mirror pairs, then the unpaired middle, then the differences."""
    _butterflies(source, target, pairs, True)


@kernel
def _unfold(source: Array, target: Array, pairs: int) -> None:
    """The transpose of _fold."""
    _butterflies(source, target, pairs, False)


@inline
def _butterflies(source: Array, target: Array, pairs: int, folding: bool) -> None:
    outers, size, inner = source.shape
    if inner == 1:  # spelled out, so that the loop over pairs is the one that vectorises
        for o in range(outers):
            for i in range(pairs):
                _butterfly(source, target, (o, i, 0), pairs, folding)
            for i in range(pairs, size - pairs):
                target[o, uint64(i), 0] = source[o, uint64(i), 0]
        return
    for o in range(outers):
        for i in range(pairs):
            for k in range(inner):
                _butterfly(source, target, (o, i, k), pairs, folding)
        for i in range(pairs, size - pairs):
            for k in range(inner):
                target[o, i, k] = source[o, i, k]


@inline
def _butterfly(source: Array, target: Array, at: Shape, pairs: int, folding: bool) -> None:
    o, i, k = at
    mirror, odd = uint64(source.shape[1] - 1 - i), uint64(source.shape[1] - pairs + i)
    first, second = source[o, i, k], source[o, mirror if folding else odd, k]
    target[o, i, k] = first + second
    target[o, odd if folding else mirror, k] = first - second
