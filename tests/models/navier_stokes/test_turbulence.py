"""The subgrid and wall models. `parpde verify --slow` compares them with turbulent flows."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support.exact_flows import channel
from support.runs import cells, run, solve

LES = {"physics.turbulence": "les"}


@pytest.mark.parametrize("viscosity", [0.1, 5e-4])
def test_laminar_poiseuille_flow_is_unchanged(viscosity):
    case = channel(6, 16, 4, viscosity=viscosity, force=[8 * viscosity, 0, 0], diffusivity=0.01)
    keys = {"initial.velocity": ["4 * y * (1 - y)", 0, 0], "time": {"end": 1, "step": 0.005}}
    keys |= {"boundary.y_min.temperature": 1}
    plain, modelled = solve(case, 1, keys), solve(case, 2, keys | LES)
    assert modelled["eddy_viscosity"].max() < 1e-9
    for name in ("u", "T", "force_x_y_min", "heat_flow_y_min"):
        assert modelled[name] == pytest.approx(plain[name], abs=1e-10), name


def test_the_eddy_viscosity_of_a_plane_strain_is_vremans(tmp_path):
    """Where ∂u/∂x = −∂v/∂y = 1 and there is no shear, ν_t = c Δx Δy/√2."""
    result = run("taylor_green_les", tmp_path, 1, cells(64, 32, 64) | {"time.end": 1e-3})
    expected = 0.05 * (2 * np.pi) ** 2 / (64 * 32) / np.sqrt(2)
    assert result.sample("eddy_viscosity", [(np.pi,) * 3], 0)[0] == pytest.approx(
        expected, rel=0.02
    )


def test_the_dissipation_is_the_rate_at_which_energy_falls(tmp_path):
    keys = cells(20, 20, 20) | {"time.end": 8, "time.cfl": 0.4}
    history = run("taylor_green_les", tmp_path, 2, keys).history
    lost = np.trapezoid(history["dissipation"], history["time"])
    assert lost == pytest.approx(-np.diff(history["kinetic_energy"][[0, -1]])[0], rel=0.02)
    assert lost > 0.01


@pytest.mark.parametrize("floor", [False, True], ids=["side", "body"])
def test_a_fast_stream_meets_the_logarithmic_laws(floor, tmp_path):
    viscosity, prandtl, height = 1e-7, 0.7, 2.5 / 16  # of the third cell
    case = channel(4, 16, 4, viscosity=viscosity, diffusivity=viscosity / prandtl)
    case["body"] = [{"name": "floor", "where": "y < 0.25", "temperature": 1}] * floor
    keys = {"initial.velocity": [1, 0, 0], "boundary.y_min.temperature": 1, "time.end": 1e-4}
    history = run(case, tmp_path, 2, keys | LES).history
    wall = "floor" if floor else "y_min"

    friction = brentq(lambda u: u * (np.log(u * height / viscosity) / 0.41 + 5.2) - 1, 1e-3, 1)
    assert history[f"force_x_{wall}"][0] / 4 == pytest.approx(friction**2, rel=0.01)
    y_plus = friction / 32 / viscosity
    assert history["max_y_plus"][0] == pytest.approx(y_plus, rel=0.01)
    t_plus = 2.12 * np.log(y_plus) + 3.74  # Kader's, for air
    assert history[f"heat_flow_{wall}"][0] / 4 == pytest.approx(friction / t_plus, rel=0.01)


@pytest.mark.validation
def test_a_coarse_channel_is_turbulent_with_about_the_right_friction(tmp_path):
    keys = cells(24, 20, 20) | {"time.end": 120, "output.average_from": 60}
    result = run("channel_les_re250000", tmp_path, 1, keys)
    assert result.summary["averages"]["Cf"]["mean"] == pytest.approx(0.00344, rel=0.15)
    assert result.field("uv")[:, 4].mean() < -5e-4
    assert result.field("eddy_viscosity_mean").max() > 10 * 2 / 250000
    assert result.summary["warnings"] == []


@pytest.mark.parametrize(
    ("case", "keys", "words"),
    [
        ("cavity", cells(16, 16) | LES, "in 2D, a large-eddy simulation is no model"),
        ("channel_les", cells(8, 8, 8) | {"physics.wall_model": False}, "not resolve the walls"),
    ],
)
def test_a_doubtful_simulation_draws_a_warning(case, keys, words, tmp_path):
    warnings = run(case, tmp_path, 1, keys | {"time.end": 0.1}).summary["warnings"]
    assert sum(words in text for text in warnings) == 1
