"""A balance with constant coefficients, in the form that the fused kernels take."""

from typing import Any

import numpy as np

from parpde.arrays import Array, as_3d
from parpde.models.heat.problem import Problem
from parpde.transport.balance import Balance


class BoxForm:
    def __init__(self, problem: Problem) -> None:
        self._dirichlet, self._mesh = problem.dirichlet, problem.mesh
        self._absent = 3 - problem.mesh.ndim
        lines = problem.balance(0.0, problem.now).lines()
        self.axes = [np.array([[0.0], [0.0], [0.0], [1.0]])] * self._absent + [
            np.array(np.broadcast_arrays(*(part.ravel() for part in line), free))
            for line, free in zip(lines, problem.dirichlet.free_along, strict=True)
        ]
        shape = [axis.shape[1] for axis in self.axes]
        self._faces = tuple(np.zeros((2, *shape[:a], *shape[a + 1 :])) for a in range(3))
        inner = np.vstack([self.axes[2], problem.mesh.sizes[-1]])[:, 1:-1]
        self._is_even = bool(inner.size and (inner == inner[:, :1]).all())
        self._made_for: tuple[Any, Any] = (None, None)

    def arguments(self, balance: Balance, step: float, changes: Any = None) -> tuple[Any, ...]:
        """See box_kernels. `changes` are those of the Dirichlet sides' nodes."""
        scale = step / balance.capacity.item()
        if changes is not None or balance is not self._made_for[0] or step != self._made_for[1]:
            for patch in balance.patches:
                unknown = self._dirichlet.free[patch.index]
                self._face(patch.axis, patch.index)[...] = as_3d(scale * patch.load * unknown)
            for group, change in zip(
                self._dirichlet.sides, () if changes is None else changes, strict=False
            ):
                assert group.axis is not None
                self._face(group.axis, group.index)[...] = as_3d(change * group.share)
            if balance.source is not getattr(self._made_for[0], "source", None):
                self._source = self._mesh.rows(balance.source)
            self._loaded = any(face.any() for face in self._faces)
            self._made_for = (balance, step)
        return (
            *self.axes,
            self._source,
            *self._faces,
            scale,
            self._is_plain(balance),
            self._loaded,
        )

    def _is_plain(self, balance: Balance) -> bool:
        """Whether nothing varies between this rank's ends of the last axis."""
        return self._is_even and balance.source.shape[-1] == 1

    def _face(self, axis: int, index: Any) -> Array:
        end = int(index[axis].start != 0)
        return np.expand_dims(self._faces[axis + self._absent][end], axis + self._absent)
