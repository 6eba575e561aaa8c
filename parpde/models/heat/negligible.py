"""How small a change in each unknown is of no interest.

An error counts against the range that a field has had so far. One that starts from exactly 0, under
the far tail of a pulse or as the product of reactants that have yet to meet, would be followed
through hundreds of decades. So a floor is set from what the data could make of it.
"""

from math import isfinite

import numpy as np

from parpde.models.heat.problem import Problem
from parpde.transport.equation import fields_in
from parpde.transport.settings import FLUXES, TEMPERATURES

_OF_THE_DATA = 1e-12  # they are taken at their peak for the whole run, which is far too much
_OF_THE_REACTANTS = 1e-5


def negligible_ranges(problem: Problem, duration: float) -> list[float]:
    """For each unknown. Collective."""
    mesh = problem.mesh
    box = {axis.name: (axis.nodes[0], axis.nodes[-1]) for axis in mesh.grid.axes}
    volume, length = mesh.sum_over_volume(mesh.spread(1)), min(a.length for a in mesh.grid.axes)
    ranges = {field.name: field.span(field.now) for field in problem.fields}
    capacities = [
        mesh.sum_over_volume(u.balance(0.0, u.now).capacity) / volume for u in problem.unknowns
    ]
    floors = [0.0] * len(capacities)
    for _ in problem.unknowns:  # a product may be the next reactant
        for number, unknown in enumerate(problem.unknowns):
            equation, heating = unknown.equation, duration / capacities[number]
            terms = [(given, heating) for given in equation.properties("source")]
            terms += [(given, heating / length) for given in equation.surface_values(*FLUXES)]
            terms += [(given, 1.0) for given in equation.surface_values(*TEMPERATURES)]
            for given, factor in terms:
                bounds = given.bounds(box | ranges | {"t": (0.0, duration)})
                size = factor * float(np.abs(bounds).max())
                reactants = [
                    max(map(abs, ranges[n])) for n in fields_in(given) - {"T", unknown.name}
                ]
                share = _OF_THE_DATA
                if reactants and unknown is not problem:
                    size, share = min(size, max(reactants)), _OF_THE_REACTANTS
                if isfinite(size):
                    floors[number] = max(floors[number], share * size)
                    if unknown is not problem and not any(ranges[unknown.name]):
                        ranges[unknown.name] = (0.0, size)
    return floors
