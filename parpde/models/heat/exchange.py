"""The heat flux through a surface, as load − loss T."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.case.expression import Expression
from parpde.errors import InputError
from parpde.models.radiation import radiation
from parpde.models.shared_tables import ThermalKeys


def value_of(expression: Expression | None, variables: Mapping[str, Any]) -> Array:
    """A key that is not given is 0."""
    return expression.evaluate(variables) if expression else np.zeros(())


def exchange(keys: ThermalKeys, variables: Mapping[str, Any], surface: Any) -> tuple[Array, Array]:
    """Radiation is replaced by its tangent at the temperatures `surface`."""
    loss, ambient = value_of(keys.h, variables), value_of(keys.ambient, variables)
    load = value_of(keys.heat_flux, variables) + loss * ambient
    if keys.emissivity and keys.ambient and keys.emissivity.constant != 0:
        if (ambient < 0).any():
            raise InputError(f"{keys.ambient.key}: radiation needs absolute temperatures, from 0.")
        surface = np.maximum(surface, 0)
        flux, stiffness = radiation(keys.emissivity.evaluate(variables), ambient, surface)
        load, loss = load + flux + stiffness * surface, loss + stiffness
    return load, loss
