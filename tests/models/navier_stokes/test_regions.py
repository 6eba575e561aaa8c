"""Porous parts, fans and heaters."""

import numpy as np
import pytest
from support.flow_cases import CELLS, STEADY, WALLS, axis, channel, cylindrical, flow
from support.runs import orders, solve

import parpde

DUCT = {"x": axis(0, 3, 30), "y": axis(0, 1, 10)}
THROUGH = {"x_min": {"velocity": [1, 0]}, "x_max": {"pressure": 0}}
SLIP = {"default": {"type": "slip"}}


def test_a_brinkman_channel_is_of_second_order():
    errors = []
    for cells, ranks in ((32, 3), (64, 2), (128, 1)):
        found = solve(channel(cells, 1, region=[{"where": "y < 2", "permeability": 0.04}]), ranks)
        errors.append(np.abs(found["u"] - 0.04 * (1 - np.cosh(5 * found["y"]) / np.cosh(5))).max())
    assert orders(errors).min() > 1.8
    assert found["dissipation"] == pytest.approx(found["u"][CELLS].mean())


def test_a_bed_whose_top_is_off_the_grid_lines_has_its_slip_velocity():
    top, rate = -0.337, 5.0
    found = solve(channel(96, 1, region=[{"where": f"y < {top}", "permeability": rate**-2}]))
    grow, decay = np.exp(rate * (top + 1)), np.exp(-rate * (top + 1))
    matrix = [
        [1, 1, 0, 0],
        [0, 0, 1, 1],
        [grow, decay, -top, -1],
        [rate * grow, -rate * decay, -1, 0],
    ]
    a, b, c, d = np.linalg.solve(matrix, [-(rate**-2), 0.5, -(rate**-2) - top**2 / 2, -top])
    y = found["y"]
    bed = rate**-2 + a * np.exp(rate * (y + 1)) + b * np.exp(-rate * (y + 1))
    assert np.abs(found["u"] - np.where(y < top, bed, c * y + d - y**2 / 2)).max() < 2e-4


@pytest.mark.parametrize("time", [STEADY, {"end": 1}])
@pytest.mark.parametrize("permeability", [1e-2, 1e-9])
def test_a_plug_has_the_pressure_drop_of_darcy_and_forchheimer_in_few_steps(permeability, time):
    plug = {"where": "1.013 < x < 1.5", "permeability": permeability, "loss_coefficient": 4}
    physics = {"viscosity": 0.01, "density": 2}
    found = solve(flow(DUCT, physics, SLIP | THROUGH, time, region=[plug]), 2)
    assert found["mean_p_x_min"] == pytest.approx(2 * 0.487 * (0.01 / permeability + 2), rel=1e-6)
    assert found["steps"] < 15


def test_flow_around_a_tight_part_takes_the_steps_of_a_body_and_agrees_across_ranks():
    disc, sides = {"where": "hypot(x - 1, y - 0.4) < 0.27"}, WALLS | THROUGH
    case = flow(DUCT, {"viscosity": 0.05}, sides, {"end": 4})
    body = solve(case, 1, {"body": [disc | {"name": "disc"}]})
    porous = {"region": [disc | {"permeability": 1e-10}]}
    one, three = solve(case, 1, porous), solve(case, 3, porous)
    steady = solve(case, 2, porous | {"time": STEADY})
    assert one["steps"] < 1.3 * body["steps"] and one["max_divergence"] < 1e-7
    assert np.abs(one["u"])[np.hypot(one["x"] - 1, one["y"] - 0.4) < 0.2].max() < 1e-6
    assert np.abs(one["u"] - three["u"]).max() < 1e-7
    assert one["mean_p_x_min"] == pytest.approx(steady["mean_p_x_min"], rel=1e-3)


@pytest.mark.parametrize("time", [{}, {"step": 0.02}])
def test_a_valve_that_shuts_stops_the_flow(time):
    valve = {"where": "1 < x < 1.5", "permeability": "1e-12 + 1e3 * (t < 0.505)"}
    sides = SLIP | {"x_min": {"pressure": 1}, "x_max": {"pressure": 0}}
    found = solve(flow(DUCT, {"viscosity": 0.01}, sides, {"end": 4} | time, region=[valve]), 2)
    assert found["flow_rate_x_min"] == pytest.approx(1e-12 / (0.01 * 0.5), rel=1e-3)


@pytest.mark.parametrize("opening", ["t > 0.5", "clip(10 * t - 5, 0, 1)"])
def test_a_valve_that_opens_forgets_the_pressure_that_it_held(opening):
    def through(permeability):
        wall = {"where": "1 < x < 1.5", "permeability": 1e-9}
        valve = {"where": "1 < x < 1.5 and y < 0.5", "permeability": permeability}
        case = flow(DUCT, {"viscosity": 0.2}, WALLS | THROUGH, {"end": 3}, region=[wall, valve])
        return solve(case, 2)["mean_p_x_min"]

    assert through(f"1e-9 + ({opening})") == pytest.approx(through(1), rel=1e-3)


@pytest.mark.parametrize("pressure", [1, "t > 1", "sin(pi * t / 4)^3"])
def test_a_tight_screen_holds_back_a_flow_from_rest(pressure):
    screen = {"where": "1.01 < x < 1.02", "loss_coefficient": 2e8}
    sides = SLIP | {"x_min": {"pressure": pressure}, "x_max": {"pressure": 0}}
    found = solve(flow(DUCT, {"viscosity": 1e-5}, sides, {"end": 2}, region=[screen]), 2)
    assert found["flow_rate_x_min"] == pytest.approx(1e-3, rel=5e-3)


def test_a_drag_stops_a_flow_at_its_rate():
    grid = {name: axis(0, 1, 4, periodic=True) for name in "xy"}
    tables = {"region": [{"where": "x < 2", "permeability": 0.1}], "initial": {"velocity": [1, 0]}}
    time = {"end": 1, "step": 0.02, "scheme": "implicit"}
    found = solve(flow(grid, {"viscosity": 0.1}, {}, time, **tables))
    assert found["u"] == pytest.approx(np.exp(-1), rel=1e-3)


@pytest.mark.parametrize("time", [STEADY, {"end": 25}])
def test_a_fan_drives_air_through_a_thin_screen_and_a_heater(time):
    """The fan's 1 m²/s² meets the screen's ½ × 200 × 0.01 u²."""
    regions = [
        {"where": "0.513 < z < 0.763", "force": [0, 4]},
        {"where": "2.01 < z < 2.02", "loss_coefficient": 200},
        {"name": "coil", "where": "hypot(r - 0.5, z - 1.3) < 0.2", "power": 3 * np.pi},
    ]
    sides = SLIP | {"z_min": {"pressure": 0, "temperature": 1}, "z_max": {"pressure": 0}}
    physics = {"viscosity": 0.01, "conductivity": 0.02, "density": 2}
    case = flow(cylindrical(axis(0, 1, 6), axis(0, 3, 20)), physics, sides, time, region=regions)
    found = solve(case, 2)
    assert found["flow_rate_z_min"] == pytest.approx(np.pi, rel=1e-5)
    assert found["heat_generated"] == pytest.approx(3 * np.pi, rel=1e-12)
    assert found["mean_T_z_max"] == pytest.approx(2.5, rel=1e-4)
    assert 1 < found["mean_T_coil"] < found["max_T_coil"]


def test_a_regions_source_takes_the_place_of_the_fluids_own():
    grid = {name: axis(0, 1, 5) for name in "xyz"}
    region = {"where": "x < 0.31 and z > 0.5", "source": "4 * t"}
    physics = {"viscosity": 1, "conductivity": 1, "source": 1}
    found = solve(flow(grid, physics, WALLS, {"end": 0.1}, region=[region]), 2)
    assert found["mean_T"] == pytest.approx(0.155 * 0.02 + 0.845 * 0.1, rel=5e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"permeability": 0}, r"region\[0\].permeability: must be finite and positive"),
        ({"power": 1}, r"region\[0\].power: needs a temperature field"),
        ({"force": [1]}, r"region\[0\].force: needs 2 values"),
    ],
)
def test_bad_input_names_its_key(keys, message):
    with pytest.raises(parpde.InputError, match=message):
        parpde.Case(flow(DUCT, {"viscosity": 1}, region=[{"where": "x < 1"} | keys]))
