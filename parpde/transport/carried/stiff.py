"""Integrate  dc/dt = g(c, t)  in many cells at once, each in sub-steps of its own.

One explicit step serves wherever it is accurate. The other cells take an L-stable Rosenbrock
method under error control. Each result is a sum of values of g, so linear invariants are kept.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from parpde.arrays import Array
from parpde.errors import SolverError
from parpde.transport.carried import sliding
from parpde.transport.carried.kinetics import Kinetics
from parpde.transport.equation import switches_in

_RELATIVE, _ABSOLUTE, _CARRIED = 1e-4, 1e-6, 1e-3
_PATIENCE, _MOST_SUBSTEPS = 500, 30000
_SLOW_ATTEMPTS = 20
_UNSEEN = 1e-6  # of the others' size: that of a field which is still 0 everywhere


class Scales(NamedTuple):
    """Of each field over the whole domain, as columns: its largest magnitude, and its range."""

    sizes: Array
    spreads: Array

    @classmethod
    def of_peaks(cls, peaks: Array) -> Self:
        """From two rows: minus each field's least value, and its greatest."""
        sizes = peaks.max(axis=0)
        unseen = _UNSEEN * min(sizes[sizes > 0], default=_UNSEEN**2)
        sizes = np.where(sizes > 0, np.maximum(sizes, 1e-100), unseen)
        return cls(sizes[:, None], peaks.sum(axis=0)[:, None])

    def as_numbers(self) -> tuple[float, float, float, float]:
        """For a kernel that finds the `tolerance` of a single field: its factors, and the range."""
        return _RELATIVE, _ABSOLUTE * self.sizes.item(), _CARRIED, self.spreads.item()

    def tolerance(self, first: Array, last: Array, carried: Array) -> Array:
        """The range serves for a field that is far from 0, such as T in kelvins. An error that is
        small beside what transport has `carried` in the step is lost in the splitting's own.
        """
        size = np.minimum(np.abs(last), self.spreads + np.abs(last - first))
        return _RELATIVE * size + _ABSOLUTE * self.sizes + _CARRIED * np.abs(carried)


def integrate(
    system: Kinetics, first: Array, duration: float, scales: Scales
) -> tuple[Array, Array]:
    """The values at the end, and dc/dt there. Nothing here communicates."""
    with np.errstate(all="ignore"):
        values, slopes, error = _bogacki_shampine(system, first, duration)
        is_done = (
            error <= scales.tolerance(first, values, duration * system.forcing)
        ) & np.isfinite(error)
        if len(hard := np.flatnonzero(~is_done.all(axis=0))):
            found = _in_substeps(system.part(hard), first[:, hard], duration, scales)
            values[:, hard], slopes[:, hard] = found
    return values, slopes


def _bogacki_shampine(system: Kinetics, first: Array, step: float) -> tuple[Array, Array, Array]:
    """Of third order. Its own estimate of the error is blind to a decay at the rate 1/step, so
    the midpoint rule gives a second one.
    """
    k1 = system.slopes(first, 0.0)
    k2 = system.slopes(first + step / 2 * k1, step / 2)
    k3 = system.slopes(first + 3 * step / 4 * k2, 3 * step / 4)
    mean = (2 * k1 + 3 * k2 + 4 * k3) / 9
    values = first + step * mean
    k4 = system.slopes(values, step)
    error = np.maximum(np.abs(6 * k2 + 8 * k3 - 5 * k1 - 9 * k4) / 9, np.abs(mean - k2))
    return values, k4, step / 8 * error


def _in_substeps(
    system: Kinetics, first: Array, duration: float, scales: Scales
) -> tuple[Array, Array]:
    results = np.empty((2, *first.shape))
    jumps = any(source and switches_in(source) for source in system.sources)
    left, values = np.arange(first.shape[1]), first
    elapsed, steps, attempts = np.zeros(len(left)), np.full(len(left), duration), 0
    while len(left):
        carried = duration * system.forcing
        is_last = 1.1 * steps >= duration - elapsed
        steps = np.where(is_last, duration - elapsed, steps)
        new, slopes, error = _rodas3(system, values, elapsed, steps, scales.sizes, jumps)
        excess = _excess(error, scales.tolerance(first, new, carried))
        is_slow = attempts > _SLOW_ATTEMPTS  # as when steps that chatter are just accepted
        failed = np.flatnonzero(jumps & (excess > (0.05 if is_slow else 1)))
        for slide in (sliding.along_one_switch, sliding.along_several):
            if len(failed):
                here, times = values[:, failed], (elapsed[failed], steps[failed])
                tolerance = scales.tolerance(first[:, failed], here, carried[:, failed])
                slid, error = slide(system.part(failed), here, *times, tolerance)
                is_good = (found := _excess(error, tolerance)) <= np.minimum(excess[failed], 1)
                good = failed[is_good]
                new[:, good], excess[good] = slid[:, is_good], found[is_good]
                slopes[:, good] = (new - values)[:, good] / steps[good]
                failed = failed[~is_good & (np.isfinite(error).all(axis=0) | is_slow)]
        passed = excess <= 1
        values, elapsed = np.where(passed, new, values), elapsed + passed * steps
        steps = steps * np.clip(0.8 / np.cbrt(excess), 0.1, 6)
        if (done := passed & is_last).any():
            results[:, :, left[done]] = new[:, done], slopes[:, done]
            kept = np.flatnonzero(~done)
            system, values, first = system.part(kept), values[:, kept], first[:, kept]
            left, elapsed, steps = left[kept], elapsed[kept], steps[kept]
        attempts += 1
        is_stuck = steps < 1e-15 * elapsed + 1e-60 * duration
        if attempts > _PATIENCE:
            is_stuck |= elapsed < duration * attempts / _MOST_SUBSTEPS
        if is_stuck.any():
            cell = np.flatnonzero(is_stuck)[:1]
            raise _failure(system.part(cell), values[:, cell], elapsed[cell], scales)
    return results[0], results[1]


def _excess(error: Array, tolerance: Array) -> Array:
    return np.nan_to_num((np.abs(error) / tolerance).max(axis=0), nan=np.inf)


def _rodas3(
    system: Kinetics, values: Array, elapsed: Array, steps: Array, sizes: Array, jumps: bool
) -> tuple[Array, Array, Array]:
    """The values, slopes and error after a step of RODAS3 (Sandu et al. 1997), which is stiffly
    accurate and of third order. Each stage solves  (2/h − J) kᵢ = g + Σ cᵢⱼ kⱼ/h + γᵢ h ∂g/∂t.
    """
    matrix = -system.jacobian(values, elapsed, sizes, jumps)
    matrix += np.multiply.outer(2 / steps, np.eye(len(values)))
    inverse = inverses(matrix)

    def solve(given: Array) -> Array:
        return np.einsum("cij,jc->ic", inverse, given)

    start, end = system.slopes(values, elapsed), elapsed + steps
    drift: Any = 0.0
    if any(source and "t" in source.names for source in system.sources):
        drift = (system.slopes(values, elapsed + 1e-4 * steps) - start) / 1e-4
    k1 = solve(start + drift / 2)
    k2 = solve(start + 4 * k1 / steps + 3 * drift / 2)
    new = values + 2 * k1
    k3 = solve(system.slopes(new, end) + (k1 - k2) / steps)
    new += k3
    k4 = solve(system.slopes(new, end) + (k1 - k2 - 8 / 3 * k3) / steps)
    new += k4
    # A stiff source magnifies any error in the values, so its slope is filtered.
    mean = (new - values) / steps
    slopes = mean + solve(system.slopes(new, end) - mean) * (2 / steps)
    return new, slopes, k4 + 0 * slopes


def inverses(matrices: Array) -> Any:
    """Of a stack of small matrices; NaN for one that is singular."""
    if matrices.shape[-1] == 1:
        return 1 / matrices
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        is_regular = (np.linalg.slogdet(matrices)[0] != 0)[..., None, None]
        regular = np.where(is_regular, matrices, np.eye(matrices.shape[-1]))
        return np.where(is_regular, np.linalg.inv(regular), np.nan)


def _failure(system: Kinetics, values: Array, elapsed: Array, scales: Scales) -> SolverError:
    """For one cell. It names the source that changes its field fastest."""
    speeds = np.abs(system.rates(values, elapsed) / scales.sizes)[:, 0]
    source = system.sources[int(np.nan_to_num(speeds, nan=np.inf).argmax())]
    source = source or next(filter(None, system.sources))
    variables = system.variables(values, elapsed).items()
    state = ", ".join(f"{name} = {np.ravel(at)[0]:.6g}" for name, at in variables)
    return SolverError(
        f"{source.key}: cannot be integrated past {state}. Check that it stays finite and does not "
        "run away. If it oscillates, lower time.step; if it switches, smooth the switch with tanh."
    )
