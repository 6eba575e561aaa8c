"""Fourier, cosine and sine transforms of many lines at once:  y = S₂ F S₁ x.

F is the discrete Fourier transform, in the self-sorting passes of Stockham's algorithm. S₁ and S₂
have one or two complex entries a row, and make of it the real transform that is wanted. Being real,
that can take two lines as one complex line; and a vector holds four of those.
SciPy's transforms take several times as long on lines as short as a grid's.
"""

from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.compiled import inline, kernel
from parpde.lanes import LANES, broadcast, copy_turned, load, store

BATCH = 2 * LANES  # lines at a time: the real parts, then the imaginary ones
_ODD_RADICES = (3, 5, 7, 11, 13)

# A sparse matrix: the columns and the entries of each row's terms, both indexed [row, term].
Sparse = tuple[Any, Any]


def radices(size: int) -> list[int] | None:
    """Its factors, unless one is too large for a fast transform."""
    found = []
    for radix in (4, 2, *_ODD_RADICES):
        while size % radix == 0:
            found.append(radix)
            size //= radix
    return found if size == 1 else None


def transposed(matrix: Sparse) -> Sparse:
    """Of one whose columns have as many terms as its rows."""
    columns, entries = matrix
    order = np.argsort(columns, axis=None, kind="stable").reshape(columns.shape)
    return order // columns.shape[1], entries.reshape(-1)[order]


def _product(left: Sparse, right: Sparse) -> Sparse:
    rows = len(left[0])
    entries = left[1][:, :, None] * right[1][left[0]]
    return right[0][left[0]].reshape(rows, -1), entries.reshape(rows, -1)


def plan(before: Sparse, after: Sparse) -> tuple[Any, Any, Array]:
    """The tables from which `transform` applies after · F · before.

    Each pass has a row (terms, stride, first entry). With a stride, it is one of radix 4.
    """
    size = len(before[0])
    rows, stride = np.arange(size)[:, None], 1
    passes = [(0, before)]
    # An end with one term a row is merged with the pass beside it, unless that is of radix 4.
    is_simple_before = before[0].shape[1] == 1
    for radix in (radices(size) or [])[:: -1 if is_simple_before else 1]:
        # Row (radix·p + k)·stride + q is the k-th mode of the values (p + r·groups)·stride + q.
        groups, terms = size // (stride * radix), np.arange(radix)
        if radix == 4:
            turns = np.arange(groups)[:, None] * terms * stride
            passes.append((stride, (turns, np.exp(-2j * np.pi * turns / size))))
        else:
            p, k = np.divmod(rows // stride, radix)
            sources = (p + terms * groups) * stride
            twiddles = np.exp(-2j * np.pi * (k * sources % size) / size)
            passes.append((0, (sources + rows % stride, twiddles)))
        stride *= radix
    passes.append((0, after))
    first = 0 if is_simple_before else len(passes) - 2
    if not (passes[first][0] or passes[first + 1][0]):
        passes[first : first + 2] = [(0, _product(passes[first + 1][1], passes[first][1]))]
    columns, entries = (np.concatenate([m[n].ravel() for _, m in passes]) for n in (0, 1))
    starts = np.cumsum([0, *(m[0].size for _, m in passes)])
    table = [(m[0].shape[1], s, at) for (s, m), at in zip(passes, starts, strict=False)]
    return np.array(table), BATCH * columns, entries.astype(complex).view(float)


@inline
def _get(work: Array, at: int) -> Any:
    return load(work, at), load(work, at + LANES)


@inline
def _put(work: Array, at: int, value: Any) -> None:
    store(work, at, value[0])
    store(work, at + LANES, value[1])


@inline
def _factor(entries: Array, number: int) -> Any:
    return broadcast(entries[np.uint64(2 * number)]), broadcast(entries[np.uint64(2 * number + 1)])


@inline
def _times(a: Any, b: Any) -> Any:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def _radix_4(work: Array, ends: Any, size: int, stride: int, entries: Array, first: int) -> None:
    quarter, step = BATCH * (size // 4), BATCH * stride
    read, write = ends
    for p in range(size // (4 * stride)):
        n = first + 4 * p
        w1, w2, w3 = _factor(entries, n + 1), _factor(entries, n + 2), _factor(entries, n + 3)
        for _ in range(stride):
            a, b = _get(work, read), _get(work, read + quarter)
            c, d = _get(work, read + 2 * quarter), _get(work, read + 3 * quarter)
            even, odd = (a[0] + c[0], a[1] + c[1]), (b[0] + d[0], b[1] + d[1])
            rest, turned = (a[0] - c[0], a[1] - c[1]), (b[1] - d[1], d[0] - b[0])
            _put(work, write, (even[0] + odd[0], even[1] + odd[1]))
            _put(work, write + step, _times(w1, (rest[0] + turned[0], rest[1] + turned[1])))
            _put(work, write + 2 * step, _times(w2, (even[0] - odd[0], even[1] - odd[1])))
            _put(work, write + 3 * step, _times(w3, (rest[0] - turned[0], rest[1] - turned[1])))
            read, write = read + BATCH, write + BATCH
        write += 3 * step


@inline
def _sparse(work: Array, ends: Any, size: int, terms: int, matrix: Sparse, first: int) -> None:
    (read, write), (columns, entries) = ends, matrix
    for row in range(size):
        n = first + row * terms
        real, imaginary = _times(_factor(entries, n), _get(work, read + columns[np.uint64(n)]))
        for term in range(n + 1, n + terms):
            w, x = _factor(entries, term), _get(work, read + columns[np.uint64(term)])
            real = real + w[0] * x[0] - w[1] * x[1]
            imaginary = imaginary + w[0] * x[1] + w[1] * x[0]
        _put(work, write + BATCH * row, (real, imaginary))


@inline
def _copy(source: Array, read: Any, target: Array, write: Any, size: Any) -> None:
    """As `copy_turned`, but not transposed, and for at most a batch of columns."""
    for i in range(size[0]):
        at, to = read[0] + i * read[1], write[0] + i * write[1]
        if size[1] == BATCH:
            _put(target, to, _get(source, at))
        else:
            for n in range(size[1]):
                target[np.uint64(to + n)] = source[np.uint64(at + n)]


@kernel
def transform(
    source: Array, target: Array, size: int, inner: int, tables: Any, work: Array
) -> None:
    """Along the middle axis of flat arrays shaped (outer, size, inner), which may be the same.

    `work` has room for two batches of lines.
    """
    passes, columns, entries = tables
    # Lines lie side by side, unless they are the last axis.
    lines, apart = (inner, 1) if inner > 1 else (len(source) // size, size)
    for origin in range(0, len(source), size * lines):
        for line in range(0, lines, BATCH):
            start, count = origin + line * apart, min(lines - line, BATCH)
            for i in range(size if count < BATCH else 0):
                _put(work, BATCH * i, (broadcast(0.0), broadcast(0.0)))
            if inner == 1:
                copy_turned(source, (start, size), work, (0, BATCH), (count, size))
            else:
                _copy(source, (start, inner), work, (0, BATCH), (size, count))
            ends = (0, BATCH * size)
            for number in range(len(passes)):
                terms, stride, first = passes[number, 0], passes[number, 1], passes[number, 2]
                if stride:
                    _radix_4(work, ends, size, stride, entries, first)
                elif terms == 1:  # spelled out, so that the common loops over terms are unrolled
                    _sparse(work, ends, size, 1, (columns, entries), first)
                elif terms == 2:
                    _sparse(work, ends, size, 2, (columns, entries), first)
                else:
                    _sparse(work, ends, size, terms, (columns, entries), first)
                ends = (ends[1], ends[0])
            if inner == 1:
                copy_turned(work, (ends[0], BATCH), target, (start, size), (size, count))
            else:
                _copy(work, (ends[0], BATCH), target, (start, inner), (size, count))
