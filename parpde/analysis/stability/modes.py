"""A steady flow's least stable mode, in words and as a picture."""

from collections.abc import Mapping
from math import log
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parpde.analysis.sections import Section
from parpde.storage.snapshot import Snapshot, open_snapshot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VERDICTS = {
    "unstable": "Unstable: a real flow would leave this state.",
    "stable": "Stable to the small disturbances that this grid can hold.",
    "neutral": "Neutral: it is at an onset, or a symmetry or a conserved total leaves it free.",
    "undecided": "Undecided: the leading eigenvalue did not converge. March a disturbance in time.",
}
_SHOWN = 0.03  # of the peak: the picture is cropped to where the mode is larger
_FAINT = 1e-6


def sentences(report: Mapping[str, Any]) -> list[str]:
    rate, frequency = report["growth_rate"], report["frequency"]
    lines = [_VERDICTS[report["verdict"]], f"Growth rate {rate:.6g}, frequency {frequency:.6g}."]
    if report["verdict"] in ("stable", "unstable"):
        change = f"{'doubles' if rate > 0 else 'halves'} in a time of {log(2) / abs(rate):.3g}"
        motion = f"with a period of {1 / frequency:.4g}" if frequency else "without oscillating"
        lines.append(f"The least stable disturbance {change}, {motion}.")
    if names := " and ".join(report["left_out"]):
        lines.append(f"That is of the flow. What it only carries ({names}) may settle more slowly.")
    return lines


def _plane(snapshot: Snapshot) -> Section:
    """In 3D, across the shortest axis, where the mode is strongest."""
    axes = snapshot.coordinates
    if len(axes) == 2:
        return Section(snapshot, {})
    name = min(reversed(axes), key=lambda axis: np.ptp(axes[axis]))
    tried = np.linspace(axes[name][0], axes[name][-1], 13)[1:-1]
    sections = [Section(snapshot, {name: at}) for at in tried]
    return max(sections, key=lambda section: np.square(section.values("speed")).sum())


def figure(path: Path, report: Mapping[str, Any]) -> "Figure":
    """The real part of each field."""
    from matplotlib.figure import Figure

    from parpde.analysis.plots import style
    from parpde.analysis.plots.views import place_text

    with open_snapshot(path) as snapshot:
        section = _plane(snapshot)
        names = [n for n in snapshot.stored if n != "body" and not n.endswith("_imaginary")]
        values = {n: np.where(section.hidden(n), np.nan, section.values(n)) for n in names}
        bodies = section.bodies()
    peaks = {name: np.nanmax(np.abs(field)) for name, field in values.items()}
    fastest = max(peaks.get(name, 0) for name in "uvw")
    names = [n for n in names if peaks[n] > _FAINT * fastest * (n in "uvw")][:6]
    large = np.any([np.abs(values[n]) > _SHOWN * peaks[n] for n in names if n != "p"], axis=0)
    (across, x), (up, y) = section.axes.items()
    spans = [_span(points, large.any(axis=other)) for points, other in ((x, 1), (y, 0))]
    shape = float(np.clip(np.ptp(spans[0]) / np.ptp(spans[1]), 1 / 3, 5))
    columns = 1 if shape > 2.5 else 2 if shape > 0.7 else len(names)
    rows, width = -(-len(names) // columns), min(8.5 / columns, 4.5 * shape)
    size = (columns * (width + 1.6), rows * (width / shape + 0.65) + 0.6)
    drawn = Figure(figsize=size, layout="constrained")
    for index, name in enumerate(names, 1):
        panel, levels = drawn.add_subplot(rows, columns, index), np.linspace(-1.001, 1.001, 22)
        filled = panel.contourf(x, y, values[name].T, peaks[name] * levels, cmap="RdBu_r")
        if bodies.any():
            panel.contour(x, y, 1.0 * (bodies.T != 0), [0.5], colors="k", linewidths=0.8)
        panel.set(xlabel=across, xlim=spans[0], ylim=spans[1], box_aspect=1 / shape)
        panel.set_facecolor(style.BODY)
        panel.set_ylabel(up, **style.upright(up))
        bar = drawn.colorbar(filled, ticks=peaks[name] * np.array([-1, 0, 1]), format="%.2g")
        bar.set_label(name, **style.upright(name))
    notes = [sentences(report)[1].rstrip(".").lower(), place_text(section.cuts)]
    drawn.suptitle(f"The least stable mode: {', '.join(filter(None, notes))}", fontsize=11)
    return drawn


def _span(points: Any, wanted: Any) -> tuple[float, float]:
    low, high = points[np.flatnonzero(wanted)[[0, -1]]]
    margin = 0.15 * (high - low) or np.ptp(points)
    return max(low - margin, points[0]), min(high + margin, points[-1])
