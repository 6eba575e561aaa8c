"""The steady march, against similarity solutions and published separation points."""

import numpy as np
import pytest
from scipy.integrate import solve_bvp
from support.runs import REPOSITORY, orders, run, solve

from parpde.storage import tables

BLASIUS = 0.3320573362


def _layer(physics, wall, x=(1, 20), y=(12, 60), **sides):
    return solve(
        {
            "model": "boundary_layer",
            "grid": {
                n: {"range": [0, end], "cells": cells} for n, (end, cells) in [("x", x), ("y", y)]
            },
            "physics": {"viscosity": 1} | physics,
            "boundary": {"y_min": wall, **sides},
            "time": {"steady": True},
        },
    )


def _similar(m=0.0, n=0.0, prandtl=1.0, buoyancy=0.0, edge=1.0, wall_u=0.0, wall_v=0.0):
    """f, f′, f″, θ, θ′ of η for u = xᵐ f′ and T = xⁿ θ; with buoyancy, n must be 2m − 1."""

    def slopes(_, state):
        f, u, shear, theta, rise = state
        carried = (m + 1) / 2 * f
        force = m * (edge**2 - u**2) + buoyancy * theta
        return [
            u,
            shear,
            -carried * shear - force,
            rise,
            prandtl * (n * u * theta - carried * rise),
        ]

    def ends(wall, far):
        return [
            (m + 1) / 2 * wall[0] + wall_v,
            wall[1] - wall_u,
            wall[3] - 1,
            far[1] - edge,
            far[3],
        ]

    eta = np.linspace(0, 20, 100)
    decay = np.exp(-eta)
    guess = [edge * eta + 1 - decay, edge * (1 - decay) + eta * decay, decay, decay, -decay]
    solution = solve_bvp(slopes, ends, eta, guess, tol=1e-8, max_nodes=20000)
    assert solution.success
    return solution.sol


@pytest.mark.parametrize(
    ("prandtl", "shear", "heat"), [(0.733, 0.6741, 0.5080), (10, 0.4192, 1.1694)]
)
def test_ostrach_on_a_uniform_grid(prandtl, shear, heat):
    found = _layer({"buoyancy": 1, "diffusivity": 1 / prandtl}, {"temperature": 1}, y=(16, 60))
    assert found["wall_shear"] / 2**0.5 == pytest.approx(shear, rel=1e-3)
    assert found["nusselt"] * 2**0.5 == pytest.approx(heat, rel=1e-3)
    assert found["heat_flow_y_min"] == pytest.approx(4 / 3 * found["wall_heat_flux"], rel=3e-3)


@pytest.mark.parametrize("m", [-0.05, 0, 1 / 3, 1])
def test_falkner_skan(m):
    found = _layer({"edge_velocity": f"x^{m}"}, {}, x=(1, 40), y=(10, 120))
    exact = _similar(m)
    assert found["wall_shear"] == pytest.approx(exact(0)[2], rel=1e-3)
    assert found["displacement_thickness"] == pytest.approx(20 - exact(20)[0], rel=1e-3)


def test_a_grid_that_starts_just_past_an_infinite_edge_velocity():
    found = solve("falkner_skan", 1, {"parameters.m": -0.05, "grid.x.range": [1e-8, 1]})
    assert found["wall_shear"] == pytest.approx(_similar(-0.05)(0)[2], rel=1e-3)


def test_the_shipped_falkner_skan_table_solves_the_similarity_equation():
    path = REPOSITORY / "examples" / "reference" / "falkner_skan.csv"
    for m, shear in np.loadtxt(path, delimiter=",", skiprows=3):
        assert _similar(m)(0)[2] == pytest.approx(shear, abs=2e-7)


def test_second_order_from_a_singular_leading_edge():
    exact, errors = _similar(), []
    for cells in (20, 40, 80):
        found = _layer({"edge_velocity": 1}, {}, x=(1, cells // 2), y=(10, cells))
        errors.append(np.abs(found["u"][-1] - exact(found["y"][-1])[1]).max())
    assert orders(errors) == pytest.approx(2, abs=0.25)


def test_second_order_in_x_alone():
    wall = {"velocity": [0, "-sin(4 * x)"]}
    runs = [
        _layer({"edge_velocity": "1 + x"}, wall, x=(1, n), y=(8, 20)) for n in (16, 32, 64, 256)
    ]
    errors = [abs(found["wall_shear"] - runs[-1]["wall_shear"]) for found in runs[:-1]]
    assert orders(errors).mean() > 1.8


@pytest.mark.parametrize(
    ("physics", "wall", "similar"),
    [
        ({"edge_velocity": 1}, {"velocity": [0, "0.2 / sqrt(x)"]}, {"wall_v": 0.2}),
        ({"edge_velocity": "x"}, {"velocity": [0, -1]}, {"m": 1, "wall_v": -1}),
        ({}, {"velocity": [1, 0]}, {"edge": 0, "wall_u": 1}),
        (
            {"edge_velocity": "x", "buoyancy": 2},
            {"temperature": "x"},
            {"m": 1, "n": 1, "buoyancy": 2},
        ),
    ],
    ids=["blowing", "suction", "moving wall", "mixed convection"],
)
def test_other_similar_layers(physics, wall, similar):
    found = _layer(physics | {"diffusivity": 0.5}, {"temperature": 1} | wall, y=(18, 150))
    exact = _similar(prandtl=2, **similar)(0)
    assert found["wall_shear"] == pytest.approx(exact[2], rel=2e-3)
    assert found["nusselt"] == pytest.approx(-exact[4], rel=2e-3)


def test_a_given_heat_flux_with_suction():
    wall = {"velocity": [0, -1], "heat_flux": "3 * x"}
    found = _layer({"edge_velocity": "x", "diffusivity": 1}, wall, y=(6, 60))
    slope = _similar(m=1, n=1, wall_v=-1)(0)[4]
    assert found["wall_temperature"] == pytest.approx(-3 / slope, rel=1e-3)
    assert found["heat_flow_y_min"] == pytest.approx(1.5, rel=1e-6)


def test_a_wall_heated_by_convection_and_radiation():
    wall = {"velocity": [0, -2], "h": 3, "emissivity": 0.8, "ambient": 600}
    physics = {"edge_velocity": 1, "diffusivity": 1}
    found = _layer(physics, wall, x=(30, 10), y=(8, 80), y_max={"temperature": 300})
    hot = found["wall_temperature"]
    received = 3 * (600 - hot) + 0.8 * 5.670374419e-8 * (600**4 - hot**4)
    assert received == pytest.approx(2 * (hot - 300), rel=2e-3)  # what suction takes back


def test_an_inflow_profile_is_marched_on():
    """The asymptotic suction profile never changes; a uniform inflow would still be far from it."""
    inflow = {"velocity": ["1 - exp(-y)", 0]}
    found = _layer({}, {"velocity": [0, -1]}, x=(0.2, 10), y=(16, 160), x_min=inflow)
    assert np.abs(found["u"] - 1 + np.exp(-found["y"])).max() < 2e-4


@pytest.mark.parametrize(
    ("physics", "wall", "place", "within"),
    [
        ({"edge_velocity": "1 - x"}, {}, 0.1199, 0.01),
        ({"buoyancy": 1, "diffusivity": 1}, {"temperature": -1}, 0, 0),
    ],
    ids=["Howarth", "cold plate"],
)
def test_separation(physics, wall, place, within):
    found = _layer(physics, wall, y=(16, 160))
    assert found["attached"] == 0
    assert found["x_separation"] == pytest.approx(place, rel=within)
    assert not found["u"][found["x"] > found["x_separation"]].any()


def test_a_separated_run_finishes_and_says_where(tmp_path):
    result = run("howarth", tmp_path, 2, {"grid.x.cells": 15, "grid.y.cells": 40})
    assert result.summary["status"] == "finished"
    assert "separation at x = 0.119" in result.summary["message"]
    assert tables.read(tmp_path / "wall.csv")["x"] == pytest.approx(np.arange(1, 12) / 100)


def test_wall_table_of_the_flat_plate(tmp_path):
    result = run("blasius", tmp_path)
    wall = tables.read(tmp_path / "wall.csv")
    root = np.sqrt(1e4 * wall["x"])
    displacement = (20 - _similar()(20)[0]) * wall["x"] / root
    expected = {
        "wall_shear": BLASIUS / root,
        "skin_friction": 2 * BLASIUS / root,
        "displacement_thickness": displacement,
        "momentum_thickness": 2 * BLASIUS * wall["x"] / root,
        "wall_temperature": 1,
        "wall_heat_flux": BLASIUS / root,
        "nusselt": BLASIUS * root,
        "thermal_thickness": displacement,
    }
    assert list(wall) == ["x", *expected]
    for name, values in expected.items():
        np.testing.assert_allclose(wall[name], values, rtol=4e-3, err_msg=name)
    assert result.summary["quantities"]["force_x_y_min"] == pytest.approx(BLASIUS / 50, rel=3e-3)
    assert result.summary["warnings"] == []


@pytest.mark.parametrize("time", [{"steady": True}, {"end": 2}], ids=["steady", "transient"])
def test_a_confined_layer_is_warned_of(time, tmp_path):
    keys = {"grid.y.range": [0, 0.04], "grid.x.cells": 8, "grid.y.cells": 16, "time": time}
    (warning,) = run("blasius", tmp_path, 1, keys).summary["warnings"]
    assert "far edge" in warning
