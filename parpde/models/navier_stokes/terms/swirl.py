"""The swirl w of an axisymmetric flow, which conserves angular momentum:

    ∂(r w)/∂t + ∇·(u r w) = ∇·(ν r² ∇(w/r)),    and the radial velocity gains w²/r

A cell turns as a whole, with its true moment of inertia. Then a rigid rotation has no stress, and
advection moves energy between the swirl and the meridional flow without making any.
"""

from typing import Any

import numpy as np

from parpde.arrays import Array, quotient
from parpde.grid.grid import Side
from parpde.models.navier_stokes.discretisation.level import Level, Weights
from parpde.models.navier_stokes.discretisation.staggered import LOW_SHARE, Staggered

_INNER = slice(1, -1)


class Swirl:
    """A viscosity is a pair: on the radial faces of the cells, and on the axial ones.

    `levers` is each padded cell's angular momentum per unit volume and swirl.
    """

    def __init__(self, layout: Staggered) -> None:
        self._layout, grid = layout, layout.grid
        (radial, axial), (rings, discs) = grid.axes, grid.cells.box
        self._radii = radii = radial.padded_centres[layout.padded[0], None]
        self._edges = edges = radial.nodes[rings.start : rings.stop + 1, None]
        self._gaps = np.diff(radii, axis=0), axial.gaps[discs.start : discs.stop + 1]
        self._heights = axial.widths[discs]
        self._sections = np.pi * np.diff(edges**2, axis=0)
        levers = (edges[1:] ** 2 + edges[:-1] ** 2) / (2 * radii[_INNER])
        self.levers = np.pad(levers, ((1, 1), (0, 0)))
        # The weights of the cells on either side of a face in its r w. On a side, of a mean.
        numbers = np.arange(rings.start, rings.stop + 1)[:, None]
        is_inner = (numbers > 0) & (numbers < radial.cells)
        self._carried = [
            edges / 2 * np.divide(edges, at, out=np.ones(edges.shape), where=is_inner)
            for at in (radii[:-1], radii[1:])
        ]

    def _shears(self, swirl: Array) -> tuple[Array, Array]:
        """r² ∂(w/r)/∂r on the radial faces, and ∂w/∂z on the axial ones."""
        rings, radii = swirl[:, _INNER], self._radii
        radial = (rings[1:] * radii[:-1] - rings[:-1] * radii[1:]) / self._gaps[0]
        return radial, np.diff(swirl[_INNER], axis=1) / self._gaps[1]

    def rates(self, level: Level, viscosity: Any, advection: float = 1.0) -> Array:
        """∂w/∂t in this rank's cells."""
        u, v, swirl = level.momentum
        radial, axial = (
            -own * shear for own, shear in zip(viscosity, self._shears(swirl), strict=True)
        )
        if advection:
            rings, discs = swirl[:, _INNER], swirl[_INNER]
            radial += (
                advection
                * u[1:, _INNER]
                * (self._carried[0] * rings[:-1] + self._carried[1] * rings[1:])
            )
            axial += advection / 2 * v[_INNER, 1:] * (discs[:, :-1] + discs[:, 1:])
        torques = np.diff(-2 * np.pi * self._edges * radial, axis=0)
        return (
            torques / (self._sections * self.levers[_INNER])
            - np.diff(axial, axis=1) / self._heights
        )

    def accumulate(
        self, levels: tuple[Level, Level, Level], weights: Weights, viscosity: Any
    ) -> None:
        """As `Momentum.accumulate`, for the swirl; and add the centrifugal acceleration."""
        layout, (target, base, source) = self._layout, levels
        rates = self.rates(
            source, [weights.diffusion * own for own in viscosity], weights.advection
        )
        inside = layout.grid.interior
        swirl = target.momentum[2][inside]
        swirl[...] = weights.keep * swirl + weights.base * base.momentum[2][inside] + rates
        outwards = quotient(source.momentum[2] ** 2, self._radii)
        for side in filter(layout.grid.touches, layout.grid.sides[:2]):
            outwards[layout.ghost_cells(side)] = outwards[layout.first_cells(side)]
        share = layout.metric(0, LOW_SHARE)[1:, None]
        target.velocity[0][1:] += weights.advection * (
            share * outwards[:-1] + (1 - share) * outwards[1:]
        )

    def shear_squared(self, level: Level, wetted: Any = None) -> Array:
        """Its part of 2 S:S in this rank's cells, from the faces between `wetted` ones."""
        radial, axial = self._shears(level.momentum[2])
        radial = quotient(radial, self._edges)
        wetted = np.ones(self._layout.shape) if wetted is None else 1.0 * wetted
        found = np.zeros(self._layout.grid.cells.local_shape)
        for shear, marks, sums in ((radial, wetted, found), (axial.T, wetted.T, found.T)):
            below, above = marks[:-2, _INNER], marks[2:, _INNER]
            sums += (below * shear[:-1] ** 2 + above * shear[1:] ** 2) / np.maximum(
                below + above, 1
            )
        return found

    def torques_on(self, side: Side, level: Level, viscosity: Any) -> Array:
        """Of the shear on each of this rank's faces of a side."""
        shear = (viscosity[side.axis] * self._shears(level.momentum[2])[side.axis]).take(
            [-side.end], side.axis
        )
        if side.axis:
            return (1 - 2 * side.end) * shear * self._sections * self.levers[_INNER]
        return (1 - 2 * side.end) * shear * 2 * np.pi * self._edges[-side.end] * self._heights
