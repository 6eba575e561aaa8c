"""What has melted: at the start, and in the output."""

from math import inf

import numpy as np

from parpde.arrays import Array
from parpde.errors import InputError
from parpde.models.heat.problem import Problem
from parpde.parallel.processes import largest
from parpde.transport.enthalpy import KEYS
from parpde.transport.mesh import Nodal


class Melting:
    """At its very melting point, a pure substance `is_liquid` if the case only cools it.

    Setting it up moves initial temperatures by the tiny range in which such a substance melts.
    """

    def __init__(self, problem: Problem) -> None:
        enthalpy = problem.assembler.enthalpy
        assert enthalpy
        self._problem, self._enthalpy, self._shown = problem, enthalpy, Nodal(problem.mesh)
        self._pure = {givers: s for givers, s in enthalpy.substances.items() if s.is_pure}
        self._weights = problem.bodies.true_volumes if problem.bodies else None
        self.notes: list[str] = []
        self.is_liquid = False
        if self._pure and not problem.settings.time.steady:
            self._set_initial_phase()

    def _is_only_cooled(self) -> bool:
        problem = self._problem
        point = min(substance.melting_point[0] for substance in self._pure.values())
        ranges = [(problem.now.values.min(), problem.now.values.max())]
        for time in np.linspace(0, problem.settings.time.end or 0, 17):
            ranges += [
                (v.min(initial=inf), v.max(initial=-inf)) for v in problem.dirichlet.values(time)
            ]
            balance = problem.balance(time, problem.now)
            for load, loss in [
                (balance.source, balance.sink),
                *((p.load, p.loss) for p in balance.surfaces),
            ]:
                gain = load - loss * point
                gain = np.where(np.abs(gain) > 1e-12 * np.abs(load), gain, 0)
                ranges.append((point + gain.min(initial=0), point + gain.max(initial=0)))
        below, above = largest(problem.comm, np.max((np.array(ranges) - point) * [-1, 1], axis=0))
        problem.now.derived.clear()
        return bool(below > 0 and not above > 0)

    def place_ranges(self, is_liquid: bool) -> None:
        self.is_liquid = is_liquid
        for substance in self._pure.values():
            substance.place_range(is_liquid)

    def _set_initial_phase(self) -> None:
        problem, given = self._problem, self._problem.settings.initial.liquid_fraction
        self.place_ranges(given.constant == 1 if given else self._is_only_cooled())
        fractions = np.full(problem.mesh.shape, float(self.is_liquid))
        if given:
            problem.fill(fractions, given)
            if largest(problem.comm, ((fractions < -1e-9) | (fractions > 1 + 1e-9)).any()):
                raise InputError("initial.liquid_fraction: must be from 0 to 1.")
        values, is_at_point = problem.now.values.flatten(), False
        terms = problem.assembler.materials.terms(KEYS, self._weights).terms
        for term in (term for term in terms if term.givers in self._pure):
            substance, nodes = (
                self._pure[term.givers],
                term.nodes[problem.dirichlet.free.ravel()[term.nodes]],
            )
            width = substance.liquidus - substance.solidus
            offsets = problem.now.values.ravel()[nodes] - substance.melting_point[0]
            is_near = np.abs(offsets) <= 1.001 * width
            share = fractions.ravel()[nodes]
            if not given or given.tree or given.constant is not None:
                share = np.where(offsets == 0, share, offsets > 0)
            share = share.clip(0, 1)
            placed = (1 - share) * substance.solidus + share * substance.liquidus
            values[nodes[is_near]] = placed[is_near]
            is_at_point |= bool((offsets == 0).sum() > len(nodes) / 10)
        problem.now.values[...] = values.reshape(problem.mesh.shape)
        problem.now.refresh()
        if largest(problem.comm, is_at_point) and not given:
            self.notes = [
                f"what starts at its melting point is {'liquid' if self.is_liquid else 'solid'}. "
                f"If not, set initial.liquid_fraction = {int(not self.is_liquid)}."
            ]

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
