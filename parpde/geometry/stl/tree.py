"""A bounding volume hierarchy of triangles, for the lines and boxes that meet them.

Each node has a box along the axes, and one that is turned to lie along one of its triangles. The
second keeps long slanted facets apart, whose upright boxes all overlap. The tree is complete:
node n has the children 2n and 2n + 1, so it is walked without a stack.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parpde.arrays import Array
from parpde.compiled import inline, kernel
from parpde.geometry.stl import topology

_LEAF = 8  # triangles, at most
_SLACK = 1e-13  # of the largest coordinate: more than any rounding in a test

# A node's row has the low and high ends along x, y and z, and then three slabs: each is a unit
# vector, and the low and high ends along it.
_SLABS, _SLAB, _ROW = 6, 5, 21


class Crossings(NamedTuple):
    line: Any
    depth: Array  # the coordinate along the axis that is nearest to the line's direction
    face: Any
    sense: Any  # ±1, by the side of the face that looks down that axis


def spatial_order(vertices: Array, faces: Any) -> Any:
    """An order in which each half, quarter and so on is compact."""
    from scipy.spatial import KDTree

    centres = sum(vertices[corner] for corner in faces.T)
    # The splits are in the middle only if there are no ties.
    centres += 1e-9 * np.ptp(centres) * np.random.default_rng(0).random((len(faces), 3))
    return KDTree(centres, leafsize=_LEAF).indices


class Tree:
    order: Any  # set by `around`: the number that each of its faces had

    def __init__(self, vertices: Array, faces: Any) -> None:
        """The faces are in `spatial_order`, which stays good if the vertices are moved alike."""
        self.vertices, self.faces = np.ascontiguousarray(vertices), np.ascontiguousarray(faces)
        starts = np.array([0, len(faces)])
        while np.diff(starts).max() > _LEAF:
            starts = np.insert(starts, range(1, len(starts)), (starts[:-1] + starts[1:]) // 2)
        nodes = np.zeros((2 * (len(starts) - 1), _ROW))
        self._slack = _SLACK * np.abs(vertices).max()
        for level in range((len(starts) - 1).bit_length()):
            ends = starts[:: (len(starts) - 1) >> level]
            rows = nodes[1 << level : 2 << level]
            frames = _frames(self.vertices[self.faces[(ends[:-1] + ends[1:]) // 2]])
            for slab, vectors in enumerate(frames):
                rows[:, _SLABS + _SLAB * slab :][:, :3] = vectors
            _fit(self.vertices, self.faces, ends.copy(), self._slack, rows)
        self._parts = (self.vertices, self.faces, starts, nodes)

    @classmethod
    def around(cls, vertices: Array, faces: Any) -> "Tree":
        """For faces in any order."""
        order = spatial_order(vertices, faces)
        tree = cls(vertices, faces[order])
        tree.order = order
        return tree

    @cached_property
    def area_vectors(self) -> Array:
        """As [axis, face]."""
        return np.ascontiguousarray(topology.area_vectors(self.vertices, self.faces).T)

    def crossings(self, points: Array, directions: Array) -> Crossings:
        """Of whole lines through the points, line by line. A line through an edge or a vertex is
        taken to pass just above it on the other axes, so it never slips between two faces.
        """
        lines = np.ascontiguousarray(np.concatenate([points, directions]).T)
        room, done = 2 * len(lines) + 64, 0
        parts: list[list[Any]] = []
        while not parts or done < len(lines):
            found = Crossings(*(np.empty(room, kind) for kind in (int, float, np.int32, np.int8)))
            done, count = _cross(*self._parts, lines, done, *found)
            parts.append([values[:count] for values in found])
            room *= 2
        return Crossings(*map(np.concatenate, zip(*parts, strict=True)))

    def meets(self, lows: Array, highs: Array) -> Any:
        """Whether any triangle touches each box."""
        boxes = np.concatenate([(lows + highs) / 2, (highs - lows) / 2 + self._slack])
        met = np.zeros(boxes.shape[1], bool)
        _meet(*self._parts, np.ascontiguousarray(boxes.T), met)
        return met


def _frames(corners: Array) -> tuple[Array, Array, Array]:
    """Unit vectors normal to each triangle, across it and along its longest side.

    One that is 0, for a triangle with no area, bounds nothing and does no harm.
    """
    sides = corners - np.roll(corners, 1, axis=1)
    longest = sides[np.arange(len(sides)), (sides**2).sum(axis=2).argmax(axis=1)]
    along, normal = (
        vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
        for vectors in (longest, np.cross(sides[:, 0], sides[:, 1]))
    )
    return normal, np.cross(normal, along), along


@inline
def _dot(rows: Array, row: int, at: int, vector: Any) -> float:
    return rows[row, at] * vector[0] + rows[row, at + 1] * vector[1] + rows[row, at + 2] * vector[2]


@inline
def _three(rows: Array, row: int, at: int) -> Any:
    return rows[row, at], rows[row, at + 1], rows[row, at + 2]


@inline
def _after(node: int) -> int:
    """The next node that is not below this one; 1, the root, when there is none."""
    while node & 1:
        node >>= 1
    return node + 1


@kernel
def _fit(vertices: Array, faces: Any, ends: Any, slack: float, rows: Array) -> None:
    for row in range(len(rows)):
        for k in range(3):
            at = _SLABS + _SLAB * k
            low, high, least, most = np.inf, -np.inf, np.inf, -np.inf
            for face in range(ends[row], ends[row + 1]):
                for corner in range(3):
                    vertex = faces[face, corner]
                    low, high = min(low, vertices[vertex, k]), max(high, vertices[vertex, k])
                    height = _dot(rows, row, at, _three(vertices, vertex, 0))
                    least, most = min(least, height), max(most, height)
            rows[row, 2 * k], rows[row, 2 * k + 1] = low - slack, high + slack
            rows[row, at + 3], rows[row, at + 4] = least - slack, most + slack


@inline
def _narrowed(near: float, far: float, below: float, above: float, rate: float) -> Any:
    """The part of a line that is also in a slab, whose sides are so far from the line's point."""
    if rate == 0:
        return (near, far) if below <= 0 <= above else (np.inf, -np.inf)
    first, second = below / rate, above / rate
    return max(near, min(first, second)), min(far, max(first, second))


@inline
def _line_enters(nodes: Array, node: int, point: Any, direction: Any) -> bool:
    near, far = -np.inf, np.inf
    for k in range(3):
        below, above = nodes[node, 2 * k] - point[k], nodes[node, 2 * k + 1] - point[k]
        near, far = _narrowed(near, far, below, above, direction[k])
    for at in range(_SLABS, _ROW, _SLAB):
        if near > far:
            return False
        height, rate = _dot(nodes, node, at, point), _dot(nodes, node, at, direction)
        below, above = nodes[node, at + 3] - height, nodes[node, at + 4] - height
        near, far = _narrowed(near, far, below, above, rate)
    return near <= far


@inline
def _seen(vertices: Array, vertex: int, axes: Any, point: Any, slopes: Any) -> Any:
    """A vertex's two offsets from the line, and its depth."""
    i, j, k = axes
    ahead = vertices[vertex, k] - point[k]
    return (
        vertices[vertex, i] - point[i] - slopes[0] * ahead,
        vertices[vertex, j] - point[j] - slopes[1] * ahead,
        vertices[vertex, k],
    )


@inline
def _side(a: Any, b: Any) -> int:
    """Of an edge, on which the line passes. Comparing the products, and not subtracting them,
    gives the edge's two faces exactly opposite answers.
    """
    left, right = a[0] * b[1], a[1] * b[0]
    if left == right:
        left, right = (a[1], b[1]) if a[1] != b[1] else (b[0], a[0])
    return int(left > right) - int(left < right)


@kernel
def _cross(
    vertices: Array,
    faces: Any,
    starts: Any,
    nodes: Array,
    lines: Array,
    first: int,
    line: Any,
    depth: Array,
    crossed: Any,
    sense: Any,
) -> tuple[int, int]:
    """Returns how many lines are done before the room runs out, and how many crossings."""
    count, leaves = 0, len(starts) - 1
    for n in range(first, len(lines)):
        point, direction, k = _three(lines, n, 0), _three(lines, n, 3), 0
        for axis in range(1, 3):
            if abs(direction[axis]) > abs(direction[k]):
                k = axis
        axes = ((k + 1) % 3, (k + 2) % 3, k)
        slopes = (direction[axes[0]] / direction[k], direction[axes[1]] / direction[k])
        node, before = 1, count
        while True:
            if _line_enters(nodes, node, point, direction):
                if node < leaves:
                    node *= 2
                    continue
                for face in range(starts[node - leaves], starts[node - leaves + 1]):
                    a = _seen(vertices, faces[face, 0], axes, point, slopes)
                    b = _seen(vertices, faces[face, 1], axes, point, slopes)
                    c = _seen(vertices, faces[face, 2], axes, point, slopes)
                    side = _side(a, b)
                    if side == 0 or _side(b, c) != side or _side(c, a) != side:
                        continue
                    if count == len(line):
                        return n, before
                    of_a = abs(b[0] * c[1] - b[1] * c[0])
                    of_b = abs(c[0] * a[1] - c[1] * a[0])
                    of_c = abs(a[0] * b[1] - a[1] * b[0])
                    rise = of_b * (b[2] - a[2]) + of_c * (c[2] - a[2])
                    depth[count] = a[2] + rise / max(of_a + of_b + of_c, 1e-300)
                    line[count], crossed[count], sense[count] = n, face, side
                    count += 1
            node = _after(node)
            if node == 1:
                break
    return len(lines), count


@inline
def _box_enters(nodes: Array, node: int, centre: Any, half: Any) -> bool:
    for k in range(3):
        if centre[k] + half[k] < nodes[node, 2 * k] or centre[k] - half[k] > nodes[node, 2 * k + 1]:
            return False
    for at in range(_SLABS, _ROW, _SLAB):
        height, reach = _dot(nodes, node, at, centre), _reach(_three(nodes, node, at), half)
        if height + reach < nodes[node, at + 3] or height - reach > nodes[node, at + 4]:
            return False
    return True


@inline
def _reach(vector: Any, half: Any) -> float:
    return abs(vector[0]) * half[0] + abs(vector[1]) * half[1] + abs(vector[2]) * half[2]


@inline
def _minus(a: Any, b: Any) -> Any:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def _crossed(a: Any, b: Any) -> Any:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _separates(vector: Any, corners: Any, half: Any) -> bool:
    least, most = np.inf, -np.inf
    for corner in corners:
        height = vector[0] * corner[0] + vector[1] * corner[1] + vector[2] * corner[2]
        least, most = min(least, height), max(most, height)
    return max(least, -most) > _reach(vector, half)


@inline
def _touches(corners: Any, half: Any) -> bool:
    """A triangle and a box around the origin, by the separating axis theorem."""
    for k in range(3):
        unit = (1.0 * (k == 0), 1.0 * (k == 1), 1.0 * (k == 2))
        if _separates(unit, corners, half):
            return False
        for side in range(3):
            edge = _minus(corners[(side + 1) % 3], corners[side])
            if _separates(_crossed(unit, edge), corners, half):
                return False
    normal = _crossed(_minus(corners[1], corners[0]), _minus(corners[2], corners[0]))
    return not _separates(normal, corners, half)


@kernel
def _meet(vertices: Array, faces: Any, starts: Any, nodes: Array, boxes: Array, met: Any) -> None:
    leaves = len(starts) - 1
    for n in range(len(boxes)):
        centre, half, node = _three(boxes, n, 0), _three(boxes, n, 3), 1
        while not met[n]:
            if _box_enters(nodes, node, centre, half):
                if node < leaves:
                    node *= 2
                    continue
                for face in range(starts[node - leaves], starts[node - leaves + 1]):
                    corners = (
                        _minus(_three(vertices, faces[face, 0], 0), centre),
                        _minus(_three(vertices, faces[face, 1], 0), centre),
                        _minus(_three(vertices, faces[face, 2], 0), centre),
                    )
                    met[n] = met[n] or _touches(corners, half)
            node = _after(node)
            if node == 1:
                break
