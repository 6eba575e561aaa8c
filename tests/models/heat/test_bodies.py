"""Curved and square bodies against exact solutions."""

import numpy as np
import pytest
from support.heat_cases import STEADY, box, error, heat
from support.runs import orders, run


def _round(cells, dimensions, condition, **tables):
    """Inside a disc or ball of radius 0.9, off the grid's centre."""
    squared = " + ".join(f"({name} - 0.013)**2" for name in "xyz"[:dimensions])
    body = {"name": "wall", "where": f"{squared} > 0.81", **condition}
    return heat(box(*[cells] * dimensions, low=-1), STEADY, body=[body], **tables)


@pytest.mark.parametrize(("dimensions", "sizes"), [(2, (20, 40, 80)), (3, (12, 24))])
def test_a_fixed_temperature_on_a_disc_and_a_ball_is_second_order(dimensions, sizes):
    exact = "exp(x) * sin(2 * y)"
    tables = {"physics": {"source": f"3 * {exact}"}}
    errors = [error(_round(n, dimensions, {"temperature": exact}, **tables), exact) for n in sizes]
    assert min(orders(errors)) > 1.85


@pytest.mark.parametrize(("dimensions", "sizes"), [(2, (20, 40, 80)), (3, (12, 24))])
@pytest.mark.parametrize("h", [0, 3])
def test_flux_and_convection_on_a_disc_and_a_ball_are_second_order(dimensions, sizes, h):
    exact = "exp(x) * sin(2 * y)"
    flux = f"((x - 0.013) * {exact} + (y - 0.013) * 2 * exp(x) * cos(2 * y)) / 0.9"
    condition = {"h": h, "ambient": f"{exact} + {flux} / {h}"} if h else {"heat_flux": flux}
    tables = {"physics": {"source": f"4 * {exact}", "reaction": 1}}
    results = [_round(n, dimensions, condition, **tables) for n in sizes]
    assert np.mean(orders([error(result, exact) for result in results])) > 1.7
    assert abs(results[-1]["energy_imbalance"]) < 1e-10


@pytest.mark.parametrize("condition", [{"temperature": 0}, {"h": 2, "ambient": -0.225}])
def test_the_heat_made_in_a_disc_leaves_through_its_wall(condition):
    result = _round(40, 2, condition, physics={"source": 1})
    assert result["heat_flow_wall"] == pytest.approx(-np.pi * 0.81, rel=3e-4)
    assert result["mean_T"] == pytest.approx(0.81 / 8, rel=3e-3)
    assert abs(result["energy_imbalance"]) < 1e-10


@pytest.mark.parametrize("where", ["x > 0.5", "x >= 0.5", "x > 0.53"])
@pytest.mark.parametrize("condition", [{"temperature": 0}, {"h": 2, "ambient": 0}])
def test_a_flat_body_is_exact(where, condition):
    body = {"name": "wall", "where": where, **condition}
    boundary = {"x_min": {"temperature": 1}, "x_max": {"heat_flux": 7}}
    result = heat(box(10, 3), STEADY, body=[body], boundary=boundary)
    flux = 1 / (float(where.split()[-1]) + 0.5 * ("h" in condition))
    assert error(result, f"1 - {flux} * x") < 1e-7
    assert result["heat_flow_wall"] == pytest.approx(-flux)
    assert result["heat_flow_x_max"] == 0


def test_a_square_hole_on_grid_lines_has_its_exact_area():
    hole = {"name": "hole", "where": "max(abs(x - 0.5), abs(y - 0.5), abs(z - 0.5)) < 0.25"}
    tables = {"body": [hole | {"heat_flux": 1}], "boundary": {"default": {"temperature": 0}}}
    assert heat(box(8, 8, 8), STEADY, **tables)["heat_flow_hole"] == pytest.approx(1.5)


def test_a_sphere_cut_from_an_axisymmetric_grid():
    grid = {"coordinates": "cylindrical", "r": box(30)["x"], "z": box(60, low=-1)["x"]}
    bodies = [
        {"name": "core", "where": "hypot(r, z) < 0.31", "heat_flux": 1 / 0.31**2},
        {"name": "shell", "where": "hypot(r, z) > 0.93", "temperature": 1 / 0.93},
    ]
    result = heat(grid, STEADY, body=bodies)
    assert error(result, "1 / hypot(r + 1e-30, z)") < 0.01
    assert result["heat_flow_shell"] == pytest.approx(-4 * np.pi, rel=1e-3)


def test_an_stl_file_gives_the_same_body_as_a_formula(tmp_path):
    import trimesh

    trimesh.creation.box(bounds=[[0.28125] * 3, [0.71875] * 3]).export(tmp_path / "cube.stl")
    shapes = [
        {"stl": str(tmp_path / "cube.stl")},
        {"where": "max(abs(x - 0.5), abs(y - 0.5), abs(z - 0.5)) < 0.21875"},
    ]
    boundary = {"default": {"temperature": 0}}
    first, second = (
        heat(
            box(6, 6, 6), STEADY, body=[{"name": "cube", "temperature": 1, **s}], boundary=boundary
        )
        for s in shapes
    )
    np.testing.assert_allclose(first["T"], second["T"], atol=1e-7)


def test_a_disc_that_touches_the_sides_leaves_a_usable_explicit_step():
    body = {"name": "wall", "where": "x**2 + y**2 > 1", "temperature": 1}
    result = heat(box(20, 20, low=-1), {"scheme": "explicit", "end": 0.1}, body=[body])
    assert result["steps"] < 400
    assert result["T"][10, 10] == pytest.approx(0.1516, abs=0.005)  # the Bessel series


@pytest.mark.parametrize(("low", "warns"), [(0.0104, True), (0.0098, False), (0.0108, False)])
def test_a_fin_that_falls_between_the_grids_points_gets_a_warning(low, warns, tmp_path):
    metal = f"x < 0.004 or ({low} < y < {low + 0.0005} and x < 0.036)"
    case = {
        "model": "heat",
        "grid": {"x": {"range": [0, 0.04], "cells": 20}, "y": {"range": [0, 0.02], "cells": 10}},
        "body": [{"name": "air", "where": metal, "invert": True, "h": 25, "ambient": 0}],
        "boundary": {"default": {}, "x_min": {"temperature": 1}},
        "time": {"steady": True},
    }
    warnings = run(case, tmp_path, 2).summary["warnings"]
    assert any("about 76% of its surface bounds a fin" in text for text in warnings) == warns
    assert len(warnings) == warns
