"""No heat is lost in a peak of the capacity, a latent heat, or a source that switches."""

from pathlib import Path

import numpy as np
import pytest
from support.heat_cases import STEADY, box, heat, heat_case
from support.ranks import on_ranks
from support.runs import run, solve

import parpde

WAX = Path(__file__).parent / "cases" / "wax_melting.toml"
HEATER = Path(__file__).parent / "cases" / "heater_with_cutout.toml"
LATENT = {"physics.specific_heat": 2000, "physics.latent_heat": 2e5}
PEAKS = {
    "box": {},
    "gaussian": {"physics.specific_heat": "2000 + 2e8 / sqrt(pi) * exp(-((T - 28.3) * 1e3)^2)"},
    "table": {
        "tables.c.points": [[0, 2000], [27.99, 2000], [28, 2e7 + 2000], [28.01, 2000], [99, 2000]],
        "physics.specific_heat": "c(T)",
    },
    "pure": LATENT | {"physics.melting_point": 28},
    "range": LATENT | {"physics.melting_point": [27, 31]},
}


@pytest.mark.parametrize("peak", PEAKS)
def test_a_peak_is_not_stepped_over(peak):
    result = solve(WAX, 3 if peak == "box" else 1, PEAKS[peak])
    np.testing.assert_allclose(result["T"], 40, atol=1e-5)


@pytest.mark.parametrize("scheme", ["explicit", "implicit", "crank_nicolson", "adi", "saulyev"])
def test_every_scheme_conserves_the_enthalpy(scheme):
    result = solve(WAX, 1, {"time.scheme": scheme, "grid.x.cells": 4})
    np.testing.assert_allclose(result["T"], 40, atol=1e-5)


def test_a_peak_may_depend_on_the_place():
    """With no conduction, each node takes the same heat through its own peak."""
    peak = "2000 + where(abs(T - 25 - 500 * x) < 0.01, 1e7, 0)"
    time = {"scheme": "implicit", "step": 250, "end": 1000}
    changes = {"physics.specific_heat": peak, "physics.conductivity": 1e-12, "grid.x.cells": 3}
    np.testing.assert_allclose(solve(WAX, 1, changes | {"time": time})["T"], 40, atol=1e-5)


def _imbalance_with_frozen_capacity():
    simulation = parpde.Simulation(parpde.Case(WAX, {"time.scheme": "adi", "time.step": 100}))
    simulation._model._frozen = None
    simulation.step()
    return simulation.quantities()["energy_imbalance"]


def test_the_imbalance_shows_a_step_that_misses_the_peak():
    """That step gives 2.4e4 J/kg, and its temperature stands for 2.24e5."""
    assert on_ranks(1, _imbalance_with_frozen_capacity) == pytest.approx(2 / 2.48, rel=1e-3)


@pytest.mark.parametrize("peak", ["box", "pure", "range"])
@pytest.mark.parametrize("advection", [None, "bounded"])
def test_a_flow_carries_the_enthalpy(peak, advection):
    """What conduction takes back upstream, k dT/dx, leaves 40 − 0.075 at the outlet."""
    flow = {"physics.velocity": [1e-5], "physics.conductivity": 1e-4, "time": STEADY}
    changes = {"physics.advection": advection, "boundary.x_min.temperature": 20}
    result = solve(WAX, 2, PEAKS[peak] | flow | changes | {"grid.x.cells": 40})
    assert result["max_T"] == pytest.approx(39.925, abs=0.012)
    assert abs(result["energy_imbalance"]) < 1e-8


def test_a_cast_strand_gives_up_its_latent_heat_alike_on_any_ranks():
    """It enters as a liquid at its melting point, and leaves solid at about the spray's T."""
    physics = {"latent_heat": 3, "melting_point": 1, "velocity": [1, 0], "conductivity": 0.02}
    grid = box(30, 4) | {"y": {"range": [0, 0.03], "cells": 4}}
    sides = {"x_min": {"temperature": 1}, "y_max": {"h": 3, "ambient": 0}}
    alone, shared = (heat(grid, STEADY, n, physics=physics, boundary=sides) for n in (1, 3))
    assert alone["heat_advected"] == pytest.approx(0.03 * (1 + 3), rel=1e-3)
    np.testing.assert_allclose(shared["T"], alone["T"], atol=1e-8)


@pytest.mark.parametrize(
    ("stefan", "root", "wall", "ranks", "time"),
    [
        (0.1, 0.220016, 1, 1, {}),
        (1, 0.620063, -1, 3, {"step": 0.02}),
        (1, 0.620063, 1, 2, {"scheme": "explicit"}),
        (0.1, 0.220016, -1, 1, {"step": 0.3}),
    ],
)
def test_stefans_front(stefan, root, wall, ranks, time):
    """It starts at the melting point, in the phase that the wall will change."""
    physics, end = {"latent_heat": 1 / stefan, "melting_point": 0}, (0.4 / root) ** 2
    sides = {"x_min": {"temperature": wall}}
    result = heat(box(14), time | {"end": end}, ranks, physics=physics, boundary=sides)
    front = result["melted_volume"] if wall > 0 else 1 - result["melted_volume"]
    assert front == pytest.approx(0.8, rel=0.005)
    np.testing.assert_allclose(result["liquid_fraction"][[0, -1]], [wall > 0, wall < 0], atol=1e-6)


def test_a_conductivity_that_jumps_gives_the_exact_steady_flow():
    sides = {"x_min": {"temperature": -20}, "x_max": {"temperature": 10}}
    result = heat(
        box(7), STEADY, physics={"conductivity": "where(T < 0, 2.2, 0.6)"}, boundary=sides
    )
    assert result["heat_flow_x_max"] == pytest.approx(2.2 * 20 + 0.6 * 10, rel=1e-6)


def test_a_region_off_the_grid_lines_melts_by_its_true_volume():
    wax = {"where": "0.213 < x < 0.618", "latent_heat": 10, "melting_point": 1, "density": 2}
    physics = {"conductivity": 1e4, "source": 1}
    result = heat(box(5), {"end": 5, "step": 1}, physics=physics, region=[wax])
    assert result["melted_volume"] == pytest.approx((5 - 1.405) / 20, rel=1e-4)


def test_a_named_material_does_not_melt_with_what_is_around_it():
    physics, fin = (
        {"latent_heat": 1, "melting_point": -1},
        {"where": "x < 0.3", "material": "copper"},
    )
    result = heat(box(4), {"end": 1, "step": 1}, physics=physics, region=[fin])
    assert result["melted_volume"] == pytest.approx(0.7)


def test_a_melt_goes_on_from_an_earlier_run(tmp_path):
    melting = PEAKS["pure"] | {"grid.x.cells": 2, "time.step": 250}
    half = run(WAX, tmp_path / "half", 1, melting | {"time.end": 500})
    start = {"initial": {"run": str(half.path)}, "time.end": 500}
    np.testing.assert_allclose(solve(WAX, 1, melting | start)["T"], 40, atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "ranks"),
    [
        ({}, 3),
        ({"time": STEADY}, 1),
        ({"time.scheme": "implicit"}, 1),
        ({"region.0.source": "clip((1 - T) * 1e7, 0, 5)", "time.step": 0.5}, 1),
    ],
)
def test_a_heater_that_cuts_out_holds_its_temperature(changes, ranks):
    result = solve(HEATER, ranks, changes)
    assert result["max_T"] == pytest.approx(1, abs=1e-5)
    assert result["heat_flow_x_min"] == pytest.approx(-0.5, rel=0.03)
    assert result["heat_generated"] == pytest.approx(-2 * result["heat_flow_x_min"], rel=1e-3)
    assert result["steps"] < 400


@pytest.mark.parametrize("time", [{"end": 3600}, STEADY], ids=str)
@pytest.mark.parametrize("threshold", [0, 300])
def test_a_thermostat_that_starts_at_its_threshold_makes_up_the_loss(time, threshold):
    physics = {"material": "aluminium", "source": f"where(T < {threshold}, 5e6, 0)"}
    start, sides = {"temperature": threshold}, {"x_max": {"heat_flux": -400}}
    result = heat(box(6, high=0.1), time, physics=physics, initial=start, boundary=sides)
    assert result["heat_generated"] == pytest.approx(400, rel=1e-3)
    np.testing.assert_allclose(result["T"], threshold, atol=1e-3)
    assert result["steps"] < 100


def test_adi_does_not_run_far_past_a_cut_out():
    result = solve(HEATER, 1, {"time.scheme": "adi", "time.end": 0.5, "grid.x.cells": 12})
    assert result["max_T"] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("physics", "more", "message"),
    [
        ({"latent_heat": 1}, {}, "physics.melting_point: is missing"),
        ({"melting_point": 1}, {}, "physics.latent_heat: is missing"),
        ({"latent_heat": 1, "melting_point": [2, 1]}, {}, "melting_point: .* lower one first"),
        ({}, {"initial": {"liquid_fraction": 1}}, "initial.liquid_fraction: needs a latent_heat"),
        (
            {"latent_heat": 1, "melting_point": 1},
            {"time": {"end": 1, "scheme": "adi"}},
            "time.scheme: .* a latent heat",
        ),
    ],
)
def test_bad_melting_keys_are_named(physics, more, message):
    with pytest.raises(parpde.InputError, match=message):
        parpde.Case(heat_case(box(4), {"end": 1}, physics=physics) | more)
