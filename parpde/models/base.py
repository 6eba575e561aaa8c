"""What a model offers to the time loop. A model never prints or opens a file."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

from mpi4py import MPI

from parpde.arrays import Array, Shape
from parpde.geometry.solid import Solid
from parpde.grid.field import Block, Field
from parpde.grid.grid import Grid, axes_of
from parpde.parallel.splitting import Workload, choose_process_grid, largest_block


@dataclass(frozen=True)
class Plan:
    """How a case would be spread over the ranks."""

    cells: Shape
    parts: Shape  # ranks along each axis
    bytes_per_rank: int
    fallback_bytes: int = 0  # more, should the solver's first method fail
    krylov_unknowns: int = 0  # in the largest system that PETSc must number


class Needs(NamedTuple):
    """Of a case, away from the surfaces of its parts. The bytes are peaks, as measured."""

    bytes_per_cell: int
    dense_bytes: tuple[int, int] = (0, 0)  # on every rank; and at a peak of the set-up
    fallback_bytes_per_cell: int = 0
    krylov_unknowns_per_cell: int = 0


class Surface(NamedTuple):
    key: str
    solid: Solid
    bytes_per_crossing: int  # of a link of the grid
    keeps_thin_layers: bool  # however they lie between the grid's points


@dataclass
class State:
    """All that the next step depends on. Names and meanings are part of the checkpoint format."""

    arrays: dict[str, Block]
    scalars: dict[str, Any] = field(default_factory=dict)  # JSON values, the same on every rank


class Model(ABC):
    """Every method is collective, and what it returns is the same on all ranks (blocks aside).

    The constructor sets up the state at t = 0 and raises InputError for a case that cannot run.
    To warn the user, issue a ParpdeWarning on all ranks.
    """

    linear_solver = "none"  # for the summary
    time_scheme: str | None = None  # the same: what it may choose, and later what it has chosen
    ended: str | None = None  # set to a reason, such as separation, to finish the run early
    notes: Sequence[str] = ()  # what the user should know of the set-up, though it may be meant
    moving_bodies: Collection[int] = ()  # their numbers. In them, fields continue those around
    is_first_order = False  # in time, though the case's `step_power` is 1
    blow_up_cure = "Lower time.step or time.cfl, or refine the grid."

    @abstractmethod
    def __init__(self, settings: Any, comm: MPI.Intracomm) -> None: ...

    @classmethod
    @abstractmethod
    def plan(cls, settings: Any, ranks: int) -> Plan:
        """Allocates nothing, so that it can speak of any grid on any number of ranks."""

    @abstractmethod
    def stable_step(self, time: float) -> float:
        """The step to take from `time` when the case gives none. It changes no state."""

    def step_for_data(self, time: float, allowed: Callable[[float], float]) -> float:
        """`stable_step`, if the data use t. `allowed` shortens any step until it resolves them."""
        return self.stable_step(time)

    @abstractmethod
    def advance(self, time: float, step: float) -> float:
        """Advance from `time` and return the step taken: less than `step` only by error control."""

    def after_switch(self, time: float) -> None:  # noqa: B027
        """The case's data have just jumped, and the next step starts from `time`, past the jump."""

    def after_kink(self, time: float) -> None:  # noqa: B027
        """The same, if only their slope has jumped."""

    def solve_steady(self, progress: Callable[[float], None]) -> None:
        """Iterate to the steady state, or raise SolverError.

        Call `progress` with the residual after each iteration, with `fields`, `quantities` and
        `state` up to date. It may raise to stop the run; after a restart, go on from that state.
        """
        raise NotImplementedError

    @abstractmethod
    def fields(self) -> dict[str, Field]:
        """What snapshots and probes show, all on one mesh. Called anew whenever they are due.

        A field named "body" is k at points inside the k-th body, from 1, and 0 elsewhere.
        """

    def holders(self, field: str, points: Array) -> Any:
        """`Shapes.holders` for a field, at each row of `points`. Asked only if there are bodies."""
        raise NotImplementedError

    @abstractmethod
    def quantities(self) -> dict[str, float]:
        """The columns of the history. The names are the same at every call."""

    def surfaces(self) -> list[Surface]:
        """Of each body and region."""
        return []

    def tables(self) -> dict[str, dict[str, Array]]:
        """Small tables by name and column, written as NAME.csv with each snapshot."""
        return {}

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def restore(self, time: float, scalars: dict[str, Any]) -> None:
        """The arrays of `state` have just been overwritten: take the scalars, refill the halos."""


class GridModel(Model):
    """A model on the case's [grid]."""

    def __init__(self, settings: Any, comm: MPI.Intracomm) -> None:
        self.grid = Grid(axes_of(settings.grid), comm, self.plan(settings, comm.size).parts)

    @classmethod
    @abstractmethod
    def workload(cls, settings: Any) -> Workload: ...

    @classmethod
    @abstractmethod
    def needs(cls, settings: Any) -> Needs: ...

    @classmethod
    def plan(cls, settings: Any, ranks: int) -> Plan:
        cells = tuple(axis.size for axis in settings.grid.axes.values())
        work = cls.workload(settings)
        parts = choose_process_grid(cells, ranks, work, settings.solver.process_grid)
        padded = prod(size + 2 for size in largest_block(cells, parts))
        each, (kept, peak), fallback, unknowns = cls.needs(settings)
        points = prod(size + 1 for size in cells)
        size = max(padded * each + kept, peak)
        return Plan(cells, parts, size, padded * fallback, points * unknowns)
