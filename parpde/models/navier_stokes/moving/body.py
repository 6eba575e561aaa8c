"""One moving body among this rank's cells, over a step."""

from functools import reduce
from typing import Any

import numpy as np

from parpde.arrays import Array, as_3d, quotient
from parpde.errors import CoarseGridError, CoarseGridWarning, InputError, warn
from parpde.geometry.distance import SignedDistance
from parpde.geometry.fit import extent_text
from parpde.geometry.motion import MovingShape, Pose
from parpde.grid.axis import Axis
from parpde.models.navier_stokes.discretisation.staggered import WIDTH, Staggered
from parpde.models.navier_stokes.moving import kernels

_REACH = 1.75  # cells: a link from a face to the surface, and a layer of whole cells inside
_INSTANT = 1e-3  # of a step, over which velocities are found
_MOST_BLOCKS = 2e7
_THIN, _TOO_THIN = 0.1, 0.9  # of the surface


def _places(axis: Axis, part: slice) -> Array:
    widths = np.pad(axis.widths, 2, "wrap" if axis.periodic else "edge")
    faces = np.concatenate(
        [axis.nodes[0] - np.cumsum(widths[1::-1])[::-1], axis.nodes, axis.nodes[-1:] + widths[-2]]
    )
    return np.array([faces + widths / 2, faces])[:, part.start : part.stop + 4].copy()


class Cells:
    """Some of the padded cells: as `rows` for the kernels, as an `index`, and `flat`."""

    def __init__(self, layout: Staggered, rows: Any) -> None:
        self._layout, self.rows, self._volumes = layout, rows, dict[int | None, Array]()
        self.strides = layout.strides
        self.index = tuple(rows.T[-layout.grid.ndim :].astype(np.intp, order="C"))
        self.flat = np.ravel_multi_index(self.index, layout.shape)

    def volumes(self, faces: int | None) -> Array:
        """0 in the halo."""
        if faces not in self._volumes:
            sizes = (
                along[at]
                for along, at in zip(self._layout.own_volumes[faces], self.index, strict=True)
            )
            self._volumes[faces] = reduce(np.multiply, sizes)
        return self._volumes[faces]


class MovingBody:
    """After `place`, the `band` has the cells that the surface comes near within the step, and
    `deep` those further inside. Making one is collective.
    """

    def __init__(self, shape: MovingShape, name: str, layout: Staggered, end: float) -> None:
        self.shape, self.name, self._layout, grid = shape, name, layout, layout.grid
        shape.require_no_jump(0.0, end)
        self._distance = distance = self._tabulate(end)
        # The kernels' idle axis in 2D is the first, and that of the geometry the last.
        self._order = np.roll(np.arange(3), 3 - grid.ndim)
        self._frame = np.zeros((kernels.SPACING + 1, 3))
        self._frame[kernels.ORIGIN, -grid.ndim :] = (
            shape.middle[: grid.ndim] - distance.origin
        ) / distance.spacing
        self._frame[kernels.PERIODS] = periods = shape.periods[self._order]
        self._frame[kernels.PER_PERIODS] = quotient(1, periods)
        self._frame[kernels.SPACING] = distance.spacing
        idle = 3 - grid.ndim
        own = map(_places, grid.axes, grid.cells.box)
        self._places = (*[np.zeros((2, 3))] * idle, *own)
        widths = [layout.metric(axis, WIDTH) for axis in range(grid.ndim)]
        self._reaches = (*[np.zeros(1)] * idle, *(_REACH * at for at in widths))
        offsets = distance.surface - shape.middle[: grid.ndim]
        self._corners = np.array([offsets.min(axis=0), offsets.max(axis=0)])
        shape.measure_radius(distance.surface)
        self._is_bounded = np.isfinite(shape.extent).all() and not shape.keys.invert
        self._scratch = np.zeros([at.shape[1] for at in self._places])
        self._room = np.empty((2, int(np.prod(layout.shape)), 3), np.int32)  # mostly never touched

    def _tabulate(self, end: float) -> SignedDistance:
        shape, grid = self.shape, self._layout.grid
        box, names = shape.seen_until(end), [axis.name for axis in grid.axes]
        if SignedDistance.block_count(box, shape.cell) > _MOST_BLOCKS:
            raise InputError(
                f"{shape.key}: too much of this endless shape passes through the grid. Bound it, "
                "or make the axis along which it moves periodic."
            )
        found = None
        if (box[0] < box[1]).all():
            found = SignedDistance(shape.shape, shape.keys.invert, box, shape.cell, grid.comm)
        if found is None or not len(found.surface):
            ends = np.array([axis.nodes[[0, -1]] for axis in grid.axes]).T
            raise CoarseGridError(
                f"{shape.key}: the grid never sees the surface of '{self.name}'. At t = 0 it spans "
                f"{extent_text(names, *shape.extent)}, and the grid spans "
                f"{extent_text(names, *ends)}. Check its position and units, or refine the grid."
            )
        if found.thin_share > _TOO_THIN:
            raise CoarseGridError(
                f"{shape.key}: '{self.name}' is too thin for the grid, so fluid would pass through "
                "it. Refine the grid until it is at least two cells thick."
            )
        if found.thin_share > _THIN:
            warn(
                f"{shape.key}: parts of '{self.name}' are under a cell thick; refine the grid.",
                CoarseGridWarning,
            )
        return found

    def place(self, time: float, step: float, instant: float = 0.0) -> None:
        """For a step. If that is 0, an `instant` must be given for the velocities."""
        self._instant, self._known = instant or _INSTANT * step, dict[Any, Any]()
        pose, frame = self.pose(time + step / 2), self._frame_at(time + step / 2)
        travel = 0.55 * self.shape.travel(time, time + step) if step else 0.0
        search = self._search(pose, travel), self._reaches, travel
        counts = kernels.classify(self._distance.table, frame, self._places, search, *self._room)
        self.band, self.deep = (
            Cells(self._layout, rows[:n]) for rows, n in zip(self._room, counts, strict=True)
        )
        pairs = zip(self._reaches[-len(self.band.index) :], self.band.index, strict=True)
        self._widths = sum(reaches.take(at) for reaches, at in pairs) / (
            _REACH * len(self.band.index)
        )

    def _search(self, pose: Pose, travel: float) -> tuple[Any, ...]:
        """Along each axis, the cells of a box around it."""
        ndim = self._layout.grid.ndim
        found = [np.arange(size) for size in (1, *self._layout.shape)[-3:]]
        if self._is_bounded:
            ends = pose.turn[:ndim, :ndim] * self._corners[:, None]
            margin = travel + max(at.max() for at in self._reaches)
            offsets = self.shape.relative(pose, [at[0, 1:-1] for at in self._places[-ndim:]])
            lows, highs = (
                ends.min(axis=0).sum(axis=1) - margin,
                ends.max(axis=0).sum(axis=1) + margin,
            )
            found[-ndim:] = (
                np.flatnonzero((at > a) & (at < b))
                for at, a, b in zip(offsets, lows, highs, strict=True)
            )
        return tuple(found)

    def _motion(self, time: float) -> tuple[Pose, Array]:
        if time not in self._known:
            self._known[time] = self.shape.pose_and_twist(
                time, self._instant if time else -self._instant
            )
        return self._known[time]

    def pose(self, time: float) -> Pose:
        return self._motion(time)[0]

    def twist(self, time: float) -> Array:
        return self._motion(time)[1]

    def _frame_at(self, time: float) -> Array:
        if (time, "frame") not in self._known:
            (pose, twist), order, idle = self._motion(time), self._order, 3 - self._layout.grid.ndim
            self._known[time, "frame"] = frame = self._frame.copy()
            frame[idle:3] = pose.turn.T[order[idle:, None], order] / self._distance.spacing
            frame[kernels.MIDDLE] = pose.middle[order]
            frame[kernels.VELOCITY : kernels.SPIN + 1] = twist[:, order]
        return self._known[time, "frame"]

    def _kernel_axis(self, faces: int | None) -> int:
        return -1 if faces is None else faces + 3 - self._layout.grid.ndim

    def sample(self, time: float, faces: int | None, rows: int = kernels.SHARES) -> Array:
        """At least so many `rows` of `kernels.sample`, for the band."""
        if len(self._known.get((time, faces), ())) < rows:
            self._known[time, faces] = results = np.empty((rows, len(self.band.rows)))
            arguments = (
                self._places,
                self.band.rows,
                self._kernel_axis(faces),
                self._scratch,
                results,
            )
            kernels.sample((self._distance.table, self._frame_at(time)), *arguments)
        return self._known[time, faces]

    def distances(self, time: float, faces: int | None) -> Array:
        return self.sample(time, faces, 1)[kernels.DISTANCE]

    def shares(self, time: float, faces: int | None) -> Array:
        """Of the band's control volumes that it fills, which vary smoothly as it moves."""
        return np.minimum(np.maximum(0.5 - self.distances(time, faces) / self._widths, 0), 1)

    def fill_deep(self, time: float, faces: int | None, solved: Any, values: Array) -> None:
        """With a component of its velocity."""
        arguments = (
            self._places,
            self.deep.rows,
            self._kernel_axis(faces),
            as_3d(solved),
            as_3d(values),
        )
        kernels.set_rigid(self._frame_at(time), *arguments)

    def offsets(self, time: float, faces: int | None) -> Array:
        """Of the band from the body's middle, along the grid's axes."""
        index = self.band.index
        lines = [at[int(axis == faces), 1:] for axis, at in enumerate(self._places[-len(index) :])]
        pairs = zip(self.shape.relative(self.pose(time), lines), index, strict=True)
        return np.array([line.take(at) for line, at in pairs])
