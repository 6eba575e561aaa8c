"""Values of distributed fields at points, and whole fields for those who ask."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from parpde.arrays import Array, Box, box_shape, overlap, within
from parpde.errors import InputError
from parpde.grid.derived import derived_fields
from parpde.grid.field import Field
from parpde.grid.interpolation import stencil
from parpde.parallel.processes import total


def gather(comm: MPI.Comm, field: Field, box: Box) -> Array:
    """Any box of a field, on every rank."""
    values = np.zeros(box_shape(box))
    if mine := overlap(box, field.box):
        values[within(mine, box)] = field.read(mine)
    return total(comm, values)


def global_fields(comm: MPI.Comm, model: str, fields: Mapping[str, Field]) -> dict[str, Field]:
    """The same fields and those derived from them, able to read any box, collectively."""
    whole = {
        name: replace(f, box=tuple(slice(0, n) for n in f.shape), read=partial(gather, comm, f))
        for name, f in fields.items()
    }
    return whole | derived_fields(model, whole)


class Probes:
    """Each rank weighs the part of a point's stencil that it owns."""

    def __init__(
        self, comm: MPI.Comm, fields: Mapping[str, Field], points: Mapping[str, Sequence[float]]
    ) -> None:
        """`points` are given by the key to name in an error."""
        self._comm, self._count = comm, len(points)
        self._shares: list[tuple[int, Box, Array]] = []
        mesh = next(iter(fields.values()))
        read_body = partial(gather, comm, fields["body"]) if "body" in fields else None
        for index, (key, point) in enumerate(points.items()):
            try:
                box, weights = stencil(mesh, point, read_body)
            except InputError as error:
                raise InputError(f"{key}: {error}") from None
            if mine := overlap(box, mesh.box):
                self._shares.append((index, mine, weights[within(mine, box)]))

    def read(self, fields: Sequence[Field]) -> Array:
        """Indexed [point, field]."""
        values = np.zeros((self._count, len(fields)))
        for index, part, weights in self._shares:
            values[index] = [np.vdot(weights, field.read(part)) for field in fields]
        return total(self._comm, values)
