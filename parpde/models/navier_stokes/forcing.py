"""Hold a level's values at the points that bodies fix: inside them, and just outside."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.case.expression import Expression
from parpde.models.navier_stokes.lattice import Lattice, Links
from parpde.models.navier_stokes.staggered import Staggered
from parpde.parallel.remote import RemoteSums


class Forcing:
    """A forced point lies on a parabola through the surface and the next two free points of a
    grid line. Lines are blended by the square of the surface normal's component along them.

    `values[field][body]` is what each body gives each field; None stands for 0.
    """

    def __init__(
        self,
        layout: Staggered,
        lattices: Sequence[Lattice],
        values: Sequence[Sequence[Expression | None]],
    ) -> None:
        self._names = [axis.name for axis in layout.grid.axes]
        self._given: list[tuple[Expression, dict[str, Array], Any, Array]] = []
        shape = (len(lattices), *layout.shape)
        targets: list[Any] = []
        terms = []
        for field, lattice in enumerate(lattices):
            held = np.nonzero((lattice.held > 0) & lattice.owned)
            first_row = sum(map(len, targets))
            targets.append(np.ravel_multi_index((field, *lattice.in_padded(held)), shape))
            numbers = np.ravel_multi_index(held, lattice.body.shape)

            def rows(
                points: Any,
                lattice: Lattice = lattice,
                numbers: Any = numbers,
                start: int = first_row,
            ) -> Any:
                return start + np.searchsorted(
                    numbers, np.ravel_multi_index(points, lattice.body.shape)
                )

            links, (surface, *free) = _interpolation(lattice)
            for distance, weights in enumerate(free, 1):
                sources = (
                    links.point - np.where(weights != 0, distance, 0) * links.step + lattice.first
                )
                indices = np.vstack([np.full(len(weights), field), sources])
                terms.append((rows(tuple(links.point)), indices, weights))
            self._add_given(
                lattice, values[field], links.surface, links.body, rows(tuple(links.point)), surface
            )
            # Deeper inside, a velocity is 0: it acts on nothing, and would only limit the step.
            solid = np.nonzero(
                lattice.owned & lattice.unknown & _inside(lattice, field < layout.grid.ndim)
            )
            places, ones = lattice.coordinates(solid), np.ones(len(solid[0]))
            self._add_given(lattice, values[field], places, lattice.body[solid], rows(solid), ones)

        self.targets = np.concatenate(targets)
        rows_, indices, weights = (
            np.concatenate(part, axis=-1) for part in zip(*terms, strict=True)
        )
        self._from_fluid = RemoteSums(
            layout.grid.nodes, shape, len(self.targets), (rows_, indices, weights)
        )
        self._varies = any("t" in expression.names for expression, *_ in self._given)
        self._at_start = self._from_bodies(0.0)

    def _add_given(
        self,
        lattice: Lattice,
        values: Sequence[Expression | None],
        places: Array,
        bodies: Any,
        rows: Any,
        weights: Array,
    ) -> None:
        for number, expression in enumerate(values, 1):
            if expression and (chosen := bodies == number).any():
                variables = dict(
                    zip(self._names, lattice.shapes.wrapped(places[:, chosen]), strict=True)
                )
                self._given.append((expression, variables, rows[chosen], weights[chosen]))

    def _from_bodies(self, time: float) -> Array:
        sums = np.zeros(len(self.targets))
        for expression, variables, rows, weights in self._given:
            np.add.at(sums, rows, weights * expression(**variables, t=time))
        return sums

    def impose(self, values: Array, time: float) -> None:
        """Collective. It reads and writes only values that ranks own, never a halo."""
        given = self._from_bodies(time) if self._varies else self._at_start
        values.reshape(-1)[self.targets] = given + self._from_fluid(values)


def _inside(lattice: Lattice, skin_only: bool) -> Any:
    from scipy.ndimage import minimum_filter

    solid = lattice.body > 0
    return solid & ~minimum_filter(solid, 3) if skin_only else solid


def _interpolation(lattice: Lattice) -> tuple[Links, Array]:
    """The lines used by this rank's forced points, and the weights along each of the surface and
    of the next two points. A point with no free neighbour on any line takes the surface's value.
    """
    mine = (lattice.forced > 0) & lattice.owned
    ndim = mine.ndim
    steps = [np.array(step) for step in product((-1, 0, 1), repeat=ndim) if any(step)]
    links = lattice.links_from(mine, steps)
    links = links[links.body == lattice.forced[tuple(links.point)]] if len(links.share) else links
    diagonal = np.abs(links.step).sum(axis=0) > 1
    near_free = lattice.free[tuple(links.point - links.step)]
    far_free = near_free & ~diagonal & lattice.free[tuple(links.point - 2 * links.step)]

    # Distances from the forced point, positive into the fluid.
    wall = -np.linalg.norm(links.surface - links.outside, axis=0)
    near, far = (
        np.linalg.norm(lattice.coordinates(links.point - n * links.step) - links.outside, axis=0)
        for n in (1, 2)
    )
    with np.errstate(all="ignore"):
        near_weight = np.where(near_free, wall / (wall - near), 0)
        near_weight *= np.where(far_free, far / (far - near), 1)
        far_weight = np.where(far_free, wall * near / ((wall - far) * (near - far)), 0)

    # Diagonals serve in concave corners, where every neighbour along an axis is forced too.
    quality = np.where(near_free, diagonal, 2)
    point = np.unique(np.ravel_multi_index(tuple(links.point), mine.shape), return_inverse=True)[1]
    best = np.full(len(point), 2)
    np.minimum.at(best, point, quality)
    blend = (quality == best[point]) / (links.share + 1e-6) ** 2
    blend /= np.bincount(point, blend)[point]
    weights = blend * np.array([1 - near_weight - far_weight, near_weight, far_weight])
    return links[blend > 0], weights[:, blend > 0]
