"""Pictures of curves: profiles, a model's tables, the history, and checks against their tables."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from parpde.analysis.accuracy import averaged_checks, checks
from parpde.analysis.plots import style
from parpde.analysis.plots.views import Profile, View, place_text
from parpde.analysis.result import Result, snapshot_at, times_with
from parpde.analysis.sections import Section
from parpde.analysis.species import Scales
from parpde.arrays import Array
from parpde.case.checks import Check
from parpde.grid.interpolation import sample

_MOST_CURVES = 12
_FEWEST_ROWS = 3
_MOST_PANELS = 30
_ROUNDING, _ROUNDING_OF_LARGEST = 1e-9, 1e-13  # of a column's own size, and of any column's
_MARKERS: Any = {"marker": "o", "linestyle": "", "markerfacecolor": "none", "markersize": 5}


def profiles(name: str, by_time: Mapping[float, Profile], span: style.Limits | None) -> Figure:
    figure, (panel,) = style.chart([name], next(iter(by_time.values())).abscissa)
    colours = style.ordered_colours(len(by_time))
    for (time, profile), colour in zip(by_time.items(), colours, strict=True):
        panel.plot(profile.positions, profile.values, color=colour, label=f"t = {time:.6g}")
    if profile.in_body.any():
        inside, heights = (profile.in_body != 0).tolist(), panel.get_xaxis_transform()
        panel.fill_between(
            profile.positions, 0, 1, inside, transform=heights, color=style.BODY, label="body"
        )
    if len(by_time) > 1 or profile.in_body.any():
        _legend(panel)
    if span:
        low, high = style.widened(span)
        panel.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
    return figure


def table(columns: Mapping[str, Array], scales: Scales | None = None) -> Figure | None:
    """Each column that varies by more than rounding against the first, in a panel of its own."""
    abscissa, *names = list(columns) or [""]
    known = {name: columns[name][np.isfinite(columns[name])] for name in names}
    sizes = {name: np.abs(values).max() for name, values in known.items() if values.size}
    largest = scales.largest(sizes) if scales else dict.fromkeys(sizes, max([0, *sizes.values()]))
    names = [
        name
        for name, size in sizes.items()
        if np.ptp(known[name]) > max(_ROUNDING * size, _ROUNDING_OF_LARGEST * largest[name])
    ]
    names = names[:_MOST_PANELS]
    if not names or len(columns[abscissa]) < _FEWEST_ROWS:
        return None
    figure, panels = style.chart(names, abscissa)
    for panel, name in zip(panels, names, strict=True):
        panel.plot(columns[abscissa], columns[name], color=style.ordered_colours(1)[0])
        _fit_scale(panel, columns[abscissa], columns[name])
    return figure


def _fit_scale(panel: Axes, positions: Array, values: Array) -> None:
    """Keep a sudden start or a leading edge from flattening the rest of the curve."""
    finite = np.isfinite(values)
    weights, values = np.abs(np.gradient(positions))[finite], values[finite]
    if not weights.any():
        return
    low, high = style.quantiles(values, weights, [0.05, 0.95])
    if values.min() > 0 and high > 1e3 * low:
        panel.set_yscale("log")
        panel.yaxis.set_major_formatter("{x:g}")  # the default needs mathematical text
        panel.yaxis.set_minor_formatter("")
    elif 1e-6 * np.ptp(values) < high - low < np.ptp(values) / 10:
        low, high = max(2 * low - high, values.min()), min(2 * high - low, values.max())
        panel.set_ylim(low - (high - low) / 20, high + (high - low) / 20)


def history(result: Result, rows_apart: int) -> Figure | None:
    columns, scales = result.history, Scales(result)
    times = columns.pop("time", np.empty(0))
    columns.pop("dt", None)
    if times.any():
        return table({"t": times} | columns, scales)
    return table({"iteration": rows_apart * np.arange(1.0, len(times) + 1)} | columns, scales)


def check(result: Result, check: Check) -> Figure | None:
    """Our curves through the expected points, along whichever coordinate varies most."""
    if check.field and not check.at and not check.average:
        return _formula(result, check)
    place, ours, expected = checks.comparison(result, check)
    distinct = {name: len(np.unique(values)) for name, values in place.items()}
    abscissa = max(distinct, key=distinct.__getitem__)
    if distinct[abscissa] < 2:
        return None
    positions = place.pop(abscissa)
    figure, (panel,) = style.chart([check.subject], abscissa)
    groups = np.array(list(place.values())).reshape(len(place), len(ours)).T
    curves = np.unique(groups, axis=0)
    if len(curves) > len(ours) / 2:  # scattered, on no common lines
        panel.plot(positions, ours, "k+", label="parpde")
        panel.plot(positions, expected, color="k", **_MARKERS)
    else:
        if len(curves) > _MOST_CURVES:
            panel.set_title(f"{_MOST_CURVES} of {len(curves)} lines", fontsize="medium")
            curves = style.spread(curves, _MOST_CURVES)
        for curve, colour in zip(curves, style.ordered_colours(len(curves)), strict=True):
            fixed = dict(zip(place, curve.tolist(), strict=True))
            label = place_text({name: at for name, at in fixed.items() if distinct[name] > 1})
            panel.plot(*_our_curve(result, check, fixed), color=colour, label=label or "parpde")
            rows = (groups == curve).all(axis=1)
            panel.plot(positions[rows], expected[rows], color=colour, **_MARKERS)
    _credit(panel, check)
    return figure


def _our_curve(result: Result, check: Check, fixed: dict[str, float]) -> tuple[Array, Array]:
    if check.field is None:
        columns = result.history
        return columns["time"], checks.quantity_history(columns, check)
    if "t" not in fixed:
        point, times = [list(fixed.values())], times_with(result, check.field)
        if check.average:
            values = [sample(averaged_checks.profile(result, check, t)[1], point)[0] for t in times]
        else:
            values = [result.sample(check.field, point, time)[0] for time in times]
        return np.array(times), np.array(values)
    if check.average:
        _, field = averaged_checks.profile(result, check, fixed["t"] if check.time else None)
        (positions,) = (points for axis, points in field.coordinates.items() if axis not in fixed)
        places = [[fixed.get(axis, at) for axis in field.coordinates] for at in positions]
        return positions, sample(field, places)
    with snapshot_at(result, fixed["t"] if check.time else None) as snapshot:
        cuts = {axis: at for axis, at in fixed.items() if axis != "t"}
        profile = View(Section(snapshot, cuts), check.field).profile()
    return profile.positions, profile.values


def _formula(result: Result, check: Check) -> Figure | None:
    """A whole 1D field beside its formula."""
    assert check.field is not None
    with snapshot_at(result, check.time.constant if check.time else None) as snapshot:
        if len(snapshot.coordinates) > 1:
            return None
        profile = View(Section(snapshot, {}), check.field).profile()
    figure, (panel,) = style.chart([check.field], profile.abscissa)
    panel.plot(profile.positions, profile.values, color=style.ordered_colours(1)[0], label="parpde")
    positions = _evenly_along(profile, 25)
    exact = check.value.unchecked({profile.abscissa: positions, "t": snapshot.time})
    panel.plot(positions, np.broadcast_to(exact, positions.shape), color="k", **_MARKERS)
    _credit(panel, check)
    return figure


def _evenly_along(profile: Profile, count: int) -> Array:
    """Positions at equal distances along the curve as drawn, so that a front gets its share."""
    curve = np.nan_to_num([profile.positions, profile.values])
    steps = np.diff(curve, prepend=curve[:, :1]) / np.maximum(
        np.ptp(curve, axis=1, keepdims=True), 1e-300
    )
    lengths = np.cumsum(np.hypot(*steps))
    return np.interp(np.linspace(0, lengths[-1], count), lengths, profile.positions)


def _credit(panel: Axes, check: Check) -> None:
    panel.plot([], [], color="k", label=textwrap.fill(check.source or "expected", 24), **_MARKERS)
    _legend(panel)


def _legend(panel: Axes) -> None:
    """A long one goes beside the panel, where it hides no curve."""
    beside: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    entries = len(panel.get_legend_handles_labels()[1])
    panel.legend(fontsize="small", **(beside if entries > 3 else {}))
