"""What the linearised equations are made of, on the flow's grid and on coarser ones.

Arrays are those of a `Block`, with their halos. What lies between two control volumes is stored
with the higher one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parpde.arrays import Array, along, layer, outer, quotient
from parpde.models.navier_stokes.discretisation.level import Level
from parpde.models.navier_stokes.equations import Equations
from parpde.models.navier_stokes.steady.multigrid.grids import Block, Coarsening

_LIMITED = 0.3  # a limited scheme is taken to have this share of upwind differences


@dataclass
class Transported:
    """A velocity component on the `faces` of an axis, or a scalar in the cells."""

    faces: int | None
    free: Any  # where its equation is solved
    conductances: Array  # by axis
    wall_conductances: Array  # by axis
    storage: Array  # the volume times the capacity
    fluxes: Array  # through the cells' faces by axis, times the capacity
    values: Array  # about which it is linearised
    capacity: float = 1.0
    buoyancy: Sequence[float] = ()
    upwinding: float = 0.0
    sinks: Any = 0.0  # the volume times a rate of loss: a drag, or a radial velocity's ν/r²


@dataclass
class Coefficients:
    """With no velocity among the `fields`, there is no pressure, and there are no `apertures`."""

    block: Block
    fields: list[Transported]
    apertures: Any = None  # the area of each face, by axis
    active: Any = None  # the cells in which mass is conserved


def below(values: Any, axis: int) -> Any:
    return np.roll(values, 1, axis)


def above(values: Any, axis: int) -> Any:
    return np.roll(values, -1, axis)


def _on_block(block: Block, padded: Any) -> Array:
    """From one of the flow's arrays."""
    return block.padded(padded[tuple(slice(1, 1 + size) for size in block.partition.local_shape)])


def volume_fluxes(block: Block, velocity: Array) -> Array:
    return np.array([_on_block(block, u) * block.sections(a) for a, u in enumerate(velocity)])


def velocity_component(
    flow: Equations, block: Block, faces: int, free: Any, fluxes: Array, drags: Array | None
) -> Transported:
    ndim = block.ndim
    viscosities: list[Any] = [flow.momentum.viscosity] * ndim
    links, walls = np.zeros((2, ndim, *block.shape))
    for axis, widths in enumerate(block.padded_widths):
        lower = below(widths, 0)
        per_gap = quotient(
            1, lower if axis == faces else (widths + lower) / 2 * (widths * lower > 0)
        )
        if flow.viscosity:  # a normal stress counts twice, but not for a flow with no divergence
            given = flow.viscosity.centres if axis == faces else flow.viscosity.between(axis, faces)
            viscosities[axis] = (
                below(_on_block(block, given), axis) if axis == faces else _on_block(block, given)
            )
        links[axis] = viscosities[axis] * block.sections(axis, faces) * along(per_gap, axis, ndim)
    for side in flow.boundaries.local_sides:
        if (axis := side.axis) != faces:
            share = np.broadcast_to(flow.boundaries.given_share(side, faces), flow.layout.shape)
            share = share[layer(axis, 0, [slice(1, n - 1) for n in block.shape])]
            cells = layer(axis, -3 if side.end else 1, block.interior)
            areas = np.broadcast_to(viscosities[axis] * block.sections(axis, faces), block.shape)
            areas = areas[layer(axis, -2 if side.end else 1, block.interior)]
            walls[axis][cells] += 2 * share * areas / flow.grid.axes[axis].widths[-side.end]
    values = quotient(fluxes[faces], block.sections(faces))
    upwinding = _LIMITED * (flow.settings.physics.advection == "bounded")
    volumes, sinks = block.volumes(faces), 0.0 if drags is None else _on_block(block, drags)
    if block.radius is not None and faces == 0:
        sinks = sinks + quotient(viscosities[0], block.radii(True) ** 2)
    own = Transported(faces, free, links, block.filled(walls), volumes, fluxes, values)
    return replace(own, upwinding=upwinding, sinks=sinks * volumes if np.ndim(sinks) else 0.0)


def scalar(flow: Equations, block: Block, number: int, level: Level, free: Any) -> Transported:
    """One of the carried fields of a level, whose halos are set."""
    own, values = flow.scalars[number], level.scalars[number]
    balance, mesh = own.balance(0.0, values), own.mesh
    factor = flow.continuation
    volumes = outer(mesh.sizes)
    links = block.padded([factor * volumes * lower for lower, _ in balance.transport.links])
    walls = block.padded([factor * volumes * line.loss for line in balance.lines()])
    fluxes = own.capacity * volume_fluxes(block, level.velocity)
    for axis in range(block.ndim):
        links[axis] *= below(block.is_cell(axis), axis)
        if own.bodies:
            faces = layer(axis, slice(block.partition.local_shape[axis]), flow.layout.whole)
            fluxes[axis] *= block.padded(own.bodies.openings[axis][faces])
    physics = flow.settings.physics
    return Transported(
        None,
        free,
        links,
        walls,
        block.padded(volumes * own.transport.capacity),
        fluxes,
        _on_block(block, values.padded),
        own.capacity,
        (physics.buoyancy or ()) if own.name == "T" else (),
        _LIMITED * (physics.scalar_advection == "bounded"),
    )


def coarsened(fine: Coefficients, coarsening: Coarsening) -> Coefficients:
    """Fluxes, areas and volumes add up. A coarse value is free if any fine one in its place is."""
    block, names, restricted = coarsening.coarse, coarsening.names, coarsening.restricted
    on_faces = [names("sum cells", axis, "pick faces") for axis in range(block.ndim)]
    coarse = Coefficients(block, [])
    if fine.apertures is not None:
        opened = [a * f.free for a, f in zip(fine.apertures, fine.fields, strict=False)]
        coarse.apertures = restricted(on_faces, opened)
        velocity_fluxes = restricted(on_faces, fine.fields[0].fluxes)
        coarse.active = np.any(
            [(a + above(a, n)) > 0 for n, a in enumerate(coarse.apertures)], axis=0
        )
        for axis in range(block.ndim):
            coarse.active &= block.is_cell(axis)
    for own in fine.fields:
        summed, storage = names("sum cells", own.faces, "sum faces"), own.storage * own.free
        links, walls = _links_and_walls(own, coarsening)
        along_links = [
            (*summed[:a], "link faces" if a == own.faces else "link cells", *summed[a + 1 :])
            for a in range(block.ndim)
        ]
        storage, content = restricted([summed] * 2, [storage, storage * own.values])
        if own.faces is None:
            free, fluxes = storage > 0, restricted(on_faces, own.fluxes)
            values = quotient(content, storage)
        else:
            free, fluxes = coarse.apertures[own.faces] > 0, velocity_fluxes
            values = quotient(fluxes[own.faces], block.sections(own.faces))
        coarse.fields.append(
            replace(
                own,
                free=free,
                conductances=restricted(along_links, links),
                wall_conductances=restricted([summed] * block.ndim, walls),
                storage=storage,
                fluxes=fluxes,
                values=values,
                sinks=restricted([summed], [own.sinks * own.free])[0]
                if np.ndim(own.sinks)
                else 0.0,
            )
        )
    return coarse


def _links_and_walls(own: Transported, coarsening: Coarsening) -> tuple[Array, Array]:
    """A link to a fixed value is one more wall. A wall is further from a coarse cell's centre than
    from a fine one's, which adds a resistance in series.
    """
    links, walls = np.empty((2, *own.conductances.shape))
    for axis, conductances in enumerate(own.conductances):
        links[axis] = conductances * (own.free & below(own.free, axis))
        cut = conductances - links[axis]
        wall = (own.wall_conductances[axis] + cut + above(cut, axis)) * own.free
        inner = np.maximum(links[axis], above(links[axis], axis))
        walls[axis] = wall / (1 + quotient(wall, inner) * (coarsening.growth(axis) - 1) / 2)
    return coarsening.fine.filled(links), coarsening.fine.filled(walls)
