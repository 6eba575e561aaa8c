"""A multigrid W-cycle for the linearised equations."""

from math import prod

from parpde.models.navier_stokes.steady.multigrid.coefficients import Coefficients, coarsened
from parpde.models.navier_stokes.steady.multigrid.direct import Direct
from parpde.models.navier_stokes.steady.multigrid.grids import Block, Coarsening
from parpde.models.navier_stokes.steady.multigrid.level import Level
from parpde.profile import timed

_SWEEPS = 2  # before the coarse grid's correction, and after it
_SHRINKAGE = 3  # a grid with this many times fewer cells can be visited twice as often


class Cycle:
    """Set the `finest` level's right-hand side, and its solution where that is fixed."""

    def __init__(self, block: Block, fields: int) -> None:
        self._coarsenings = [Coarsening(block)]
        while (
            not (last := self._coarsenings[-1].coarse).is_coarsest or last.processes.comm.size > 1
        ):
            self._coarsenings.append(Coarsening(last))
        blocks = [block, *(coarsening.coarse for coarsening in self._coarsenings)]
        self._levels = [Level(block, fields) for block in blocks]
        self.finest, self._is_direct = self._levels[0], block.is_coarsest
        self._visits, last_doubled = [], prod(block.counts)
        for coarse in blocks[1:-1]:
            doubles = _SHRINKAGE * prod(coarse.counts) <= last_doubled
            last_doubled = prod(coarse.counts) if doubles else last_doubled
            self._visits.append(1 + doubles)

    @timed("solves")
    def update(self, given: Coefficients, sigma: float) -> None:
        """`sigma` is the pseudo-time coefficient."""
        self.finest.assemble(given, sigma, is_damped=False)
        names = self._coarsenings[0].names
        self._down = [names("sum cells", own.faces, "sum faces") for own in given.fields]
        # A scalar may jump at a body, so it is not interpolated.
        self._up = [
            names(
                "copy cells" if own.faces is None else "interpolate cells",
                own.faces,
                "interpolate faces",
            )
            for own in given.fields
        ]
        if given.apertures is not None:
            self._down.append(names("sum cells"))
            self._up.append(names("copy cells"))
        for coarsening, level in zip(self._coarsenings, self._levels[1:], strict=True):
            given = coarsened(given, coarsening)
            level.assemble(given, sigma, is_damped=not self._is_direct)
        self._direct = Direct(self._levels[-1])

    @timed("solves")
    def run(self, is_zero: bool) -> None:
        """From the finest level's solution, which may be known to be zero."""
        if not is_zero:
            self.finest.halo.exchange()
        self._descend(0, is_zero)

    def _descend(self, depth: int, is_zero: bool) -> None:
        level, coarse, coarsening = *self._levels[depth : depth + 2], self._coarsenings[depth]
        for _ in range(0 if self._is_direct else _SWEEPS):
            level.smooth(is_zero)
            is_zero = False
        level.find_residual(is_zero)
        level.work_halo.exchange()
        coarsening.restrict(self._down, level.work, coarse.rhs)
        coarse.rhs *= coarse.free
        coarse.solution.fill(0)
        if coarse is self._levels[-1]:
            self._direct.solve()
        else:
            for visit in range(self._visits[depth]):
                self._descend(depth + 1, visit == 0)
        coarsening.prolong(self._up, coarse.solution, level.work)
        level.work *= level.free
        level.solution += level.work
        level.halo.exchange()
        for _ in range(0 if self._is_direct else _SWEEPS):
            level.smooth()
