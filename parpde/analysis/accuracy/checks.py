"""Compare a run with its case's [[check]] tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parpde.analysis.accuracy import averaged_checks
from parpde.analysis.bodies import lacks_value
from parpde.analysis.result import Result, snapshot_at
from parpde.arrays import Array, along, slabs
from parpde.case.checks import Check
from parpde.errors import InputError, warn


@dataclass(frozen=True)
class Outcome:
    """A check's worst comparison, relative to what was allowed; or why it could not be made."""

    check: Check
    ours: float = np.nan
    expected: float = np.nan
    allowed: float = np.nan
    points: int = 0
    obstacle: str = ""

    @property
    def error(self) -> float:
        return abs(self.ours - self.expected)

    @property
    def passed(self) -> bool:
        return self.error <= self.allowed

    def error_and_tolerance(self) -> tuple[str, str]:
        """To two figures, or as many as show that a miss is one."""
        texts = ((f"{self.error:.{n}g}", f"{self.allowed:.{n}g}") for n in range(2, 18))
        return next((pair for pair in texts if self.passed or pair[0] != pair[1]), ("nan", "nan"))

    def __str__(self) -> str:
        if self.obstacle:
            return f"not made  {self.check.label}: {self.obstacle}"
        error, tolerance = self.error_and_tolerance()
        worst = f"largest error of {self.points} points" if self.points > 1 else "error"
        return (
            f"{'passed' if self.passed else 'MISSED'}  {self.check.label}: {worst} "
            f"{error} (ours {self.ours:.6g}, expected {self.expected:.6g}, "
            f"tolerance {tolerance})"
            f"{self.check.source and '; ' + self.check.source}"
        )


def evaluate(result: Result, check: Check) -> Outcome:
    tables = {table for expression in check.expressions for table in expression.tables.values()}
    unreported = [table for table in tables if table.stray is None]
    try:
        if check.field and check.at is None and not check.average:
            outcome = _whole_field(result, check)
        else:
            outcome = _worst(check, *comparison(result, check)[1:])
    except InputError as error:
        return Outcome(check, obstacle=str(error))
    for table in unreported:
        table.accept_trials()
        if table.stray is not None and table.outside == "error":
            outcome, table.stray = Outcome(check, obstacle=table.complaint(table.stray)), None
        elif table.stray is not None:
            warn(f"the check '{check.label}': {table.complaint(table.stray)}")
    return outcome


def comparison(result: Result, check: Check) -> tuple[dict[str, Array], Array, Array]:
    """For each row of a check: its coordinates and time by name, our value and the expected one."""
    if check.average and not check.at:
        place, ours = averaged_checks.whole_profile(result, check)
        return place, ours, np.broadcast_to(check.value.evaluate(place), len(ours))
    columns = check.columns()
    count = len(next(iter(columns.values()))) if columns else 1
    if count == 0:
        raise InputError("no row of its table matches 'rows'.")
    history = result.history
    place = {
        "t": np.broadcast_to(
            check.time.evaluate(columns) if check.time else history["time"][-1], count
        )
    }
    if check.average and check.at:
        axes = [axis for axis in result.coordinates if axis not in check.average]
        for axis, expression in zip(axes, check.at, strict=True):
            place[axis] = np.broadcast_to(expression.evaluate(columns), count)
        ours = averaged_checks.at_rows(result, check, place)
    elif check.field and check.at:
        for axis, expression in zip(result.coordinates, check.at, strict=True):
            place[axis] = np.broadcast_to(expression.evaluate(columns), count)
        points = np.stack(list(place.values())[1:], axis=1)
        ours = np.empty(count)
        for time in np.unique(place["t"]):
            rows = place["t"] == time
            ours[rows] = result.sample(check.field, points[rows], time if check.time else None)
    else:
        if check.statistic and check.after is None:
            check = check.model_copy(update={"after": result.summary.get("average_from")})
        ours = _from_history(history, check, place["t"])
    return place, ours, np.broadcast_to(check.value.evaluate(place | columns), count)


def quantity_history(history: dict[str, Array], check: Check) -> Array:
    """A check's quantity in each row of the history."""
    assert check.quantity is not None
    times = history["time"]
    return np.broadcast_to(check.quantity.unchecked(history | {"t": times}), times.shape)


def _from_history(history: dict[str, Array], check: Check, at: Array) -> Array:
    times, values = history["time"], quantity_history(history, check)
    if max(at.max(), check.after or 0) > times[-1] * (1 + 1e-9):
        raise InputError(f"the run ended at t = {times[-1]:g}, before the check's time.")
    assert check.quantity is not None
    late = times >= (check.after or 0)
    used = (
        late
        if check.statistic
        else np.isin(times, times[times.searchsorted(at).clip(0, len(times) - 1)])
    )
    check.quantity.note_use(history | {"t": times}, used)
    if check.statistic:
        return np.full(at.shape, _statistic(check.statistic, times[late], values[late]))
    return np.interp(at, times, values) if check.time else values[-1:].repeat(len(at))


def _statistic(kind: str, times: Array, values: Array) -> float:
    span = times[-1] - times[0]
    mean = np.trapezoid(values, times) / span if span else values[-1]
    if kind == "frequency":
        rising = np.flatnonzero((values[:-1] < mean) & (values[1:] >= mean))
        if len(rising) < 2:
            raise InputError("the quantity does not complete a period.")
        share = (mean - values[rising]) / np.diff(values)[rising]
        return 1 / np.diff(times[rising] + share * np.diff(times)[rising]).mean()
    choices = {"max": values.max(), "min": values.min(), "mean": mean}
    return choices.get(kind, times[np.argmax(values)])


def _whole_field(result: Result, check: Check) -> Outcome:
    """Every stored point at which the field is solved, against a formula."""
    assert check.field is not None
    worst = []
    with snapshot_at(result, check.time.constant if check.time else None) as snapshot:
        field = snapshot.field(check.field)
        for part in slabs(field.box):
            place: dict[str, Any] = {"t": snapshot.time}
            for index, (axis, points) in enumerate(field.coordinates.items()):
                place[axis] = along(points[part[index]], index, len(part))
            ours, expected = np.broadcast_arrays(field.read(part), check.value.interpreted(place))
            keep: Any = ...
            if "body" in snapshot.names:
                keep = ~lacks_value(snapshot, check.field, snapshot.field("body").read(part))
            check.value.note_use(place, True if keep is ... else keep)
            if ours[keep].size:
                worst.append(_worst(check, ours[keep].ravel(), expected[keep].ravel()))
    overall = _worst(check, *np.array([(outcome.ours, outcome.expected) for outcome in worst]).T)
    return Outcome(
        check, overall.ours, overall.expected, overall.allowed, sum(o.points for o in worst)
    )


def _worst(check: Check, ours: Array, expected: Array) -> Outcome:
    allowed = np.maximum(check.tolerance, check.relative_tolerance * np.abs(expected))
    index = np.argmax(np.abs(ours - expected) - allowed)  # NaN wins, as it should
    return Outcome(
        check, float(ours[index]), float(expected[index]), float(allowed[index]), len(ours)
    )
