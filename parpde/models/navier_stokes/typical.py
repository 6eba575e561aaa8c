"""One viscosity and one shear rate that stand for a whole flow, from its data alone."""

from collections.abc import Iterable
from math import hypot, radians
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from parpde.arrays import Array
from parpde.case.expression import Expression

if TYPE_CHECKING:
    from parpde.models.navier_stokes.settings import FlowSettings

_POINTS = 256
_STEPS = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])  # whose multiples spread evenly, and never in tune
_SHEAR_RATES = np.geomspace(1e-12, 1e12, 97)


class Typical(NamedTuple):
    viscosity: float
    shear_rate: float = 0.0
    thickening: float = 0.0  # d ln ν/d ln γ̇ there: n − 1, for a power law


def typical_of(settings: "FlowSettings") -> Typical:
    """The geometric mean of the viscosity, over the box and the temperatures that the case gives.
    The shear rate is that of the given velocities, or that at which the stress bears the forces.
    """
    law = settings.physics.viscosity
    if law.constant is not None:
        return Typical(law.constant)
    points = _scattered(settings)

    def viscosity(shear_rate: float) -> float:
        values = np.atleast_1d(law.interpreted(points | {"shear_rate": np.float64(shear_rate)}))
        logarithms = np.log(values[(values > 0) & (values < np.inf)])
        return float(np.exp(logarithms.mean())) if len(logarithms) else np.nan

    size = min(axis.ends[1] - axis.ends[0] for axis in _walled(settings))
    rate = _speed(settings, points, size) / size
    if "shear_rate" in law.names and (stress := _acceleration(settings, points) * size / 4):
        borne = (at for at in _SHEAR_RATES.tolist() if at * viscosity(at) >= stress)
        rate = max(rate, min(next(borne, np.inf), stress**0.5 / size * 100))
    rate = rate or 1 / (settings.time.end or 1.0)
    slope = np.nan_to_num(np.log2(viscosity(2 * rate) / viscosity(rate)))
    return Typical(float(np.nan_to_num(viscosity(rate), nan=1.0)), rate, float(slope))


def _walled(settings: "FlowSettings") -> list[Any]:
    axes = list(settings.grid.axes.values())
    return [axis for axis in axes if not axis.periodic] or axes


def _values(given: Iterable[Expression | None], points: dict[str, Array]) -> Array:
    found = [np.broadcast_to(e.interpreted(points), _POINTS) for e in given if e]
    return np.nan_to_num(np.ravel(found), posinf=0, neginf=0)


def _scattered(settings: "FlowSettings") -> dict[str, Array]:
    """Points in space and time, each with some of the values that the case gives its fields."""
    spans = {name: axis.ends for name, axis in settings.grid.axes.items()}
    spans["t"] = (0.0, 0.0 if settings.time.steady else settings.time.end or 0.0)
    shares = np.outer(_STEPS, np.arange(1, _POINTS + 1)) % 1
    points = {
        name: low + (high - low) * row
        for (name, (low, high)), row in zip(spans.items(), shares, strict=False)
    }
    surfaces, carried = list(settings.surfaces.values()), dict[str, Array]()
    given = {"T": [settings.initial.temperature, *(s.temperature or s.ambient for s in surfaces)]}
    for scalar in settings.scalar:
        given[scalar.name] = [scalar.initial, *(s.scalars.get(scalar.name) for s in surfaces)]
    for name, expressions in given.items():
        values = _values(expressions, points)
        low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
        carried[name] = low + (high - low) * shares[4 + len(carried) % 4]
    return points | carried


def _speed(settings: "FlowSettings", points: dict[str, Array], size: float) -> float:
    vectors = (vector for key, vector in settings.vectors.items() if key.endswith(".velocity"))
    speeds = [*np.abs(_values((e for vector in vectors for e in vector), points))]
    speeds += map(abs, settings.physics.bulk_velocity.values())
    for body in settings.moving.values():
        instant = 1e-7 * (settings.time.end or 1.0)
        for number, part in enumerate(body.motion):
            moves = _values([part], {"t": points["t"] + instant}) - _values([part], points)
            scale = radians(size / 2) if body.turns and not number else 1.0
            speeds.append(scale * np.abs(moves).max() / instant)
    return float(max(speeds, default=0.0))


def _acceleration(settings: "FlowSettings", points: dict[str, Array]) -> float:
    physics, tables = settings.physics, settings.conditions
    found = np.abs(_values(settings.forces.values(), points)).max(initial=0)
    found += hypot(*physics.buoyancy or ()) * np.ptp(points["T"]) / 4
    pressures = [*_values((table.pressure for table in tables), points)]
    pressures += [0.0] * any(table.type == "outflow" for table in tables)
    length = max(axis.ends[1] - axis.ends[0] for axis in settings.grid.axes.values())
    return float(found + np.ptp(pressures or [0.0]) / (physics.density * length))
