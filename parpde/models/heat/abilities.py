"""What each time scheme cannot do."""

from parpde.case.values import KeyProblem
from parpde.transport.equation import Equation
from parpde.transport.settings import FLUXES, TEMPERATURES

_MOST_MODAL_CELLS = 4000
_MOST_MODES = 100


def require_able_scheme(
    equation: Equation, scheme: str, basis: str, modes: int | None, theta: float | None
) -> None:
    is_implicit = scheme in ("tr_bdf2", "implicit", "crank_nicolson", "theta")
    is_limited = equation.advection == "bounded" and equation.has("velocity")
    obstacles = [
        (equation.is_coupled and not is_implicit, "scalars"),
        (equation.is_coupled and theta is not None and theta < 0.5, "scalars below theta = 0.5"),
        (equation.melts and not (is_implicit or scheme == "explicit"), "a latent heat"),
        (
            is_limited and not (is_implicit or scheme in ("explicit", "adi", "brian")),
            "bounded advection",
        ),
    ]
    for present, what in [*obstacles, *_obstacles(equation, scheme, basis)]:
        if present:
            raise KeyProblem(
                "time.scheme",
                f'"{scheme}" cannot handle {what}. Remove time.scheme: the default can.',
            )
    if (modes or 0) > _MOST_MODES:
        raise KeyProblem("time.modes", f"more than {_MOST_MODES} only add rounding; use fewer.")


def _obstacles(equation: Equation, scheme: str, basis: str) -> list[tuple[bool, str]]:
    axes = list(equation.grid.axes.values())
    one_axis = (len(axes) > 1, "more than one axis")
    bodies = (bool(equation.bodies), "bodies")
    if scheme in ("explicit", "adi", "brian", "dufort_frankel"):
        return [(equation.has("tangential"), "an oblique boundary")]
    if scheme in ("saulyev", "larkin"):
        return [one_axis]
    if scheme == "exponential_compact":
        fixed = [name for name, side in equation.sides.items() if side.temperature]
        uniform = equation.is_uniform("conductivity", "density", "specific_heat")
        return [
            one_axis,
            bodies,
            (equation.grid.coordinates != "cartesian", "curved coordinates"),
            (bool(axes[0].points or (axes[0].ratio or 1) > 1), "a stretched grid"),
            (bool(equation.regions) or not uniform, "regions or a material that varies"),
            (fixed != equation.grid.sides, "an end without a given temperature"),
            (equation.varies("T", "reaction", "source"), "a source or reaction that uses T"),
        ]
    if scheme == "modal":
        data = ("source", *FLUXES, *TEMPERATURES)
        polynomial = basis != "finite_difference"
        return [
            one_axis,
            bodies,
            (equation.is_nonlinear, "radiation or properties that use T"),
            (equation.operator_varies or equation.varies("t", *data), "values that use t"),
            (equation.has("velocity"), "a velocity"),
            (polynomial and bool(equation.regions), "regions with a polynomial basis"),
            (polynomial and axes[0].periodic, "a periodic axis with a polynomial basis"),
            (
                not polynomial and axes[0].size > _MOST_MODAL_CELLS,
                f"more than {_MOST_MODAL_CELLS} cells",
            ),
        ]
    return []
