"""What a picture shows of a snapshot: a field on a section, or along any straight line."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parpde.analysis.sections import Cuts, Section, at_points
from parpde.arrays import Array
from parpde.storage.snapshot import Snapshot

Line = tuple[Sequence[float], Sequence[float]]  # its ends

_POINTS_ON_A_LINE = 301


def components(snapshot: Snapshot) -> dict[str, str]:
    """The field that holds the velocity along each axis; empty unless all axes have one."""
    names = dict(zip(snapshot.coordinates, "uvw", strict=False))
    return names if len(names) > 1 and set(names.values()) <= set(snapshot.names) else {}


def drawable(snapshot: Snapshot) -> list[str]:
    """The stored fields, after the speed if there is a velocity."""
    return ["speed"] * bool(components(snapshot)) + [n for n in snapshot.names if n != "body"]


def place_text(place: Cuts) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in place.items())


def _read(snapshot: Snapshot, name: str, read: Callable[[str], Array]) -> Array:
    if name == "speed":
        return np.linalg.norm([read(part) for part in components(snapshot).values()], axis=0)
    return read(name)


@dataclass(frozen=True)
class Profile:
    """A field along a line; NaN inside bodies."""

    abscissa: str
    positions: Array
    values: Array


@dataclass(frozen=True)
class View:
    section: Section
    name: str

    @cached_property
    def values(self) -> Array:
        return _read(self.section.snapshot, self.name, self.section.values)

    def profile(self) -> Profile:
        """For a section with one axis left."""
        ((axis, points),) = self.section.axes.items()
        return Profile(axis, points, np.where(self.section.bodies() == 0, self.values, np.nan))


def along_line(snapshot: Snapshot, name: str, line: Line) -> Profile:
    points = np.linspace(line[0], line[1], _POINTS_ON_A_LINE)
    values = _read(snapshot, name, lambda part: at_points(snapshot, part, points))
    if "body" in snapshot.names:
        values[at_points(snapshot, "body", points) != 0] = np.nan
    moving = np.flatnonzero(points[0] != points[-1])
    if len(moving) == 1:
        return Profile(list(snapshot.coordinates)[moving[0]], points[:, moving[0]], values)
    return Profile("distance along the line", np.linalg.norm(points - points[0], axis=1), values)
