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
from parpde.linear import fourier

# Up to these sizes, two half-size matrix products beat SciPy's FFT, and our own.
DENSE_LIMIT, _SHORTEST_FOURIER = 128, 24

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
    size, ends = operator.size, _ends_if_uniform(operator)
    has_factors = size >= _SHORTEST_FOURIER and fourier.radices(size)
    if ends and has_factors and (operator.periodic or all("cell" in end for end in ends)):
        return Fourier(operator, ends)
    return Trigonometric(operator, ends) if ends and size > DENSE_LIMIT else Eigenvectors(operator)


def _same(first: Array | float, second: Array | float) -> bool:
    return np.allclose(first, second, rtol=1e-13, atol=0)


def _ends_if_uniform(operator: Operator1D) -> tuple[str, str] | None:
    """The kinds of its two ends, if its modes are sines and cosines."""
    weights, links = operator.weights, operator.conductances
    if operator.size < 3 or not (_same(weights[1:-1], weights[1]) and _same(links[1:-1], links[1])):
        return None
    relative = [np.array([weights[end] / weights[1], links[end] / links[1]]) for end in (0, -1)]
    low, high = (
        next((name for name, end in _ENDS.items() if _same(actual, np.array(end))), "")
        for actual in relative
    )
    fits = low == high == "node value" if operator.periodic else (low, high) in _TRIGONOMETRIC
    return (low, high) if fits else None


def _eigenvalues(operator: Operator1D, ends: tuple[str, str]) -> Array:
    """λ = (4c/w) sin²(θ/2). On a periodic axis, each θ but 0 and π has two modes in a row."""
    modes, (_, _, shift, extra) = np.arange(operator.size), _TRIGONOMETRIC[ends]
    if operator.periodic:
        angles = 2 * np.pi * ((modes + 1) // 2) / operator.size
    else:
        angles = np.pi * (modes + shift) / (operator.size + extra)
    return 4 * operator.conductances[1] / operator.weights[1] * np.sin(angles / 2) ** 2


class Fourier:
    """For a uniform axis of cells, or a periodic one, whose size has only small factors.

    Mode k is Σⱼ xⱼ cos(θₖ (j + ½)), or the sine if the low end's value is given. With the odd j
    taken backwards after the even ones, as vₘ, that is Σₘ ±vₘ cos(θₖ (2m + ½)): two terms of the
    Fourier transform of v. A periodic axis has Hartley's modes, cos(θj) ± sin(θj).
    """

    def __init__(self, operator: Operator1D, ends: tuple[str, str]) -> None:
        size, self.eigenvalues = operator.size, _eigenvalues(operator, ends)
        m = k = np.arange(size)
        if operator.periodic:
            order, turns, waves = m, np.ones(size), (k + 1) // 2 * (-1) ** k
            mirrors, phases = -waves, np.full(size, np.exp(0.25j * np.pi))
        else:
            name, _, shift, _ = _TRIGONOMETRIC[ends]
            order = np.concatenate([m[::2], m[1::2][::-1]])
            half, is_sine = shift % 1, name == "dst"
            signs = np.where((order % 2 == 1) & (is_sine != bool(half)), -1, 1)
            turns, waves = signs * np.exp(-2j * np.pi * half * m / size), k + int(shift)
            mirrors = -waves - int(2 * half)
            phases = 1j**is_sine * np.exp(-0.5j * np.pi * (k + shift) / size)
        # The scale that makes QᵀWQ = I, as for the eigenvectors. Some modes are their own mirrors.
        is_single = (waves - mirrors) % size == 0
        phases /= np.sqrt(
            2 * size * operator.weights[1] * np.where(is_single, 2 * phases.real**2, 1)
        )
        before = order[:, None], turns[:, None]
        after = np.transpose([waves, mirrors]) % size, np.transpose([phases, phases.conj()])
        self._forward = fourier.plan(before, after)
        self._backward = fourier.plan(fourier.transposed(after), fourier.transposed(before))
        self._work = np.empty(2 * fourier.BATCH * (size + 1))

    def forward(self, source: Array, target: Array, scratch: Array) -> Calls:
        yield self._call(source, target, self._forward)

    def backward(self, source: Array, target: Array, scratch: Array) -> Calls:
        yield self._call(source, target, self._backward)

    def _call(self, source: Array, target: Array, plan: object) -> Callable[[], object]:
        work = self._work[
            -self._work.ctypes.data // 8 % fourier.BATCH :
        ]  # from a cache line's start
        return partial(
            fourier.transform, source.reshape(-1), target.reshape(-1), *source.shape[1:], plan, work
        )


class Trigonometric:
    """SciPy's cosine, sine or Fourier transform, for any other uniform axis."""

    def __init__(self, operator: Operator1D, ends: tuple[str, str]) -> None:
        import scipy.fft
        import scipy.fftpack

        name, kind, _, _ = _TRIGONOMETRIC[ends]
        self._forward, self._backward = (
            getattr(scipy.fftpack, inverse + "rfft")
            if operator.periodic
            else partial(getattr(scipy.fft, inverse + name), type=kind)
            for inverse in ("", "i")
        )
        self._per_volume = 1 / operator.weights[:, None]
        self.eigenvalues = _eigenvalues(operator, ends)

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
