"""Pictures of a run's time averages as profiles, averaged along the periodic axes."""

from collections.abc import Collection, Iterator

import numpy as np
from matplotlib.figure import Figure

from parpde.analysis.axis_averages import averaged_along
from parpde.analysis.plots import style
from parpde.analysis.plots.views import place_text
from parpde.arrays import layer
from parpde.grid.derived import has_velocity
from parpde.storage.snapshot import Snapshot

_VELOCITY = ("u", "v", "w")


def _panels(stored: Collection[str], velocity: Collection[str]) -> dict[str, list[str]]:
    """The fields in each panel, by its label. The velocity's components share theirs."""
    panels: dict[str, list[str]] = {}
    for name in [name for name in stored if f"{name}_mean" in stored]:
        for kind in ("mean", "rms"):
            label = f"{kind} velocity" if name in velocity else f"{name}_{kind}"
            panels.setdefault(label, []).append(f"{name}_{kind}")
    covariances = {
        "velocity covariance": ("uv", "uw", "vw"),
        "covariance with T": ("uT", "vT", "wT"),
    }
    for label, names in covariances.items():
        if present := [name for name in names if velocity and name in stored]:
            panels[label] = present
    return panels


def figures(
    snapshot: Snapshot, periodic: Collection[str], idle: Collection[str] = ()
) -> Iterator[tuple[str, Figure, str]]:
    """An axis, its figure and a note of where that lies: for each axis that has sides, or for all
    if none has. Each runs through the middle of the other axes with sides.
    """
    names = [name for name in snapshot.stored if name not in idle]
    panels = _panels(names, _VELOCITY if has_velocity(snapshot.model) else ())
    coordinates = snapshot.coordinates
    if not panels:
        return
    for axis in [name for name in coordinates if name not in periodic] or coordinates:
        averaged = [name for name in coordinates if name in periodic and name != axis]
        box, cuts = snapshot.field(snapshot.names[0]).box, {}
        for index, (name, points) in enumerate(coordinates.items()):
            if name != axis and name not in averaged:
                middle = int(np.argmin(np.abs(points - (points[0] + points[-1]) / 2)))
                box, cuts[name] = layer(index, middle, box), points[middle]
        figure, charts = style.chart(list(panels), axis)
        for chart, names in zip(charts, panels.values(), strict=True):
            for name, colour in zip(names, style.ordered_colours(len(names)), strict=True):
                field = averaged_along(snapshot, name, averaged, box)
                chart.plot(
                    coordinates[axis], field.read(field.box).ravel(), color=colour, label=name
                )
            if names != [chart.get_ylabel()]:
                chart.legend(fontsize="small")
        notes = [f"averaged along {' and '.join(averaged)}" * bool(averaged), place_text(cuts)]
        yield axis, figure, ", ".join(filter(None, notes))
