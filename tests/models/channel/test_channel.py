"""The time integrator against eigenvalues, exact solutions and its own equation."""

import json

import numpy as np
import pytest
from numpy.polynomial import Chebyshev
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from support.ranks import on_ranks
from support.runs import REPOSITORY, command, orders, run, solve

import parpde

NONLINEAR = REPOSITORY / "tests" / "cases" / "channel.toml"
ORSZAG = 0.23752649 + 0.00373967j


def wave(end, **physics):
    return {
        "model": "channel",
        "physics": {"reynolds": 10000, "wavenumber": 1} | physics,
        "spectral": {"fourier": 2, "chebyshev": 64},
        "time": {"end": end},
    }


def growth_rate(last):
    return np.log(2 * last["kinetic_energy"] / 1e-4**2) / (2 * last["time"])


@pytest.mark.parametrize("linear", [True, False])
def test_a_small_wave_grows_and_travels_as_orszags_eigenvalue_says(linear):
    last = solve(wave(10, linear=linear))
    assert growth_rate(last) == pytest.approx(ORSZAG.imag, rel=1e-3)
    centre = last["psi"][:-1, last["psi"].shape[1] // 2]
    assert -np.angle(np.fft.rfft(centre)[1]) / 10 == pytest.approx(ORSZAG.real, rel=1e-4)


def test_a_higher_mode_decays_at_its_own_rate():
    last = solve(wave(5, linear=True), overrides={"initial.mode": 4})
    assert growth_rate(last) == pytest.approx(-0.05089873, rel=1e-3)


def test_a_wave_in_fluid_at_rest_decays_at_the_stokes_rate():
    # For φ = cos(βy)/cos β − cosh y/cosh 1, the walls ask that β tan β = −tanh 1.
    beta = 2.8833556585893496
    assert beta * np.tan(beta) == pytest.approx(-np.tanh(1), rel=1e-6)
    last = solve(wave(1, reynolds=2, profile=0))
    assert growth_rate(last) == pytest.approx(-(beta**2 + 1) / 2, rel=1e-3)


def _derivatives(last, period):
    """∂ₓᵃ∂ᵧᵇψ on the output mesh, from the output alone."""
    y, modes = last["y"][0], np.fft.rfft(last["psi"][:-1], axis=0)
    k = 2 * np.pi / period * np.arange(len(modes))[:, None]
    fits = [Chebyshev.fit(y, mode, 47) for mode in modes]
    return lambda a, b: np.fft.irfft((1j * k) ** a * [fit.deriv(b)(y) for fit in fits], axis=0)


def test_the_fields_obey_the_vorticity_equation():
    fine = {"spectral.fourier": 20, "spectral.chebyshev": 48, "time.step": 0.002}
    fine |= {"physics.reynolds": 50}
    before, now, after = (solve(NONLINEAR, 1, fine | {"time.end": t}) for t in (0.598, 0.6, 0.602))
    d, y = _derivatives(now, 2 * np.pi / 1.3), now["y"][0]
    flow = 1 - y**2 + 0.2 * y
    expected = {"u": d(0, 1), "v": -d(1, 0), "vorticity": -d(2, 0) - d(0, 2)}
    for name, values in (expected | {"u_total": flow + d(0, 1)}).items():
        np.testing.assert_allclose(now[name][:-1], values, atol=1e-8, err_msg=name)
        np.testing.assert_allclose(now[name][-1], now[name][0], atol=1e-12)
    for name in ("u", "v", "psi"):
        assert np.abs(now[name][:, [0, -1]]).max() < 1e-13

    change = -(after["vorticity"] - before["vorticity"])[:-1] / 0.004
    along, across = d(3, 0) + d(1, 2), d(2, 1) + d(0, 3)
    nonlinear = d(0, 1) * along - d(1, 0) * across
    viscous = (d(4, 0) + 2 * d(2, 2) + d(0, 4)) / 50
    residual = change + flow * along + 2 * d(1, 0) + nonlinear - viscous
    assert np.abs(residual[:, np.abs(y) < 0.9]).max() < 1e-3 * np.abs(nonlinear).max()


def test_the_energy_budget_closes_at_second_order(tmp_path):
    gaps, imbalances, states = [], [], []
    for step in (0.002, 0.001, 0.0005):
        result = run(NONLINEAR, tmp_path / str(step), 1, {"time.step": step, "time.end": 0.4})
        history = result.history
        gain = cumulative_trapezoid(history["production"] - history["dissipation"], history["time"])
        gaps.append(
            np.abs(history["kinetic_energy"][1:] - history["kinetic_energy"][0] - gain).max()
        )
        imbalances.append(np.abs(history["energy_imbalance"]).max())
        states.append(result.field("u"))
    assert orders(gaps) == pytest.approx(2, abs=0.1)
    assert orders(imbalances) == pytest.approx(2, abs=0.2)
    assert orders(np.abs(np.diff(states, axis=0)).max(axis=(1, 2))) == pytest.approx(2, abs=0.1)


def test_without_viscosity_or_shear_even_the_coarsest_modes_keep_their_energy():
    """Aliasing would not."""
    case = wave(1, reynolds=1e12, profile=0) | {"initial": {"noise": 0.5}}
    last = solve(case, overrides={"spectral.chebyshev": 9, "time.step": 1e-3})
    assert last["kinetic_energy"] == pytest.approx(0.5**2 / 2, rel=1e-6)
    assert last["fourier_tail"] > 0.05


@pytest.mark.parametrize("linear", [True, False])
def test_results_agree_on_any_number_of_ranks(linear):
    one, *others = (solve(NONLINEAR, ranks, {"physics.linear": linear}) for ranks in (1, 2, 3))
    for other in others:
        for name, values in one.items():
            np.testing.assert_allclose(other[name], values, rtol=1e-10, atol=1e-11, err_msg=name)


def test_each_rank_may_have_a_single_mode():
    one, three = (solve(NONLINEAR, ranks, {"spectral.fourier": 2}) for ranks in (1, 3))
    np.testing.assert_allclose(three["psi"], one["psi"], atol=1e-12)


def test_noise_depends_on_its_seed_and_not_on_the_resolution():
    start = {"initial.amplitude": 0, "time.end": 1e-9}
    first = solve(NONLINEAR, 1, start)
    finer = solve(NONLINEAR, 1, start | {"spectral.fourier": 12, "spectral.chebyshev": 50})
    other = solve(NONLINEAR, 1, start | {"initial.seed": 2})
    assert first["kinetic_energy"] == pytest.approx(0.3**2 / 2)
    assert finer["inner_psi"] == pytest.approx(first["inner_psi"], abs=1e-4)
    assert other["inner_psi"] != pytest.approx(first["inner_psi"], abs=1e-2)


@pytest.mark.parametrize(("cfl", "bursts"), [(1, False), (2.5, True)])
def test_the_chosen_step_avoids_the_schemes_own_bursts_and_a_longer_one_warns(
    cfl, bursts, tmp_path
):
    case = wave(60, reynolds=12900, wavenumber=1.02) | {"initial": {"amplitude": 0.1}}
    overrides = {"spectral.fourier": 16, "output.history_every": 20, "time.cfl": cfl}
    result = run(case, tmp_path, 1, overrides)
    assert any("step is too long" in text for text in result.summary["warnings"]) == bursts
    assert (result.history["fourier_tail"].max() > 0.05) == bursts


@pytest.mark.parametrize(
    ("overrides", "keys"),
    [
        ({"spectral.fourier": 14, "spectral.chebyshev": 48}, []),
        ({"spectral.fourier": 2, "spectral.chebyshev": 48}, ["fourier"]),
        ({"spectral.fourier": 14, "spectral.chebyshev": 12}, ["chebyshev"]),
        ({"spectral.fourier": 1, "spectral.chebyshev": 48, "physics.linear": True}, []),
    ],
)
def test_an_under_resolved_run_warns_and_names_the_key(overrides, keys, tmp_path):
    warnings = run(NONLINEAR, tmp_path, 1, overrides).summary["warnings"]
    assert len(warnings) == len(keys)
    for warning, key in zip(warnings, keys, strict=True):
        assert "under-resolved" in warning and f"spectral.{key}" in warning


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"physics.reynolds": None}, "physics.reynolds: is missing"),
        ({"physics.wavenumber": 0}, "physics.wavenumber: must be finite and positive"),
        ({"physics.profile": "x * y"}, "physics.profile: cannot depend on 'x'"),
        ({"physics.profile": "log(y)"}, "physics.profile: must be finite"),
        ({"spectral.chebyshev": 4}, "spectral.chebyshev: must be at least 8"),
        ({"initial.mode": 26}, "initial.mode: there are only 25"),
        ({"solver.process_grid": [3, 1]}, "solver.process_grid"),
        ({"spectral.fourier": 1}, "spectral.fourier: .* at most 2 ranks"),
        ({"output.probes.inner": [0, 2]}, "output.probes.inner: .* outside"),
    ],
)
def test_bad_input_names_its_key(overrides, message):
    with pytest.raises(parpde.InputError, match=message):
        solve(NONLINEAR, 3, overrides)


@pytest.mark.validation
def test_the_finite_volume_model_converges_to_the_same_growth_rate(tmp_path):
    """The two models share no numerics."""
    table = tmp_path / "mode.csv"
    options = ("--reynolds", 7500, "--wavenumber", 1, "--count", 1, "--json")
    exact = json.loads(command("stability", *options, "--eigenfunction", table).stdout)
    rates = [
        on_ranks(1, _finite_volume_rate, table, cells) - exact["growth_rate"]
        for cells in (24, 48, 96)
    ]
    assert orders(np.abs(rates)) == pytest.approx(2, abs=0.2)
    assert abs(rates[2] + (rates[2] - rates[1]) / 3) < 2e-3 * exact["growth_rate"]


def _finite_volume_rate(table, cells):
    mode = np.genfromtxt(table, delimiter=",", names=True)
    u, v = (CubicSpline(mode["y"], mode[f"{name}_r"] + 1j * mode[f"{name}_i"]) for name in "uv")
    simulation = parpde.Simulation(
        {
            "model": "navier_stokes",
            "grid": {
                "x": {"range": [0, "2 * pi"], "cells": cells, "periodic": True},
                "y": {"range": [-1, 1], "cells": 2 * cells, "cluster": "both", "ratio": 12},
            },
            "physics": {"viscosity": 1 / 7500, "force": [2 / 7500, 0]},
            "boundary": {"default": {"velocity": [0, 0]}},
            "initial": {
                "velocity": [
                    lambda x, y: 1 - y**2 + 1e-5 * (u(y) * np.exp(1j * x)).real,
                    lambda x, y: 1e-5 * (v(y) * np.exp(1j * x)).real,
                ]
            },
            "time": {"end": 50, "step": 2.4 / cells},
            "output": {"history_every": 1000},
        }
    )
    sizes = []
    for time in (25, 50):
        simulation.run(until=time)
        sizes.append(np.linalg.norm(simulation.field("v")[1:-1]))
    return np.log(sizes[1] / sizes[0]) / 25
