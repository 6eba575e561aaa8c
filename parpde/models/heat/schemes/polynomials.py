"""The 1D heat equation on the polynomials of degree N + 1 that meet both boundary conditions.

A polynomial is a vector of Legendre coefficients. Galerkin's method makes the residual orthogonal
to the basis; collocation makes it vanish at the N roots of the Jacobi polynomial of weight x.
"""

from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import null_space
from scipy.special import roots_jacobi

from parpde.arrays import Array
from parpde.geometry.control_volumes import CURVATURE, section_area
from parpde.models.heat.settings import HeatSettings
from parpde.transport.energy import RESOLVABLE
from parpde.transport.settings import MATERIAL
from parpde.transport.wall_law import value_of, wall_law


class Polynomials:
    def __init__(self, settings: HeatSettings) -> None:
        self._settings = settings
        ((self._name, axis),) = settings.grid.axes.items()
        self._ends, self._half = np.array(axis.ends), (axis.ends[1] - axis.ends[0]) / 2
        self._curvature = CURVATURE[settings.grid.coordinates]
        count = settings.time.polynomials or 0
        self._size = count + 2
        self._collocating = settings.time.basis == "collocation"
        if self._collocating:
            # The Radau rule through the low end, whose other points are those roots.
            roots, weights = roots_jacobi(count, 0, 1)
            points = np.append(-1.0, roots)
            weights = np.append(2 / (count + 1) ** 2, weights / (1 + roots))
        else:
            points, weights = legendre.leggauss(2 * count + 40)
        self._points = self._ends[0] + self._half * (1 + points)
        self._volumes = weights * self._half * section_area(self._curvature, self._points)
        self._inside = slice(int(self._collocating), None)
        self._losses = self._operator()
        conditions, given = zip(*(self._condition(end) for end in (0, 1)), strict=True)
        self.homogeneous = null_space(np.array(conditions))
        self.particular = np.linalg.lstsq(np.array(conditions), np.array(given))[0]

    def values(self, places: Array, derivative: int = 0) -> Array:
        """The matrix from coefficients to values, or to a derivative."""
        differentiate = legendre.legder(np.eye(self._size), derivative, 1 / self._half)
        scaled = (places - self._ends[0]) / self._half - 1
        return legendre.legvander(scaled, len(differentiate) - 1) @ differentiate

    def _variables(self, places: Any) -> dict[str, Any]:
        return {self._name: places, "t": 0.0}

    def _property(self, key: str, places: Array) -> Array:
        given = getattr(self._settings.physics, key)
        values = given.evaluate(self._variables(places)) if given else float(key in MATERIAL)
        return np.broadcast_to(values, places.shape)

    def _capacity(self, places: Array) -> Array:
        return self._property("density", places) * self._property("specific_heat", places)

    def _inflow(self, end: int) -> Array:
        """From coefficients to the heat flux into the domain at an end."""
        place = self._ends[end : end + 1]
        return (2 * end - 1) * self._property("conductivity", place) * self.values(place, 1)[0]

    def _side(self, end: int) -> str:
        return f"{self._name}_{('min', 'max')[end]}"

    def _condition(self, end: int) -> tuple[Array, float]:
        keys, variables = (
            self._settings.equation.sides.get(self._side(end)),
            self._variables(self._ends[end]),
        )
        value = self.values(self._ends[end : end + 1])[0]
        if keys and keys.temperature:
            return value, float(keys.temperature.evaluate(variables))
        load, loss = wall_law(keys, variables, None) if keys else (np.zeros(()), np.zeros(()))
        row = self._inflow(end) + loss * value
        return row / np.abs(row).max(), float(load / np.abs(row).max())

    def _operator(self) -> Array:
        """From coefficients to  reaction T − ∇·(k∇T)  at the points."""
        places = self._points
        conductivity = self._property("conductivity", places)
        degree = min(len(places), self._size) - 1
        spreading = legendre.Legendre.fit(places, conductivity, degree, self._ends).deriv()(places)
        spreading += self._curvature * conductivity / np.where(places == 0, np.inf, places)
        operator = self._property("reaction", places)[:, None] * self.values(places)
        operator -= conductivity[:, None] * self.values(places, 2)
        return operator - spreading[:, None] * self.values(places, 1)

    def equations(self) -> tuple[Array, Array, Array, Array]:
        """M, K, f and M a(0) of  M a′ = f − K a,  for the amplitudes of `homogeneous`."""
        places, operator = self._points[self._inside], self._losses[self._inside]
        values = self.values(places)
        test = np.eye(len(places))
        if not self._collocating:
            test = (values @ self.homogeneous).T * self._volumes
        weighted = test * self._capacity(places)
        initial = value_of(self._settings.initial.temperature, self._variables(places))
        return (
            weighted @ values @ self.homogeneous,
            test @ operator @ self.homogeneous,
            test @ (self._property("source", places) - operator @ self.particular),
            weighted @ (initial - values @ self.particular),
        )

    def quantities(self, coefficients: Array, slope: Array) -> dict[str, float]:
        """`slope` is the rate of change of the coefficients."""
        places, to_values = self._points, self.values(self._points)
        values, contents = to_values @ coefficients, self._volumes * self._capacity(places)
        generated = self._property("source", places) - self._property("reaction", places) * values
        known = {"heat_generated": self._volumes @ generated}
        for end in (0, 1):
            if self._side(end) in self._settings.grid.sides:
                area = section_area(self._curvature, self._ends[end])
                known[f"heat_flow_{self._side(end)}"] = area * self._inflow(end) @ coefficients
        low = self._settings.equation.sides.get(self._side(0))
        if self._collocating and low and low.temperature:
            # The rule's point on the wall has no equation: the wall's condition fixes it.
            unmet = self._losses[0] @ coefficients - self._property("source", places)[0]
            known[f"heat_flow_{self._side(0)}"] += self._volumes[0] * unmet
        terms = np.array([contents @ to_values @ slope, *(-flow for flow in known.values())])
        noise = RESOLVABLE * np.abs(self._inflow(1)).max() * np.abs(values).max()
        known["energy_imbalance"] = terms.sum() / (np.abs(terms).sum() + noise or 1.0)
        known["mean_T"] = np.average(values, weights=contents)
        return {name: float(value) for name, value in known.items()}
