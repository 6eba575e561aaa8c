"""The keys of a channel case."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import StrictBool, model_validator

from parpde.case.expression import Expression
from parpde.case.schema import Settings, empty_table
from parpde.case.values import Count, KeyProblem, NonNegative, Positive, Table, varying

POISEUILLE = "1 - y**2"
WALL_CONDITIONS = 4
FEWEST_POLYNOMIALS = 8
_SMALL_AMPLITUDE = 1e-4


class ChannelPhysics(Table):
    reynolds: Positive
    wavenumber: Positive
    linear: StrictBool = False
    profile: Annotated[Expression, varying("y", space=False)] = POISEUILLE  # type: ignore[assignment]


class SpectralTable(Table):
    fourier: Count = 16  # harmonics of the wavenumber, besides the mean
    chebyshev: Count = 64  # polynomials, from degree 0

    @model_validator(mode="after")
    def _leaves_room_for_a_flow(self) -> Self:
        if self.chebyshev < FEWEST_POLYNOMIALS:
            raise KeyProblem(
                "chebyshev",
                f"must be at least {FEWEST_POLYNOMIALS}, since the wall conditions use up "
                f"{WALL_CONDITIONS}. Try 64.",
            )
        return self


class ChannelInitial(Table):
    """An eigenmode plus noise, each given by its root-mean-square speed."""

    amplitude: NonNegative | None = None
    mode: Count = 1
    noise: NonNegative = 0.0
    seed: Count = 1

    @property
    def mode_amplitude(self) -> float:
        if self.amplitude is None:
            return 0.0 if self.noise else _SMALL_AMPLITUDE
        return self.amplitude


class ChannelSettings(Settings):
    physics: ChannelPhysics = empty_table()
    spectral: SpectralTable = empty_table()
    initial: ChannelInitial = empty_table()

    @classmethod
    def axis_names(cls, tables: Mapping[str, Any]) -> tuple[str, ...]:
        return ("x", "y")

    @property
    def step_power(self) -> int:
        return 1

    def identity(self) -> dict[str, Any]:
        return super().identity() | {
            "physics.wavenumber": self.physics.wavenumber,
            "physics.linear": self.physics.linear,
            "spectral.fourier": self.spectral.fourier,
            "spectral.chebyshev": self.spectral.chebyshev,
        }

    def resized(self, factor: float) -> dict[str, Any]:
        return {
            "spectral.fourier": max(round(self.spectral.fourier * factor), 1),
            "spectral.chebyshev": max(round(self.spectral.chebyshev * factor), FEWEST_POLYNOMIALS),
        }

    @model_validator(mode="after")
    def _fits_the_modes(self) -> Self:
        if self.initial.mode > (most := self.spectral.chebyshev - WALL_CONDITIONS):
            raise KeyProblem(
                "initial.mode",
                f"there are only {most} modes. Lower it, or raise spectral.chebyshev.",
            )
        if self.solver.process_grid is not None:
            raise KeyProblem(
                "solver.process_grid", "the ranks share the Fourier modes evenly; remove this key."
            )
        return self
