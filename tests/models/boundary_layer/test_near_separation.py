"""Falkner–Skan flow, U = xᵐ, on either side of the m = −0.09043 at which its wall shear is 0."""

from functools import cache

import numpy as np
import pytest
from numpy.polynomial import chebyshev
from scipy.integrate import solve_bvp
from support.ranks import on_ranks
from support.runs import cells, largest_difference, orders, run, solve

import parpde

EXAMPLE = "falkner_skan_near_separation"
M = -0.0904
COARSE = cells(10, 30)


@cache
def _similar(m, suction=0.0):
    """f, f′ and f″ of η by collocation, from a guess on the attached branch's side."""

    def slopes(_, state):
        f, u, shear = state
        return [u, shear, -((m + 1) / 2 * f + suction) * shear - m * (1 - u**2)]

    def ends(wall, far):
        return [wall[0], wall[1], far[1] - 1]

    eta = np.linspace(0, 20, 200)
    decay = np.exp(-eta / 2)
    guess = [eta - 2 + 2 * decay, 1 - decay, decay / 2]
    solution = solve_bvp(slopes, ends, eta, guess, tol=1e-9, max_nodes=20000)
    assert solution.success and solution.y[2, 0] > 0
    return solution.sol


@pytest.mark.parametrize("m", [-0.08, -0.089, -0.09, M])
def test_the_whole_layer_is_the_similar_one(m):
    found, exact = solve("falkner_skan", 1, {"parameters.m": m}), _similar(m)
    x, y = found["x"][1:], found["y"][1:]
    eta = np.minimum(y * x ** ((m - 1) / 2), 20)
    assert found["attached"] == 1
    assert found["wall_shear"] == pytest.approx(exact(0)[2], rel=1e-5)
    assert found["force_x_y_min"] == pytest.approx(2 * exact(0)[2] / (3 * m + 1), rel=2e-3)
    assert found["displacement_thickness"] == pytest.approx(20 - exact(20)[0], rel=1e-3)
    assert np.abs(found["u"][1:] - x**m * exact(eta)[1]).max() < 1e-4


@pytest.mark.parametrize(
    ("keys", "within"),
    [
        (cells(4, 8), 1e-4),
        (cells(200, 20), 1e-4),
        (cells(10, 600), 1e-4),
        (COARSE | {"grid.y.range": [0, 8]}, 1e-4),
        (COARSE | {"grid.y.range": [0, 100]}, 1e-3),
        (COARSE | {"grid.x.cluster": "min", "grid.x.ratio": 100}, 1e-4),
        (COARSE | {"grid.y.cluster": "min", "grid.y.ratio": 50}, 1e-4),
        (COARSE | {"grid.x.range": [1e-8, 1]}, 1e-4),
        (COARSE | {"grid.x.range": [2, 3], "physics.edge_velocity": "(x - 2)^m"}, 1e-4),
        (COARSE | {"physics.edge_velocity": None, "boundary.y_max.velocity": ["x^m", 0]}, 1e-4),
    ],
    ids=str,
)
def test_any_grid_stays_attached(keys, within):
    found = solve(EXAMPLE, 1, keys)
    assert found["attached"] == 1
    assert found["wall_shear"] == pytest.approx(_similar(M)(0)[2], rel=within)


def test_a_domain_that_confines_the_layer_adds_shear_and_is_warned_of(tmp_path):
    summary = run(EXAMPLE, tmp_path, 1, COARSE | {"grid.y.range": [0, 6]}).summary
    assert 1 < summary["quantities"]["wall_shear"] / _similar(M)(0)[2] < 1.005
    assert "far edge" in summary["warnings"][0]


def test_air_along_a_short_wall():
    keys = {"grid.x.range": [0, 0.2], "grid.y.range": [0, 0.006], "physics.viscosity": 1.5e-5}
    found = solve(EXAMPLE, 1, COARSE | keys | {"physics.edge_velocity": "10 * (x / 0.2)^m"})
    expected = _similar(M)(0)[2] * np.sqrt(1.5e-5 * 10**3 / 0.2)
    assert found["wall_shear"] == pytest.approx(expected, rel=1e-4)


def test_suction_holds_a_layer_past_the_limit():
    keys = {"parameters.m": -0.2, "boundary.y_min.velocity": [0, "-0.5 * x^-0.6"]}
    found = solve(EXAMPLE, 1, COARSE | keys)
    assert found["wall_shear"] == pytest.approx(_similar(-0.2, 0.5)(0)[2], rel=1e-4)


def test_the_correction_leaves_the_wall_its_own_velocity():
    keys = {"boundary.y_min.velocity": ["max(x - 0.5, 0)", "-max(x - 0.5, 0)"]}
    found = solve(EXAMPLE, 1, COARSE | keys)
    assert [found["u"][-1, 0], found["v"][-1, 0]] == pytest.approx([0.5, -0.5])
    assert found["u"][1:, -1] == pytest.approx(found["x"][1:, -1] ** M)


def test_heat_transfer_at_almost_no_shear():
    """θ′(0) = −1/∫exp(−Pr (m + 1)/2 ∫f) dη."""
    keys = {"physics.diffusivity": 1 / 0.7, "boundary.y_min.temperature": 1}
    found = solve(EXAMPLE, 1, cells(40, 120) | keys | {"grid.y.range": [0, 12]})
    eta, spacing = np.linspace(0, 20, 20001, retstep=True)
    f = _similar(M)(eta)[0]
    exponent = 0.7 * (M + 1) / 2 * (np.cumsum(f) - f / 2) * spacing
    assert found["nusselt"] == pytest.approx(1 / np.trapezoid(np.exp(-exponent), eta), rel=1e-3)


@pytest.mark.parametrize("start", [1e-5, 1.5e-4, 4e-4, 1e-2])
def test_a_wall_that_starts_further_on_has_no_less_shear(start):
    found = solve(EXAMPLE, 1, cells(20, 60) | {"grid.x.range": [start, 1]})
    assert found["attached"] == 1
    assert found["wall_shear"] > 0.999 * _similar(M)(0)[2]


@pytest.mark.parametrize("keys", [{}, cells(4, 8)], ids=["example", "coarse"])
@pytest.mark.parametrize("m", [-0.0905, -0.1, -1])
def test_past_the_limit_the_layer_separates_at_the_leading_edge(m, keys):
    found = solve(EXAMPLE, 1, keys | {"parameters.m": m})
    assert (found["attached"], found["x_separation"]) == (0, 0)


def _spectral_march(m, rise, stations):
    """f″(0) at each x for U = xᵐ (1 + rise x), by Chebyshev collocation in η = y √(U/x).

    f‴ + (n + 1)/2 f f″ + n (1 − f′²) = x (f′ f′_x − f″ f_x), with n = x U′/U.
    """
    points = chebyshev.chebpts2(41)
    to_series = np.linalg.inv(chebyshev.chebvander(points, 40))
    slope = chebyshev.chebval(points, chebyshev.chebder(to_series, scl=1 / 7)).T
    integral = chebyshev.chebval(points, chebyshev.chebint(to_series, lbnd=-1, scl=7)).T
    curvature, profiles = slope @ slope, [_similar(m)(7 * (points + 1))[1]]
    for index, x in enumerate(stations[1:], 1):
        near = stations[max(index - 2, 0) : index + 1] - x
        *older, weight = x * np.linalg.inv(np.vander(near, increasing=True))[1]
        known, u = np.dot(older, profiles[-len(older) :]), profiles[-1].copy()
        n = m + rise * x / (1 + rise * x)
        for _ in range(6):
            along = weight * u + known
            carried = integral @ ((n + 1) / 2 * u + along)
            residual = curvature @ u + carried * (slope @ u) + n * (1 - u**2) - u * along
            jacobian = curvature + carried[:, None] * slope
            jacobian += ((n + 1) / 2 + weight) * (slope @ u)[:, None] * integral
            jacobian -= np.diag(2 * n * u + along + weight * u)
            u[1:-1] -= np.linalg.solve(jacobian[1:-1, 1:-1], residual[1:-1])
        profiles.append(u)
    return np.array(profiles) @ slope[0]


def test_a_layer_that_leaves_the_similar_one_is_second_order():
    exact = _spectral_march(M, 0.1, np.linspace(0, 1, 401) ** 3)[-1] * 1.1**1.5
    keys = {"physics.edge_velocity": "x^m * (1 + 0.1 * x)"}
    runs = [solve(EXAMPLE, 1, keys | cells(n, 2 * n)) for n in (20, 40, 80)]
    errors = [abs(found["wall_shear"] / exact - 1) for found in runs]
    assert orders(errors).mean() > 1.7
    assert errors[-1] < 2e-4


def test_a_layer_that_is_slowed_further_separates_where_its_shear_ends():
    """Goldstein's singularity makes the square of the shear fall in a line."""
    stations = np.linspace(0, 0.0247, 400)
    last, final = _spectral_march(-0.089, -0.1, stations)[-2:] ** 2
    place = stations[-1] + stations[1] * final / (last - final)
    found = solve(EXAMPLE, 1, {"physics.edge_velocity": "x^-0.089 * (1 - 0.1 * x)"})
    assert found["attached"] == 0
    assert found["x_separation"] == pytest.approx(place, rel=0.01)


@pytest.mark.parametrize("parts", [(2, 1), (1, 2), (1, 3)], ids=str)
def test_any_split_gives_the_similar_shear(parts):
    found = solve(EXAMPLE, max(parts), cells(4, 12) | {"solver.process_grid": parts})
    assert found["wall_shear"] == pytest.approx(_similar(M)(0)[2], rel=1e-4)
    np.testing.assert_allclose(found["u"], solve(EXAMPLE, 1, cells(4, 12))["u"], atol=1e-9)


def _stop_part_way(keys, out):
    simulation = parpde.Simulation(parpde.Case(EXAMPLE, keys), out)
    simulation.add_callback(lambda s: s.steps == 2 and s.stop())
    simulation.run()
    return simulation.status


def test_a_resumed_march_equals_the_unbroken_one(tmp_path):
    keys = COARSE | {"physics.edge_velocity": "x^m * (1 + 0.1 * x)"}
    assert on_ranks(1, _stop_part_way, keys, tmp_path / "broken") == "stopped"
    resumed = run(EXAMPLE, tmp_path / "broken", 1, keys, restart=True)
    assert largest_difference(resumed, run(EXAMPLE, tmp_path / "whole", 1, keys)) == 0
