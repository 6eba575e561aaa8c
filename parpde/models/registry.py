"""Every model, by the name that a case gives it. Imports wait until a model is used."""

from importlib import import_module
from typing import TYPE_CHECKING

from parpde.case.schema import Settings

if TYPE_CHECKING:
    from parpde.models.base import Model

# folder: (class in its settings.py, class in its model.py)
MODELS = {
    "boundary_layer": ("BoundaryLayerSettings", "BoundaryLayerModel"),
    "burgers": ("BurgersSettings", "BurgersModel"),
    "channel": ("ChannelSettings", "ChannelModel"),
    "heat": ("HeatSettings", "HeatModel"),
    "navier_stokes": ("FlowSettings", "FlowModel"),
}


def settings_type(name: str) -> type[Settings]:
    """A model's schema. Importing it needs neither MPI nor Numba."""
    return getattr(import_module(f"parpde.models.{name}.settings"), MODELS[name][0])


def model_type(name: str) -> "type[Model]":
    return getattr(import_module(f"parpde.models.{name}.model"), MODELS[name][1])
