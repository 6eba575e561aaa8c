"""What has melted: at the start, and in the output."""

from typing import Any

import numpy as np

from parpde.arrays import Array
from parpde.errors import InputError, warn
from parpde.models.heat.problem import Problem
from parpde.models.heat.settings import HeatSettings
from parpde.parallel.processes import largest, total
from parpde.transport.enthalpy import KEYS, Substance
from parpde.transport.mesh import Nodal


def _warn_of_inherited_melting(settings: HeatSettings) -> None:
    for index, region in enumerate(settings.region if settings.physics.latent_heat else ()):
        is_own = region.density and region.specific_heat
        if is_own and region.latent_heat is None and not region.melting_point:
            warn(
                f"region[{index}].latent_heat: is not given, so this other material melts as "
                "[physics] does. If it should not, set it to 0."
            )


class Melting:
    """One choice holds for a run: whether a pure substance `is_liquid` at its very melting point.

    Setting it up moves initial temperatures by the tiny range in which such a substance melts.
    """

    def __init__(self, problem: Problem) -> None:
        enthalpy, settings = problem.assembler.enthalpy, problem.settings
        assert enthalpy
        self._problem, self._enthalpy, self._shown = problem, enthalpy, Nodal(problem.mesh)
        self._pure = {givers: s for givers, s in enthalpy.substances.items() if s.is_pure}
        self._weights = problem.bodies.true_volumes if problem.bodies else None
        self.notes: list[str] = []
        self.is_liquid = False
        _warn_of_inherited_melting(settings)
        given, free = settings.initial.liquid_fraction, problem.dirichlet.free.ravel()
        terms = problem.assembler.materials.terms(KEYS, self._weights).terms
        parts = [
            (self._pure[t.givers], t.nodes[free[t.nodes]]) for t in terms if t.givers in self._pure
        ]
        start = problem.now.values.flatten()
        signs = np.hstack([[], *(np.sign(start[nodes] - s.melting_point[0]) for s, nodes in parts)])
        below, at_point, above = total(problem.comm, [np.sum(signs == n) for n in (-1, 0, 1)])
        if given and not at_point and not (settings.initial.run or settings.time.steady):
            warn(
                "initial.liquid_fraction: has no effect, as no pure substance starts at its "
                "melting point. Elsewhere initial.temperature says what has melted."
            )
        if self._pure:
            self.place_ranges(given.constant == 1 if given else self._phase(below, at_point, above))
        if self._pure and not settings.time.steady:
            self._place_in_ranges(parts)
            if at_point > (below + above) / 10 and not given:
                self.notes = [
                    f"what starts at its melting point is {'liquid' if self.is_liquid else 'solid'}"
                    f". If not, set initial.liquid_fraction = {int(not self.is_liquid)}."
                ]

    def _phase(self, below: float, at_point: float, above: float) -> bool:
        """What starts or enters at the melting point is liquid if the case only cools it. Otherwise
        a side at that temperature must not change the phase of its own nodes.
        """
        problem = self._problem
        if not (at_point or problem.settings.time.steady or problem.equation.has("velocity")):
            return not below
        point, gains = min(s.melting_point[0] for s in self._pure.values()), [np.zeros(1)]
        for time in np.linspace(0, problem.settings.time.end or 0, 17):
            gains += [values - point for values in problem.dirichlet.values(time)]
            balance = problem.balance(time, problem.now)
            laws = [(balance.source, balance.sink), *((p.load, p.loss) for p in balance.surfaces)]
            for load, loss in laws:
                gain = load - loss * point
                gains.append(gain * (np.abs(gain) > 1e-12 * np.abs(load)))
        ends = [[(-gain).max(initial=0), gain.max(initial=0)] for gain in gains]
        is_cooled, is_heated = largest(problem.comm, np.max(ends, axis=0)) > 0
        return bool(not is_heated and (is_cooled or (below and not above)))

    def place_ranges(self, is_liquid: bool) -> None:
        self.is_liquid = is_liquid
        for substance in self._pure.values():
            substance.place_range(is_liquid)
        self._problem.now.derived.clear()

    def _place_in_ranges(self, parts: list[tuple[Substance, Any]]) -> None:
        problem, given = self._problem, self._problem.settings.initial.liquid_fraction
        fractions = np.full(problem.mesh.shape, float(self.is_liquid))
        if given:
            problem.fill(fractions, given)
            if largest(problem.comm, ((fractions < -1e-6) | (fractions > 1 + 1e-6)).any()):
                raise InputError("initial.liquid_fraction: must be from 0 to 1.")
        start, values = problem.now.values.flatten(), problem.now.values.flatten()
        for substance, nodes in parts:
            offsets, share = start[nodes] - substance.melting_point[0], fractions.ravel()[nodes]
            if not (given and problem.settings.initial.run):  # that run's T lies within the range
                share = np.where(offsets == 0, share, offsets > 0)
            placed = (1 - share) * substance.solidus + share * substance.liquidus
            is_near = np.abs(offsets) <= 1.001 * (substance.liquidus - substance.solidus)
            values[nodes[is_near]] = placed[is_near]
        problem.now.values[...] = values.reshape(problem.mesh.shape)
        problem.now.refresh()

    def _shares(self) -> tuple[Array, Array]:
        return self._enthalpy.melted(self._problem.now.values.ravel(), self._weights)

    def liquid_fraction(self) -> Nodal:
        """Of what can melt in each control volume. Collective."""
        liquid, meltable = self._shares()
        fractions = liquid / np.where(meltable > 0, meltable, 1)
        self._shown.values[...] = fractions.reshape(self._problem.mesh.shape)
        self._shown.refresh()
        return self._shown

    def volume(self) -> float:
        mesh = self._problem.mesh
        return mesh.sum_over_volume(self._shares()[0].reshape(mesh.shape))
