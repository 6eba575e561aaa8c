"""A case's regions and bodies on its grid, before any run."""

from dataclasses import dataclass

from parpde.case.schema import GridSettings
from parpde.errors import InputError
from parpde.geometry.control_volumes import CURVATURE
from parpde.geometry.fit import extent_text
from parpde.geometry.measures import Measures, measure
from parpde.geometry.settings import ShapeKeys
from parpde.geometry.shapes import Shapes, Solid
from parpde.grid.axis import Axis
from parpde.models.case import Case, naming_file, settings_of


@dataclass(frozen=True)
class NamedPart:
    title: str
    solid: Solid
    measures: Measures | None

    def describe(self, axes: list[Axis]) -> str:
        if (found := self.measures) is None:
            return f"{self.title}: none of it is found in the grid"
        extent = extent_text([axis.name for axis in axes], found.low, found.high)
        return f"{self.title}: volume {found.volume:.4g}, area {found.area:.4g}, {extent}"


def parts_of(case: Case) -> tuple[list[NamedPart], list[Axis]]:
    """Regions come first, as a later part hides an earlier one."""
    settings = settings_of(case)
    tables = {key: getattr(settings, key, []) for key in ("region", "body")}
    if not isinstance(settings, GridSettings) or not any(tables.values()):
        raise InputError("--plot: the case has no [[body]] or [[region]] to draw. Drop --plot.")
    parts, curvature = [], CURVATURE[settings.grid.coordinates]
    with naming_file(case):
        axes = [Axis.from_table(name, table) for name, table in settings.grid.axes.items()]
        for key, entries in tables.items():
            shapes = [
                ShapeKeys.model_construct(**{k: v for k, v in entry if k in ShapeKeys.model_fields})
                for entry in entries
            ]
            for number, solid in Shapes(shapes, axes, key).at(0.0).solids.items():
                name = entries[number - 1].name
                title = f"{key}[{number - 1}]" + (f" '{name}'" if name else "")
                parts.append(NamedPart(title, solid, measure(solid, axes, curvature)))
    return parts, axes
