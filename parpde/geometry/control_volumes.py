"""The control volumes along one axis, around its nodes or around its cell centres.

A grid of control volumes takes either kind along each axis. Those around a staggered velocity are
around nodes along the velocity's own axis, and around centres along the others.
"""

from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.grid.axis import Axis

CURVATURE = {"cartesian": 0, "cylindrical": 1, "spherical": 2}


def section_area(curvature: int, position: Any) -> Any:
    """The area of the coordinate surface at a position: 1, 2πr or 4πr²."""
    return (2 * np.pi * curvature or 1.0) * position**curvature


class ControlVolumes:
    """n `nodes`, which hold the unknowns, lie between n + 1 intervals. Each interval runs from one
    of the `starts` to one of the `ends`, and one of the `faces` divides it into two half cells.

    An interval `exists` if it links two nodes. A half cell beyond an end of the domain repeats one
    that is inside, and has no volume.
    """

    def __init__(self, axis: Axis, part: slice, curvature: int = 0, centred: bool = False) -> None:
        self.curvature = curvature
        (self._around_centres if centred else self._around_nodes)(axis, part)
        low, high = self.half_starts, self.half_ends
        first, middle, last = (section_area(curvature, at) for at in (low, (low + high) / 2, high))
        halves = self.half_exists * self.half_widths * ((first + 4 * middle + last) / 6)
        below, above = halves[1:-1:2], halves[2:-1:2]
        self.sizes = below + above
        self.shares = (below / self.sizes, above / self.sizes)
        self.areas = section_area(curvature, self.faces)
        self.lengths = (self.half_exists * self.half_widths)[1:-1].reshape(-1, 2).sum(axis=1)
        links = self.areas * self.exists / self.widths
        # The area of each control volume's low and high face, over its size.
        self.face_ratios = (self.areas[:-1] / self.sizes, self.areas[1:] / self.sizes)
        self.links = (links[:-1] / self.sizes, links[1:] / self.sizes)

    def _around_nodes(self, axis: Axis, part: slice) -> None:
        wanted = np.arange(part.start - 1, part.stop)
        cells = wanted % axis.cells if axis.periodic else wanted.clip(0, axis.cells - 1)
        self.exists = (cells == wanted) | axis.periodic
        self.nodes = axis.nodes[part]
        self.starts, self.ends = axis.nodes[cells], axis.nodes[cells + 1]
        self.faces, self.widths = axis.centres[cells], axis.widths[cells]
        # Where each interval's two nodes are in an array with a halo.
        first = np.arange(len(cells)) + (0 if axis.periodic else cells - wanted)
        self.end_nodes = first, first + 1
        self.half_starts = _interleaved(self.starts, self.faces)
        self.half_ends = _interleaved(self.faces, self.ends)
        self.half_widths, self.half_exists = self.widths.repeat(2) / 2, self.exists.repeat(2)

    def _around_centres(self, axis: Axis, part: slice) -> None:
        numbers = np.arange(part.start, part.stop + 1)
        points = axis.centres_and_ends.copy()
        if axis.periodic:
            points[[0, -1]] = axis.centres[-1] - axis.length, axis.centres[0] + axis.length
        self.exists = ((numbers > 0) & (numbers < axis.cells)) | axis.periodic
        self.nodes = axis.centres[part]
        self.starts, self.ends = points[numbers], points[numbers + 1]
        self.faces, self.widths = axis.nodes[numbers], axis.gaps[numbers]
        first, on_side = np.arange(len(numbers)), ~self.exists  # a side has no node
        self.end_nodes = first + (on_side & (numbers == 0)), first + 1 - (on_side & (numbers > 0))
        wanted = np.arange(2 * part.start - 1, 2 * part.stop + 1)
        halves = wanted % (2 * axis.cells) if axis.periodic else wanted.clip(0, 2 * axis.cells - 1)
        self.half_starts = _interleaved(axis.nodes[:-1], axis.centres)[halves]
        self.half_ends = _interleaved(axis.centres, axis.nodes[1:])[halves]
        self.half_widths = axis.widths[halves // 2] / 2
        self.half_exists = (halves == wanted) | axis.periodic


def _interleaved(first: Array, second: Array) -> Array:
    return np.stack([first, second], 1).ravel()
