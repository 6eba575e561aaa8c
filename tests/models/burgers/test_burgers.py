"""Against the published table and exact solutions, on any split."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import factorial
from support.runs import REPOSITORY, orders, solve

import parpde
from parpde.errors import InputError
from parpde.models.burgers.kernels import stability_limit

MIXED = REPOSITORY / "tests" / "cases" / "burgers.toml"
TABLE = np.loadtxt(REPOSITORY / "examples/reference/burgers_taylor.csv", delimiter=",", skiprows=3)
WAVE = "0.6 - 0.4 * tanh(4 * (x - 0.6 * t - 0.3))"


def _line(cells, **changes):
    return {
        "model": "burgers",
        "grid": {"x": {"range": [0, 1], "cells": cells}},
        "physics": {"viscosity": 0.05},
        "initial": {"velocity": [WAVE]},
        "boundary": {"default": {"velocity": [WAVE]}},
        "time": {"end": 0.5},
    } | changes


def _front(cells, keys):
    return solve("burgers_front", 1, {"grid.x.cells": cells, "grid.y.cells": cells} | keys)


@pytest.mark.parametrize(
    ("ranks", "reynolds", "cells"),
    [(1, 50, 40), (1, 500, 40), (1, 50, 20), (2, 500, 20), (3, 50, 20), (4, 500, 20)],
)
def test_published_table(ranks, reynolds, cells):
    found = solve("burgers", ranks, {"parameters.Re": reynolds, "parameters.cells": cells})
    rows = TABLE[(TABLE[:, 0] == reynolds) & (TABLE[:, 1] == cells)]
    nodes = tuple(np.rint(rows[:, 2:4].T * 2 * cells).astype(int))
    assert np.abs([found["u"][nodes], found["v"][nodes]] - rows[:, 4:].T).max() < 2e-5


@pytest.mark.parametrize("stretch", [{}, {"grid.x.cluster": "both", "grid.x.ratio": 2}])
def test_second_order_in_space(stretch):
    errors = []
    for cells in (24, 48, 96):
        found = _front(cells, stretch | {"parameters.Re": 40})
        rise = 1 / (4 * (1 + np.exp((4 * found["y"] - 4 * found["x"] - 0.5) * 40 / 32)))
        errors.append(np.abs([found["u"] - 0.75 + rise, found["v"] - 0.75 - rise]).max())
    assert orders(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_order_in_time_with_moving_boundary_values(order):
    converged = _front(12, {"time.order": 10, "time.step": 0.5 / 64})["u"]
    runs = (_front(12, {"time.order": order, "time.step": 0.5 / n}) for n in (32, 64, 128))
    errors = [np.abs(found["u"] - converged).max() for found in runs]
    assert orders(errors) == pytest.approx(order, abs=0.15)


def test_travelling_wave_in_one_dimension():
    runs = [solve(_line(cells)) for cells in (20, 40, 80)]
    errors = [np.abs(f["u"] - 0.6 + 0.4 * np.tanh(4 * (f["x"] - 0.6))).max() for f in runs]
    assert orders(errors) == pytest.approx(2, abs=0.1)
    assert "v" not in runs[0]


def test_periodic_cole_hopf_solution_and_its_energy():
    initial, errors = {"velocity": ["0.1 * sin(x) / (1.5 + cos(x))"]}, []
    for cells in (64, 128):
        grid = {"x": {"range": [0, "2 * pi"], "cells": cells, "periodic": True}}
        found = solve(_line(0, grid=grid, initial=initial, boundary={}, time={"end": 5}), 2)
        exact = 0.1 * np.sin(found["x"]) / (1.5 * np.exp(0.05 * 5) + np.cos(found["x"]))
        slopes = np.diff(exact) / np.diff(found["x"])
        errors.append(
            [
                np.abs(found["u"] - exact).max(),
                abs(found["kinetic_energy"] - np.mean(exact[:-1] ** 2) / 2),
                abs(found["dissipation"] - 0.05 * np.mean(slopes**2)),
            ]
        )
    assert orders(errors) == pytest.approx(2, abs=0.1)


def test_a_slip_side_is_a_plane_of_symmetry():
    flow = {"velocity": ["1 + x * cos(2 * y)", "sin(2 * y)"]}
    case = _line(0, initial=flow, boundary={"default": flow, "x_max": {"type": "outflow"}})
    axes = {"x": {"range": [0, 1], "cells": 16}, "y": {"range": [-1, 1], "cells": 24}}
    keys = {"grid": axes, "time.step": 0.005}
    whole = solve(case, 1, keys)
    upper = {"grid.y": {"range": [0, 1], "cells": 12}, "boundary.y_min": {"type": "slip"}}
    half = solve(case, 1, keys | upper)
    for name in "uv":
        np.testing.assert_allclose(half[name], whole[name][:, 12:], atol=1e-12)


@pytest.mark.parametrize("order", [1, 2, 4, 6, 16])
def test_automatic_step_survives_a_side_that_jumps_from_rest(order):
    sides = {"x_min": {"velocity": ["where(t > 0.2037, 1, 0)"]}, "x_max": {"type": "outflow"}}
    time = {"end": 0.8, "order": order}
    found = solve(_line(100, physics={"viscosity": 0.01}, initial={}, boundary=sides, time=time))
    assert -1e-9 <= found["u"].min() <= found["u"].max() < 1.001
    assert np.interp(-0.5, -found["u"], found["x"]) == pytest.approx(0.3, abs=0.03)


@given(
    order=st.integers(1, 12),
    viscosity=st.floats(1e-3, 1),
    velocity=st.tuples(st.floats(0, 3), st.floats(0, 3)),
    gaps=st.tuples(st.floats(0.01, 0.1), st.floats(0.01, 0.1)),
)
def test_no_fourier_mode_grows_at_the_automatic_step(order, viscosity, velocity, gaps):
    speeds, widths = np.array(velocity)[:, None], np.array(gaps)[:, None]
    diffusion, crossing = 2 * viscosity / widths**2, speeds / widths
    drift = (speeds**2).sum() / (2 * viscosity)
    step = 0.9 * stability_limit(order, diffusion.sum(), crossing.sum(), drift)
    angles = np.linspace(0, np.pi, 40)
    along_x, along_y = diffusion * (np.cos(angles) - 1) + 1j * crossing * np.sin(angles)
    series = 1 / factorial(np.arange(order, -1, -1))
    assert np.abs(np.polyval(series, step * (along_x[:, None] + along_y))).max() < 1 + 1e-9


@pytest.mark.parametrize("parts", [(2, 1), (1, 3), (2, 2)], ids=str)
def test_any_split_agrees_with_one_rank(parts):
    found = solve(MIXED, int(np.prod(parts)), {"solver.process_grid": parts})
    for name, values in solve(MIXED).items():
        np.testing.assert_allclose(found[name], values, atol=1e-12, err_msg=name)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time.order": 0}, "time.order"),
        ({"initial.velocity": [1]}, "initial.velocity: needs 2"),
        ({"grid.z": {"range": [0, 1], "cells": 4}}, "grid.z"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(InputError, match=message):
        parpde.Case("burgers", keys)


def test_an_unstable_step_is_refused():
    with pytest.raises(InputError, match=r"time\.step: .* stability limit"):
        solve("burgers", 1, {"time.step": 0.02})
