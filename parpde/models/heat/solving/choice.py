"""The linear solver that suits an unknown."""

from parpde.linear.petsc_options import Given
from parpde.models.heat.solving.conduction import ConductionSystem
from parpde.models.heat.solving.systems import (
    BoxSystem,
    LineSystem,
    NodalSystem,
    SparseSystem,
    System,
    separable_operators,
)
from parpde.models.heat.unknown import Unknown


def system_for(unknown: Unknown) -> System:
    options = Given.of(unknown.settings.solver.petsc)
    if unknown.mesh.ndim == 1 and not options.choose_a_method:
        return LineSystem(unknown)
    if _is_immobile(unknown):
        return NodalSystem(unknown)
    if unknown.is_box and (operators := separable_operators(unknown)):
        return BoxSystem(unknown, operators)
    is_skewed = unknown.equation.has("velocity", "tangential")
    if is_skewed or unknown.mesh.ndim == 1 or options.need_entries:
        return SparseSystem(unknown)
    return ConductionSystem(unknown)


def _is_immobile(unknown: Unknown) -> bool:
    equation = unknown.equation
    still = all(given.constant == 0 for given in equation.properties("conductivity", "velocity"))
    return still and bool(equation.physics.conductivity)
