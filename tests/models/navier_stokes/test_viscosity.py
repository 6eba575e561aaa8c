"""A viscosity that varies."""

import numpy as np
import pytest
from support.flow_cases import CELLS, STEADY, WALLS, axis, channel, cylindrical, flow
from support.runs import orders, run, solve

import parpde

LID = WALLS | {"y_max": {"velocity": [1, 0]}}


def square(cells, **more):
    return {name: axis(0, 1, cells, **more) for name in "xy"}


@pytest.mark.parametrize(("n", "order"), [(0.5, 1.95), (1.5, 1.55)])
def test_a_power_law_channel_converges_as_its_centre_allows(n, order):
    """The exact profile has |y|^(1 + 1/n), which caps the order of a fluid that thickens."""
    errors = []
    for cells, ranks in ((16, 3), (32, 2), (64, 1)):
        found = solve(channel(cells, f"shear_rate^({n} - 1)"), ranks)
        errors.append(np.abs(found["u"] - n / (n + 1) * (1 - abs(found["y"]) ** (1 + 1 / n))).max())
    assert orders(errors).min() > order and errors[-1] < 5e-4
    assert found["force_x_y_max"] == pytest.approx(1)
    assert found["dissipation"] == pytest.approx(found["u"][CELLS].mean(), rel=2e-3)


def test_a_power_law_pipe_has_its_flow_rate():
    grid = cylindrical(axis(0, 1, 32), axis(0, 1, 3, periodic=True))
    found = solve(flow(grid, {"viscosity": "shear_rate^-0.5", "force": [0, 2]}), 2)
    assert np.abs(found["v"] - (1 - found["r"] ** 3) / 3).max() < 5e-4


def test_couette_flow_with_a_thousandfold_viscosity_of_t_is_of_second_order():
    physics = {"viscosity": "10 * 1000^-T", "diffusivity": 0.05}
    sides = {"y_min": {"temperature": 0}, "y_max": {"temperature": 1, "velocity": [1, 0]}}
    errors = []
    for cells in (32, 64, 128):
        grid = {"x": axis(0, 1, 3, periodic=True), "y": axis(0, 1, cells)}
        found = solve(flow(grid, physics, sides), 2)
        errors.append(np.abs(found["u"] - (1000 ** found["y"] - 1) / 999).max())
    assert orders(errors).min() > 1.9
    assert found["force_x_y_min"] == pytest.approx(10 * np.log(1000) / 999, rel=1e-3)


def test_the_stress_is_symmetric_so_a_rigid_rotation_feels_no_viscosity():
    turning = {"velocity": ["0.5 - y", "x - 0.5"]}
    physics, time = {"viscosity": "0.1 * 30^(x * y)"}, {"end": 0.1}
    found = solve(flow(square(12), physics, {"default": turning}, time, initial=turning), 2)
    assert np.abs(found["u"] - (0.5 - found["y"])).max() < 1e-6
    assert found["dissipation"] < 1e-10


@pytest.mark.parametrize("ndim", [2, 3])
def test_an_expression_that_is_uniform_gives_the_same_flow_as_its_number(ndim):
    grid = {"x": axis(0, 2, 16, cluster="min", ratio=2), "y": axis(0, 1, 10), "z": axis(0, 1, 8)}
    ball = {"name": "ball", "where": f"hypot(x - 0.7, y - 0.45{', z - 0.5' * (ndim - 2)}) < 0.27"}
    sides = WALLS | {"x_min": {"velocity": [1, 0, 0][:ndim]}, "x_max": {"pressure": 0}}
    cases = (
        flow(dict(list(grid.items())[:ndim]), {"viscosity": law}, sides, body=[ball])
        for law in (0.1, "0.1 + 0 * x")
    )
    plain, varying = (solve(case, ranks) for case, ranks in zip(cases, (1, 3), strict=True))
    for name in ("u", "v", "p", "force_x_y_min", "force_x_ball"):
        assert np.abs(varying[name] - plain[name]).max() < 1e-5 * np.abs(plain[name]).max(), name


def test_implicit_steps_are_of_second_order():
    """A shear wave in a viscosity that grows with time, and varies along the flow's own lines."""
    grid, errors = square(24, periodic=True), []
    physics = {"viscosity": "0.02 * (1 + t) * (2 + sin(2 * pi * x) * cos(2 * pi * y))"}
    initial = {"velocity": ["0.1 * sin(2 * pi * y)", "0.1 * cos(2 * pi * x)"]}

    def velocity(scheme, step):
        time = {"end": 0.4, "scheme": scheme, "step": step}
        return solve(flow(grid, physics, {}, time, initial=initial))["u"]

    converged = velocity("explicit", 0.002)
    errors = [np.abs(velocity("implicit", step) - converged).max() for step in (0.02, 0.01)]
    assert orders(errors).min() > 1.8 and errors[-1] < 3e-5


@pytest.mark.validation
def test_a_thousandfold_range_takes_no_more_steps_and_reaches_the_steady_flow():
    viscous = {"viscosity": "where(hypot(x - 0.5, y - 0.45) < 0.25, 50, 0.05)"}
    steady = solve(flow(square(20), viscous, LID, STEADY))
    plain, marched = (
        solve(flow(square(20), physics, LID, {"end": 5}), 2)
        for physics in ({"viscosity": 0.05}, viscous)
    )
    assert marched["steps"] < 1.2 * plain["steps"]
    assert np.abs(marched["u"] - steady["u"]).max() < 2e-4
    assert np.abs(marched["u"] - plain["u"]).max() > 0.05


def test_a_yield_stress_leaves_a_plug_at_rest():
    law = "0.001 + 0.05 * (1 - exp(-200 * shear_rate)) / shear_rate"
    found = solve(flow(square(20), {"viscosity": law}, LID), 2)
    assert found["residual"] < 1e-8
    assert np.abs(found["u"][found["y"] < 0.3]).max() < 2e-3


@pytest.mark.parametrize("time", [STEADY, {"end": 1}])
@pytest.mark.parametrize(("law", "place"), [("x - 0.4", "x = 0.08"), ("1 - T", "T = [12]")])
def test_a_viscosity_that_is_not_positive_is_refused(law, place, time):
    case = flow(
        square(6), {"viscosity": law, "diffusivity": 1}, {"default": {"temperature": 2}}, time
    )
    with pytest.raises(
        parpde.ParpdeError, match=f"physics.viscosity: .*positive.*{place}.*Keep it"
    ):
        solve(case, 2)


def test_a_viscosity_that_jumps_damps_a_wave_at_its_new_rate():
    grid = {"x": axis(0, 1, 3, periodic=True), "y": axis(0, np.pi, 64)}
    physics, start = {"viscosity": "1e-3 + (t > 1)"}, {"velocity": ["sin(y)", 0]}
    found = solve(flow(grid, physics, time={"end": 2}, initial=start), 2)
    assert found["kinetic_energy"] == pytest.approx(np.exp(-2 * 1.002) / 4, rel=4e-3)


@pytest.mark.validation
def test_a_fluid_that_stiffens_as_it_cools_keeps_long_steps():
    physics = {"viscosity": "0.01 * exp(9 * (1 - T))", "diffusivity": 1, "force": [1, 0]}
    tables = {"boundary": {"default": {"temperature": "t < 1"}}, "initial": {"temperature": 1}}
    found = solve(channel(16, 1, {"end": 10}) | tables | {"physics": physics}, 2)
    assert found["u"].max() == pytest.approx(50 * np.exp(-9), rel=5e-3)
    assert found["steps"] < 9 / 0.008  # those that follow the change, and few after it


def test_a_fluid_that_gels_at_once_takes_up_the_viscous_flow():
    cure = [{"name": "cure", "source": 0.3}]
    gel = flow(square(16), {"viscosity": "0.01 + 10 * (cure > 0.5)"}, LID, {"end": 3}, scalar=cure)
    stokes = solve(flow(square(16), {"viscosity": 10.01}, LID))
    assert np.abs(solve(gel, 2)["u"] - stokes["u"]).max() < 1e-3


def test_a_front_of_gel_that_the_flow_carries_does_not_blow_up_and_gets_a_warning(tmp_path):
    cure = [{"name": "cure", "source": "0.3 + 0.3 * x"}]
    gel = flow(square(12), {"viscosity": "0.003 + 3 * (cure > 0.5)"}, LID, {"end": 2}, scalar=cure)
    stokes, found = solve(flow(square(12), {"viscosity": 3.003}, LID)), run(gel, tmp_path, 2)
    assert np.abs(found.field("u") - stokes["u"]).max() < 1e-3 and found.summary["steps"] < 500
    assert any("does not follow that front" in text for text in found.summary["warnings"])


@pytest.mark.parametrize(("step", "warns"), [(0.02, True), (0.004, False)])
def test_a_given_step_that_a_viscosity_outruns_gets_a_warning(step, warns, tmp_path):
    case = flow(square(12), {"viscosity": "10^(2 * t)"}, LID, {"end": 0.2, "step": step})
    warnings = run(case, tmp_path).summary["warnings"]
    assert any(text.startswith("time.step: the viscosity changes") for text in warnings) == warns


def test_a_creeping_flow_keeps_up_with_a_viscosity_that_grows():
    """Its velocity does not depend on the viscosity, while its pressure grows with it."""
    found = solve(flow(square(12), {"viscosity": "0.1 * 10^(2 * t)"}, LID, {"end": 1.2}))
    stokes = solve(flow(square(12), {"viscosity": 25}, LID))
    assert np.abs(found["u"] - stokes["u"]).max() < 5e-3 and found["steps"] < 800
