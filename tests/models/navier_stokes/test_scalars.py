"""[[scalar]] in a flow: its transport, its sources, and what it does to the flow."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support.exact_flows import axis
from support.runs import orders, run, solve

import parpde
from parpde.errors import InputError, SolverError

STIRRING = ["0.3 + cos(2 * pi * y)", "sin(2 * pi * x)"]


def periodic(count, scalars, end, **tables):
    both = {"range": [0, 1], "cells": count, "periodic": True}
    return {
        "model": "navier_stokes",
        "grid": {"x": both, "y": both},
        "physics": {"viscosity": 1e-6},
        "scalar": scalars,
        "time": {"end": end},
    } | tables


def plug_flow(count, scalars, inlet, time):
    return {
        "model": "navier_stokes",
        "grid": {"x": axis(0, 1, count), "y": {"range": [0, 1], "cells": 2, "periodic": True}},
        "physics": {"viscosity": 1e-3},
        "initial": {"velocity": [1, 0]},
        "scalar": scalars,
        "boundary": {"x_min": {"velocity": [1, 0]} | inlet, "x_max": {"type": "outflow"}},
        "time": time,
    }


def conversion(rate):
    return [{"name": "A", "source": f"-{rate}"}, {"name": "B", "source": rate}]


@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
def test_a_wave_that_reacts_as_it_travels_is_second_order(scheme):
    wave = {"name": "c", "initial": "1 + sin(2 * pi * x) * cos(2 * pi * y) / 2"}
    errors = []
    for count in (24, 48):
        case = periodic(count, [wave | {"source": "-3 * c**2"}], 0.5)
        flow = solve(case, overrides={"initial.velocity": [1, 0.5], "time.scheme": scheme})
        first = 1 + np.sin(2 * np.pi * (flow["x"] - 0.5)) * np.sin(2 * np.pi * flow["y"]) / 2
        error = np.abs(flow["c"] - first / (1 + 1.5 * first))[1:-1, 1:-1]
        errors.append([error.mean(), error.max()])
    assert orders(errors).min() > 1.9


def test_a_slug_that_decays_keeps_its_shape():
    slug = {"name": "dye", "initial": "where(0.1 < x < 0.3, 1, 0)", "source": "-dye"}
    flow = solve(plug_flow(100, [slug], {}, {"end": 0.5}), ranks=2)
    assert flow["max_dye"] == pytest.approx(np.exp(-0.5), rel=1e-3)
    assert flow["mean_dye"] == pytest.approx(0.2 * np.exp(-0.5), rel=1e-5)
    assert flow["min_dye"] == 0


def test_robertsons_kinetics_take_one_step():
    sources = ["-0.04 * A + 1e4 * B * C", "0.04 * A - 1e4 * B * C - 3e7 * B**2", "3e7 * B**2"]
    scalars = [
        {"name": name, "source": source, "initial": int(name == "A")}
        for name, source in zip("ABC", sources, strict=True)
    ]
    flow = solve(periodic(2, scalars, 40))

    def slopes(_, y):
        first, second, third = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [second - first, first - second - third, third]

    exact = solve_ivp(slopes, (0, 40), [1, 0, 0], "Radau", rtol=1e-8, atol=1e-13).y[:, -1]
    found = [flow[f"mean_{name}"] for name in "ABC"]
    assert flow["steps"] == 1 and found == pytest.approx(exact, rel=2e-4)
    assert sum(found) == pytest.approx(1, abs=1e-12)


def test_a_fast_reaction_in_a_mixing_layer_is_conservative_and_positive():
    scalars = [
        {"name": "A", "initial": "where(y < 0.5, 1, 0)", "source": "-1e6 * A * B"},
        {"name": "B", "initial": "where(y < 0.5, 0, 1)", "source": "-1e6 * A * B"},
        {"name": "C", "source": "1e6 * A * B"},
    ]
    case = periodic(12, scalars, 0.2, initial={"velocity": STIRRING})
    one, three = solve(case), solve(case, ranks=3)
    assert one["steps"] == solve(case | {"scalar": []})["steps"]
    assert one["mean_C"] > 0.03 and (one["A"] * one["B"])[1:-1, 1:-1].max() < 1e-4
    assert [one[f"mean_{name}"] + one["mean_C"] for name in "AB"] == pytest.approx([0.5] * 2, 1e-12)
    assert min(one[f"min_{name}"] for name in "ABC") == 0
    assert np.abs(one["C"] - three["C"]).max() < 1e-5


def test_sources_that_switch_slide_along_the_switch():
    scalars = [
        {"name": "spent", "initial": 0.3, "source": "where(spent > 0, -1, 0)"},
        {"name": "held", "source": "where(held < 0.2, 3, 0) - held"},
        {"name": "freed", "source": "2 - where(freed > 0, 1, 0)"},
    ]
    flow = solve(periodic(2, scalars, 1))
    found = [flow[f"mean_{scalar['name']}"] for scalar in scalars]
    assert found == pytest.approx([0, 0.2, 1], abs=1e-4)


def test_a_source_may_take_a_scalar_through_zero():
    scalars = [{"name": "a", "initial": 1, "source": "-b"}, {"name": "b", "source": "a - b**3"}]
    flow = solve(periodic(2, scalars, 5), overrides={"time.step": 2.5})
    exact = solve_ivp(lambda _, y: [-y[1], y[0] - y[1] ** 3], (0, 5), [1, 0], rtol=1e-9).y[:, -1]
    assert [flow["mean_a"], flow["mean_b"]] == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_a_source_of_place_and_time_alone_gives_what_a_reaction_does(ranks):
    """A term in the field itself sends a source through the general integrator."""
    spot = "exp(-((x - t)^2 + (y - 0.5)^2) / 0.02) - where(x + 3 * t < 0.6, 0.2, 0)"
    scalars = [{"name": "a", "source": spot}, {"name": "b", "source": f"{spot} + 0 * b"}]
    case = periodic(12, scalars, 0.2, initial={"velocity": STIRRING})
    flow = solve(case, ranks, {"time.step": 0.02})
    assert flow["min_a"] < -0.01 < 0.01 < flow["max_a"]
    assert np.abs(flow["a"] - flow["b"]).max() < 1e-4 * np.ptp(flow["b"])


def test_a_source_that_runs_away_is_named():
    with pytest.raises(SolverError, match=r"scalar\[0\].source: cannot be integrated past"):
        parpde.Simulation(
            parpde.Case(periodic(2, [{"name": "c", "initial": 1, "source": "c**2"}], 2))
        ).run()


@pytest.mark.parametrize("time", [{"end": 3}, {"steady": True}])
@pytest.mark.parametrize("rate", [2, 1e6])
def test_a_plug_flow_reactor_has_one_steady_state(rate, time):
    flow = solve(plug_flow(40, conversion(f"{rate} * A"), {"scalars": {"A": 1}}, time))
    assert flow["mean_A"] == pytest.approx(-np.expm1(-rate) / rate, rel=1e-3)
    assert flow["mean_B_x_max"] == pytest.approx(-np.expm1(-rate), rel=1e-3)
    assert flow["min_A"] >= 0


def test_a_steady_solve_finds_the_state_that_is_stable():
    seeded = {"name": "c", "diffusivity": 0.1, "initial": 0.01, "source": "c * (1 - c)"}
    case = periodic(4, [seeded], 1) | {"time": {"steady": True}}
    assert solve(case)["mean_c"] == pytest.approx(1)


def test_a_steady_sink_may_leave_a_scalar_negative():
    case = plug_flow(20, [{"name": "c", "source": -1.1}], {"scalars": {"c": 1}}, {"steady": True})
    assert solve(case)["mean_c_x_max"] == pytest.approx(-0.1)


def test_a_closed_box_keeps_its_total_in_a_steady_solve():
    scalars = [
        {"name": "A", "diffusivity": 0.01, "initial": "1 + sin(2 * pi * x)", "source": "B - 2 * A"},
        {"name": "B", "diffusivity": 0.01, "source": "2 * A - B"},
    ]
    flow = solve(periodic(4, scalars, 1) | {"time": {"steady": True}}, ranks=3)
    assert [flow["mean_A"], flow["mean_B"]] == pytest.approx([1 / 3, 2 / 3], rel=1e-5)


def test_buoyancy_that_a_source_makes_late_is_not_stepped_over():
    def plume(start, time):
        source = f"(hypot(x - 0.5, y - 0.3) < 0.15) * (t >= {start})"
        keys = {"physics.force": [0, "c"], "physics.viscosity": 1e-3, "time": time}
        return solve(periodic(16, [{"name": "c", "source": source}], 1), overrides=keys)

    late, fine = plume(100, {"end": 101.5}), plume(0, {"end": 1.5, "step": 0.03})
    assert late["kinetic_energy"] == pytest.approx(fine["kinetic_energy"], rel=0.05)


def test_an_inlet_lets_in_no_scalar_but_its_flux():
    scalars = [{"name": name, "initial": 1, "diffusivity": 0.05} for name in ("old", "fed")]
    flow = solve(plug_flow(20, scalars, {"scalar_fluxes": {"fed": 3e-9}}, {"steady": True}), 2)
    assert abs(flow["mean_old"]) < 1e-9 and flow["flow_fed_x_min"] == pytest.approx(3e-9)
    assert flow["mean_fed_x_max"] == pytest.approx(3e-9, rel=1e-3)


def test_a_diffusivity_may_vary_in_space():
    case = plug_flow(32, [{"name": "c", "diffusivity": "1 + x"}], {}, {"steady": True})
    case |= {"initial": {}, "boundary": {"x_min": {"scalars": {"c": 0}}}}
    case["boundary"]["x_max"] = {"scalars": {"c": 1}}
    flow = solve(case, ranks=2)
    assert np.abs(flow["c"] - np.log2(1 + flow["x"])).max() < 3e-4
    assert flow["flow_c_x_max"] == pytest.approx(1 / np.log(2), rel=3e-4)


@pytest.mark.parametrize("time", [{"end": 2}, {"steady": True}])
def test_a_scalar_drives_the_flow_that_a_temperature_does(time):
    box = {"model": "navier_stokes", "grid": {"x": axis(0, 1, 14, "both"), "y": axis(0, 1, 12)}}
    box["time"] = time if "steady" in time else time | {"step": 0.02}
    heated = box | {
        "physics": {"viscosity": 0.01, "diffusivity": 0.014, "buoyancy": [0, 1]},
        "boundary": {"default": {}, "x_min": {"temperature": 1}, "x_max": {"heat_flux": -0.02}},
    }
    salted = box | {
        "physics": {"viscosity": 0.01, "force": [0, "c"]},
        "scalar": [{"name": "c", "diffusivity": 0.014}],
        "boundary": {
            "default": {},
            "x_min": {"scalars": {"c": 1}},
            "x_max": {"scalar_fluxes": {"c": -0.02}},
        },
    }
    first, second = solve(heated), solve(salted, ranks=2)
    assert first["v"].max() > 0.05 and np.abs(first["v"] - second["v"]).max() < 1e-6
    assert np.abs(first["T"] - second["c"]).max() < 1e-6
    assert first["heat_flow_x_min"] == pytest.approx(second["flow_c_x_min"], rel=1e-5)


@pytest.mark.parametrize("body", [{"temperature": 20}, {"conductivity": 5}])
def test_the_heat_of_a_reaction_is_accounted_for(body):
    case = {
        "model": "navier_stokes",
        "grid": {"x": axis(0, 3, 30), "y": axis(0, 1, 12)},
        "physics": {"viscosity": 0.05, "conductivity": 0.1, "density": 2, "specific_heat": 3},
        "scalar": conversion("A * exp(T / 20 - 1)"),
        "body": [{"name": "rod", "where": "hypot(x - 1.03, y - 0.47) < 0.21"} | body],
        "boundary": {
            "default": {},
            "x_min": {"velocity": [1, 0], "temperature": 20, "scalars": {"A": 1}},
            "x_max": {"type": "outflow"},
        },
        "time": {"steady": True},
    }
    flow = solve(case, 2, {"physics.source": "30 * A * exp(T / 20 - 1)"})
    assert flow["mean_A_x_max"] + flow["mean_B_x_max"] == pytest.approx(1, abs=1e-3)
    assert flow["heat_generated"] == pytest.approx(30 * flow["mean_B_x_max"], rel=1e-3)
    assert abs(flow["energy_imbalance"]) < 1e-3


@pytest.mark.parametrize(("viscosity", "ranks"), [(1e-2, 1), (1e-5, 3)])
def test_a_body_gives_its_flux_and_takes_nothing(viscosity, ranks, tmp_path):
    rod = {"name": "rod", "where": "hypot(x - 0.52, y - 0.43) < 0.17"}
    case = {
        "model": "navier_stokes",
        "grid": {"x": axis(0, 1, 23), "y": axis(0, 1, 20)},
        "physics": {"viscosity": viscosity},
        "scalar": [{"name": "dye", "initial": "where(x + y < 0.9, 1, 0)"}, {"name": "ink"}],
        "body": [rod | {"scalar_fluxes": {"ink": 0.1}}],
        "initial": {"noise": 0.5},
        "boundary": {"default": {}, "y_max": {"velocity": [1, 0]}},
        "time": {"end": 0.5},
    }
    history = run(case, tmp_path, ranks).history
    assert np.ptp(history["mean_dye"]) < 1e-9
    assert history["min_dye"].min() == 0 and history["max_dye"].max() < 1 + 1e-3
    given = 0.1 * 2 * np.pi * 0.17
    assert history["flow_ink_rod"][-1] == pytest.approx(given, rel=2e-3)
    assert history["mean_ink"][-1] == pytest.approx(0.5 * given / (1 - np.pi * 0.17**2), rel=0.01)


@pytest.mark.parametrize(
    ("diffusivity", "words"),
    [(0.05, []), (1e-9, ["not resolve the scalar 'c'"]), (0, ["no c leaves", "not resolve"])],
)
def test_transfer_from_a_wall_that_the_grid_misses_is_warned_of(diffusivity, words, tmp_path):
    case = plug_flow(16, [{"name": "c", "diffusivity": diffusivity}], {}, {"end": 0.5})
    keys = {"grid.y": axis(0, 1, 8), "boundary.default": {"type": "slip", "scalars": {"c": 1}}}
    warnings = run(case, tmp_path, overrides=keys).summary["warnings"]
    assert all(word in text for word, text in zip(words, warnings, strict=True))


def test_a_restart_keeps_its_scalars(tmp_path):
    run(periodic(2, [{"name": "a"}], 1), tmp_path)
    with pytest.raises(InputError, match="scalar was a and is now a, b"):
        parpde.run(
            parpde.Case(periodic(2, [{"name": "a"}, {"name": "b"}], 2)), tmp_path, restart=True
        )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        *(
            ({"scalar": [{"name": name}]}, f"'{name}' is taken")
            for name in ("u", "vorticity", "rate", "p_x_min", "u_mean")
        ),
        ({"parameters.c": 1}, "'c' is taken"),
        ({"scalar": [{"name": "c", "diffusivity": "c"}]}, "diffusivity: in a flow it may use only"),
        ({"scalar": [{"name": "c", "source": "T"}]}, r"scalar\[0\].source: needs a temperature"),
        ({"physics.source": 1}, "physics.source: needs a temperature"),
        ({"boundary.x_min.scalars": {"d": 1}}, "x_min.scalars.d: there is no such scalar"),
        ({"boundary.x_max": {"pressure": 0, "scalar_fluxes": {"c": 1}}}, "an opening has no wall"),
        ({"body": [{"name": "b", "where": "x < 0.5", "conductivity": "c"}]}, "no scalar enters"),
        ({"time.scheme": "continuity_first"}, r"scalars \(\[\[scalar\]\]\)"),
    ],
)
def test_what_cannot_be_solved_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        parpde.Simulation(parpde.Case(plug_flow(4, [{"name": "c"}], {}, {"steady": True}), keys))
