"""The memory that a heat case needs, as `benchmarks/memory.py` measures it."""

from math import prod

from parpde.linear.krylov import ASSEMBLED_BYTES_PER_CELL
from parpde.linear.petsc_options import Given
from parpde.linear.separable import dense_bytes
from parpde.models.base import Needs, Surface
from parpde.models.heat.problem import Problem
from parpde.models.heat.schemes.large_box import FEWEST_CELLS, MOST_STEPS
from parpde.models.heat.settings import HeatSettings
from parpde.transport.equation import Equation
from parpde.transport.settings import MATERIAL

_LINE = 420  # in 1D, the grid's own arrays and the factors are as large as a field
_SKEWED = {1: 0, 2: 750, 3: 1100}  # the matrix of advection, its factors and GMRES's vectors
_CARRIED_ENTHALPY = {1: 0, 2: 1300, 3: 0}


def _takes_fused_steps(settings: HeatSettings, equation: Equation) -> bool:
    """Foretells `large_box.is_large_box`."""
    time, axes = settings.time, settings.grid.axes.values()
    if not time.is_automatic or time.steady or time.tolerance or time.cfl or settings.scalar:
        return False
    if equation.has("reaction") or prod(axis.size for axis in axes) < FEWEST_CELLS:
        return False
    conductivity, density, specific_heat = (
        next((given.constant or 1.0 for given in equation.properties(key)), 1.0) for key in MATERIAL
    )
    rate = 2 * conductivity * sum((a.size / (a.ends[1] - a.ends[0])) ** 2 for a in axes)
    return (time.end or 0) * rate < MOST_STEPS**2 * density * specific_heat


def _box_bytes(settings: HeatSettings, equation: Equation) -> int:
    time = settings.time
    fused = 22 + 13 * bool(equation.robin_axes) + 12 * equation.has("source")
    if time.steady:
        return 100 if len(settings.grid.axes) == 2 else 75
    if time.scheme == "explicit" or _takes_fused_steps(settings, equation):
        return fused
    if time.scheme in ("adi", "brian"):
        return fused + 22 * bool(equation.robin_axes)
    return 110 if time.solves_whole_systems else 62


def _general_bytes(settings: HeatSettings, equation: Equation) -> int:
    time, ndim = settings.time, len(settings.grid.axes)
    size = 75 + 36 * ndim + 10 * ndim * (not time.steady) + _LINE * (ndim == 1)
    size += 8 * (ndim - 1) * bool(settings.body) + 6 * 2**ndim * equation.uses_fields(*MATERIAL)
    size += 100 * ndim * equation.has("velocity") * (ndim > 1)
    return size + (400 if ndim == 1 else 190) * equation.has_enthalpy


def needs(settings: HeatSettings) -> Needs:
    options, ndim = Given.of(settings.solver.petsc), len(settings.grid.axes)
    equations = [settings.equation, *map(settings.equation_of, settings.scalar)]
    solves = settings.time.solves_whole_systems and (ndim > 1 or options.choose_a_method)
    size, dense, fallback, unknowns = 0, (0, 0), 0, 0
    for equation in equations:
        size += (_box_bytes if equation.is_box else _general_bytes)(settings, equation)
        size += (130 + 24 * len(equations)) * equation.uses_fields("source")
        if not solves:
            continue
        is_skewed = equation.has("velocity", "tangential")
        if equation.is_box:
            kept, peak = dense_bytes(settings.grid, equation.robin_axes)
            dense = dense[0] + kept, max(dense[1], peak)
        if is_skewed and settings.time.is_automatic and not settings.time.steady:
            fallback = _SKEWED[ndim]  # explicit steps are the cheaper, unless diffusion rules
        elif is_skewed:
            size += _SKEWED[ndim] + _CARRIED_ENTHALPY[ndim] * equation.has_enthalpy
        elif options.need_products if equation.is_box else options.need_entries:
            size += ASSEMBLED_BYTES_PER_CELL
        elif not equation.is_box:
            fallback = ASSEMBLED_BYTES_PER_CELL
        unknowns |= options.need_products or not equation.is_box
    if settings.scalar and settings.time.solves_whole_systems:  # stiff ones are solved together
        unknowns = len(equations)
        fallback = len(equations) * (ASSEMBLED_BYTES_PER_CELL + _SKEWED[ndim])
    return Needs(size, dense, fallback, unknowns)


def surfaces(problem: Problem) -> list[Surface]:
    scale, found = 3 ** (problem.mesh.ndim - 1), []
    if problem.bodies:
        solids = problem.bodies.shapes.solids.items()
        found += [Surface(f"body[{n - 1}]", solid, 130 * scale, False) for n, solid in solids]
    if problem.settings.region:
        solids = problem.assembler.materials.shapes.solids.items()
        found += [Surface(f"region[{n - 1}]", solid, 500 * scale, True) for n, solid in solids]
    return found
