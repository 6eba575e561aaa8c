"""A 3D run's surfaces, coloured by a field and seen from two sides."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, PowerNorm
from matplotlib.figure import Figure

from parpde.analysis.plots import style
from parpde.analysis.skin import Facets, Skin
from parpde.arrays import Array

_VIEWS = ((215, 28), (35, -22))  # azimuth and elevation, in degrees
_AMBIENT = 0.68  # of the light; shade must not hide the colours
_TYPICAL = 0.4  # the least share of the colour map that lies below the median
_DARKEST = 0.22  # of the temperature's colour map, below which shade would not show


def draw(skin: Skin, name: str, gravity: Array) -> Figure | None:
    """`gravity` marks the axes along which it acts. None if there is no surface."""
    facets = skin.facets
    if not len(facets.points) or np.isnan(values := skin.values(name)).all():
        return None
    limits = np.nanmin(values), np.nanmax(values)
    if name == "p":
        limits = tuple(np.nanquantile(values, [0.005, 0.995]))
    colours = colormaps[style.colour_scale(name, limits)[0]]
    if name == "T":
        colours = ListedColormap(colours(np.linspace(_DARKEST, 0.97, 256)))
    low, high = style.widened(limits)
    # One hot spot must not leave all the rest in one colour.
    typical = np.clip((np.nanmedian(values) - low) / (high - low), 0.1, _TYPICAL)
    power = np.log(_TYPICAL) / np.log(typical) if name == "T" else 1
    scale = ScalarMappable(PowerNorm(power, low, high), colours)
    figure = Figure(figsize=(10, 4.9), layout="constrained")
    panels = figure.subplots(1, 2)
    for panel, (azimuth, elevation) in zip(panels, _VIEWS, strict=True):
        camera = _camera(_upward(skin, gravity), *np.radians([azimuth, elevation]))
        _paint(panel, facets, scale.to_rgba(values)[:, :3], camera, np.sign(elevation))
    ticks = scale.norm.inverse(np.linspace(0, 1, 7))  # type: ignore[attr-defined]
    digits = (
        int(np.clip(np.log10(max(abs(low), abs(high)) / min(ticks[1] - ticks[0], 10)), 0, 6)) + 2
    )
    bar = figure.colorbar(
        scale, ax=panels, aspect=25, shrink=0.85, ticks=ticks, format=f"%.{digits}g"
    )
    bar.set_label(name, **style.upright(name))
    return figure


def _upward(skin: Skin, gravity: Array) -> int:
    """Against gravity; or away from the side on which the part stands; or else z."""
    if gravity.any():
        return int(gravity.argmax())
    standing = skin.footprints[:, 0] - skin.footprints[:, 1]
    return int(standing.argmax()) if standing.max() > 0.01 else 2


def _camera(up: int, azimuth: float, elevation: float) -> Array:
    """Its rows point right, up and at the viewer."""
    first, second, top = np.eye(3)[[(up + 1) % 3, (up + 2) % 3, up]]
    level = np.cos(azimuth) * first + np.sin(azimuth) * second
    towards, right = np.cos(elevation) * level + np.sin(elevation) * top, np.cross(top, level)
    return np.array([right, np.cross(towards, right), towards])


def _paint(panel: Axes, facets: Facets, colours: Array, camera: Array, side: float) -> None:
    """The far facets first, so that the near ones cover them. The light is above, or below."""
    corners, normals = facets.corners @ camera.T, facets.normals @ camera.T
    facing = np.flatnonzero(normals[:, 2] > -0.2)
    order = facing[np.argsort(corners[facing, :, 2].mean(axis=1))]
    light = np.clip(normals[order] @ np.array([-0.4, 0.55 * side, 0.73]), 0, 1)
    shaded = colours[order] * (_AMBIENT + (1 - _AMBIENT) * light)[:, None]
    outlines: Any = corners[order, :, :2]
    panel.add_collection(
        PolyCollection(outlines, facecolors=shaded, edgecolors=shaded, lw=0.35, rasterized=True)
    )
    low, high = outlines.min(axis=(0, 1)), outlines.max(axis=(0, 1))
    size, middle = (high - low).max(), (low + high) / 2
    panel.set(xlim=middle[0] + 0.53 * size * np.array([-1, 1]), aspect="equal")
    panel.set_ylim(middle[1] + size * np.array([-0.56, 0.5]))
    panel.set_axis_off()
    origin = np.array([0.11, 0.06])
    for name, direction in zip("xyz", camera[:2].T, strict=True):
        arrow = {"arrowstyle": "<|-", "color": "0.3", "lw": 0.8, "shrinkB": 0}
        place: Any = {"xycoords": "axes fraction", "ha": "center", "va": "center", "color": "0.3"}
        panel.annotate(
            name, tuple(origin), tuple(origin + 0.1 * direction), arrowprops=arrow, **place
        )
