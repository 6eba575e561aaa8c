"""Tell whether two cases pose the same problem."""

import hashlib
import re
from pathlib import Path
from typing import Any

from parpde.case.expression import Expression
from parpde.case.validation import walk
from parpde.models.case import Case, settings_of

# Tables and parameters count through the formulas that use them.
_NO_PART_OF_IT = r"title|(check|tables|parameters)\b.*|solver\.process_grid.*|output\.\w*every"
_OF_THE_GRID = r"grid\.\w\.cells|time\.(step|modes)|solver\..*"


def digest_of(case: Case, on_any_grid: bool = False) -> str:
    """Of all that its results depend on; or `on_any_grid`, of what the exact ones do."""
    settings, lines = settings_of(case), []
    left_out = re.compile(_NO_PART_OF_IT + rf"|{_OF_THE_GRID}|grid\.\w\.points.*" * on_any_grid)
    for key, value in walk(settings):
        if value is not None and not left_out.fullmatch(key):
            lines.append(f"{key} = {_text(value)}")
    grid: Any = getattr(settings, "grid", None)
    lines += [f"{name} = {axis.ends}" for name, axis in (grid.axes.items() if grid else ())]
    return hashlib.sha256("\n".join(sorted(lines)).encode()).hexdigest()


def _text(value: Any) -> str:
    if isinstance(value, Expression):
        return value.fingerprint()
    if isinstance(value, Path) and value.is_file():
        with value.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    return value.name if isinstance(value, Path) else repr(value)
