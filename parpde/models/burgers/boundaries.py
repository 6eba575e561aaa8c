"""Given velocities on the sides, and their Taylor coefficients over a step."""

from dataclasses import dataclass

import numpy as np

from parpde.arrays import Array, Box, along, layer
from parpde.case.expression import Expression
from parpde.grid.node_block import NodeBlock
from parpde.models.burgers.settings import BurgersSettings

# Past this degree, rounding in a fit's coefficients outweighs what another one adds.
_HIGHEST_DEGREE = 8
# A fit whose curved part is this many times the values has met a jump.
_ROUGH = 8


@dataclass
class _Given:
    """One component on one side."""

    nodes: tuple[int | slice, ...]  # indexes the velocity with its halo
    expression: Expression | None
    places: dict[str, Array]
    series: Array | None = None  # over the present step, if it depends on time

    @property
    def varies(self) -> bool:
        return self.expression is not None and "t" in self.expression.names

    def at(self, time: float | Array) -> Array:
        return self.expression(**self.places, t=time) if self.expression else np.zeros(())


class Boundaries:
    """A component that is not given has no normal gradient, which the differences see to."""

    def __init__(self, settings: BurgersSettings, nodes: NodeBlock) -> None:
        grid = nodes.grid
        self._given: list[_Given] = []
        for side in filter(grid.touches, grid.sides):
            entry = settings.side(side.name)
            positions = list(nodes.positions)
            positions[side.axis] = positions[side.axis][[-side.end]]
            on_side: Box = layer(side.axis, -2 if side.end else 1, grid.interior)
            for component, expression in enumerate(entry.velocity or [None] * grid.ndim):
                if entry.fixes(normal=component == side.axis):
                    places = grid.coordinates(positions)
                    self._given.append(_Given((component, *on_side), expression, places))
        self._varying = [given for given in self._given if given.varies]
        self._values = [given.at(0.0) for given in self._given]
        entries = (settings.side(side.name).velocity or () for side in grid.sides)
        self.vary = any("t" in expression.names for entry in entries for expression in entry)

        degree = min(settings.time.order, _HIGHEST_DEGREE)
        shares = (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2
        self._shares = along(shares, 0, grid.ndim + 1)
        self._fit = np.linalg.inv(np.vander(shares[1:], degree + 1, increasing=True)[:, 1:])

    def impose(self, velocity: Array, time: float) -> None:
        for given, constant in zip(self._given, self._values, strict=True):
            velocity[given.nodes] = given.at(time) if given.varies else constant

    def expand(self, time: float, step: float) -> None:
        """Fit g(t + sH) = Σ G(k)sᵏ at Chebyshev points, which gives each G(k) to O(Hᴷ⁺¹).

        Unlike differentiation, this serves Python functions and formulas with kinks too.
        """
        for given in self._varying:
            samples = given.at(time + step * self._shares)
            rises = samples[1:] - samples[0]
            series = (self._fit @ rises.reshape(len(rises), -1)).reshape(rises.shape)
            smooth = np.abs(series[1:]).sum(axis=0) <= _ROUGH * np.abs(samples).max(axis=0)
            series[0] = np.where(smooth, series[0], rises[-1])
            series[1:] *= smooth
            given.series = series

    def impose_term(self, term: Array, k: int) -> None:
        """The k-th coefficient, from 1, over the step given to `expand`."""
        for given in self._given:
            series = () if given.series is None else given.series
            term[given.nodes] = series[k - 1] if k <= len(series) else 0.0

    def peak_speed(self, time: float, step: float) -> float:
        """The largest component that this rank's time-dependent sides reach during a step."""
        times = time + step * self._shares
        return max((float(np.abs(given.at(times)).max()) for given in self._varying), default=0.0)
