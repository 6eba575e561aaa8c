"""Air and water on grids that do not resolve them: stable, bounded, and never silent."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.exact_flows import axis, channel
from support.runs import cells, run, solve

CASES = Path(__file__).with_name("cases")


def unresolved(result):
    return [text for text in result.summary["warnings"] if "does not resolve" in text]


@st.composite
def stirred_tanks(draw):
    """One to three turned ellipsoids and boxes in a closed cube, at any viscosity."""
    names = draw(st.sampled_from(["xy", "xy", "xyz"]))
    count = draw(st.integers(20, 40)) if len(names) == 2 else 16
    shapes = []
    for _ in range(draw(st.integers(1, 3))):
        x, y, *z = (f"({name} - {draw(st.floats(0, 1))})" for name in names)
        angle = draw(st.floats(0, np.pi))
        cos, sin = np.cos(angle), np.sin(angle)
        turned = [f"({cos} * {x} + {sin} * {y})", f"({cos} * {y} - {sin} * {x})", *z]
        scaled = [f"abs({along} / {draw(st.floats(0.16, 0.3))})" for along in turned]
        shapes.append(f"{draw(st.sampled_from(['hypot', 'max']))}({', '.join(scaled)}) < 1")
    swirl = ["sin(pi * x) * cos(2 * pi * y)", "-cos(pi * x) * sin(2 * pi * y) / 2", "x * y"]
    return {
        "model": "navier_stokes",
        "grid": dict.fromkeys(names, axis(0, 1, count)),
        "physics": {"viscosity": 10 ** -draw(st.floats(0, 5)) / count},
        "body": [{"name": "part", "where": " or ".join(shapes)}],
        "initial": {"velocity": swirl[: len(names)], "noise": draw(st.sampled_from([0, 0.3]))},
        "boundary": {"default": draw(st.sampled_from([{}, {"type": "slip"}]))},
        "time": {"end": 2},
    }


@settings(max_examples=25)
@given(stirred_tanks())
@pytest.mark.validation
def test_a_closed_tank_never_gains_kinetic_energy(tmp_path_factory, case):
    energy = run(case, tmp_path_factory.mktemp("tank")).history["kinetic_energy"]
    assert np.diff(energy).max() <= 1e-12 * energy[0]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_stirred_water_slows_and_is_said_once_to_be_unresolved(ranks, tmp_path):
    result = run(CASES / "stirred_tank.toml", tmp_path, ranks, {"time.end": 60})
    assert np.diff(result.history["kinetic_energy"]).max() < 0
    (warning,) = unresolved(result)
    assert all(word in warning for word in ("Reynolds number", "Refine", '"les"', '"bounded"'))
    assert (tmp_path / "run.log").read_text().count("does not resolve") == 1


@pytest.mark.parametrize(("gradient", "speed"), [(0, 1e-9), (20, 1e-6)])
def test_still_water_stays_still(gradient, speed, tmp_path):
    """Out of balance, the stratified water would reach 0.1 m/s."""
    keys = {"parameters.G": gradient}
    if gradient:  # no surface may bend the isotherms
        keys |= dict.fromkeys(("body.0.temperature", "boundary.default.temperature"), "Tr + G * y")
    result = run(CASES / "still_water.toml", tmp_path, 2, keys)
    assert np.sqrt(result.history["kinetic_energy"].max()) < speed
    assert result.summary["warnings"] == []


def test_a_room_stays_between_its_window_and_its_radiator(tmp_path):
    history = run(CASES / "room.toml", tmp_path, 1, {"time.end": 30}).history
    assert history["min_T"].min() > 10 - 0.04 and history["max_T"].max() < 50 + 0.04
    assert history["kinetic_energy"][-1] > 1e-4


def test_the_unit_of_temperature_changes_no_velocity():
    keys = {"time.end": 4}
    kelvin = {
        "initial.temperature": 293,
        "body.0.temperature": 323,
        "boundary.x_max.temperature": 283,
    }
    one, other = (solve(CASES / "room.toml", 1, keys | more) for more in ({}, kelvin))
    assert other["v"] == pytest.approx(one["v"], abs=1e-7)
    assert other["T"] == pytest.approx(one["T"] + 273, abs=1e-5)


@pytest.mark.parametrize("temperature", [0, 293])
def test_buoyancy_that_no_pressure_bears_draws_a_warning(temperature, tmp_path):
    case = channel(8, 8, viscosity=1, diffusivity=1, buoyancy=[1, 0])
    keys = {"initial.temperature": f"{temperature} + y - 0.5", "time.end": 0.01}
    warnings = run(case, tmp_path, 1, keys).summary["warnings"]
    assert any("physics.buoyancy" in text for text in warnings) == (temperature > 0)


@pytest.mark.parametrize(
    ("time", "slack"),
    [({"end": 12}, 1e-3), ({"end": 6, "scheme": "implicit"}, 1e-3), ({"steady": True}, 1e-2)],
    ids=str,
)
@pytest.mark.validation
def test_water_past_a_hot_rod_stays_within_its_bounds(time, slack, tmp_path):
    keys = cells(128, 48) | {"time": time, "physics.viscosity": 0.03 if "steady" in time else 0.005}
    result = run(CASES / "hot_rod_in_water.toml", tmp_path, 2, keys)
    low, high = (result.history[name][-("steady" in time) :] for name in ("min_T", "max_T"))
    assert min(low.min(), result.field("T").min()) > -slack
    assert max(high.max(), result.field("T").max()) < 1 + slack
    assert result.field("T")[result.coordinates["x"] > 5].max() > 0.1


@pytest.mark.parametrize("advection", ["central", "bounded"])
def test_the_stream_ahead_of_a_block_is_smooth(advection, tmp_path):
    keys = cells(128, 48) | {"time.end": 12, "physics.advection": advection}
    result = run(CASES / "block_in_wind.toml", tmp_path, 1, keys)
    ahead = result.field("u")[1 : np.searchsorted(result.coordinates["x"], 2.5), 1:-1]
    assert np.abs(np.diff(ahead, 2, axis=0)).max() < 0.01
    assert len(unresolved(result)) == 1


def test_a_fluid_at_rest_has_a_steady_state():
    flow = solve(CASES / "steady_at_rest.toml", 2)
    assert np.abs(flow["u"]).max() < 1e-9
    leaving = sum(flow[f"heat_flow_{a}_{end}"] for a in "xy" for end in ("min", "max"))
    assert [flow["heat_flow_wire"], -leaving] == pytest.approx([2 * np.pi * 0.2] * 2, rel=1e-3)


@pytest.mark.parametrize(
    "keys",
    [
        {"physics.advection": "bounded"},
        {"physics.turbulence": "les"},
        {"physics.turbulence": "les", "time.scheme": "implicit"},
        {"physics.viscosity": 0.02, "physics.scalar_advection": "central"},
    ],
    ids=str,
)
@pytest.mark.validation
def test_coarse_flows_agree_across_rank_counts(keys):
    case = channel(18, 13, 10, viscosity=1e-5, diffusivity=1e-5, buoyancy=[0, 0.1, 0]) | {
        "body": [
            {"name": "rib", "where": "abs(x - 0.1) < 0.3 and y < 0.33", "temperature": 1},
            {
                "name": "ball",
                "where": "hypot(x - 1.2, 2 * y - 1.2, z - 1) < 0.45",
                "heat_flux": 1e-3,
            },
        ],
        "initial": {"noise": 0.2},
        "time": {"end": 0.3},
    }
    keys = keys | {"physics.bulk_velocity.x": 1, "boundary.y_max.temperature": 0}
    serial = solve(case, 1, keys)
    for parts in ([2, 1, 1], [1, 3, 1], [1, 1, 3]):
        found = solve(case, max(parts), keys | {"solver.process_grid": parts})
        for name, values in serial.items():
            assert np.abs(found[name] - values).max() < 1e-8, (name, parts)
