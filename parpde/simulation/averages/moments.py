"""The running means and second moments of a model's fields, on this rank's part of their mesh."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from parpde.arrays import Array, Box, box_shape, slabs, within
from parpde.grid.derived import has_velocity
from parpde.grid.field import Block, Field
from parpde.simulation.averages import kernels

_COVARIANCES = (("u", "v"), ("u", "w"), ("v", "w"), ("u", "T"), ("v", "T"), ("w", "T"))


def _averaged(fields: Collection[str]) -> list[str]:
    return [name for name in fields if name != "body"]


def _pairs(model: str, fields: Collection[str]) -> dict[str, tuple[str, str]]:
    """The two factors of each second moment, by the name of the field that shows it."""
    pairs = {f"{name}_rms": (name, name) for name in _averaged(fields)}
    covariances = _COVARIANCES if has_velocity(model) else ()
    return pairs | {a + b: (a, b) for a, b in covariances if a in fields and b in fields}


def average_names(model: str, fields: Collection[str]) -> list[str]:
    """The fields that averaging adds to these."""
    return [*(f"{name}_mean" for name in _averaged(fields)), *_pairs(model, fields)]


def bytes_per_point(model: str, fields: Collection[str]) -> int:
    return 8 * (2 * len(_averaged(fields)) + len(_pairs(model, fields)))


class Moments:
    """The mean ā = ∫a dt / D and the moments ∫(a − ā)(b − b̄) dt over a duration D, which ends at
    the last sample. Nothing here communicates.
    """

    def __init__(self, model: str, fields: Mapping[str, Field]) -> None:
        mesh = next(iter(fields.values()))
        self._shape, self._box, self._pairs = mesh.shape, mesh.box, _pairs(model, fields)
        local = box_shape(mesh.box)
        self._last = {name: np.zeros(local) for name in _averaged(fields)}
        self._means = {name: np.zeros(local) for name in self._last}
        self._moments = {name: np.zeros(local) for name in self._pairs}

    def blocks(self) -> dict[str, Block]:
        """For a checkpoint; the names are part of its format."""
        arrays = {f"average_last_{name}": values for name, values in self._last.items()}
        arrays |= {f"average_mean_{name}": values for name, values in self._means.items()}
        arrays |= {f"average_moment_{a}_{b}": self._moments[n] for n, (a, b) in self._pairs.items()}
        return {name: Block(self._shape, self._box, values) for name, values in arrays.items()}

    def begin(self, fields: Mapping[str, Field]) -> None:
        for part in self._pieces():
            local = within(part, self._box)
            for name, last in self._last.items():
                last[local] = self._means[name][local] = fields[name].read(part)
        for moment in self._moments.values():
            moment.fill(0)  # a damaged checkpoint may have been read into it

    def add(self, fields: Mapping[str, Field], span: float, duration: float) -> None:
        """Take a sample, `span` after the last one and `duration` after the first."""
        share = span / duration
        for part in self._pieces():
            local = within(part, self._box)
            terms = {name: self._terms(name, fields[name], part) for name in self._last}
            for name, (a, b) in self._pairs.items():
                moment = self._moments[name][local].ravel()
                kernels.add_to_moment(moment, terms[a], terms[b], span, share)
            for mean, old, new in terms.values():
                kernels.add_to_mean(mean, old, new, share)
                old[:] = new

    def fields(self, now: Mapping[str, Field], span: float, duration: float) -> dict[str, Field]:
        """The averages as `add` would leave them. It is not called, so that the samples, and with
        them the later averages, do not depend on when output is written or a run is stopped.
        """

        def mean(name: str, part: Box) -> Array:
            values, old, new = self._terms(name, now[name], part)
            kernels.add_to_mean(values := values.copy(), old, new, span / duration)
            return values.reshape(box_shape(part))

        def moment(name: str, part: Box) -> Array:
            a, b = self._pairs[name]
            terms = {factor: self._terms(factor, now[factor], part) for factor in {a, b}}
            values = self._moments[name][within(part, self._box)].flatten()
            kernels.add_to_moment(values, terms[a], terms[b], span, span / duration)
            values = values.reshape(box_shape(part)) / duration
            return np.sqrt(values) if a == b else values

        reads: dict[str, Callable[[Box], Array]]
        reads = {f"{name}_mean": partial(mean, name) for name in self._last}
        reads |= {name: partial(moment, name) for name in self._pairs}
        mesh = next(iter(now.values()))
        return {name: replace(mesh, read=read) for name, read in reads.items()}

    def _pieces(self) -> Iterator[Box]:
        """Cut across the first axis, so that each is contiguous and flattens to a view."""
        return (part[::-1] for part in slabs(self._box[::-1]))

    def _terms(self, name: str, field: Field, part: Box) -> tuple[Array, Array, Array]:
        local = within(part, self._box)
        new = np.require(field.read(part), float, ["C", "W"])
        return self._means[name][local].ravel(), self._last[name][local].ravel(), new.ravel()
