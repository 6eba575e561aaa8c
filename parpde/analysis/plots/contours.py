"""Filled contours of a field on planes, with streamlines and bodies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import distance_transform_edt

from parpde.analysis.plots import style
from parpde.analysis.plots.views import View, place_text
from parpde.analysis.sections import Section, components
from parpde.analysis.species import species_of
from parpde.arrays import Array, outer

_BANDS = 32
_ROUND = [1, 2, 2.5, 5, 10]
_STREAMLINES = 22
_WIDE = 1.8  # width over height, past which a panel gets a row to itself
_MOST_SLENDER = 8  # a longer domain, such as a boundary layer's, is drawn stretched
_STRETCHED = 2.5
_MOST_UNEQUAL = 4.001  # of a box's sides, for its planes to be drawn at one scale
_SLACK = 0.02  # of a band: a plateau that lies on a level must not show its noise as stripes
_ROUNDING = 1e-12
_SHADOW: Any = [withStroke(linewidth=1.3, foreground=(0, 0, 0, 0.5))]  # for white lines on yellow


def limits(views: Sequence[View]) -> style.Limits:
    """The range to colour, from the points that show. Peaks of T and scalars matter, so stay."""
    parts = [_visible(view) for view in views]
    values, areas = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    if not values.size:
        return 0.0, 0.0
    name, snapshot = views[0].name, views[0].section.snapshot
    if name == "liquid_fraction":
        return 0.0, 1.0
    if name == "T" or _is_scalar(views[0]):
        return values.min(), values.max()
    if components(snapshot):
        speed = max(view.section.values("speed").max() for view in views)
        if np.abs(values).max() < _ROUNDING * speed ** (2 if name == "p" else 1):
            return 0.0, 0.0
    return style.bulk_limits(values, areas)


def _is_scalar(view: View) -> bool:
    """Or the time average of one."""
    names = species_of(view.section.snapshot)
    return any(view.name in (name, f"{name}_mean", f"{name}_rms") for name in names)


def draw(views: Sequence[View], span: style.Limits) -> Figure:
    """The same field on one or more planes, side by side under one colour scale."""
    name = views[0].name
    colours, span = style.colour_scale(name, style.widened(span))
    margin = _SLACK / 2 * (span[1] - span[0]) / _BANDS
    levels = np.asarray(
        MaxNLocator(_BANDS, steps=_ROUND).tick_values(span[0] + margin, span[1] - margin)
    )
    shapes = [_shape(view.section) for view in views]
    figure, panels, wide = _layout(views, shapes)
    shown = np.concatenate([_visible(view)[0] for view in views])
    slack = _SLACK * (levels[1] - levels[0])
    below, above = (shown < levels[0] - slack).any(), (shown > levels[-1] + slack).any()
    low, high = -np.inf if below else levels[0] + slack, np.inf if above else levels[-1] - slack
    for panel, view, (shape, stretch) in zip(panels, views, shapes, strict=True):
        (across, x), (up, y) = view.section.axes.items()
        filled = panel.contourf(
            x,
            y,
            np.ma.masked_invalid(np.clip(_continued(view) + slack, low, high)).T,
            levels,
            cmap=colours,
            extend=("neither", "min", "max", "both")[below + 2 * above],
        )
        if name in ("speed", "T", *species_of(view.section.snapshot)):
            _streamlines(panel, view)
        _bodies(panel, view)
        notes = [place_text(view.section.cuts), stretch]
        panel.set_title(", ".join(filter(None, notes)), fontsize="medium")
        panel.set(xlabel=across, xlim=x[[0, -1]], ylim=y[[0, -1]], box_aspect=1 / shape)
        panel.locator_params(axis="x", nbins=5 if len(views) > 1 or shape < _WIDE else "auto")
        panel.set_ylabel(up, **style.upright(up))
    bar: Any = {"location": "bottom", "aspect": 45} if wide else {"aspect": 25}
    ticks = np.asarray(MaxNLocator(8, steps=_ROUND).tick_values(levels[0], levels[-1]))
    ticks = ticks[(ticks > levels[0] - slack) & (ticks < levels[-1] + slack)]
    figure.colorbar(filled, ax=panels, ticks=ticks, **bar).set_label(name, **style.upright(name))
    return figure


def _visible(view: View) -> tuple[Array, Array]:
    """The values that no body hides, and the area around each."""
    section, values = view.section, view.values
    keep = ~section.hidden(view.name) & np.isfinite(values)
    return values[keep], outer([np.gradient(points) for points in section.axes.values()])[keep]


def _continued(view: View) -> Array:
    """With the nearest outside value in bodies, as their own would leave a fringe around them."""
    inside = view.section.hidden(view.name)
    if not inside.any() or inside.all():
        return view.values
    nearest = distance_transform_edt(inside, return_distances=False, return_indices=True)
    return view.values[tuple(nearest)]


def _shape(section: Section) -> tuple[float, str]:
    """A panel's width over its height, and a note if that is not the plane's own."""
    (across, x), (up, y) = section.axes.items()
    true = np.ptp(x) / np.ptp(y)
    slenderness = max(true, 1 / true)
    if slenderness <= _MOST_SLENDER:
        return true, ""
    note = f"{up if true > 1 else across} stretched {slenderness / _STRETCHED:.3g} times"
    return _STRETCHED ** np.sign(true - 1), note


def _layout(
    views: Sequence[View], drawn: list[tuple[float, str]]
) -> tuple[Figure, list[Axes], bool]:
    """Several planes share one scale where they can. Otherwise wide panels go one above another,
    with the colour bar below them.
    """
    shapes = [shape for shape, _ in drawn]
    widths, tall = np.array([[np.ptp(p) for p in view.section.axes.values()] for view in views]).T
    if len(views) > 1 and max(*widths, *tall) <= _MOST_UNEQUAL * min(*widths, *tall):
        inches = min(11 / widths.sum(), 4.2 / tall.max())
        size = (inches * widths.sum() + 3.6, inches * tall.max() + 1.4)
        figure = Figure(figsize=size, layout="constrained")
        return figure, list(figure.subplots(1, len(views), width_ratios=widths)), False
    wide = max(shapes) > _WIDE
    if wide:
        heights = [min(8 / shape, 3.5) for shape in shapes]
        figure = Figure(figsize=(9, sum(heights) + 0.75 * len(shapes) + 1.4), layout="compressed")
        panels = figure.subplots(len(shapes), 1, squeeze=False, height_ratios=heights)
    else:
        height = 4.8 if len(shapes) == 1 else 3.4
        width = max(height * sum(shapes) + 1.0 * len(shapes) + 1.2, 5)
        figure = Figure(figsize=(width, height + 1.2), layout="compressed")
        panels = figure.subplots(1, len(shapes), squeeze=False, width_ratios=shapes)
    return figure, list(panels.ravel()), wide


def _bodies(panel: Axes, view: View) -> None:
    """Grey where the field has no value. The others get only an outline."""
    axes, labels = view.section.axes.values(), view.section.bodies().T
    hidden = view.section.hidden(view.name).T
    if hidden.any():
        panel.contourf(*axes, 1.0 * hidden, [0.5, 2], colors=style.BODY, zorder=3)
    for inside in (hidden, *(labels == n for n in np.unique(labels[~hidden]) if n)):
        if inside.any() and not inside.all():
            colour = "k" if inside is hidden else "0.6"  # black is lost on a cold body
            panel.contour(*axes, 1.0 * inside, [0.5], colors=colour, linewidths=0.8, zorder=3)


def _streamlines(panel: Axes, view: View) -> None:
    """On a slice of a 3D flow, these follow the velocity's part in the plane."""
    section = view.section
    names = [components(section.snapshot).get(axis, "") for axis in section.axes]
    if not all(names):
        return
    x, y = section.axes.values()
    velocity = np.stack([section.values(name) for name in names], axis=-1)
    velocity[(section.bodies() != 0) | np.isnan(view.values)] = np.nan
    if not (np.abs(velocity) > _ROUNDING * section.values("speed").max()).any():
        return
    interpolate = RegularGridInterpolator((x, y), velocity, bounds_error=False)
    # Equal areas between isolines would leave a body's small wake empty.
    if "stream_function" in section.snapshot.names and "body" not in section.snapshot.names:
        _isolines(panel, section, interpolate)
        return
    x, y = (np.linspace(points[0], points[-1], 200) for points in (x, y))  # it needs even steps
    u, v = np.moveaxis(interpolate(tuple(np.meshgrid(x, y))), -1, 0)
    root = _shape(section)[0] ** 0.25
    drawn = panel.streamplot(
        x, y, u, v, color="white", linewidth=0.6, arrowsize=0.7, density=(root, 1 / root)
    )
    drawn.lines.set_path_effects(_SHADOW)


def _isolines(panel: Axes, section: Section, velocity: RegularGridInterpolator) -> None:
    """Of the stream function, with equal areas between them so that weak eddies show too."""
    view = View(section, "stream_function")
    values = view.values
    shares = (np.arange(_STREAMLINES) + 0.5) / _STREAMLINES
    levels = np.unique(style.quantiles(*_visible(view), shares))
    lines = panel.contour(
        *section.axes.values(), values.T, levels, colors="white", linewidths=0.6, linestyles="-"
    )
    lines.set_path_effects(_SHADOW)
    for index, pieces in enumerate(lines.allsegs):
        for line in (piece for piece in pieces if len(piece) > 12):
            at = 1 + int((index * 0.618 + 0.3) % 1 * (len(line) - 2))
            tangent = line[at + 1] - line[at - 1]
            if (direction := np.sign(tangent @ velocity(line[at])[0])) in (-1, 1):
                arrow = {"arrowstyle": "-|>", "color": "white", "lw": 0.6, "mutation_scale": 7}
                tail = line[at] - 0.1 * direction * tangent
                panel.annotate("", tuple(line[at]), tuple(tail), arrowprops=arrow, zorder=2)
