"""A concentration that a solver takes just below 0 must not stop a rate such as √c."""

from collections.abc import Iterable, Mapping
from math import isfinite
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.case.expression import Expression


def floored(variables: Mapping[str, Any], names: Iterable[str], where: Any) -> dict[str, Any]:
    """With some fields raised to 0, `where` they are below it."""
    raised = {n: np.where(where, np.maximum(variables[n], 0), variables[n]) for n in names}
    return {**variables, **raised}


def is_all_finite(values: Array) -> bool:
    """In one pass with no temporary. It may be False for values whose sum overflows."""
    with np.errstate(all="ignore"):
        return isfinite(values.sum())


def values_or_floored(
    expression: Expression,
    variables: Mapping[str, Any],
    names: Iterable[str],
    out: Array | None = None,
) -> Array:
    """Unchecked. Where there is no finite value, the one with these fields floored."""
    values = expression.unchecked(variables, out)
    if is_all_finite(values):
        return values
    return expression.unchecked(floored(variables, names, ~np.isfinite(values)), out)
