"""No automatic step passes over something that the data do."""

from itertools import islice
from math import acos, pi, sqrt

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.ranks import on_ranks
from support.runs import largest_difference, run, solve

import parpde
from parpde.case.table_function import TableFunction
from parpde.models.case import settings_of
from parpde.simulation.events.rows import rows_that_matter
from parpde.simulation.events.timeline import Timeline

SHORT_PULSE = {
    "model": "heat",
    "grid": {"x": {"range": [0, 2e-5], "cells": 40}},
    "physics": {"conductivity": 140, "density": 2330, "specific_heat": 700},
    "initial": {"temperature": 300},
    "boundary": {"x_min": {"heat_flux": "where(1e-6 <= t < 1.02e-6, 1e10, 0)"}, "x_max": {}},
    "time": {"end": 2e-5},
}


def _rod(source, end=1, cells=4, **time):
    """Insulated, of unit capacity: its mean temperature is the energy that it has had."""
    return {
        "model": "heat",
        "grid": {"x": {"range": [0, 1], "cells": cells}},
        "physics": {"conductivity": 1e-3 / end, "source": source},
        "boundary": {"default": {}},
        "time": {"end": end, **time},
        "output": {"history_every": 1000},
    }


def _timeline(case):
    return Timeline(settings_of(parpde.Case(case)), first_order=False)


def _switches(case):
    timeline, time = _timeline(case), 0.0
    while switch := timeline.passage(time).switch:
        yield (time := switch.time)


def _steps(case, longest):
    """The times at which the data alone would end steps."""
    timeline, times = _timeline(case), [0.0]
    while times[-1] < case["time"]["end"]:
        start, *_, switch = timeline.passage(times[-1])
        reach = switch.before - start if switch else np.inf
        step = timeline.limit(start, longest, reach)[0]
        times.append(start + step if step < reach else switch.time)
    return np.array(times)


def test_a_short_pulse_delivers_its_energy_on_any_ranks():
    one, three = (solve(SHORT_PULSE, ranks, {"time.tolerance": 1e-4}) for ranks in (1, 3))
    assert one["mean_T"] == pytest.approx(306.1312, abs=1e-4)
    assert three["steps"] == one["steps"]
    assert three["T"] == pytest.approx(one["T"], abs=1e-8)


@pytest.mark.parametrize(
    ("source", "end", "energy"),
    [
        ("where(1000 < t <= 1000 + 2e-8, 5e7, 0)", 2000, 1),
        ("sin(40 * pi * t) > 0.99", 1, acos(0.99) / pi),
        ("where(x < 0.5 and 0.2 < t < 0.2001, 1, 0) + (t > 0) * (t < 1e-4)", 1, 1.5e-4),
        ("max(0, 1 - abs(t - 0.4) / 1e-6)", 1, 1e-6),
        ("exp(-((t - 3.7e-4) / 1e-8)^2)", 1e-3, 1e-8 * sqrt(pi)),
        ("exp(-((t - 0.5) / 1e-8)^2 - 1e-9 * T)", 1, 1e-8 * sqrt(pi)),
        ("t / 1e-7 * exp(-t / 1e-7)", 1, 1e-7),
        ("tanh((t - 0.3) / 1e-9) - tanh((t - 0.3 - 2e-8) / 1e-9)", 1, 4e-8),
        ("where(t < 1e-3, sin(2000 * pi * t)^2, 0)", 1, 5e-4),
    ],
)
def test_a_pulse_has_its_exact_energy(source, end, energy):
    found = solve(_rod(source, end, scheme="crank_nicolson"))
    assert found["mean_T"] == pytest.approx(energy, rel=1e-3)
    assert found["steps"] < 400


@pytest.mark.parametrize(
    ("source", "energy", "scheme"),
    [
        ("exp(-((t - 0.3) / 1e-6)^2)", 1e-6 * sqrt(pi), "explicit"),
        ("where(0.3 < t < 0.301, t - 0.3, 0)", 5e-7, "explicit"),
        ("t / 0.05 * exp(-t / 0.05)", 0.05, "implicit"),
    ],
)
def test_a_first_order_scheme_has_it_to_a_hundredth(source, energy, scheme):
    assert solve(_rod(source, scheme=scheme))["mean_T"] == pytest.approx(energy, rel=1e-2)


def test_a_python_function_is_sampled():
    times = _steps(_rod(lambda t: 1.0 if 0.3 < t < 0.301 else 0.0), 0.02)
    assert [np.abs(times - edge).min() for edge in (0.3, 0.301)] == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize(
    "source",
    [
        "t^2",
        "sin(3 * t + x)",
        "x * exp(-t)",
        "sin(t)^2 + cos(t)^2",
        "where(x > 2, sin(1e6 * t), t)",
    ],
)
def test_slow_data_leave_the_step_alone(source):
    assert len(_steps(_rod(source), 1 / 64)) == 65


@settings(max_examples=12)
@given(
    period=st.floats(1e-9, 1e3),
    duty=st.floats(1e-6, 0.9),
    delay=st.floats(0.5, 1e3),
    form=st.sampled_from(
        [
            "where(t >= {a} and mod(t - {a}, {p}) < {d} * {p}, 1, 0)",
            "(t > {a}) * ((t - {a}) / {p} - floor((t - {a}) / {p}) <= {d})",
            "where(t < {a} or cos(pi * (2 * (t - {a}) / {p} - {d})) < cos(pi * {d}), 0, x)",
        ]
    ),
)
def test_every_switch_of_a_train_is_found_and_no_other(period, duty, delay, form):
    start, duty = delay * period, max(duty, 0.01) if "cos" in form else duty
    case = _rod(form.format(a=start, p=period, d=duty), start + 2e4 * period)
    expected = (start + period * (np.arange(6)[:, None] + [0, duty])).ravel()
    found = np.array(list(islice(_switches(case), 24)))
    distances = np.abs(found[found < expected[-1] + 1e-9 * period, None] - expected) / period
    assert distances.min(axis=0).max() < 1e-9 and distances.min(axis=1).max() < 1e-9


def test_a_formula_at_the_limit_of_length_is_still_followed():
    ones = "+".join(["(" + "+".join("1" * 40) + ")"] * 40)
    times = _steps(_rod(f"exp(-((t-0.3)/({ones})*1e9)^2)"), 0.02)
    assert np.sum(np.abs(times - 0.3) < 3.2e-6) > 30


def test_a_burst_costs_nothing_once_it_is_over():
    assert len(list(_switches(_rod("where(t < 1e-8, mod(t, 1e-9) < 1e-10, 0)", 1e3)))) == 20


@pytest.mark.parametrize(
    "test", ["0 < t < 0.3 or 0.6 < t < 0.9", "t <= 0.1 * 3 or 0.6 <= t <= 0.9"]
)
def test_switches_at_the_start_at_outputs_and_at_the_end_leave_times_clean(test, tmp_path):
    case = _rod(test, 0.9, scheme="crank_nicolson") | {"output": {"every": 0.3}}
    result = run(case, tmp_path)
    assert result.times == [0, 0.3, 0.6, 0.9]
    assert result.history["dt"][1:].min() > 1e-3
    assert result.history["mean_T"][-1] == pytest.approx(0.6, abs=1e-13)


def test_a_switch_just_before_an_output_does_not_hide_it(tmp_path):
    case = _rod("100 - 2e-8 < t < 100", 200, scheme="explicit") | {"output": {"every": 100}}
    assert run(case, tmp_path).times == [0, 100, 200]


def test_a_million_rows_are_thinned_to_those_that_matter():
    x = np.linspace(0, 1, 1_000_001)
    line = 3 * x + 1
    line[654_321] += 0.5
    kept = rows_that_matter(TableFunction("load", x, line))
    assert kept.tolist() == x[[0, 654_320, 654_321, 654_322, -1]].tolist()
    pulse = np.exp(-(((x - 0.4) / 1e-3) ** 2))
    kept = rows_that_matter(TableFunction("load", x, pulse))
    assert len(kept) < 2000
    assert np.trapezoid(np.interp(kept, x, pulse), kept) == pytest.approx(1e-3 * sqrt(pi), rel=1e-4)


def test_a_tabulated_power_has_its_energy():
    x = np.linspace(0, 1, 2001)
    y = x**2
    y[777] = 500
    table = {"points": np.column_stack([x, y]).tolist(), "outside": "repeat"}
    found = solve(_rod("load((t - 5) / 3600)", 3600, tolerance=1e-3) | {"tables": {"load": table}})
    assert found["mean_T"] == pytest.approx(3600 * np.trapezoid(y, x), rel=1e-4)
    assert found["steps"] < 400


def test_a_step_table_is_landed_on_in_each_period():
    table = {"points": [[0, 1], [1, 1], [1.5, 4], [2, 0]], "between": "step", "outside": "repeat"}
    case = _rod("load(t / 2)", 9) | {"tables": {"load": table}}
    assert list(_switches(case)) == [3, 4, 7, 8]


@pytest.mark.parametrize(
    ("spot", "width"),
    [("exp(-((x - path(t)) / 0.06)^2)", 0.06 * sqrt(pi)), ("abs(x - path(t)) < 0.105", 0.21)],
)
def test_a_fast_spot_that_enters_late_heats_all_its_track(spot, width):
    path = {"points": [[0, -0.5], [0.3, -0.5], [0.302, 1.5], [1, 1.5]]}
    found = solve(_rod(spot, cells=60, scheme="crank_nicolson") | {"tables": {"path": path}})
    assert found["mean_T"] == pytest.approx(width / 1000, rel=5e-3)
    assert found["T"] == pytest.approx(width / 1000, rel=0.03)
    assert found["steps"] < 450


def test_a_small_spot_is_followed_on_its_side_and_ignored_elsewhere():
    axes = {name: {"range": [0, 1], "cells": 200} for name in "xyz"}
    spot = {"heat_flux": "exp(-((x + 0.5 - 2 * t)^2 + (y - 0.37)^2 + (z - 1)^2) / 0.02^2)"}
    case = _rod(0) | {"grid": axes}
    times = _steps(case | {"boundary": {"default": {}, "z_max": spot}}, 1 / 16)
    on_the_side = np.diff(times)[(times[1:] > 0.25) & (times[:-1] < 0.75)]
    assert 2 * on_the_side.max() < 0.02 / 3 and len(times) < 700
    assert len(_steps(case | {"boundary": {"default": {}, "z_min": spot}}, 1 / 16)) == 17


@pytest.mark.parametrize(
    ("force", "impulse"),
    [("1e5 * (0.3 < t < 0.30001)", 1), ("1e5 * exp(-((t - 0.3) / 1e-5)^2)", sqrt(pi))],
)
def test_a_flow_takes_the_impulse_of_a_pulsed_force(force, impulse):
    axes = {name: {"range": [0, 1], "cells": 4, "periodic": True} for name in "xy"}
    physics = {"viscosity": 0.01, "force": [force, 0]}
    flow = solve({"model": "navier_stokes", "grid": axes, "physics": physics, "time": {"end": 1}})
    assert flow["u"] == pytest.approx(impulse, rel=1e-4)


def _peak(case, name):
    simulation, seen = parpde.Simulation(case), []
    simulation.add_callback(lambda s: seen.append(s.quantities()[name]))
    simulation.run()
    return max(seen)


def test_burgers_and_a_boundary_layer_see_a_pulse():
    pulse, axis = "2 * (0.3 < t < 0.3001)", {"range": [0, 1], "cells": 8}
    case = {"grid": {"x": axis}, "physics": {"viscosity": 0.1}, "time": {"end": 0.5}}
    sides = {"x_min": {"velocity": [pulse]}, "x_max": {"type": "outflow"}}
    assert on_ranks(1, _peak, case | {"model": "burgers", "boundary": sides}, "max_speed") == 2
    case |= {"model": "boundary_layer", "grid": {"x": axis, "y": axis}}
    case["physics"] = {"viscosity": 0.01, "diffusivity": 0.01, "edge_velocity": 1}
    case["boundary"] = {"y_min": {"temperature": pulse}}
    assert on_ranks(1, _peak, case, "max_T") == 2


def _stop_at(time, case, out):
    simulation = parpde.Simulation(case, out, restart=True)
    simulation.add_callback(lambda s: s.time >= time and s.stop())
    simulation.run()


def test_a_restart_at_a_switch_or_within_a_pulse_takes_the_same_steps(tmp_path):
    case = _rod("(mod(t, 0.3) < 1e-3) + exp(-((t - 0.5) / 1e-4)^2 - x)", tolerance=1e-3)
    case |= {"output": {}}
    whole = run(case, tmp_path / "whole")
    for time in (0.3, 0.5):
        on_ranks(1, _stop_at, time, case, tmp_path / "parts")
    parts = run(case, tmp_path / "parts", restart=True)
    assert largest_difference(parts, whole) == 0
    assert (parts.path / "history.csv").read_text() == (whole.path / "history.csv").read_text()


@pytest.mark.parametrize(
    ("source", "is_lost"),
    [
        ("0.01 < mod(t, 0.2) < 0.011", True),
        ("exp(-((t - 0.33) / 1e-6)^2)", True),
        ("(0.21 < t < 0.47) + sin(10 * t) + abs(t - 0.33)", False),
    ],
)
def test_a_given_step_is_kept_and_a_lost_pulse_is_named_once(source, is_lost, tmp_path):
    summary = run(_rod(source, step=0.05), tmp_path).summary
    assert summary["steps"] == 20
    assert ["pulse of physics.source" in text for text in summary["warnings"]] == [True] * is_lost


def test_a_pulse_too_short_for_the_clock_is_named(tmp_path):
    result = run(_rod("0.5 < t < 0.5 + 2e-15", scheme="explicit"), tmp_path)
    assert "physics.source: its pulse at t = 0.5 is too short" in result.summary["warnings"][0]
