"""Notice a solution that has blown up, and say so usefully."""

import numpy as np
from mpi4py import MPI

from parpde.errors import SolverError
from parpde.models.base import Model
from parpde.parallel.processes import largest

# Beyond this a value's square overflows, so the quantities are lost while the field is finite.
_ABSURD = 1e150


class BlowUp(SolverError):
    pass


def require_finite(comm: MPI.Comm, model: Model, time: float) -> None:
    arrays = model.state().arrays
    peaks = [np.maximum(b.values.max(initial=0), -b.values.min(initial=0)) for b in arrays.values()]
    broken = [
        name for name, peak in zip(arrays, largest(comm, peaks), strict=True) if peak > _ABSURD
    ]
    if broken:
        raise BlowUp(
            f"the solution blew up at t = {time:.6g}: the field {broken[0]} is no longer finite. "
            f"{model.blow_up_cure}"
        )
