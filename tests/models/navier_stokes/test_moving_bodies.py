"""Bodies whose rotate or translate uses t."""

import numpy as np
import pytest
from support.flow_cases import STEADY, WALLS, axis, cylindrical, flow, late_mean
from support.runs import run, solve
from support.stl_files import binary, cuboid

import parpde
from parpde.errors import ParpdeWarning

PISTON = {"name": "piston", "where": "x < 0.3", "translate": ["(1 - cos(pi * t)) / 4", 0]}
TUBE = {"x": axis(0, 2, 40), "y": axis(0, 0.5, 10)}
SLIP = {"default": {"type": "slip"}}


@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
def test_a_turning_cylinder_gives_couette_flow_and_conducts_through_it(scheme):
    inner = {"name": "inner", "where": "hypot(x, y) < 0.5", "temperature": 1}
    inner["rotate"] = {"angle": "mod(360 * t / pi, 360)"}
    outer = {"name": "outer", "where": "hypot(x, y) > 1", "temperature": 0}
    grid, time = {name: axis(-1.1, 1.1, 28) for name in "xy"}, {"end": 0.6, "scheme": scheme}
    physics = {"viscosity": 0.4, "conductivity": 0.4}
    found = solve(flow(grid, physics, WALLS, time, body=[inner, outer]), 2)
    torque = 3.2 * np.pi / 3
    assert [-found["torque_z_inner"], found["torque_z_outer"]] == pytest.approx([torque] * 2, 0.01)
    assert found["heat_flow_inner"] == pytest.approx(0.8 * np.pi / np.log(2), rel=0.01)
    error = found["T"] + np.log2(np.hypot(found["x"], found["y"]))
    assert np.abs(error[found["body"] == 0]).max() < 0.007


def test_a_cylinder_that_starts_to_move_has_its_added_mass():
    """In a round vessel, that is (b² + a²)/(b² − a²) times the mass that it displaces."""
    rod = {"name": "rod", "where": "hypot(x, y) < 0.4", "translate": [0, "t^2 / 2"]}
    bodies = [rod, {"name": "vessel", "where": "hypot(x, y) > 1.5"}]
    grid = {name: axis(-1.6, 1.6, 96) for name in "xy"}
    found = solve(flow(grid, {"viscosity": 1e-6}, WALLS, {"end": 0.1}, body=bodies))
    assert found["force_y_rod"] == pytest.approx(-0.16 * np.pi * 2.41 / 2.09, rel=0.05)


@pytest.mark.parametrize(
    ("keys", "tolerance"), [({"temperature": 1}, 0.01), ({"h": 0.2, "ambient": 1}, 0.03)]
)
@pytest.mark.validation
def test_crossing_a_periodic_end_is_the_same_as_standing_in_the_stream(keys, tolerance, tmp_path):
    grid = {"x": axis(0, 2, 40, periodic=True), "y": axis(0, 2, 40)}
    physics, time = {"viscosity": 0.05, "conductivity": 0.05}, {"end": 1.5}
    rod = {"name": "rod", "where": "hypot(x - 1, y - 0.9) < 0.3"} | keys
    case = flow(grid, physics, {"default": {"temperature": 0}}, time)
    moving = run(case, tmp_path / "moving", 3, {"body": [rod | {"translate": ["t", 0]}]})
    stream = {"body": [rod], "initial.velocity": [-1, 0], "boundary.default.velocity": [-1, 0]}
    still = run(case, tmp_path / "still", 1, stream)
    for name, allowed in (
        ("force_x_rod", 0.02),
        ("heat_flow_rod", tolerance),
        ("mean_T", tolerance),
    ):
        assert late_mean(moving, name, 1) == pytest.approx(late_mean(still, name, 1), allowed), name
    force = moving.history["force_x_rod"][moving.history["time"] > 0.7]
    assert np.abs(np.diff(force)).max() < 0.06 * np.abs(force).mean()
    assert moving.sample("body", [(0.5, 0.9), (1, 0.9)]).tolist() == [1, 0]
    assert moving.sample("body", [(0.5, 0.9), (1, 0.9)], 0).tolist() == [0, 1]
    with pytest.warns(ParpdeWarning, match="inside the body 'rod'"):
        assert np.isnan(moving.sample("u", [(0.5, 0.9), (1, 0.9)])).tolist() == [True, False]


@pytest.mark.validation
def test_a_sphere_that_moves_along_the_axis_feels_what_one_at_rest_does(tmp_path):
    grid = cylindrical(axis(0, 1, 20), axis(0, 2, 40, periodic=True))
    ball = {"name": "ball", "where": "hypot(r, z - 1) < 0.4"}
    physics = {"viscosity": "0.1 * (1 + r)"}
    case = flow(grid, physics, {"r_max": {"velocity": [0, 0, 1]}}, {"end": 1.5})
    moving = run(case, tmp_path / "moving", 2, {"body": [ball | {"translate": [0, "t"]}]})
    stream = {"body": [ball], "initial.velocity": [0, -1], "boundary.r_max.velocity": [0, -1, 1]}
    still = run(case, tmp_path / "still", 1, stream)
    for name in ("force_z_ball", "torque_z_ball"):
        assert late_mean(moving, name, 1) == pytest.approx(late_mean(still, name, 1), 0.04), name


def test_a_piston_pumps_what_it_sweeps_against_the_inertia_of_the_column(tmp_path):
    sides, dye = SLIP | {"x_max": {"pressure": 0}}, {"name": "dye", "initial": "x < 1"}
    case = flow(TUBE, {"viscosity": 0.02}, sides, {"end": 0.75}, body=[PISTON], scalar=[dye])
    history = run(case, tmp_path, 2).history
    phase = np.pi * history["time"]
    length = 1.7 - (1 - np.cos(phase)) / 4
    assert history["flow_rate_x_max"] == pytest.approx(-np.pi / 8 * np.sin(phase), abs=1e-7)
    assert history["force_x_piston"] == pytest.approx(
        -length * np.pi**2 / 8 * np.cos(phase), abs=0.03
    )
    assert history["mean_dye"] * length == pytest.approx(0.7, rel=2e-3)
    assert history["max_divergence"].max() < 1e-12


def test_a_paddle_in_water_conserves_dye_and_gives_its_heat(tmp_path):
    (stl := tmp_path / "paddle.stl").write_bytes(binary(cuboid((-60, -12, -20), (60, 12, 20))))
    paddle = {"name": "paddle", "stl": str(stl), "scale": 1e-3, "heat_flux": 1e4}
    paddle |= {"translate": [0.013, 0], "rotate": {"angle": "360 * t"}}
    dye = {"name": "dye", "initial": "hypot(x - 0.04, y - 0.04) < 0.025"}
    grid, tables = {name: axis(-0.1, 0.1, 32) for name in "xy"}, {"initial": {"temperature": 20}}
    case = flow(
        grid, {"material": "water"}, WALLS, {"end": 1}, body=[paddle], scalar=[dye], **tables
    )
    result = run(case, tmp_path / "run", 2)
    history = result.history
    assert np.ptp(history["mean_dye"]) < 1e-6 * history["mean_dye"][0]
    assert history["min_dye"].min() >= 0 and history["max_dye"][-1] < 1
    assert late_mean(result, "heat_flow_paddle", 0.1) == pytest.approx(1e4 * 0.288, rel=0.05)
    stored = 4.175e6 * (0.04 - 0.12 * 0.024) * (history["mean_T"][-1] - 20)
    assert stored == pytest.approx(history["heat_flow_paddle"][1:] @ np.diff(history["time"]), 5e-3)
    assert "does not resolve" in result.summary["warnings"][0]


def test_a_paddle_in_3d_dissipates_the_work_of_its_torque_about_any_axis(tmp_path):
    torques = []
    for spin, ranks in (("z", 1), ("x", 3)):
        long, thin = "xy" if spin == "z" else "yz"
        where = f"abs({long}) < 0.55 and abs({thin}) < 0.16 and abs({spin}) < 0.3"
        rotate = {"angle": "180 / pi * t", "axis": [float(name == spin) for name in "xyz"]}
        grid = {n: axis(-0.6, 0.6, 12) if n == spin else axis(-1, 1, 20) for n in "xyz"}
        case = flow(grid, {"viscosity": 0.5}, WALLS, {"end": 0.5, "step": 0.025})
        result = run(
            case,
            tmp_path / spin,
            ranks,
            {"body": [{"name": "p", "where": where, "rotate": rotate}]},
        )
        torques.append(late_mean(result, f"torque_{spin}_p", 0.35))
    assert torques[1] == pytest.approx(torques[0], rel=1e-3)
    volume = 4.8 - 1.1 * 0.32 * 0.6
    assert late_mean(result, "dissipation", 0.35) * volume == pytest.approx(-torques[1], rel=0.1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"body[0].translate": ["where(t > 0.5, 0.2, 0)", 0]},
            r"translate\[0\]: jumps by 0.2 at t = 0.5.*ramp",
        ),
        (
            {"body[0].rotate": {"angle": "30 * floor(4 * t)"}},
            r"rotate.angle: jumps by 30 at t = 0.25",
        ),
        ({"boundary.x_max": {}}, "body: at t = .* no way out"),
        (
            {
                "body[0]": {
                    "name": "gate",
                    "where": "1 < x < 1.3 and y > 0.4",
                    "translate": [0, "-t"],
                },
                "boundary.x_min": {"velocity": [1, 0]},
            },
            "body: at t = 0.[34].* no way out for a flow of 0.5",
        ),
        ({"body[0].where": "0.3 < x < 0.32"}, r"body\[0\]: 'piston' is too thin"),
        ({"body[0].where": "x < -3"}, r"body\[0\]: the grid never sees"),
        ({"body[0].conductivity": 2}, r"body\[0\].translate: a body that conducts cannot move"),
        ({"body[0].velocity": [1, 0]}, r"body\[0\].velocity: follows from the motion"),
        ({"time": STEADY}, r"body\[0\].translate: .* no steady state"),
    ],
)
def test_bad_input_names_its_key(keys, message):
    case = flow(
        TUBE, {"viscosity": 0.02}, SLIP | {"x_max": {"pressure": 0}}, {"end": 1}, body=[PISTON]
    )
    with pytest.raises(parpde.InputError, match=message):
        solve(case, 2, keys)
