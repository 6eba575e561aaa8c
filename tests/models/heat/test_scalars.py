"""Reaction–diffusion–advection systems, against exact solutions and SciPy's stiff integrator."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import i0, i1
from support.heat_cases import STEADY, box, heat, heat_case
from support.runs import orders

import parpde

WAVE = "(1 + exp((x - 5 * t / sqrt(6)) / sqrt(6)))^-2"


def test_the_fisher_wave_is_of_second_order():
    scalar, errors = {"name": "u", "diffusivity": 1, "initial": WAVE, "source": "u * (1 - u)"}, []
    for cells, ranks in ((60, 2), (120, 1)):
        sides = {"default": {"scalars": {"u": WAVE}}}
        result = heat(
            box(cells, low=-10, high=20), {"end": 3}, ranks, scalar=[scalar], boundary=sides
        )
        errors.append(np.abs(result["u"] - (1 + np.exp(result["x"] / 6**0.5 - 2.5)) ** -2).max())
    assert orders(errors).min() > 1.9


def test_robertsons_stiff_kinetics():
    scalars = [
        {"name": "A", "initial": 1, "source": "-0.04 * A + 1e4 * B * C"},
        {"name": "B", "source": "0.04 * A - 1e4 * B * C - 3e7 * B^2"},
        {"name": "C", "source": "3e7 * B^2"},
    ]

    def rates(_, y):
        slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [back - slow, slow - back - fast, fast]

    expected = solve_ivp(rates, (0, 400), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-14).y[:, -1]
    result = heat(box(2), {"end": 400}, scalar=scalars)
    found = [result[f"mean_{name}"] for name in "ABC"]
    np.testing.assert_allclose(found, expected, rtol=5e-4)
    assert sum(found) == pytest.approx(1, abs=1e-9)
    assert result["steps"] < 200


@pytest.mark.parametrize(("cells", "ranks"), [((16,), 1), ((16, 3), 2)])
def test_a_fast_equilibrium_with_an_immobile_species_halves_the_diffusivity(cells, ranks):
    start = "1 + cos(pi * x)"
    scalars = [
        {"name": "A", "diffusivity": 1, "initial": start, "source": "1e8 * (B - A)"},
        {"name": "B", "initial": start, "source": "1e8 * (A - B)"},
    ]
    result = heat(box(*cells), {"end": 0.2, "step": 0.02}, ranks, scalar=scalars)
    assert result["max_B"] - 1 == pytest.approx(np.exp(-0.1 * np.pi**2), rel=5e-3)


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_fast_reaction_makes_a_steady_sheet(ranks):
    """Burke and Schumann's limit: each reactant falls linearly to 0 at the sheet."""
    scalars = [{"name": name, "diffusivity": 1, "source": "-1e7 * A * B"} for name in "AB"]
    sides = {"x_min": {"scalars": {"A": 3, "B": 0}}, "x_max": {"scalars": {"A": 0, "B": 1}}}
    result = heat(box(20), STEADY, ranks, scalar=scalars, boundary=sides)
    np.testing.assert_allclose(result["A"], np.maximum(3 - 4 * result["x"], 0), atol=5e-3)
    assert result["flow_A_x_min"] == pytest.approx(4, rel=1e-6)


@pytest.mark.parametrize("time", [STEADY, {"end": 2, "step": 0.2}], ids=str)
@pytest.mark.parametrize(("source", "flow"), [("where(c > 0, -8, 0)", 4), ("-48 * sqrt(c)", 8)])
def test_a_reaction_that_uses_its_reactant_up_leaves_a_dead_core(time, source, flow):
    scalar, sides = (
        {"name": "c", "diffusivity": 1, "source": source},
        {"x_min": {"scalars": {"c": 1}}},
    )
    result = heat(box(30), time, scalar=[scalar], boundary=sides)
    assert result["flow_c_x_min"] == pytest.approx(flow, rel=5e-3)
    assert np.abs(result["c"][result["x"] > 0.6]).max() < 1e-5


def test_a_pellet_cut_out_by_a_body_has_thieles_effectiveness():
    outside = {"name": "gas", "where": "hypot(x - 0.51, y - 0.48) > 0.4", "scalars": {"c": 1}}
    scalar = {"name": "c", "diffusivity": 1, "source": "-25 * c"}
    result = heat(box(24, 24), STEADY, 2, scalar=[scalar], body=[outside])
    assert result["flow_c_gas"] == pytest.approx(2 * np.pi * 2 * i1(2) / i0(2), rel=0.002)


def test_a_scalar_with_the_temperatures_data_is_the_temperature():
    flow = {"conductivity": 0.01, "velocity": ["1 + y", 0.3]}
    patch = {
        "name": "jet",
        "side": "x_min",
        "where": "y < 0.4",
        "temperature": 1,
        "scalars": {"c": 1},
    }
    sides = {"y_max": {"heat_flux": "0.01 * x", "scalar_fluxes": {"c": "0.01 * x"}}}
    tables = {"scalar": [{"name": "c", "diffusivity": 0.01}], "patch": [patch], "boundary": sides}
    result = heat(box(8, 7), {"end": 0.2, "step": 0.05}, 2, physics=flow, **tables)
    np.testing.assert_allclose(result["c"], result["T"], atol=1e-5)
    assert result["flow_c_y_max"] == pytest.approx(0.005)


def test_a_steady_plug_reactor_is_not_smeared():
    tables = {"scalar": [{"name": "c", "source": "-2 * c"}], "physics": {"velocity": [1]}}
    result = heat(box(40), STEADY, boundary={"x_min": {"scalars": {"c": 1}}}, **tables)
    np.testing.assert_allclose(result["c"], np.exp(-2 * result["x"]), atol=1e-3)


def test_an_ignition_releases_the_heat_of_its_fuel():
    fuel = {"name": "Y", "initial": 1, "source": "-1e8 * Y * exp(-8000 / T)"}
    physics = {"source": "1e11 * Y * exp(-8000 / T)", "conductivity": "1 + Y"}
    time = {"end": 100, "tolerance": 1e-3}
    result = heat(box(2), time, physics=physics, scalar=[fuel], initial={"temperature": 320})
    assert result["max_T"] == pytest.approx(1320, rel=1e-6)


def test_a_diffusivity_may_depend_on_its_scalar():
    scalar = {"name": "c", "diffusivity": "1 + c"}
    sides = {"x_min": {"scalars": {"c": 2}}, "x_max": {"scalars": {"c": 0}}}
    result = heat(box(8), STEADY, scalar=[scalar], boundary=sides)
    np.testing.assert_allclose(result["c"], np.sqrt(9 - 8 * result["x"]) - 1, atol=1e-8)


def test_a_membrane_thinner_than_a_cell_keeps_its_resistance():
    membrane = {"where": "0.41 < x < 0.43", "diffusivities": {"c": 0.01}}
    sides = {"x_min": {"scalars": {"c": 1}}, "x_max": {"scalars": {"c": 0}}}
    scalar = {"name": "c", "diffusivity": 1}
    result = heat(box(5), STEADY, scalar=[scalar], region=[membrane], boundary=sides)
    assert result["flow_c_x_min"] == pytest.approx(1 / (0.98 + 2), rel=1e-6)


def test_a_scalar_that_piles_up_has_no_steady_state():
    with pytest.raises(parpde.SolverError, match=r"dye.*no steady state"):
        heat(box(4), STEADY, scalar=[{"name": "dye", "diffusivity": 1, "source": 1}])


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"scalar": [{"name": "T"}]}, r"scalar\[0\].name: 'T' is taken"),
        ({"scalar": [{"name": "c"}, {"name": "c"}]}, r"scalar\[1\].name"),
        ({"scalar": [{"name": "k"}], "parameters": {"k": 1}}, "'k' is taken"),
        ({"scalar": [{"name": "dye", "source": "-dey"}]}, "unknown name 'dey'.*'dye'"),
        ({"boundary": {"default": {"scalars": {"dye": 1}}}}, "scalars.dye: .*no such scalar"),
        ({"scalar": [{"name": "c"}], "time": {"end": 1, "scheme": "adi"}}, "cannot handle scalars"),
    ],
)
def test_bad_scalar_keys_are_named(tables, message):
    with pytest.raises(parpde.InputError, match=message):
        parpde.Case(heat_case(box(4), {"end": 1}) | tables)
