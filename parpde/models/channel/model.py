"""The stream function of a disturbance to the flow U(y), periodic in x:

∇²ψ_t + U∇²ψ_x − U″ψ_x + ψ_y∇²ψ_x − ψ_x∇²ψ_y = ∇⁴ψ/Re,   ψ = ψ_y = 0 at y = ±1.
"""

from typing import Any

from mpi4py import MPI

from parpde.arrays import Array
from parpde.errors import InputError, warn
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
_LARGEST_IMBALANCE = 0.1


class ChannelModel(Model):
    linear_solver = "sparse LU for each Fourier mode"
    blow_up_cure = "Lower time.step or time.cfl, or raise spectral.fourier and spectral.chebyshev."

    def __init__(self, settings: ChannelSettings, comm: MPI.Intracomm) -> None:
        physics, spectral = settings.physics, settings.spectral
        self._adaptive = settings.time.step is None
        # Linear modes do not feed each other, so no harmonic is missed.
        self._silent = {"fourier"} if physics.linear else set()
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
        now = self._budget.terms(self._stepper.now)
        quantities = dict(zip(("kinetic_energy", "production", "dissipation"), now, strict=True))
        quantities["energy_imbalance"] = self._imbalance(now)
        tails = self._budget.tails(self._stepper.now)
        for key, tail in zip(("fourier", "chebyshev"), tails, strict=True):
            quantities[f"{key}_tail"] = tail
            if tail > _LARGEST_TAIL:
                self._warn_once(
                    key,
                    f"the run is under-resolved: its last modes hold over {_LARGEST_TAIL:.1%} of "
                    f"the dissipation (see {key}_tail in the history). Raise spectral.{key}.",
                )
        return {name: float(value) for name, value in quantities.items()}

    def _imbalance(self, now: Array) -> float:
        """dE/dt less production plus dissipation, over the last step."""
        step = self._stepper.last_step
        if not step:
            return 0.0
        before = self._budget.terms(self._stepper.before)
        energy, production, dissipation = (now + before) / 2
        imbalance = (now[0] - before[0]) / step - (production - dissipation)
        rounding = 1e-9 * energy / step
        if abs(imbalance) > _LARGEST_IMBALANCE * (abs(production) + dissipation) + rounding:
            self._warn_once(
                "step",
                f"the step is too long: the energy budget is off by over {_LARGEST_IMBALANCE:.0%} "
                "(see energy_imbalance in the history). Lower time.step or time.cfl.",
            )
        return imbalance

    def _warn_once(self, subject: str, message: str) -> None:
        if subject not in self._silent:
            self._silent.add(subject)
            warn(message)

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
