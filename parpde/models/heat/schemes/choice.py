"""The scheme that a case names, or else the cheapest that is accurate enough."""

from collections.abc import Callable
from functools import partial

from parpde.models.heat.problem import Problem
from parpde.models.heat.schemes.adi import Adi
from parpde.models.heat.schemes.automatic import Automatic
from parpde.models.heat.schemes.base import Scheme
from parpde.models.heat.schemes.compact import ExponentialCompact
from parpde.models.heat.schemes.explicit import Explicit
from parpde.models.heat.schemes.implicit import Theta
from parpde.models.heat.schemes.large_box import LargeBox, is_large_box
from parpde.models.heat.schemes.stable_explicit import DufortFrankel, Saulyev
from parpde.models.heat.schemes.tr_bdf2 import TrBdf2


def _modal(problem: Problem) -> Scheme:
    from parpde.models.heat.schemes.modal import Modal  # SciPy's linear algebra is slow to import

    return Modal(problem)


def _theta(problem: Problem) -> Scheme:
    theta = problem.settings.time.theta
    return Theta(problem, theta) if theta else Explicit(problem)


_SCHEMES: dict[str, Callable[[Problem], Scheme]] = {
    "tr_bdf2": TrBdf2,
    "explicit": Explicit,
    "implicit": partial(Theta, theta=1.0),
    "crank_nicolson": partial(Theta, theta=0.5),
    "theta": _theta,
    "adi": Adi,
    "brian": Adi,
    "dufort_frankel": DufortFrankel,
    "saulyev": Saulyev,
    "larkin": partial(Saulyev, both=True),
    "exponential_compact": ExponentialCompact,
    "modal": _modal,
}


def scheme_for(problem: Problem) -> Scheme:
    time = problem.settings.time
    if time.is_automatic and is_large_box(problem) and not (time.tolerance or time.cfl):
        return LargeBox(problem)
    if time.is_automatic and not (problem.scalars or problem.equation.melts):
        return Automatic(problem)
    return _SCHEMES[time.scheme](problem)
