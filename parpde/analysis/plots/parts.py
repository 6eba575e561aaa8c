"""A picture of a case's regions and bodies as its grid sees them."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from parpde.analysis.parts import NamedPart
from parpde.analysis.plots import style
from parpde.arrays import Array
from parpde.grid.axis import Axis

_MOST_ROWS = 6
_MOST_GRID_LINES = 200
_OUTLINE_LINES = 600
_PALE = 0.35  # the strength of a part's colour in a cell that it only enters
_INSET = 1e-6  # of a cell, so that a face on a grid line does not mark the cells beside it
_MOST_SLENDER = 8


def draw(parts: Sequence[NamedPart], axes: Sequence[Axis]) -> Figure:
    """In 3D, each part has a row of three planes through its middle."""
    planes = list(combinations(range(len(axes)), min(len(axes), 2)))
    found = [part for part in parts if part.measures] if len(axes) == 3 else []
    rows = {_middle(part, axes): part.title for part in found[:_MOST_ROWS]}
    rows = rows or {tuple(axis.cells // 2 for axis in axes): ""}
    size = (13, 3.4 * len(rows) + 1) if len(axes) == 3 else (9, 3 * len(axes) + 0.5)
    figure = Figure(figsize=size, layout="constrained")
    panels = figure.subplots(len(rows), len(planes), squeeze=False)
    colours = [np.array(to_rgb(colormaps["tab10"](n % 10))) for n in range(len(parts))]
    for row, (cell, title) in zip(panels, rows.items(), strict=True):
        for panel, plane in zip(row, planes, strict=True):
            _cells(panel, parts, colours, axes, plane, cell)
            _outlines(panel, parts, axes, plane, cell)
            for index in set(range(len(axes))) - set(plane):
                place = f"{axes[index].name} = {axes[index].centres[cell[index]]:.6g}"
                panel.set_title(f"{title}: {place}", fontsize="medium", parse_math=False)
    keys = [Patch(color=tuple(c), label=part.title) for part, c in zip(parts, colours, strict=True)]
    figure.legend(handles=keys, loc="outside lower center", ncols=min(len(keys), 4))
    figure.suptitle(
        "Full: the cell's centre is inside. Pale: the part only enters the cell. Black: surface.",
        fontsize=10,
    )
    return figure


def _middle(part: NamedPart, axes: Sequence[Axis]) -> tuple[int, ...]:
    assert part.measures
    middles = zip(axes, (part.measures.low + part.measures.high) / 2, strict=True)
    return tuple(int(np.abs(axis.centres - at).argmin()) for axis, at in middles)


def _cells(
    panel: Axes,
    parts: Sequence[NamedPart],
    colours: Sequence[Array],
    axes: Sequence[Axis],
    plane: tuple[int, ...],
    cell: tuple[int, ...],
) -> None:
    chosen = [slice(None) if n in plane else slice(at, at + 1) for n, at in enumerate(cell)]
    centres = np.ix_(*(axis.centres[part] for axis, part in zip(axes, chosen, strict=True)))
    halves = np.ix_(*(a.widths[p] * (0.5 - _INSET) for a, p in zip(axes, chosen, strict=True)))
    lows, highs = ([c + s * h for c, h in zip(centres, halves, strict=True)] for s in (-1, 1))
    image = np.ones((*np.broadcast_shapes(*map(np.shape, centres)), 3))
    for part, colour in zip(parts, colours, strict=True):
        entered = part.solid.may_cross(lows, highs)
        image[entered] += _PALE * (colour - image[entered])
        image[part.solid.closure(centres)] = colour
    across, up = axes[plane[0]], axes[plane[1]] if len(plane) > 1 else Axis("", np.arange(2.0))
    fine = max(across.cells, up.cells) > _MOST_GRID_LINES
    panel.pcolormesh(
        across.nodes,
        up.nodes,
        image.reshape(across.cells, up.cells, 3).transpose(1, 0, 2),
        edgecolors="none" if fine else (0, 0, 0, 0.12),
        linewidth=0.2,
    )
    panel.set_xlabel(across.name)
    panel.locator_params(axis="x", nbins=3 if len(axes) == 3 else "auto")
    panel.set_ylabel(up.name, **style.upright(up.name))
    if len(plane) == 1:
        panel.set_yticks([])
    elif 1 / _MOST_SLENDER <= across.length / up.length <= _MOST_SLENDER:
        panel.set_aspect("equal")


def _outlines(
    panel: Axes,
    parts: Sequence[NamedPart],
    axes: Sequence[Axis],
    plane: tuple[int, ...],
    cell: tuple[int, ...],
) -> None:
    """The crossings of many lines, which show a layer however thin it is."""
    shares = (np.arange(_OUTLINE_LINES) + 0.5) / _OUTLINE_LINES
    for along in plane:
        places = [
            axis.nodes[0] + axis.length * shares if n in plane else axis.centres[[cell[n]]]
            for n, axis in enumerate(axes)
        ]
        breaks = np.linspace(axes[along].nodes[0], axes[along].nodes[-1], 17)
        places[along], length = breaks[:-1], breaks[1] - breaks[0]
        starts = np.reshape(np.meshgrid(*places), (len(axes), -1))
        for part in parts:
            segment, fraction, _ = part.solid.hits(starts, along, np.full(starts.shape[1], length))
            points = starts[:, segment]
            points[along] += fraction * length
            if len(plane) == 1:
                panel.vlines(points[0], 0, 1, colors="k")
            else:
                panel.plot(*points[list(plane)], "k.", markersize=0.8, rasterized=True)
