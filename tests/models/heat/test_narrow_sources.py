"""A source that the grid cannot sum is not passed over in silence."""

import pytest
from support.heat_cases import STEADY, box, heat_case
from support.runs import run


def spot(radius, centre="0.5"):
    return f"exp(-((x - {centre})^2 + (y - 0.5)^2) / {radius}^2) / (pi * {radius}^2)"


COLD = {"default": {"temperature": 0}}
NARROW = {
    "physics.source": heat_case(box(10, 10), STEADY, COLD, physics={"source": spot(0.03)}),
    "boundary.z_max.heat_flux": heat_case(
        box(10, 10, 2), STEADY, COLD | {"z_max": {"heat_flux": spot(0.03)}}
    ),
    "region[0].source": heat_case(
        box(10, 10),
        STEADY,
        COLD,
        region=[{"where": "x > 0.2", "source": "1e8 * (hypot(x - 0.513, y - 0.577) < 1e-4)"}],
    ),
    "scalar[0].source": heat_case(
        box(10, 10),
        {"end": 1, "step": 0.25},
        scalar=[{"name": "c", "source": spot(0.03, "(t - 0.5)")}],
    ),
}


@pytest.mark.parametrize(("key", "ranks"), list(zip(NARROW, (1, 3, 2, 1), strict=True)))
def test_a_spot_narrower_than_a_cell_is_warned_of(key, ranks, tmp_path):
    warnings = run(NARROW[key], tmp_path / "run", ranks).summary["warnings"]
    assert sum(warning.startswith(f"{key}: varies too fast") for warning in warnings) == 1


def test_a_spot_that_the_grid_sums_well_is_not(tmp_path):
    case = heat_case(box(10, 10), STEADY, COLD, physics={"source": spot(0.08)})
    summary = run(case, tmp_path / "run").summary
    assert summary["quantities"]["heat_generated"] == pytest.approx(1, abs=0.01)
    assert not summary["warnings"]
