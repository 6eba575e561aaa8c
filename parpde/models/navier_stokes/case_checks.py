"""What the tables of a flow case ask of one another."""

from typing import TYPE_CHECKING

from parpde.case.expression import Expression, Scope
from parpde.case.values import KeyProblem

if TYPE_CHECKING:
    from parpde.models.navier_stokes.settings import FlowSettings


def require_vectors_fit(settings: "FlowSettings") -> None:
    """If any vector has a swirl, the others are given one of 0."""
    grid = settings.grid
    if grid.coordinates == "spherical":
        raise KeyProblem("grid.coordinates", 'a flow needs "cartesian" or "cylindrical".')
    if len(grid.axes) == 1:
        raise KeyProblem(
            "grid.z" if grid.r else "grid.y", "is missing. Flow needs two or three axes."
        )
    if grid.r and settings.physics.turbulence == "les":
        raise KeyProblem(
            "physics.turbulence",
            "turbulent eddies are not axisymmetric. Remove this, or use a Cartesian grid in 3D.",
        )
    settings.require_vector("physics.buoyancy", settings.physics.buoyancy)
    settings.require_vector("physics.gravity", settings.physics.gravity)
    has_swirl = settings.has_swirl
    for key, vector in settings.vectors.items():
        if not grid.r:
            settings.require_vector(key, vector)
        elif len(vector) not in (2, 3):
            raise KeyProblem(key, "must be [radial, axial] or [radial, axial, swirl].")
        elif has_swirl and len(vector) == 2:
            vector.append(Expression(0, Scope(), ()))


def require_a_plain_axis(settings: "FlowSettings") -> None:
    if not settings.has_axis or not (given := settings.boundary.get("r_min")):
        return
    keys = [
        *given.thermal_keys,
        *(k for k in ("pressure", "scalars", "scalar_fluxes") if getattr(given, k)),
    ]
    keys += ["type"] * (given.type == "outflow")
    if any(component.constant != 0 for component in given.velocity or ()):
        keys.insert(0, "velocity")
    if keys:
        raise KeyProblem(
            f"boundary.r_min.{keys[0]}",
            "r = 0 is the axis, which has no area and no radial velocity, and takes no condition. "
            "Remove boundary.r_min; or for a wall or a source there, start grid.r above 0.",
        )


def require_motions_fit(settings: "FlowSettings") -> None:
    for number, body in settings.moving.items():
        key, parts = f"body[{number - 1}]", body.translate or [0.0]
        varying = [axis for axis, part in enumerate(parts) if isinstance(part, Expression)]
        if settings.time.steady:
            raise KeyProblem(
                f"{key}.{body.motion_key}",
                "a flow around a body that moves has no steady state. Replace time.steady by "
                "time.end; or if its surface only slides or spins, give the body a velocity.",
            )
        if settings.grid.r and (body.turns or varying != [1]):
            raise KeyProblem(
                f"{key}.{body.motion_key}",
                'an axisymmetric body can move only along z, as translate = [0, "t"]. To spin '
                'it, give it a velocity with a swirl, as [0, 0, "10 * r"].',
            )
        is_tilted = body.turns and body.rotate and any((body.rotate.axis or [])[:2])
        if len(settings.grid.axes) == 2 and (is_tilted or 2 in varying):
            raise KeyProblem(
                f"{key}.{'rotate.axis' if is_tilted else 'translate'}",
                "a body in a 2D flow moves in its plane. Make it do so, or add grid.z.",
            )


def require_regions_fit(settings: "FlowSettings") -> None:
    taken = set(settings.surface_names)
    for index, region in enumerate(settings.region):
        if region.name and (region.name in taken or not region.name.isidentifier()):
            raise KeyProblem(
                f"region[{index}].name",
                "is part of quantities' names: choose a new one, of letters, digits and _ only.",
            )
        taken.add(region.name or "")


def require_continuity_first_can(settings: "FlowSettings") -> None:
    if settings.time.scheme != "continuity_first":
        return
    if not settings.time.steady:
        raise KeyProblem(
            "time.scheme",
            "'continuity_first' finds only steady flows. Set time.steady = true, or remove it.",
        )
    axes, sides, physics = settings.grid.axes, settings.boundary, settings.physics
    obstacles = ["a third axis (grid.z)"] * (len(axes) > 2)
    obstacles += ["a radius (grid.coordinates)"] * ("r" in axes)
    obstacles += [f"a periodic axis (grid.{name})" for name in axes if axes[name].periodic]
    obstacles += [f"an outflow (boundary.{n})" for n in sides if sides[n].type == "outflow"]
    obstacles += [f"an opening (boundary.{n})" for n in sides if sides[n].pressure]
    obstacles += ["another scheme (physics.advection)"] * (physics.advection != "central")
    obstacles += ["a viscosity that varies (physics.viscosity)"] * bool(physics.viscosity.names)
    obstacles += ["patches ([[patch]])"] * bool(settings.patch)
    obstacles += ["bodies ([[body]])"] * bool(settings.body)
    obstacles += ["regions ([[region]])"] * bool(settings.region)
    obstacles += ["temperature (physics.diffusivity)"] * settings.has_temperature
    obstacles += ["scalars ([[scalar]])"] * bool(settings.scalar)
    if obstacles:
        raise KeyProblem(
            "time.scheme",
            f"'continuity_first' cannot solve a flow with {' or '.join(obstacles)}. "
            "Remove time.scheme to use Newton's method, which can.",
        )
