"""The advection scheme of a case that names none."""

from parpde.errors import CoarseGridWarning, warn
from parpde.models.heat.problem import Problem

_SMEARING_PECLET = 2.0  # here exponential fitting adds a third to the conductivity


def choose_advection(problem: Problem) -> list[str]:
    """Exponential fitting is best for steady layers, but smears whatever a fast flow carries.

    Returns notes for the user. Collective.
    """
    settings, time, notes = problem.settings, problem.settings.time, []
    if settings.physics.advection or not problem.equation.has("velocity"):
        return []
    # Fitting is exact for a steady reaction·T, but of first order for a scalar's source.
    for unknown in problem.scalars if time.steady else problem.unknowns:
        assembler = unknown.assembler
        unknown.balance(0.0, unknown.now)
        varies = unknown.equation.varies("t", "velocity") and not time.steady
        shares = [n * 0.618034 % 1 for n in range(12 if varies else 1)]
        peclet = max(
            assembler.cell_peclet(share * (time.end or 0), unknown.now) for share in shares
        )
        size = f"reaches {peclet:.3g}" if peclet < 1e50 else "is infinite"
        if (time.steady or time.scheme == "tr_bdf2") and (varies or peclet > _SMEARING_PECLET):
            assembler.advect_by("bounded")
            unknown.visit(*unknown.visited)
            unknown.now.derived.clear()
            reason = (
                "the velocity uses t"
                if peclet <= _SMEARING_PECLET
                else f"its cell Péclet number {size}"
            )
            notes.append(f'{unknown.name} takes advection = "bounded", as {reason}.')
        elif peclet > _SMEARING_PECLET and time.scheme != "exponential_compact":
            warn(
                f"physics.advection: the cell Péclet number of {unknown.name} {size}, so whatever "
                'changes in time is smeared. Remove time.scheme, or set this key: "bounded" keeps '
                'it sharp, and "exponential" accepts that.',
                CoarseGridWarning,
            )
    return notes
