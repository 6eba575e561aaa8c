"""The transient schemes are first order in space and time, where the solution is smooth.

With ν = 1, κ = ½, buoyancy 1 and U = 1 + t/2, this wave is exact for any c, and no term vanishes:

    u = U − e^−ζ/4 − e^−2ζ/2,  v = (U − u)/2 + c − 3/2,  T = e^−2ζ,  ζ = y + x/2 + c (¼ − t) − t²/8.
"""

from itertools import pairwise

import numpy as np
import pytest
from support.runs import orders, solve

END = 0.25
SUCTION, BLOWING = 0, 2  # c: the schemes difference v f_y by the sign of v


def _wave(scheme, along, across, steps, c=SUCTION, wall="temperature"):
    zeta = f"(y + x / 2 + {c} * ({END} - t) - t^2 / 8)"
    deficit = f"(exp(-{zeta}) / 4 + exp(-2 * {zeta}) / 2)"
    velocity = [f"1 + t / 2 - {deficit}", f"{deficit} / 2 + {c} - 1.5"]
    temperature = f"exp(-2 * {zeta})"  # and so is the heat flux, −κ T_y
    profiles = {"velocity": velocity, "temperature": temperature}
    case = {
        "model": "boundary_layer",
        "grid": {"x": {"range": [0, 1], "cells": along}, "y": {"range": [0, 10], "cells": across}},
        "physics": {"viscosity": 1, "diffusivity": 0.5, "buoyancy": 1, "edge_velocity": "1 + t/2"},
        "initial": profiles,
        "boundary": {
            "x_min": profiles,
            "y_min": {"velocity": velocity, wall: temperature},
            "y_max": {"temperature": 0},
        },
        "time": {"end": END, "step": END / steps, "scheme": scheme},
    }
    found = solve(case)
    assert found["steps"] == steps
    return found


def _errors(found, c):
    """The largest in u and T; the mean in v, past the inflow, where continuity cannot give it."""
    decay = np.exp(-(found["y"] + found["x"] / 2 - END**2 / 8))
    deficit = decay / 4 + decay**2 / 2
    return [
        np.abs(found["u"] - (1 + END / 2 - deficit)).max(),
        np.abs(found["v"] - (deficit / 2 + c - 1.5))[1:].mean(),
        np.abs(found["T"] - decay**2).max(),
    ]


@pytest.mark.parametrize(
    ("c", "wall"), [(SUCTION, "temperature"), (SUCTION, "heat_flux"), (BLOWING, "temperature")]
)
def test_implicit_is_first_order_as_cells_and_step_shrink_together(c, wall):
    errors = [_errors(_wave("implicit", 10 * n, 100 * n, 10 * n, c, wall), c) for n in (4, 8)]
    assert orders(errors) == pytest.approx(1, abs=0.1)
    assert max(errors[-1]) < 0.01


@pytest.mark.validation
def test_explicit_is_first_order_in_space():
    """Its step shrinks as Δy², so the error in time is of higher order."""
    runs = [_wave("explicit", 5 * n, 50 * n, 14 * n**2) for n in (4, 8)]
    errors = [_errors(found, SUCTION) for found in runs]
    assert orders(errors) == pytest.approx(1, abs=0.1)
    assert max(errors[-1]) < 0.01


@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
def test_first_order_in_time_alone(scheme):
    """The difference of two runs on one grid is free of the error in space."""
    runs = [_wave(scheme, 10, 50, steps) for steps in (40, 80, 160)]
    changes = [[np.abs(a[name] - b[name]).max() for name in "uvT"] for a, b in pairwise(runs)]
    assert orders(changes) == pytest.approx(1, abs=0.1)
