import subprocess
import sys
from contextlib import closing
from itertools import islice

import pytest
from support.ranks import TIMEOUT, on_ranks
from support.runs import cells, run, solve

import parpde
from parpde.linear.newton import Newton
from parpde.linear.newton_step import KrylovLimits
from parpde.models.navier_stokes.steady.multigrid.preconditioners import CoupledMultigrid
from parpde.models.navier_stokes.steady.newton import _Coupled

PERIODIC_POST = cells(75, 71) | {
    "body": [{"name": "post", "where": "hypot(x - 0.7, y - 0.1) < 0.3"}],
    "physics.viscosity": 0.02,
}
FLAT_CELLS = cells(15, 13, 9) | {"parameters.Ra": 1e5, "grid.x.ratio": 10}


def _needs_more_cycles(case, keys, most):
    """For the first two Newton steps from a rough solution, each to a thousandth."""
    simulation = parpde.Simulation(parpde.Case(case, keys | {"time.tolerance": 1e-2}))
    simulation.run()
    flow, limits = simulation._model._flow, KrylovLimits(1e-3, most, most, most_left=1e-3)
    with closing(Newton(_Coupled(flow, CoupledMultigrid, 0), flow.grid.comm, limits, "")) as newton:
        list(islice(newton.residuals(), 3))
    return newton.has_given_up


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize(
    ("case", "keys"), [("poiseuille", PERIODIC_POST), ("heated_cube", FLAT_CELLS)], ids=["2D", "3D"]
)
def test_a_newton_step_takes_few_cycles_on_any_ranks(case, keys, ranks):
    assert not on_ranks(ranks, _needs_more_cycles, case, keys, 12)


@pytest.mark.parametrize(
    ("case", "keys", "ranks"),
    [("kovasznay", cells(50, 41), 2), ("heated_cube", cells(9, 7, 6), 1)],
    ids=["2D", "3D"],
)
def test_the_second_choice_takes_over_and_finds_the_same_state(case, keys, ranks):
    keys = keys | {"time.tolerance": 1e-10}
    found, expected = on_ranks(ranks, _solve_with_one_cycle, case, keys), solve(case, 1, keys)
    assert found == pytest.approx(expected["u"], abs=1e-8)


def _solve_with_one_cycle(case, keys):
    """Which cannot meet the demand, so that multigrid is given up."""
    from parpde.models.navier_stokes.steady.newton import _FIRST_CHOICE

    simulation = parpde.Simulation(parpde.Case(case, keys))
    with pytest.MonkeyPatch.context() as patch:
        for ndim in (2, 3):
            patch.setitem(
                _FIRST_CHOICE, ndim, (CoupledMultigrid, KrylovLimits(1e-9, 1, 1, 1e-9), 0)
            )
        simulation.run()
    return simulation.field("u")


HEATED_RIB = """
model = "navier_stokes"
grid = { x = { range = [0, 2], cells = 60 }, y = { range = [0, 1], cells = 29 } }
physics = { viscosity = 0.05, conductivity = 0.05 }
scalar = [{ name = "c", diffusivity = 0.05, source = "1 - c^2" }]
body = [{ name = "rib", where = "abs(x - 0.8) < 0.23 and y < 0.4", conductivity = 50, power = 1 }]
time = { steady = true }

[boundary]
default = { velocity = [0, 0] }
x_min = { velocity = [1, 0], temperature = 0 }
x_max = { pressure = 0 }
"""
WITHOUT_PETSC = "import sys, parpde.cli; sys.modules['petsc4py'] = None; parpde.cli.main()"


def test_one_rank_does_without_petsc_and_says_so_once(tmp_path):
    (case := tmp_path / "rib.toml").write_text(HEATED_RIB)
    expected = run(case, tmp_path / "with")
    line = [sys.executable, "-c", WITHOUT_PETSC, "run", case, "--out", tmp_path / "without"]
    done = subprocess.run(line, capture_output=True, text=True, timeout=TIMEOUT)
    assert done.returncode == 0 and done.stderr.count("parpde setup-petsc") == 1, done.stderr
    for name in ("u", "T", "c"):
        found = parpde.open(tmp_path / "without").field(name)
        assert found == pytest.approx(expected.field(name), abs=1e-6, nan_ok=True)
