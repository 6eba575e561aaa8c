"""A conducting body loses no heat in a peak of its specific heat."""

import numpy as np
import pytest
from support.heat_cases import box
from support.runs import run


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_sealed_box_ends_at_the_temperature_of_its_enthalpy(ranks, tmp_path):
    wax = {"name": "wax", "where": "abs(x - 0.52) < 0.3 and abs(y - 0.47) < 0.2", "conductivity": 3}
    wax |= {"specific_heat": "1 + where(abs(T - 1) < 0.005, 500, 0)", "power": 3}
    case = {
        "model": "navier_stokes",
        "grid": box(8, 8),
        "physics": {"viscosity": 1, "conductivity": 1},
        "body": [wax],
        "boundary": {"default": {"velocity": [0, 0]}},
        "time": {"end": 1, "step": 0.04},
    }
    history = run(case, tmp_path / "run", ranks).history
    assert history["mean_T"][-1] == pytest.approx(3 - 0.24 * 5, rel=1e-6)
    assert np.abs(history["energy_imbalance"]).max() < 1e-6
