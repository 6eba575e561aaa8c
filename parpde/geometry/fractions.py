"""The open fractions of half cells or of their faces. Nearly all are 0 or 1, and take a byte."""

from typing import Any

import numpy as np

from parpde.arrays import Array, Box


class Fractions:
    """1 where `whole`; `values` at the sorted flat indices `partial`; otherwise 0.

    NumPy takes it for the full array, which has eight times the size.
    """

    def __init__(self, whole: Any, partial: Any, values: Array) -> None:
        self.whole, self.shape = np.ascontiguousarray(whole), whole.shape
        self.whole.reshape(-1)[partial] = values == 1
        kept = (values != 0) & (values != 1)
        self.partial, self.values = partial[kept], values[kept]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        full = self.whole.astype(float)
        full.reshape(-1)[self.partial] = self.values
        return full

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        """At positions that are given by axis."""
        flat = np.ravel_multi_index(index, self.shape)
        found = self.whole.reshape(-1)[flat].astype(float)
        if len(self.partial):
            nearest = np.searchsorted(self.partial, flat).clip(max=len(self.partial) - 1)
            found += self.values[nearest] * (self.partial[nearest] == flat)
        return found

    def part(self, box: Box) -> "Fractions":
        """As an array is sliced."""
        whole, kept, places = self.whole[box].copy(), np.ones(len(self.partial), bool), []
        for at, part, count in zip(self.positions, box, self.shape, strict=True):
            start, stop, step = part.indices(count)
            kept &= (at >= start) & (at < stop) & ((at - start) % step == 0)
            places.append((at - start) // step)
        partial = np.ravel_multi_index(tuple(at[kept] for at in places), whole.shape)
        return Fractions(whole, partial, self.values[kept])

    def minimum(self, other: "Fractions") -> "Fractions":
        partial = np.union1d(self.partial, other.partial)
        index = np.unravel_index(partial, self.shape)
        return Fractions(self.whole & other.whole, partial, np.minimum(self[index], other[index]))

    @property
    def positions(self) -> tuple[Any, ...]:
        """Of the partial ones, by axis."""
        return np.unravel_index(self.partial, self.shape)
