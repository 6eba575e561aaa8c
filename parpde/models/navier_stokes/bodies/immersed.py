"""Bodies as a sharp immersed boundary, on which the pressure solve stays that of the whole box.

Momentum is solved on free faces, and mass is conserved in the cells that have one: the active
cells. The faces around those are forced, and the net flux through each body's rim is made zero,
which is all that the pressure equation of the active cells needs in order to have a solution.
"""

from itertools import product
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI

from parpde.arrays import Array, layer, quotient
from parpde.case.expression import Expression
from parpde.errors import CoarseGridError, CoarseGridWarning, InputError, warn
from parpde.geometry.lattice import MARGIN, Lattice
from parpde.geometry.shapes import Shapes
from parpde.models.navier_stokes.bodies.direct_forcing import Constraint, DirectForcing
from parpde.models.navier_stokes.boundaries.sides import Boundaries
from parpde.models.navier_stokes.discretisation.level import Level
from parpde.models.navier_stokes.discretisation.staggered import PER_GAP, PER_WIDTH, Staggered
from parpde.models.navier_stokes.settings import FlowSettings
from parpde.parallel.processes import largest, total

_THIN_SHARE = 0.1
_SOURCE_SHARE = 0.1


def _lattice_of_faces(
    layout: Staggered, axis: int, shapes: Shapes, boundaries: Boundaries
) -> Lattice:
    """On a side, only the open faces are unknowns."""
    grid, sides = layout.grid, [side for side in boundaries.open_sides if side.axis == axis]
    lattice = Lattice(grid, axis, shapes, [side.end for side in sides])
    for side in filter(boundaries.vents.__contains__, sides):
        place = side.end * grid.axes[axis].cells - (grid.cells.box[axis].start - MARGIN)
        if 0 <= place < lattice.body.shape[axis]:
            for marks in (lattice.unknown, lattice.fluid):
                marks[layer(axis, place, layout.whole)] &= boundaries.patched[side].wide_open
    return lattice


def have_thin_parts(comm: MPI.Comm, centres: Lattice, count: int) -> Any:
    """For each of so many bodies, whether much of its skin is one cell thick. Collective."""
    fluid = centres.body == 0
    most = np.max([np.roll(fluid, 1, a) * 1 + np.roll(fluid, -1, a) for a in range(fluid.ndim)], 0)
    cells = (centres.body[centres.owned & (most > sides)] for sides in (0, 1))
    skin, thin = total(comm, [np.bincount(bodies, None, count + 1)[1:] for bodies in cells])
    return thin > _THIN_SHARE * skin


class Bodies:
    """Interpolating the forced faces is of second order, but feeds energy to a flow whose boundary
    layers the grid does not resolve. A `staircase` cannot: it blocks every face of each cell whose
    centre is inside a body. It is of first order.
    """

    def __init__(
        self,
        settings: FlowSettings,
        layout: Staggered,
        shapes: Shapes,
        boundaries: Boundaries,
        staircase: bool,
    ) -> None:
        grid, bodies = layout.grid, settings.body
        self._layout, self._count, self.is_staircase = layout, len(bodies), staircase
        self.names = [body.name for body in bodies]
        self.centres = centres = Lattice(grid, None, shapes)
        self.fluid = np.ascontiguousarray(centres.body[centres.padded] == 0)
        self.faces = []
        for axis in range(grid.ndim):
            lattice = _lattice_of_faces(layout, axis, shapes, boundaries)
            cells = centres.body * centres.unknown
            blocked = np.maximum(cells, np.roll(cells, 1, axis)) if staircase else None
            self.faces.append(Constraint(lattice, [True] * len(bodies), blocked))

        self._constraints = list(self.faces)
        if settings.has_swirl:
            self._constraints.append(
                Constraint(centres, [True] * len(bodies), 0 * centres.body if staircase else None)
            )

        around = [(f, shift, axis) for axis, f in enumerate(self.faces) for shift in (0, -1)]
        has_free = np.any([np.roll(f.free, shift, axis) for f, shift, axis in around], axis=0)
        owners = [np.roll(np.maximum(f.lattice.body, f.forced), s, axis) for f, s, axis in around]
        self.active = has_free & centres.unknown
        # The body that each inactive cell belongs to.
        self.cell_body = np.where(self.active, 0, np.max(owners, axis=0)) * centres.unknown
        self.active_padded = np.ascontiguousarray(self.active[centres.padded])
        self.inactive_cells = np.flatnonzero(~self.active_padded[grid.interior])
        self._require_resolved(
            np.min([np.roll(f.lattice.body, shift, axis) for f, shift, axis in around], axis=0),
            [body.conducts or body.moves for body in bodies],
        )

        given = [
            [body.velocity[axis] if body.velocity else None for body in bodies]
            for axis in layout.components
        ]
        self.forcing = DirectForcing(layout, self._constraints, given, skin_only=True)
        self._find_wetted_faces()
        self._find_rims()
        self._require_no_sources(given[: grid.ndim])
        self._find_wall_links()

    def sums(self, bodies: Any, values: Any) -> Array:
        """Over all ranks, for each body, from values labelled with its number."""
        return total(self._layout.grid.comm, np.bincount(bodies, values, self._count + 1)[1:])

    def _require_resolved(self, enclosed: Any, exempt: list[bool]) -> None:
        """A body that conducts may be a thin layer on another, and one that moves is not here."""
        centres = self.centres
        whole = self.sums(centres.body[centres.owned & (enclosed > 0)], None)
        thin = have_thin_parts(self._layout.grid.comm, centres, self._count)
        touched = self.sums(
            np.concatenate(
                [at.body[at.owned] for at in (*(f.lattice for f in self.faces), centres)]
            ),
            None,
        )
        self.are_thin = bool((whole == 0).any() or thin.any())
        for index, name in enumerate(self.names):
            if not (touched[index] or exempt[index]):
                raise CoarseGridError(
                    f"body[{index}]: no grid point is inside '{name}': it lies outside the grid, "
                    "or is too thin for it. Check its position and units, or refine the grid."
                )
            if not (whole[index] or exempt[index]):
                raise CoarseGridError(
                    f"body[{index}]: '{name}' is too thin for the grid: no whole cell fits inside "
                    "it. Refine the grid until it is at least two cells thick."
                )
            if thin[index]:
                warn(
                    f"body[{index}]: parts of '{name}' are one cell thick; refine the grid.",
                    CoarseGridWarning,
                )
        if not total(self._layout.grid.comm, np.count_nonzero(self.active & centres.owned)):
            raise InputError("body: the bodies leave no fluid. 'where' is true inside a body.")

    def _find_wetted_faces(self) -> None:
        """This rank's fixed faces that border an active cell, and one over their spacing."""
        layout, parts = self._layout, []
        for axis, faces in enumerate(self.faces):
            wetted = (faces.fixed > 0) & (self.active | np.roll(self.active, 1, axis))
            at = faces.lattice.in_padded(np.nonzero(wetted & faces.lattice.owned))
            index = np.ravel_multi_index((axis, *at), (len(self.faces), *layout.shape))
            parts.append((index, layout.metric(axis, PER_GAP)[at[axis]]))
        self.wetted_faces, self._per_gaps = map(np.concatenate, zip(*parts, strict=True))

    def leak_rate(self, leak: Array) -> float:
        """The root mean square of u/Δx, for velocities on the wetted faces. Collective."""
        rates = leak * self._per_gaps
        squares, count = total(self._layout.grid.comm, [rates @ rates, len(rates)])
        return float(np.sqrt(squares / max(count, 1)))

    def _find_rims(self) -> None:
        """The faces through which fluid leaves each body's inactive cells."""
        layout, parts = self._layout, []
        for axis, lattice in enumerate(faces.lattice for faces in self.faces):
            above, below = self.cell_body, np.roll(self.cell_body, 1, axis)
            rim = np.nonzero(lattice.owned & ((above > 0) != (below > 0)))
            at = lattice.in_padded(rim)
            outwards = np.where(below[rim] > 0, 1.0, -1.0)
            between_cells = (self.active | np.roll(self.active, 1, axis))[rim]
            index = np.ravel_multi_index((axis, *at), (len(self.faces), *layout.shape))
            parts.append(
                (
                    index,
                    (above + below)[rim],
                    outwards * layout.sections(axis)[at],
                    outwards * between_cells,
                )
            )
        self._rim, self._rim_body, self._rim_area, nudge = map(
            np.concatenate, zip(*parts, strict=True)
        )
        areas = self.sums(self._rim_body, self._rim_area * nudge)
        self._rim_nudge = nudge / np.where(areas > 0, areas, 1)[self._rim_body - 1]

    def _require_no_sources(self, velocities: list[list[Expression | None]]) -> None:
        """`balance` would silently cancel a surface's net blowing or suction."""
        layout, fluxes = self._layout, np.zeros(len(self._rim))
        axes, *places = np.unravel_index(self._rim, (len(self.faces), *layout.shape))
        for axis, components in enumerate(velocities):
            for number, expression in enumerate(components, 1):
                chosen = (axes == axis) & (self._rim_body == number)
                where = zip(layout.grid.axes, layout.positions(axis), places, strict=True)
                points = {a.name: positions[at[chosen]] for a, positions, at in where}
                fluxes[chosen] = expression.unchecked(points | {"t": 0.0}) if expression else 0
        fluxes *= self._rim_area
        net, gross = (self.sums(self._rim_body, values) for values in (fluxes, np.abs(fluxes)))
        for index in np.flatnonzero(np.abs(net) > _SOURCE_SHARE * gross + 1e-12):
            raise InputError(
                f"body[{index}].velocity: '{self.names[index]}' would be a net source or sink of "
                "fluid. Make it slide or turn, and let fluid in through a side of the box."
            )

    def balance(self, level: Level) -> None:
        """Interpolation leaves a net flux of O(h²) through each rim. Spread it back evenly."""
        net = self.sums(self._rim_body, self._rim_area * level.flat[self._rim])
        level.flat[self._rim] -= self._rim_nudge * net[self._rim_body - 1]

    def fixed_by(self, axis: int) -> Any:
        """The number of the body that fixes each padded value of a component, or 0."""
        faces = self._constraints[axis]
        return faces.fixed[faces.lattice.padded]

    def fixed(self, axis: int) -> Any:
        """Which values of a padded velocity component the bodies fix."""
        return self.fixed_by(axis) > 0

    def fluid_shares(self, axis: int) -> Array:
        """Of the control volume of each padded face, to second order on a flat surface."""
        lattice = self.faces[axis].lattice
        shares, links = 1.0 * (lattice.body == 0), lattice.links
        np.add.at(shares, tuple(links.point + links.step), links.share - 0.5)
        return shares[lattice.padded]

    def _find_wall_links(self) -> None:
        """From this rank's free faces to the fixed ones beside them."""
        layout, parts = self._layout, []
        shape = (len(self.faces), *layout.shape)
        for component, faces in enumerate(self.faces):
            for axis, step in product(range(len(self.faces)), (-1, 1)):
                touching = np.roll(faces.fixed, -step, axis) > 0
                at = faces.lattice.in_padded(np.nonzero(faces.free & self.centres.owned & touching))
                index = np.ravel_multi_index((component, *at), shape)
                row, ahead = (
                    (PER_WIDTH, (step - 1) // 2)
                    if axis == component
                    else (PER_GAP, (step + 1) // 2)
                )
                lengths = 1 / layout.metric(axis, row)[at[axis] + ahead]
                parts.append((index, index + step * prod(shape[axis + 2 :]), lengths))
        self._wall_links = [np.concatenate(part) for part in zip(*parts, strict=True)]

    def wall_reynolds(self, level: Level, viscosity: Any) -> float:
        """The largest |Δu| Δx/ν across the first cell beyond the faces that the bodies fix. The
        viscosity is one number, or one for each padded cell.
        """
        free, fixed, lengths = self._wall_links
        products = np.abs(level.flat[free] - level.flat[fixed]) * lengths
        if np.ndim(viscosity):
            viscosity = viscosity.take(free % viscosity.size)
        numbers = quotient(products, viscosity)
        return float(largest(self._layout.grid.comm, numbers.max(initial=0)))
