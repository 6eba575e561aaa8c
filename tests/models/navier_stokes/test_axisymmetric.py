"""Flow on (r, z), with and without swirl."""

import numpy as np
import pytest
from scipy.special import j0, j1, jn_zeros
from support.flow_cases import CELLS, STEADY, WALLS, axis, cylindrical, flow
from support.runs import orders, run, solve

import parpde

ROOT = jn_zeros(1, 1)[0]
WAVENUMBER = np.hypot(ROOT, np.pi)


def _decay(t):
    return np.exp(-0.05 * WAVENUMBER**2 * t)


def _radial(r, z):
    return -np.pi * j1(ROOT * r) * np.cos(np.pi * z)


def _axial(r, z, t=0):
    return ROOT * j0(ROOT * r) * np.sin(np.pi * z) * _decay(t)


def _swirl(r, z):
    return WAVENUMBER * j1(ROOT * r) * np.sin(np.pi * z)


@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
@pytest.mark.validation
def test_a_swirling_beltrami_flow_decays_at_second_order(scheme):
    errors = []
    for n, ranks in ((12, 3), (24, 2)):
        grid = cylindrical(axis(0, 1, n, cluster="max", ratio=2), axis(0, 2, 2 * n, periodic=True))
        sides, time = {"r_max": {"velocity": [0, _axial]}}, {"end": 0.2, "scheme": scheme}
        initial = {"velocity": [_radial, _axial, _swirl]}
        found = solve(flow(grid, {"viscosity": 0.05}, sides, time, initial=initial), ranks)
        exact = (_decay(0.2) * part(found["r"], found["z"]) for part in (_radial, _axial, _swirl))
        errors.append(
            [np.abs(found[c] - at)[CELLS].max() for c, at in zip("uvw", exact, strict=True)]
        )
        assert found["max_divergence"] < 1e-12
    assert orders(errors).min() > 1.9 and max(errors[-1]) < 7e-3


def test_advection_and_the_centrifugal_force_make_no_energy_and_no_angular_momentum():
    grid, time = cylindrical(axis(0, 1, 16), axis(0, 1, 16)), {"end": 0.5, "step": 0.005}
    initial = {"velocity": [0, 0, "3 * r * (1 - r) * z"]}
    case = flow(grid, {"viscosity": 1e-14}, {"default": {"type": "slip"}}, time, initial=initial)
    start, end = solve(case, 1, {"time.end": 1e-9}), solve(case, 2)
    levers = start["r"] ** 2 + 1 / 32**2  # the mean of r² over a cell

    def totals(found):
        swirl, meridional = found["w"], found["kinetic_energy"] * 16**2 / 2
        energy = (
            meridional + ((levers / found["r"].clip(1e-9) - found["r"]) * swirl**2 / 2)[CELLS].sum()
        )
        return energy, (levers * swirl)[CELLS].sum()

    assert np.abs(end["u"]).max() > 0.03
    assert totals(end) == pytest.approx(totals(start), rel=1e-4)
    assert totals(end)[1] == pytest.approx(totals(start)[1], rel=1e-12)


def test_a_pipe_has_its_flow_rate_friction_and_stream_function(tmp_path):
    grid = cylindrical(axis(0, 1, 24), axis(0, 1, 3, periodic=True))
    physics = {"viscosity": 0.5, "density": 3, "bulk_velocity": {"z": 1}}
    result = run(flow(grid, physics), tmp_path, 2)
    found, r = result.summary["quantities"], result.coordinates["r"][:, None]
    assert found["driving_force_z"] == pytest.approx(4, rel=2e-3)
    assert found["force_z_r_max"] == pytest.approx(3 * np.pi * found["driving_force_z"])
    assert found["dissipation"] == pytest.approx(found["driving_force_z"], rel=2e-3)
    assert not [name for name in found if "r_min" in name or "force_r" in name]
    assert np.abs(result.field("stream_function") - (r**2 - r**4 / 2)).max() < 1e-3
    assert np.abs(result.field("vorticity") - 4 * r)[2:-2].max() < 0.01


def test_couette_flow_has_its_torque_on_a_side_and_on_a_body():
    ring, physics = axis(0, 1, 3, periodic=True), {"viscosity": 0.1}
    sides = {"r_min": {"velocity": [0, 0, 0.41]}, "r_max": {}}
    found = solve(flow(cylindrical(axis(0.41, 1, 24), ring), physics, sides), 3)
    torque = 0.4 * np.pi * 0.41**2 / (1 - 0.41**2)
    assert [-found["torque_z_r_min"], found["torque_z_r_max"]] == pytest.approx([torque] * 2, 1e-3)
    assert found["dissipation"] * np.pi * (1 - 0.41**2) == pytest.approx(torque, 4e-3)
    rod = {"name": "rod", "where": "r < 0.41", "velocity": [0, 0, "r"]}
    found = solve(flow(cylindrical(axis(0, 1, 40), ring), physics, body=[rod]), 2)
    assert found["torque_z_rod"] == pytest.approx(-torque, 2e-3)


def test_a_line_source_leaves_through_a_radial_opening():
    sides = {"default": {"type": "slip"}, "r_min": {"velocity": [1, 0]}, "r_max": {"pressure": 0}}
    found = solve(flow(cylindrical(axis(0.5, 1.5, 32), axis(0, 1, 3)), {"viscosity": 0.1}, sides))
    assert found["flow_rate_r_max"] == pytest.approx(-np.pi)
    exact = (1 / 2.25 - 1 / found["r"] ** 2) / 8 - 0.05 / 2.25  # ν ∂u/∂r = p at the opening
    assert np.abs(found["p"] - exact)[CELLS].max() < 5e-4


def test_heat_leaves_a_pipe_through_its_conducting_wall():
    grid = cylindrical(axis(0, 0.7, 28), axis(0, 1, 3, periodic=True))
    wall = {"name": "wall", "where": "r > 0.513", "conductivity": 10, "power": 2}
    physics = {"viscosity": 1, "conductivity": 1, "force": [0, 16]}
    found = solve(flow(grid, physics, {"r_max": {"temperature": 0}}, body=[wall]), 2)
    a, b = 0.513, 0.7
    source = 2 / (np.pi * (b * b - a * a))
    peak = source / 20 * ((b * b - a * a) / 2 - a * a * np.log(b / a))
    assert found["max_T"] == pytest.approx(peak, rel=0.01)
    assert found["heat_flow_r_max"] == pytest.approx(-2)
    assert found["force_z_wall"] == pytest.approx(16 * np.pi * a * a, rel=5e-3)


def test_a_sphere_gives_its_whole_heat_flux_to_a_jet_from_a_patch():
    grid = cylindrical(axis(0, 1, 20), axis(-1, 2, 48))
    jet = {"name": "jet", "side": "z_min", "where": "r < 0.6", "velocity": [0, 1], "temperature": 0}
    ball = {"name": "ball", "where": "hypot(r, z) < 0.33", "heat_flux": 1}
    sides, physics = WALLS | {"z_max": {"pressure": 0}}, {"viscosity": 0.05, "conductivity": 0.02}
    case = flow(grid, physics, sides, body=[ball], patch=[jet])
    one, three = solve(case), solve(case, 3)
    assert one["flow_rate_jet"] == pytest.approx(0.36 * np.pi)
    assert one["heat_flow_ball"] == pytest.approx(4 * np.pi * 0.33**2, rel=3e-3)
    assert abs(one["energy_imbalance"]) < 1e-3
    assert np.abs(one["T"] - three["T"])[one["body"] == 0].max() < 1e-6


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"boundary.r_min.velocity": [1, 0]},
            r"boundary.r_min.velocity: r = 0 is the axis.*Remove",
        ),
        ({"boundary.z_min.velocity": [1, 0]}, r"z_min.velocity\[0\]: .* \[radial, axial, swirl\]"),
        ({"initial.velocity": ["1 - r^2", 0]}, r"initial.velocity\[0\]: the radial velocity is 1"),
        ({"initial.velocity": [0]}, r"initial.velocity: must be \[radial, axial\]"),
        ({"physics.turbulence": "les", "time": {"end": 1}}, "physics.turbulence: .* not axisym"),
    ],
)
def test_bad_input_names_its_key(keys, message):
    sides = WALLS | {"z_max": {"pressure": 0}}
    case = flow(cylindrical(axis(0, 1, 6), axis(0, 1, 6)), {"viscosity": 1}, sides, STEADY)
    with pytest.raises(parpde.InputError, match=message):
        solve(case, 2, keys)
