"""A run whose step collapses ends soon and names the key. One whose steps are short goes on."""

import numpy as np
import pytest
from support.ranks import on_ranks
from support.runs import run, solve

import parpde


def _rod(end, time, **physics):
    return {
        "model": "heat",
        "grid": {"x": {"range": [0, 1], "cells": 6}},
        "physics": physics,
        "boundary": {"default": {}},
        "time": {"end": end, **time},
        "output": {"history_every": 1000},
    }


LOOSE, EXPLICIT, CENTRED = {"tolerance": 1e-3}, {"scheme": "explicit"}, {"scheme": "crank_nicolson"}


@pytest.mark.parametrize(
    ("case", "ranks", "time", "cause"),
    [
        (_rod(2, LOOSE, source="exp(T)"), 1, 1, "source, which runs away"),
        (_rod(2.3, CENTRED, source="1 / (1 - t)"), 1, 1, "source, which is singular"),
        (_rod(1, CENTRED, source="sin(1e12 * t)"), 1, 0, "source, which .* faster than steps"),
        (
            _rod(2, EXPLICIT, source="1 + 0 * T", conductivity="where(T > 0.1, 1e12, 1)"),
            2,
            0.1,
            "conductivity, which has grown too stiff",
        ),
    ],
    ids=["runaway", "pole", "fast cycle", "stiffening"],
)
def test_a_collapse_names_its_key_and_keeps_the_results(case, ranks, time, cause, tmp_path):
    with pytest.raises(parpde.SolverError, match=f"step collapsed .* cause is physics.{cause}"):
        run(case, tmp_path, ranks)
    result = parpde.open(tmp_path)
    assert result.summary["status"] == "failed" and result.summary["steps"] < 1000
    assert result.times[-1] == pytest.approx(time, abs=0.02)
    assert np.isfinite(result.field("T")).all()


def test_a_stiff_ignition_recovers():
    case = _rod(1, LOOSE, source="1e21 * (2 - T) * exp(-40 / T)") | {
        "initial": {"temperature": 0.85}
    }
    assert solve(case)["T"] == pytest.approx(2)


def _verdict(case, step_at, is_cut, key, most):
    """Show the watch a history of steps, which is cheaper than solving for one."""
    from parpde.simulation.clock import Clock
    from parpde.simulation.collapse import Collapse

    simulation, clock = parpde.Simulation(case), Clock()
    watch, temperature = simulation._march._watch, simulation._model.state().arrays["T"].values
    try:
        while clock.steps < most and clock.time < case["time"]["end"]:
            clock.tick(STEPS[step_at](clock.steps, clock.time), np.inf)
            temperature += step_at == "igniting" and 1e-4 * temperature + 1e-4
            watch.record(clock, is_cut, key)
    except Collapse as error:
        return clock.steps, str(error)
    return clock.steps, ""


STEPS = {
    "stuck": lambda n, t: 0.01 if n < 20 else 1e-7,
    "even": lambda n, t: 1e-9,
    "recovering": lambda n, t: 0.01 if n < 20 else 1e-12 * 1.005**n,
    "igniting": lambda n, t: 1e-4 * max(0.998**n, 1e-8) if n < 12000 else 0.1,
    "exponential": lambda n, t: 0.01 * np.exp(-t),
    "ramp": lambda n, t: 0.01 / min(np.exp(t), 500),
    "accelerating": lambda n, t: 1e-3 / (0.01 + t),
    "crowding": lambda n, t: min(np.pi * (1 - t) ** 2, 0.01),
}


@pytest.mark.parametrize(
    ("source", "end", "steps", "is_cut", "key", "cause"),
    [
        ("where(T < 1, 5, 0)", 10, "stuck", True, None, "switches back and forth with T"),
        ("exp(t)", 50, "exponential", False, None, "grows very large with t"),
        ("sin(1 / (1 - t)) > 0", 2, "crowding", False, "physics.source", "is singular"),
        ("sin(1 / (1 - t)) > 0", 0.99995, "crowding", False, "physics.source", None),
        ("exp(T)", 10, "even", False, None, None),
        ("exp(T)", 10, "stuck", False, None, None),
        ("exp(T)", 10, "recovering", True, None, None),
        ("exp(T)", 10, "igniting", False, None, None),
        ("min(exp(t), 500)", 50, "ramp", False, None, None),
        (1, 1e4, "accelerating", False, None, None),
    ],
)
def test_only_a_hopeless_history_of_steps_ends_a_run(source, end, steps, is_cut, key, cause):
    case = _rod(end, {}, source=source)
    count, message = on_ranks(1, _verdict, case, steps, is_cut, key, 20000)
    if cause:
        assert f"physics.source, which {cause}" in message and count <= 6000
    else:
        assert message == ""
