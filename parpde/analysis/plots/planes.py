"""Where to cut a 3D field when the user does not say."""

import numpy as np

from parpde.analysis.bodies import lacks_value
from parpde.analysis.sections import Cuts, Section
from parpde.analysis.species import species_of
from parpde.arrays import slabs
from parpde.storage.snapshot import Snapshot

_LEAST_SHOWN = 0.5  # of a field's range, on the planes through the middle


def telling_planes(snapshot: Snapshot, name: str) -> list[Cuts]:
    """Through the middle, unless those miss a hot spot, a melt pool or a plume."""
    axes = snapshot.coordinates
    place: Cuts = {axis: (points[0] + points[-1]) / 2 for axis, points in axes.items()}
    if name == "T" or name in species_of(snapshot):
        sections = [Section(snapshot, {axis: at}) for axis, at in place.items()]
        shown = np.concatenate([s.values(name)[~s.hidden(name)] for s in sections])
        if shown.size:
            place = _what_is_missed(snapshot, name, shown.min(), shown.max()) or place
    return [{axis: place[axis]} for axis in reversed(axes)]


def _what_is_missed(snapshot: Snapshot, name: str, low: float, high: float) -> Cuts | None:
    """On each axis, the layer that has most beyond that range; None if little lies beyond."""
    field, furthest = snapshot.field(name), 0.0
    sums = [np.zeros(size) for size in field.shape]
    for part in slabs(field.box):
        values = field.read(part)
        beyond = np.abs(values - values.clip(low, high))
        if "body" in snapshot.names:
            beyond[lacks_value(snapshot, name, snapshot.field("body").read(part))] = 0
        furthest = max(furthest, beyond.max())
        for index, span in enumerate(part):
            sums[index][span] += (beyond**2).sum(axis=tuple({0, 1, 2} - {index}))
    rounding = 1e-9 * max(abs(low), abs(high))
    if not _LEAST_SHOWN * (furthest + high - low) > high - low + rounding:
        return None
    layers = zip(field.coordinates.items(), sums, strict=True)
    return {axis: points[total.argmax()] for (axis, points), total in layers}
