"""What a case gets when it names no scheme, no step and no solver."""

import re

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from support.heat_cases import STEADY, box, error, heat, heat_case
from support.ranks import on_ranks
from support.runs import run, solve

import parpde
from parpde.models.heat.schemes import stage_weights

COLD = {"default": {"temperature": 0}}
FINS = {
    "physics": {"conductivity": 200, "density": 2e6},
    "region": [{"where": "z < 0.05", "conductivity": 0.5, "source": 1e4}],
    "body": [{"name": "air", "where": "z > 0.3 and cos(31 * x) < 0", "h": 10, "ambient": 20}],
}


@pytest.mark.parametrize("count", [3, 4, 9, 30])
@pytest.mark.parametrize("kind", ["legendre", "ssp"])
def test_stages_are_of_second_order_and_stable_as_far_as_they_claim(kind, count):
    stages, z = getattr(stage_weights, kind)(count), Polynomial([0, 1])
    reach = (count**2 + count - 2) / 4 if kind == "legendre" else count - 1
    assert getattr(stage_weights, f"{kind}_count")(reach) == count

    def amplification(z):
        last = older = 0 * z
        for mu, nu, a, c in stages.weights:
            last, older = mu * last + nu * older + z * (a * (1 + last) + c), last
        return 1 + last

    assert amplification(z).coef[:4] == pytest.approx([1, 1, 1 / 2, stages.cubic])
    assert np.abs(amplification(np.linspace(-2 * reach, 0, 2000))).max() <= 1 + 1e-12


def test_heat_that_goes_into_a_varying_capacity_is_all_there_on_any_ranks(tmp_path):
    """H = T + T²/2, and the side lets in 3t."""
    case = heat_case(
        box(12, 10),
        {"end": 0.05},
        {"x_min": {"heat_flux": "6 * t * y"}},
        physics={"conductivity": "1 + T", "specific_heat": "1 + T"},
    )
    one, three = (run(case, tmp_path / str(ranks), ranks) for ranks in (1, 3))
    assert re.fullmatch(r"RKL2 for \d+ steps", one.summary["time_scheme"])
    values = one.field("T")
    stored = np.trapezoid(np.trapezoid(values + values**2 / 2, dx=0.1), dx=1 / 12)
    assert stored == pytest.approx(1.5 * 0.05**2, rel=1e-10)
    assert np.abs(three.field("T") - values).max() < 1e-14


def test_long_steps_turn_implicit_and_agree_with_the_named_scheme(tmp_path):
    case = heat_case(box(30, 6, 36), {"end": 3e4}, initial={"temperature": 20}, **FINS)
    result = run(case, tmp_path / "whole", 2)
    assert re.fullmatch(r"RKL2 for \d+ steps, TR-BDF2 for \d+ steps", result.summary["time_scheme"])
    assert result.summary["linear_solver"] == "PETSc KSP cg + multigrid"
    assert np.abs(result.history["energy_imbalance"]).max() < 1e-9
    assert result.history["min_T"].min() >= 20 - 1e-7
    named = solve(case, 1, {"time.scheme": "tr_bdf2", "time.step": 500})
    rise = named["max_T"] - 20
    assert np.nanmax(np.abs(result.field("T") - named["T"])) < 5e-4 * rise
    assert np.nanmax(np.abs(result.field("T") - solve(case, 3)["T"])) < 1e-9 * rise


def test_a_large_quenched_box_errs_no_more_than_its_grid_and_sees_a_change_at_a_restart(tmp_path):
    case = heat_case(box(200, 160), {"end": 0.01}, COLD, initial={"temperature": 1})
    result = run(case, tmp_path, 2)
    assert re.fullmatch(
        r"forward Euler for \d+ steps, ADI for \d+ steps", result.summary["time_scheme"]
    )
    x, y, odd = np.linspace(0, 1, 201), np.linspace(0, 1, 161), np.arange(1, 99, 2)

    def quenched(time):
        weights = 4 / (np.pi * odd) * np.exp(-((np.pi * odd) ** 2) * time)
        return np.outer(*(np.sin(np.pi * np.outer(at, odd)) @ weights for at in (x, y)))

    assert np.abs(result.field("T") - quenched(0.01)).max() < 2e-4
    assert result.history["min_T"].min() == 0
    assert result.history["max_T"].max() <= 1 + 1e-12
    warmed = {"boundary.default.temperature": 1, "time.end": 0.012}
    result = run(case, tmp_path, 1, warmed, restart=True)
    assert np.abs(result.field("T") - (quenched(0.012) + 1 - quenched(0.002))).max() < 1e-3


@pytest.mark.parametrize("drive", ["sin(300 * t)", "abs(mod(t + 0.005, 0.02) - 0.01)", "t > 0.01"])
def test_a_large_driven_box_takes_adi_and_is_as_accurate_as_its_grid(drive, tmp_path):
    """One mode, whose amplitude is ∫ drive(s) exp(−λ(t − s)) ds."""
    physics = {"source": f"where({drive}, 1, 0)" if ">" in drive else drive}
    physics["source"] += " * sin(5 * pi * x) * sin(3 * pi * y)"
    case = heat_case(box(200, 160), {"end": 0.017}, COLD, physics=physics)
    result = run(case, tmp_path, 2)
    assert re.fullmatch(r"ADI for \d\d+ steps", result.summary["time_scheme"])
    t = np.linspace(0, 0.017, 170_001)
    given = eval(drive, {"sin": np.sin, "abs": np.abs, "mod": np.mod, "t": t})
    amplitude = np.trapezoid(given * np.exp(34 * np.pi**2 * (t - t[-1])), t)
    mode = np.outer(*(np.sin(k * np.pi * np.linspace(0, 1, n)) for k, n in ((5, 201), (3, 161))))
    assert np.abs(result.field("T") - amplitude * mode).max() < 1e-3 * abs(amplitude)


def test_a_carried_wave_is_stepped_explicitly_at_second_order():
    physics = {"conductivity": 0.02, "velocity": [1, 0], "advection": "central"}
    tables = {"physics": physics, "initial": {"temperature": "sin(2 * pi * x)"}}
    exact = "sin(2 * pi * (x - t)) * exp(-0.08 * pi**2 * t)"
    errors = [
        error(heat(box(n, 2, periodic=True), {"end": 0.5}, **tables), exact) for n in (32, 64)
    ]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def _iterations(case, capture):
    line = f"-ksp_converged_reason ascii:{capture}"
    simulation = parpde.Simulation(parpde.Case(case, {"solver.petsc": line}))
    simulation.run()
    return simulation._model.linear_solver, simulation.quantities()["max_T"]


def test_multigrid_takes_petscs_options_and_no_more_iterations_on_a_finer_grid(tmp_path):
    counts = []
    for cells in (24, 48):
        case, log = heat_case(box(cells, cells // 2, cells), STEADY, **FINS), tmp_path / str(cells)
        solver, peak = on_ranks(2, _iterations, case, log)
        counts.append(int(re.findall(r"iterations (\d+)", log.read_text())[0]))
        if cells == 24:
            assembled = solve(case, 1, {"solver.petsc": "-ksp_type preonly -pc_type lu"})
            assert peak == pytest.approx(assembled["max_T"], rel=1e-10)
    assert solver == "PETSc KSP cg + multigrid"
    assert counts[1] <= min(counts[0] + 4, 35)


def _resumed_often(case, out):
    for attempt in range(100):
        simulation = parpde.Simulation(case, out, restart=attempt > 0)
        if simulation.time > 2e3:
            simulation.run()
            return
        simulation.add_callback(lambda s, last=simulation.steps + 7: s.steps < last or s.stop())
        simulation.run()


def test_rough_solves_do_not_depend_on_where_a_run_was_resumed(tmp_path):
    case = heat_case(box(30, 6, 36), {"end": 3e4}, initial={"temperature": 20}, **FINS)
    on_ranks(1, _resumed_often, case, tmp_path)
    assert np.nanmax(np.abs(parpde.open(tmp_path).field("T") - solve(case)["T"])) < 1e-11
