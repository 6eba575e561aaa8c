"""Boundaries, materials and advection against exact solutions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.heat_cases import STEADY, box, error, following, heat, heat_case
from support.runs import orders, run

import parpde

SIDES = [f"{axis}_{end}" for axis in "xyz" for end in ("min", "max")]
SIGMA = 5.670374419e-8


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("kind", ["temperature", "flux", "convection", "radiation"])
def test_each_condition_is_exact_for_a_linear_field_on_every_side(side, kind):
    exact, slopes = "(400 + 10 * x - 20 * y + 30 * z)", {"x": 10, "y": -20, "z": 30}
    inflow = {name: 2 * slopes[name[0]] * (1 if "max" in name else -1) for name in SIDES}
    flux = inflow[side]
    condition = {
        "temperature": {"temperature": exact},
        "flux": {"heat_flux": flux},
        "convection": {"h": 5, "ambient": f"{exact} + {flux} / 5"},
        "radiation": {"emissivity": 0.8, "ambient": f"({exact}**4 + {flux / 0.8 / SIGMA})**0.25"},
    }[kind]
    boundary = {"default": {"temperature": exact}, side: condition}
    grid = box(3, 4, 5, cluster="max", ratio=2)
    result = heat(grid, STEADY, physics={"conductivity": 2}, boundary=boundary)
    assert error(result, exact) < 1e-9
    assert {name: result[f"heat_flow_{name}"] for name in SIDES} == pytest.approx(inflow)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("h", [0, 1e-12, 1, 1e12])
def test_convection_tends_to_insulation_and_to_a_fixed_temperature(side, h):
    opposite = side[:2] + ("max" if "min" in side else "min")
    boundary = {side: {"h": h, "ambient": 1}, opposite: {"temperature": 0}}
    distance = side[0] if "max" in side else f"(1 - {side[0]})"
    result = heat(box(3, 4, 5), STEADY, boundary=boundary)
    assert error(result, f"{h / (1 + h)} * {distance}") < 1e-12


@pytest.mark.parametrize("side", SIDES[:4])
def test_an_oblique_side_is_second_order(side):
    exact, slopes = "exp(x) * sin(y)", {"x": "exp(x) * sin(y)", "y": "exp(x) * cos(y)"}
    normal = f"{1 if 'max' in side else -1} * {slopes.pop(side[0])}"
    equals = f"2 * {normal} + 1.5 * {slopes.popitem()[1]} + {exact}"
    oblique = {"normal": 2, "tangential": 1.5, "value": 1, "equals": equals}
    boundary = {"default": {"temperature": exact}, side: {"oblique": oblique}}
    results = [
        heat(box(n, n), STEADY, physics={"conductivity": 3}, boundary=boundary) for n in (16, 32)
    ]
    assert orders([error(result, exact) for result in results]) > 1.85
    assert abs(results[1]["energy_imbalance"]) < 1e-12


@pytest.mark.parametrize("cells", [(10,), (10, 3), (10, 3, 2)])
def test_a_two_layer_wall_is_exact(cells):
    result = heat(
        box(*cells),
        STEADY,
        region=[{"name": "metal", "where": "x > 0.3", "conductivity": 1000}],
        boundary={"x_min": {"temperature": 0}, "x_max": {"temperature": 1}},
    )
    flux = 1 / (0.3 + 0.7 / 1000)
    assert error(result, f"{flux} * minimum(x, 0.3 + (x - 0.3) / 1000)") < 1e-13
    assert result["heat_flow_x_max"] == pytest.approx(flux, rel=1e-10)
    assert abs(result["energy_imbalance"]) < 1e-10


def test_conductivity_that_rises_with_temperature_follows_kirchhoff():
    boundary = {"x_min": {"temperature": 0}, "x_max": {"temperature": 1}}
    result = heat(box(10, 2), STEADY, physics={"conductivity": "1 + 30 * T"}, boundary=boundary)
    assert error(result, "(sqrt(1 + 960 * x) - 1) / 30") < 1e-9


def test_radiation_alone_into_empty_space_finds_its_level():
    boundary = {"x_min": {"heat_flux": 1000}, "x_max": {"emissivity": 0.5, "ambient": 0}}
    result = heat(box(4), STEADY, physics={"conductivity": 10}, boundary=boundary)
    assert error(result, f"{(2000 / SIGMA) ** 0.25} + 100 * (1 - x)") < 1e-8


@pytest.mark.parametrize(("coordinates", "dimensions"), [("cylindrical", 2), ("spherical", 3)])
def test_a_heated_rod_and_ball_are_exact(coordinates, dimensions):
    grid = {
        "coordinates": coordinates,
        "r": {"range": [0, 2], "cells": 7, "cluster": "max", "ratio": 3},
    }
    result = heat(grid, STEADY, physics={"source": 1}, boundary={"r_max": {"temperature": 0}})
    assert error(result, f"(4 - r**2) / {2 * dimensions}") < 1e-13
    assert result["heat_flow_r_max"] == pytest.approx(-np.pi * {2: 4, 3: 32 / 3}[dimensions])


def test_an_axisymmetric_field_is_second_order():
    exact, errors = "cos(r) * exp(z)", []
    for n in (12, 24):
        grid = {"coordinates": "cylindrical", "r": box(n)["x"], "z": box(n)["x"]}
        errors.append(
            error(
                heat(grid, STEADY, **following(exact, physics={"source": "sin(r) / r * exp(z)"})),
                exact,
            )
        )
    assert orders(errors) > 1.85


@settings(max_examples=25)
@given(speed=st.floats(-300, 300), reaction=st.floats(0.1, 500), ratio=st.floats(1, 5))
def test_exponential_advection_is_exact_in_1d(speed, reaction, ratio):
    fall, rise = np.sort(np.roots([0.5, -speed, -reaction]))
    exact = f"(3 / {reaction} + exp({fall} * x) + exp({rise} * (x - 1)))"
    slope = fall * np.exp(fall) + rise
    physics = {"conductivity": 0.5, "velocity": [speed], "reaction": reaction, "source": 3}
    boundary = {
        "x_min": {"temperature": exact},
        "x_max": {"h": 2, "ambient": f"{exact} + {slope} / 4"},
    }
    result = heat(box(7, cluster="min", ratio=ratio), STEADY, physics=physics, boundary=boundary)
    assert error(result, exact) < 1e-10
    assert abs(result["energy_imbalance"]) < 1e-10


@pytest.mark.parametrize(
    ("advection", "order"), [("exponential", 2), ("central", 2), ("upwind", 1)]
)
def test_order_of_advection_in_a_turning_flow(advection, order):
    exact = "sin(x + 2 * y)"
    source = f"7 * {exact} + 2 * (3 * y - 6 * x) * cos(x + 2 * y)"
    physics = {"velocity": ["3 * y", "-3 * x"], "density": 2, "reaction": 2, "source": source}
    tables = following(exact, physics=physics | {"advection": advection})
    errors = [error(heat(box(n, n), STEADY, **tables), exact) for n in (24, 48)]
    assert orders(errors) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("cells", [(20, 20), (8, 8, 8)])
@pytest.mark.parametrize("conductivity", [1e-2, 1e-9])
def test_exponential_advection_never_oscillates(cells, conductivity):
    physics = {"conductivity": conductivity, "velocity": [1, 0.6, -0.3][: len(cells)]}
    boundary = {"default": {"temperature": 0}, "x_min": {"temperature": "y > 0.2"}}
    result = heat(box(*cells), STEADY, physics=physics, boundary=boundary)
    assert -1e-12 < result["min_T"] < result["max_T"] < 1 + 1e-12
    assert result["mean_T"] > 0.2


@pytest.mark.parametrize("cells", [(6,), (6, 5)])
@pytest.mark.parametrize("conductivity", [2, "2 + 0 * x"])
def test_balanced_fluxes_are_solved_about_the_initial_mean(cells, conductivity):
    tables = {
        "physics": {"conductivity": conductivity},
        "initial": {"temperature": 5},
        "boundary": {"x_min": {"heat_flux": 4}, "x_max": {"heat_flux": -4}},
    }
    result = heat(box(*cells, cluster="min", ratio=100), STEADY, **tables)
    assert error(result, "6 - 2 * x") < 1e-10
    tables["boundary"]["x_max"] = {"heat_flux": -3.99}
    with pytest.raises(parpde.InputError, match=r"do not balance: 0.01 more enters"):
        heat(box(*cells), STEADY, **tables)


def test_a_floating_level_is_stated(tmp_path):
    case = {"model": "heat", "grid": box(8, 8, periodic=True), "time": STEADY}
    result = run(case | {"physics": {"source": "sin(2 * pi * x)"}}, tmp_path / "run")
    assert "mean is set to that of initial.temperature, 0." in result.summary["warnings"][0]
    assert result.field("T")[2, 3] == pytest.approx(
        np.cos(np.pi / 8) / (16 * np.sin(np.pi / 8)) ** 2
    )


def test_petsc_options_choose_the_solver(tmp_path):
    overrides = {
        "solver.petsc": "-ksp_type cg -pc_type gamg",
        "grid.x.cells": 30,
        "grid.y.cells": 50,
    }
    result = run("nafems_t4", tmp_path / "run", overrides=overrides)
    assert result.summary["linear_solver"] == "PETSc KSP cg + gamg"
    assert result.sample("T", [(0.6, 0.2)])[0] == pytest.approx(18.25, abs=0.02)


def test_a_region_that_misses_every_cell_is_reported(tmp_path):
    case = heat_case(box(4), {"end": 1}, region=[{"where": "x > 2"}])
    assert "region[0].where" in run(case, tmp_path / "run").summary["warnings"][0]


def test_a_side_without_an_entry_is_refused():
    with pytest.raises(parpde.InputError, match=r"boundary.x_max: is missing"):
        parpde.Case({"model": "heat", "grid": box(4), "time": STEADY, "boundary": {"x_min": {}}})
