"""What each time scheme cannot do."""

from typing import TYPE_CHECKING

from parpde.case.values import KeyProblem

if TYPE_CHECKING:
    from parpde.models.heat.settings import HeatSettings

_MOST_MODAL_CELLS = 4000
_MOST_MODES = 100


def require_able_scheme(settings: "HeatSettings") -> None:
    scheme = settings.time.scheme
    for present, what in _obstacles(settings):
        if present:
            raise KeyProblem(
                "time.scheme",
                f'"{scheme}" cannot handle {what}. Remove time.scheme: the default can.',
            )
    if (settings.time.modes or 0) > _MOST_MODES:
        raise KeyProblem("time.modes", f"more than {_MOST_MODES} only add rounding; use fewer.")


def _obstacles(settings: "HeatSettings") -> list[tuple[bool, str]]:
    scheme, axes = settings.time.scheme, list(settings.grid.axes.values())
    one_axis = (len(axes) > 1, "more than one axis")
    bodies = (bool(settings.body), "bodies")
    if scheme in ("explicit", "adi", "brian", "dufort_frankel"):
        return [(settings.has("tangential"), "an oblique boundary")]
    if scheme in ("saulyev", "larkin"):
        return [one_axis]
    if scheme == "exponential_compact":
        held = [name for name, side in settings.conditions.items() if side.temperature]
        uniform = settings.is_uniform("conductivity", "density", "specific_heat")
        return [
            one_axis,
            bodies,
            (settings.grid.coordinates != "cartesian", "curved coordinates"),
            (bool(axes[0].points or (axes[0].ratio or 1) > 1), "a stretched grid"),
            (bool(settings.region) or not uniform, "regions or a material that varies"),
            (held != settings.grid.sides, "an end without a given temperature"),
            (settings.varies("T", "reaction", "source"), "a source or reaction that uses T"),
        ]
    if scheme == "modal":
        data = ("source", "temperature", "heat_flux", "ambient")
        polynomial = settings.time.basis != "finite_difference"
        return [
            one_axis,
            bodies,
            (settings.is_nonlinear, "radiation or properties that use T"),
            (settings.operator_varies or settings.varies("t", *data), "values that use t"),
            (settings.has("velocity"), "a velocity"),
            (polynomial and bool(settings.region), "regions with a polynomial basis"),
            (polynomial and axes[0].periodic, "a periodic axis with a polynomial basis"),
            (
                not polynomial and axes[0].size > _MOST_MODAL_CELLS,
                f"more than {_MOST_MODAL_CELLS} cells",
            ),
        ]
    return []
