"""What a row of the history holds besides the time: probes, monitors and quantities."""

from mpi4py import MPI

from parpde.case.schema import Settings
from parpde.errors import InputError
from parpde.models.base import Model
from parpde.simulation.averages.moments import average_names
from parpde.simulation.probes import Probes, global_fields
from parpde.simulation.table_ranges import TableRanges


class Measurements:
    """Building it also proves that the case's monitors and checks use names that exist."""

    def __init__(self, settings: Settings, model: Model, comm: MPI.Comm) -> None:
        self._model, output = model, settings.output
        fields = model.fields()
        points = {f"output.probes.{name}": point for name, point in output.probes.items()}
        self._probes = Probes(comm, model, points)
        self._probe_columns = [
            f"{probe}_{name}" for probe in output.probes for name in self._probes.names
        ]
        self._monitors = output.monitors

        self.columns, quantities = ["time", "dt"], model.quantities()
        for key, columns in (("", quantities), ("output.probes", self._probe_columns)):
            for name in columns:
                self._add_column(key, name)
        for name, monitor in self._monitors.items():
            monitor.require_names(["t", *self.columns])
            # A monitor replaces a quantity of its name, so that a new quantity breaks no case.
            if name not in quantities:
                self._add_column("output.monitors", name)
        axes = next(iter(fields.values())).coordinates
        averages = [name for name in average_names(settings.model, fields) if name not in fields]
        names = [*global_fields(comm, settings.model, fields), *averages]
        for index, check in enumerate(settings.check):
            if output.average_from is None and check.field in averages:
                raise InputError(
                    f"check[{index}].field: '{check.field}' is a time average. "
                    "Add output.average_from."
                )
            check.require_names(f"check[{index}]", names, axes, ["t", *self.columns])
        self.table_ranges = TableRanges(comm, settings)
        self.table_ranges.accept()
        self.table_ranges.report()

    def _add_column(self, key: str, name: str) -> None:
        if name in self.columns:
            raise InputError(f"{key}: the history already has a column '{name}'. Rename this one.")
        self.columns.append(name)

    def take(self, time: float, step: float, quantities: dict[str, float]) -> dict[str, float]:
        row = {"time": time, "dt": step, **quantities}
        if self._probe_columns:
            row.update(zip(self._probe_columns, self._probes.read().ravel().tolist(), strict=True))
        for name, monitor in self._monitors.items():
            row[name] = float(monitor.unchecked(row | {"t": time}))
            monitor.note_use(row | {"t": time})
        self.table_ranges.report()
        return row
