"""The signals in a run's history."""

from collections.abc import Sequence

import numpy as np

from parpde.analysis.result import Result
from parpde.analysis.signals.classification import Signal
from parpde.analysis.species import Scales, idle_results
from parpde.case import reading
from parpde.errors import InputError, suggest
from parpde.storage.folder import RunFolder

_ROUNDING = 1e-12


def read_signals(result: Result, names: Sequence[str], after: float | None) -> dict[str, Signal]:
    """Each name is a probe, for all its fields, or a column. No name means every probe."""
    history = result.history
    times = history.get("time", np.empty(0))
    if not len(times) or times[-1] == times[0]:
        raise InputError(f"{result.path} has no history in time. A signal needs a transient run.")
    if after is not None and not after < times[-1]:
        raise InputError(f"--after: must be before the run's end at t = {times[-1]:g}.")
    probes = _probe_columns(result, list(history))
    if not names and not probes:
        raise InputError(
            f"{result.path} has no probes. Add output.probes to the case, or name a column of "
            f"the history. {suggest('', list(history)[1:])}"
        )
    # A field that is zero by symmetry holds only the rounding of the probe's other fields.
    scales, noise = Scales(result), dict[str, float]()
    for columns in probes.values():
        sizes = {column: np.abs(np.nan_to_num(history[column])).max() for column in columns}
        noise |= {column: _ROUNDING * size for column, size in scales.largest(sizes).items()}
    signals = {}
    for name in names or probes:
        if name not in probes and name not in history:
            raise InputError(
                f"the run has no probe or column '{name}'. {suggest(name, [*probes, *history])}"
            )
        for column in probes.get(name, [name]):
            signals[column] = Signal(times, history[column], after, noise.get(column, 0.0))
    return signals


def _probe_columns(result: Result, columns: list[str]) -> dict[str, list[str]]:
    folder = RunFolder(result.path)
    if not (folder.case.exists() and folder.snapshots()):
        return {}
    idle = idle_results(result)
    fields = [field for field in result.fields if field not in idle]
    return {
        probe: found
        for probe in reading.read(folder.case).get("output", {}).get("probes", {})
        if (found := [name for field in fields if (name := f"{probe}_{field}") in columns])
    }
