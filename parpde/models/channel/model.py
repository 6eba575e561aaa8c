"""The stream function of a disturbance to the flow U(y), periodic in x:

∇²ψ_t + U∇²ψ_x − U″ψ_x + ψ_y∇²ψ_x − ψ_x∇²ψ_y = ∇⁴ψ/Re,   ψ = ψ_y = 0 at y = ±1.
"""

import warnings
from typing import Any

from mpi4py import MPI

from parpde.errors import InputError, ParpdeWarning
from parpde.grid.field import Field
from parpde.models.base import Model, Plan, State
from parpde.models.channel.budget import Budget
from parpde.models.channel.galerkin import Galerkin
from parpde.models.channel.initial import initial_coefficients
from parpde.models.channel.modes import Modes
from parpde.models.channel.output import OutputMesh
from parpde.models.channel.settings import POISEUILLE, ChannelSettings
from parpde.models.channel.stepper import Stepper

_LARGEST_TAIL = 1e-3


class ChannelModel(Model):
    linear_solver = "sparse LU for each Fourier mode"
    blow_up_cure = "Lower time.step or time.cfl, or raise spectral.fourier and spectral.chebyshev."

    def __init__(self, settings: ChannelSettings, comm: MPI.Intracomm) -> None:
        physics, spectral = settings.physics, settings.spectral
        self._adaptive = settings.time.step is None
        # Linear modes do not feed each other, so no harmonic is missed.
        self._watched = ["chebyshev"] if physics.linear else ["fourier", "chebyshev"]
        self._modes = modes = Modes(comm, spectral.fourier, physics.wavenumber)
        galerkin = Galerkin(spectral.chebyshev, physics.profile)
        self._budget = Budget(galerkin, modes, physics.reynolds)
        start = initial_coefficients(settings, galerkin, modes, self._budget)
        self._stepper = Stepper(settings, galerkin, modes, start)
        self._mesh = OutputMesh(settings, modes)

    @classmethod
    def plan(cls, settings: ChannelSettings, ranks: int) -> Plan:
        modes, polynomials = settings.spectral.fourier + 1, settings.spectral.chebyshev
        if ranks > modes:
            raise InputError(
                f"spectral.fourier: the mean and {modes - 1} harmonic(s) cannot be shared among "
                f"{ranks} ranks. Use at most {modes} ranks, or more harmonics."
            )
        banded = settings.physics.profile.source == POISEUILLE
        per_unknown = 2000 if banded else 120 * polynomials
        transforms = 250 * polynomials**2 + 700 * modes**2
        unknowns = -(-modes // ranks) * polynomials
        return Plan((modes, polynomials), (ranks, 1), transforms + per_unknown * unknowns)

    def stable_step(self, time: float) -> float:
        return self._stepper.stable_step()

    def advance(self, time: float, step: float) -> float:
        if self._adaptive:
            self._stepper.automatic_step = self._stepper.stable_step()
        self._stepper.advance(step)
        return step

    def fields(self) -> dict[str, Field]:
        return self._mesh.fields(self._stepper.now)

    def quantities(self) -> dict[str, float]:
        stepper = self._stepper
        now, imbalance = self._budget.terms(stepper.now), 0.0
        if stepper.last_step:
            before = self._budget.terms(stepper.before)
            _, production, dissipation = (now + before) / 2
            imbalance = (now[0] - before[0]) / stepper.last_step - (production - dissipation)
        tails = dict(zip(("fourier", "chebyshev"), self._budget.tails(stepper.now), strict=True))
        self._warn_if_under_resolved(tails)
        quantities = dict(zip(("kinetic_energy", "production", "dissipation"), now, strict=True))
        quantities["energy_imbalance"] = imbalance
        quantities |= {f"{key}_tail": tail for key, tail in tails.items()}
        return {name: float(value) for name, value in quantities.items()}

    def _warn_if_under_resolved(self, tails: dict[str, float]) -> None:
        for key in [key for key in self._watched if tails[key] > _LARGEST_TAIL]:
            self._watched.remove(key)
            warnings.warn(
                f"the run is under-resolved: its last modes hold over {_LARGEST_TAIL:.1%} of the "
                f"dissipation (see {key}_tail in the history). Raise spectral.{key}.",
                ParpdeWarning,
                stacklevel=1,
            )

    def state(self) -> State:
        stepper = self._stepper
        arrays = {
            "psi": stepper.now,
            "psi_before": stepper.before,
            "advection_before": stepper.earlier_term,
        }
        return State(
            {name: self._modes.block(values) for name, values in arrays.items()},
            {"last_step": stepper.last_step, "automatic_step": stepper.automatic_step},
        )

    def restore(self, time: float, scalars: dict[str, Any]) -> None:
        self._stepper.resume(scalars["last_step"], scalars["automatic_step"])
