"""The rigid motion of a body whose `rotate` or `translate` uses t.

The body's own frame is the grid's at t = 0. Vectors have three components, in 2D too.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from parpde.arrays import Array, quotient
from parpde.errors import InputError
from parpde.geometry.placement import in_space, rodrigues, unit_axis
from parpde.geometry.settings import ShapeKeys
from parpde.geometry.solid import Solid
from parpde.grid.axis import Axis

_SAMPLES, _BISECTIONS = 4096, 48
_JUMP = 1e-2  # of a cell
_QUARTERS = np.linspace(0, 1, 5)
_GOLDEN = (5**0.5 - 1) / 2


class Pose(NamedTuple):
    turn: Array  # the matrix from the body's own frame
    middle: Array  # where its middle is
    pivot: Array  # and the point about which it turns


class MovingShape:
    """The `shape` in its own frame, with an `extent` around its surface, which may be infinite.

    Along a periodic axis, the period around its middle repeats.
    """

    def __init__(
        self, key: str, keys: ShapeKeys, shape: Solid, extent: Array, axes: Sequence[Axis]
    ) -> None:
        self.key, self.keys, self.shape, self.extent, self._axes = key, keys, shape, extent, axes
        self._box = np.array([axis.nodes[[0, -1]] for axis in axes]).T
        self.periods = in_space([axis.length * axis.periodic for axis in axes])
        is_bounded = np.isfinite(extent).all(axis=0)
        self.middle = in_space(np.where(is_bounded, extent, self._box).mean(axis=0).tolist())
        angle = keys.rotate.angle if keys.rotate else 0.0
        self._given: list[Any] = [*[*(keys.translate or ()), 0.0, 0.0, 0.0][:3], angle]
        self._axis, self._start = unit_axis(keys.rotate), self._parameters(np.zeros(1))[:, 0]
        self._skew, self._cycles = (
            np.cross(np.eye(3), self._axis),
            np.append(self.periods, 360.0)[:, None],
        )
        self._per_cycles = quotient(1, self._cycles)
        self._about = in_space(keys.rotate.about if keys.rotate else None)
        widths = []
        for axis, (low, high) in zip(axes, extent.T, strict=True):
            covered = axis.widths[(axis.nodes[1:] >= low) & (axis.nodes[:-1] <= high)]
            widths.append(float(np.median(covered if len(covered) else axis.widths)))
        self.cell = min(widths)  # a typical width of the cells around it
        self.radius = 0.0
        self.measure_radius(np.array(list(product(*np.where(is_bounded, extent, self._box).T))))

    def measure_radius(self, points: Array) -> None:
        """From the axis about which it turns, to the furthest of these rows."""
        arms = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))) - self._about - self._start[:3]
        self.radius = float(np.linalg.norm(cross(self._axis, arms.T), axis=0).max())

    def _parameters(self, times: Array) -> Array:
        """The translation, and then the angle in degrees."""
        found = np.empty((4, len(times)))
        for row, given in zip(found, self._given, strict=True):
            row[...] = given if isinstance(given, float) else given.interpreted({"t": times})
        return found

    def _unwrapped(self, changes: Array) -> Array:
        """A whole turn, or a whole period, is no change."""
        return changes - self._cycles * np.rint(changes * self._per_cycles)

    def _travels(self, changes: Array) -> Array:
        """How far any point of the surface may have gone."""
        x, y, z, degrees = self._unwrapped(changes)
        return np.sqrt(x * x + y * y + z * z) + np.radians(self.radius) * np.abs(degrees)

    def travel(self, start: float, stop: float) -> float:
        parameters = self._parameters(start + (stop - start) * _QUARTERS)
        return float(self._travels(parameters[:, 1:] - parameters[:, :-1]).sum())

    def _pose_for(self, parameters: Array) -> Pose:
        turn = np.eye(3)
        if self.keys.turns:
            turn = rodrigues(self._skew, parameters[3] - self._start[3])
        pivot = self._about + parameters[:3]
        return Pose(turn, pivot + turn @ (self.middle - self._about - self._start[:3]), pivot)

    def pose(self, time: float) -> Pose:
        return self._pose_for(self._parameters(np.array([time]))[:, 0])

    def pose_and_twist(self, time: float, instant: float) -> tuple[Pose, Array]:
        """A twist is the middle's velocity and the angular one, as two rows. It is found over two
        instants before the time, or after it if they are negative, so a kink may lie on that.
        """
        parameters = self._parameters(time - instant * np.arange(3))
        rates = self._unwrapped(parameters[:, 1:] - parameters[:, :-1]) @ [
            -1.5 / instant,
            0.5 / instant,
        ]
        pose, spin = self._pose_for(parameters[:, 0]), np.radians(rates[3]) * self._axis
        return pose, np.array([rates[:3] + cross(spin, pose.middle - pose.pivot), spin])

    def relative(self, pose: Pose, points: Sequence[Array] | Array) -> list[Array]:
        """To the nearest image of its middle."""
        offsets = [at - middle for at, middle in zip(points, pose.middle, strict=False)]
        pairs = zip(offsets, self.periods, strict=False)
        return [at - period * np.floor(at / period + 0.5) if period else at for at, period in pairs]

    def at(self, time: float) -> Solid:
        pose = self.pose(time)

        def contains(points: Sequence[Array]) -> Any:
            offsets = self.relative(pose, points)
            own = [
                sum((w * at for w, at in zip(column, offsets, strict=False) if w), middle)
                for column, middle in zip(pose.turn.T[: len(offsets)], self.middle, strict=False)
            ]
            return self.shape.contains(own) != self.keys.invert

        return Solid(contains)

    def seen_until(self, end: float) -> Array:
        """A box, in its own frame, around the part of its surface that ever is in the grid."""
        times = end * np.append(np.arange(_SAMPLES // 8) * _GOLDEN % 1, 1)
        ndim, seen = len(self._axes), []
        corners, periods = np.array(list(product((0, 1), repeat=ndim))), self.periods[:ndim]
        for pose in map(self._pose_for, self._parameters(times).T):
            box = np.where(
                periods > 0, np.outer([-0.5, 0.5], periods), self._box - pose.middle[:ndim]
            )
            seen.append(box[corners, range(ndim)] @ pose.turn[:ndim, :ndim] + self.middle[:ndim])
        return np.array(
            [
                np.maximum(np.min(seen, (0, 1)), self.extent[0]),
                np.minimum(np.max(seen, (0, 1)), self.extent[1]),
            ]
        )

    def require_no_jump(self, start: float, stop: float) -> None:
        """Each of many intervals is halved again and again, towards the larger change."""
        times = np.linspace(start, stop, _SAMPLES + 1 if stop - start > 1e-9 * stop else 2)
        low, high = times[:-1], times[1:]
        for part in self.keys.motion:
            part(t=times)  # which refuses one that is not finite
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            first, second = map(
                self._travels, np.diff([self._parameters(t) for t in (low, middle, high)], axis=0)
            )
            low, high = np.where(first > second, (low, middle), (middle, high))
        changes = self._parameters(high) - self._parameters(low)
        for index in np.flatnonzero(self._travels(changes) > _JUMP * self.cell):
            change = self._unwrapped(changes)[:, index]
            row = int(np.argmax(np.abs(change) * [1, 1, 1, np.radians(self.radius)]))
            raise InputError(
                f"{self.key}.{'rotate.angle' if row == 3 else f'translate[{row}]'}: jumps by "
                f"{change[row]:.4g} at t = {round(high[index], 12):.6g}, which would take an "
                "infinite speed. Make it continuous, with a ramp such as clip((t - 1) / 0.1, 0, 1)."
            )


def cross(a: Any, b: Any) -> Array:
    """Along the first axis. NumPy's own takes longer to call than to work."""
    return np.array(
        [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
    )
