"""The enthalpy per unit volume,  H(T) = ∫ ρc dT + ρL f(T),  where f is the liquid fraction.

f is linear between the solidus and the liquidus. A pure substance is given a range of 10⁻⁶ L/c, so
that T alone tells how much has melted, and no other unknown is needed.
"""

from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from parpde.arrays import Array
from parpde.case.expression import Expression
from parpde.transport.layers import Givers
from parpde.transport.materials import Materials
from parpde.transport.mesh import Weights
from parpde.transport.quadrature import Antiderivative, product
from parpde.transport.roots import narrow
from parpde.transport.terms import Terms, Variables

KEYS = ("density", "specific_heat", "latent_heat", "melting_point")
_PURE_RANGE = 1e-6  # of L/c
_START = " start"  # no variable has such a name


def beside_a_peak(temperature: Array) -> Array:
    """A temperature near another, but past any narrow peak in the capacity there."""
    return temperature + 0.1 * np.abs(temperature) + 1


class Substance:
    """One material's H(T). Its methods take T, and any other variables of its formulas."""

    def __init__(
        self,
        density: Expression | None,
        specific_heat: Expression | None,
        latent_heat: float | None,
        melting_point: list[float] | None,
    ) -> None:
        factors = [factor for factor in (density, specific_heat) if factor]
        self._density, self._fixed = density, [f for f in factors if "T" not in f.names]
        varying = [factor for factor in factors if "T" in factor.names]
        self._integral = Antiderivative(varying) if varying else None
        self.latent_heat, self.melting_point = latent_heat or 0.0, melting_point or [0.0]
        self.solidus, self.liquidus = self.melting_point[0], self.melting_point[-1]
        self.is_pure = bool(self.latent_heat) and self.solidus == self.liquidus
        if self.is_pure:
            names = specific_heat.names if specific_heat else ()
            at = dict.fromkeys(names, np.zeros(())) | {"T": np.array(self.solidus)}
            heat, size = (
                float(product([specific_heat] if specific_heat else [], at)),
                abs(self.solidus),
            )
            width = _PURE_RANGE * self.latent_heat / heat if heat else np.inf
            self._width = max(min(width, 1e-4 * max(size, 1)), 1e-10 * size)
            self.place_range(is_liquid=False)

    def place_range(self, is_liquid: bool) -> None:
        """Say whether a pure substance `is_liquid` exactly at its melting point."""
        if self.is_pure:
            point = self.melting_point[0]
            self.solidus, self.liquidus = sorted([point, point + self._width * (1 - 2 * is_liquid)])

    def liquid_fraction(self, at: Any) -> Array:
        return np.clip((at - self.solidus) / (self.liquidus - self.solidus), 0, 1)

    def _latent(self, variables: Variables) -> Any:
        """ρL, with the mean of the solid's and the liquid's densities."""
        if not self._density:
            return self.latent_heat
        width = self.liquidus - self.solidus if self.is_pure else 0.0
        ends = (self.solidus - width, self.liquidus + width)
        densities = [self._density.unchecked(variables | {"T": end}) for end in ends]
        return self.latent_heat * (densities[0] + densities[1]) / 2

    def _factor(self, variables: Variables) -> Any:
        return product(self._fixed, variables | {"T": 0.0})

    def gained(self, variables: Variables, start: Array, end: Array) -> Array:
        """H(end) − H(start)."""
        sensible = self._integral.between(variables, start, end) if self._integral else end - start
        heat = self._factor(variables) * sensible
        if self.latent_heat:
            melted = self.liquid_fraction(end) - self.liquid_fraction(start)
            heat = heat + self._latent(variables) * melted
        return heat

    def heated(self, variables: Variables, start: Array, heat: Array) -> Array:
        """The T for which H(T) − H(start) = heat; NaN wherever that needs a search."""
        area = heat / self._factor(variables)
        end = self._integral.upper_limits(start, area) if self._integral else start + area
        if self.latent_heat:
            end[
                (np.maximum(start, end) >= self.solidus) & (np.minimum(start, end) <= self.liquidus)
            ] = np.nan
        return end

    def capacity(self, variables: Variables, at: Array) -> Array:
        """dH/dT. At an end of the melting range, it is the value within."""
        sensible = self._integral.slope(variables, at) if self._integral else np.ones(at.shape)
        capacity = self._factor(variables) * sensible
        if self.latent_heat:
            is_melting = (at >= self.solidus) & (at <= self.liquidus)
            capacity += is_melting * (self._latent(variables) / (self.liquidus - self.solidus))
        return capacity


class Enthalpy:
    """Of each control volume, whose half cells have the `weights`. Values are flat arrays.

    `substances` are those of all ranks, by the tables that give their properties. `extents` has
    each with its cells and segments.
    """

    def __init__(self, materials: Materials, weights: Weights) -> None:
        self._materials, self._weights = materials, weights
        self._chosen: Any = slice(None)
        masks = materials.all_givers(KEYS)
        self.substances = {n: Substance(*materials.given_by(KEYS, n)) for n in masks}
        self.extents = [(self.substances[givers], pair) for givers, pair in masks.items()]

    @cached_property
    def _terms(self) -> Terms:
        return self._materials.terms(KEYS, self._weights)

    def only(self, chosen: Any) -> Self:
        """For some nodes, in order."""
        part = copy(self)
        part._terms = self._terms.only(chosen)
        part._chosen = chosen if isinstance(self._chosen, slice) else self._chosen[chosen]
        return part

    def _fields(self, own: Mapping[str, Array]) -> dict[str, Array]:
        others = self._materials.other_fields(*KEYS[:2])
        return {name: nodal.values.ravel()[self._chosen] for name, nodal in others.items()} | dict(
            own
        )

    def gained(self, time: float, start: Array, end: Array) -> Array:
        """H(end) − H(start), with the properties of one time."""

        def of(givers: Givers, variables: Variables) -> Array:
            return self.substances[givers].gained(variables, variables[_START], variables["T"])

        return self._terms.sum(of, time, self._fields({"T": end, _START: start}))

    def capacity(self, time: float, at: Array) -> Array:
        def of(givers: Givers, variables: Variables) -> Array:
            return self.substances[givers].capacity(variables, variables["T"])

        return self._terms.sum(of, time, self._fields({"T": at}))

    def melted(self, at: Array, weights: Weights) -> tuple[Array, Array]:
        """The share of each control volume that is liquid, and the share that can melt."""

        def of(givers: Givers, variables: Variables) -> Array:
            substance, here = self.substances[givers], variables["T"]
            if not substance.latent_heat:
                return np.zeros((2, len(here)))
            return np.array([substance.liquid_fraction(here), np.ones(len(here))])

        liquid, meltable = self._materials.terms(KEYS, weights).sum(of, 0.0, {"T": at}, (2,))
        return liquid, meltable

    def heated(self, time: float, start: Array, heat: Array, guess: Array) -> Array:
        """The T for which H(T) − H(start) = heat, from a `guess` on the right side of `start`."""
        result = np.full(len(start), np.nan)
        if not self._materials.other_fields(*KEYS[:2]):
            for term, nodes in self._terms.unmixed:
                substance = self.substances[term.givers]
                result[nodes] = substance.heated(
                    {"t": time}, start[nodes], heat[nodes] / term.amounts
                )
        if len(left := np.flatnonzero(~np.isfinite(result))):
            result[left] = self.only(left)._searched(time, *(a[left] for a in (start, heat, guess)))
        return result

    def _searched(self, time: float, start: Array, heat: Array, guess: Array) -> Array:
        result = guess.copy()
        for is_last in (False, False, True):  # Newton's method settles all that are smooth
            missing, slope = heat - self.gained(time, start, result), self.capacity(time, result)
            change = np.divide(missing, slope, out=np.zeros(len(slope)), where=slope > 0)
            is_off = np.abs(missing) > 1e-12 * np.abs(heat) + 1e-15 * slope * np.abs(result)
            if is_last or not is_off.any():
                break
            result += np.where(np.abs(change) < np.abs(result - start), change, 0)
        if len(chosen := np.flatnonzero(is_off & (heat != 0))):
            result[chosen] = self.only(chosen)._bracketed(
                time, *(a[chosen] for a in (start, heat, guess))
            )
        return result

    def _bracketed(self, time: float, start: Array, heat: Array, guess: Array) -> Array:
        sign = np.sign(heat)

        def excess(at: Array) -> Array:
            return sign * (self.gained(time, start, at) - heat)

        reach = sign * np.maximum(np.abs(guess - start), 1e-15 * np.abs(start) + 1e-300)
        for _ in range(40):
            if not (is_short := (found := excess(start + reach)) <= 0).any():
                break
            reach[is_short] *= 4
        ends, values = np.array([start, start + reach]), np.array([-np.abs(heat), found])
        ends, values = narrow(excess, ends, values, 1e-12 * np.abs(heat))
        share = np.clip(-values[0] / np.maximum(values[1] - values[0], 1e-300), 0, 1)
        return ends[0] + share * (ends[1] - ends[0])
