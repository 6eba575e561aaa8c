"""What a flow asks of its [[scalar]] tables, and of the expressions that use them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from parpde.case.values import KeyProblem
from parpde.transport.scalar_settings import require_scalars_fit
from parpde.transport.settings import SolidProperties

if TYPE_CHECKING:
    from parpde.models.navier_stokes.settings import FlowSettings

_SOLVED = ("u", "v", "w", "p", "T", "eddy_viscosity")
_DERIVED = ("speed", "stream_function", "vorticity", *(f"vorticity_{axis}" for axis in "xyz"))
_COVARIANCES = ("uv", "uw", "vw", "uT", "vT", "wT")
_IN_OTHER_NAMES = ("divergence", "y_plus", "rate", "p_change", "shear_rate")  # as max_divergence


def _taken(settings: "FlowSettings") -> Iterator[str]:
    """The names of fields, and those that would give a scalar's quantities the name of others."""
    yield from (*_SOLVED, *_DERIVED, *_COVARIANCES, *_IN_OTHER_NAMES, *settings.parameters)
    for field in (*_SOLVED, *settings.scalar_names):
        yield from (f"{field}_{end}" for end in ("mean", "rms", *settings.surface_names))
    columns: set[str] = set()
    for field in ("p", "T", "rate", *settings.scalar_names):
        own = {f"{field}_{surface}" for surface in settings.surface_names}
        if own & columns:
            yield field
        columns |= own


def require_flow_can_carry(settings: "FlowSettings") -> None:
    require_scalars_fit(settings.scalar, settings.surfaces, set(_taken(settings)))
    for index, scalar in enumerate(settings.scalar):
        if others := sorted(scalar.diffusivity.names - set(settings.grid.axes)):
            raise KeyProblem(
                f"scalar[{index}].diffusivity",
                f"in a flow it may use only the coordinates, and not '{others[0]}'. Give a typical "
                'value; or, if the velocity is known, use model = "heat".',
            )
    for key, surface in settings.surfaces.items():
        if getattr(surface, "pressure", None) and surface.scalar_fluxes:
            raise KeyProblem(
                f"{key}.scalar_fluxes",
                "an opening has no wall to pass a flux. Give what enters, in scalars.",
            )
    for index, body in enumerate(settings.body):
        for key in SolidProperties.model_fields:
            names = set(getattr(getattr(body, key), "names", ()))
            if used := sorted(names.intersection(settings.scalar_names)):
                raise KeyProblem(
                    f"body[{index}].{key}",
                    f"cannot use '{used[0]}', as no scalar enters a body. Remove it; heat that "
                    "the fluid makes goes in physics.source.",
                )
