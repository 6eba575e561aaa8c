"""Values of distributed fields at points, and whole fields for those who ask."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from parpde.arrays import Array, Box, box_shape, overlap, within
from parpde.errors import InputError
from parpde.grid.derived import derived_fields, within_bounds
from parpde.grid.field import Field
from parpde.grid.interpolation import points_inside, stencil
from parpde.models.base import Model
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

    def __init__(self, comm: MPI.Comm, model: Model, points: Mapping[str, Sequence[float]]) -> None:
        """`points` are given by the key to name in an error."""
        self._comm, self._model, fields = comm, model, model.fields()
        self.names = [name for name in fields if name != "body"]
        self._shape = len(points), len(self.names)
        self._shares: list[tuple[int, int, Box, Array]] = []
        moving = list(model.moving_bodies)

        def read_still(box: Box) -> Array:
            labels = gather(comm, fields["body"], box)
            return np.where(np.isin(labels, moving), 0, labels)

        read_body = read_still if "body" in fields else None
        for row, (key, point) in enumerate(points.items()):
            for column, name in enumerate(self.names):
                try:
                    place = points_inside(fields[name], [point])
                except InputError as error:
                    raise InputError(f"{key}: {error}") from None
                holder = model.holders(name, place)[0] if read_body else 0
                holder = 0 if -holder in moving else holder
                box, weights = stencil(fields[name], point, read_body, holder)
                if mine := overlap(box, fields[name].box):
                    self._shares.append((row, column, mine, weights[within(mine, box)]))

    def read(self) -> Array:
        """Indexed [point, field]."""
        values, fields = np.zeros(self._shape), self._model.fields()
        for row, column, part, weights in self._shares:
            values[row, column] = np.vdot(weights, fields[self.names[column]].read(part))
        values = total(self._comm, values)
        for column, name in enumerate(self.names):
            values[:, column] = within_bounds(name, values[:, column])
        return values
