"""Reading runs that have scalars or a melt."""

import json

import numpy as np
import pytest
from support.runs import command, run

from parpde.analysis.plots import contours, curves, mean_profiles
from parpde.analysis.plots.gallery import Gallery, Request
from parpde.analysis.plots.planes import telling_planes
from parpde.analysis.plots.views import View
from parpde.analysis.result import snapshot_at
from parpde.analysis.sections import Section
from parpde.analysis.signals.probes import read_signals
from parpde.errors import InputError, ParpdeWarning

TRACE = 1e-14  # less than the rounding of 300 K
NAMED_LIKE_A_FLOW = {
    "model": "heat",
    "grid": {"x": {"range": [0, 1], "cells": 8}, "y": {"range": [0, 1], "cells": 8}},
    "scalar": [
        {"name": "u", "diffusivity": 1, "initial": "x"},
        {"name": "v", "diffusivity": 1, "initial": f"{TRACE} * y"},
    ],
    "initial": {"temperature": 300},
    "boundary": {"default": {}},
    "time": {"end": 0.1, "step": 0.0025},
    "output": {"average_from": 0, "probes": {"spot": [0.25, 0.25]}},
}


@pytest.fixture(scope="module")
def scalars(tmp_path_factory):
    return run(NAMED_LIKE_A_FLOW, tmp_path_factory.mktemp("scalars"))


def test_scalars_named_u_and_v_are_no_velocity(scalars):
    assert {"u_mean", "v_rms"} <= set(scalars.fields) and not {"uv", "uT"} & set(scalars.fields)
    assert "Vector" not in (scalars.path / "fields.xdmf").read_text()
    for name in ("speed", "uv"):
        with pytest.raises(InputError, match=f"the run has no field '{name}'"):
            scalars.field(name)
    with snapshot_at(scalars, None) as snapshot:
        _, figure, _ = next(mean_profiles.figures(snapshot, ()))
    assert "u_mean" in [panel.get_ylabel() for panel in figure.axes]


def test_a_temperature_that_does_nothing_is_drawn_only_by_name(scalars, tmp_path):
    def drawn(request):
        return [path.name for path in Gallery(scalars, request).write(tmp_path, "svg")]

    assert drawn(Request(time=0)) == ["u_t0.svg", "v_t0.svg"]
    assert drawn(Request(fields=["T"])) == ["T.svg"]
    assert list(read_signals(scalars, [], None)) == ["spot_u", "spot_v"]


def test_a_trace_is_not_taken_for_rounding(scalars):
    labels = [panel.get_ylabel() for panel in curves.history(scalars, 1).axes]
    assert "spot_v" in labels and "mean_v" not in labels
    assert read_signals(scalars, ["spot_v"], None)["spot_v"].varies


def test_a_scalar_may_not_have_the_name_of_an_average(tmp_path):
    case = NAMED_LIKE_A_FLOW | {"scalar": [{"name": "u"}, {"name": "u_mean"}]}
    with pytest.raises(InputError, match=r"output\.average_from: it adds a field 'u_mean'"):
        run(case, tmp_path)


def test_converge_finds_the_order_of_a_trace_and_of_its_field(tmp_path):
    (tmp_path / "slab.toml").write_text(f"""
        model = "heat"
        grid.x = {{ range = [0, 1], cells = 64 }}
        scalar = [{{ name = "c", diffusivity = 1e-12, source = "-4e-12 * c" }}]
        initial.temperature = 300
        boundary = {{ x_min = {{}}, x_max = {{ scalars.c = {TRACE} }} }}
        time.steady = true
        output.monitors = {{ amount = "2 * mean_c" }}

        [[check]]
        field = "c"
        value = "{TRACE} * cosh(2 * x) / cosh(2)"
        tolerance = {TRACE / 1000}
        kind = "exact"
    """)
    done = command("converge", tmp_path / "slab.toml", "--json")
    found = json.loads(done.stdout)["quantities"]
    assert "mean_T" not in found
    for name in ("mean_c", "amount", "flow_c_x_max", "largest error: c"):
        assert found[name]["order"] == pytest.approx(2, abs=0.05)
    assert found["mean_c"]["extrapolated"] / TRACE == pytest.approx(np.tanh(2) / 2, rel=1e-5)


def test_a_pool_in_a_corner_is_cut_through_and_stays_a_fraction(tmp_path):
    case = {
        "model": "heat",
        "grid": {name: {"range": [0, 1], "cells": 8} for name in "xyz"},
        "physics": {"latent_heat": 1, "melting_point": 0},
        "initial": {"temperature": "where(max(x, y, 1 - z) < 0.3, 1, -1)"},
        "boundary": {"default": {}},
        "time": {"end": 1e-6},
        "output": {"probes": {"wet": [0.2, 0, 1], "dry": [0.42, 0, 1]}},
    }
    result = run(case, tmp_path)
    assert result.sample("liquid_fraction", [(0.2, 0, 1), (0.42, 0, 1)]).tolist() == [1, 0]
    assert [result.history[f"{probe}_liquid_fraction"][-1] for probe in ("wet", "dry")] == [1, 0]
    with snapshot_at(result, None) as snapshot:
        planes = telling_planes(snapshot, "liquid_fraction")
        assert [Section(snapshot, p).values("liquid_fraction").max() for p in planes] == [1] * 3


def test_a_flows_trace_has_a_picture_and_no_value_in_a_conducting_body(tmp_path):
    case = {
        "model": "navier_stokes",
        "grid": {name: {"range": [0, 1], "cells": 10} for name in "xy"},
        "physics": {"viscosity": 1, "conductivity": 1},
        "scalar": [{"name": "dye", "diffusivity": 0.01, "initial": f"{TRACE} * x"}],
        "body": [{"name": "block", "where": "0.3 < x < 0.7 and y < 0.4", "conductivity": 5}],
        "boundary": {"default": {}, "y_max": {"velocity": [1, 0]}},
        "time": {"end": 0.002, "step": 0.001},
    }
    result = run(case, tmp_path)
    with pytest.warns(ParpdeWarning, match="'block', where dye is not solved"):
        assert np.isnan(result.sample("dye", [(0.5, 0.2)]))
    with snapshot_at(result, None) as snapshot:
        low, high = contours.limits([View(Section(snapshot, {}), "dye")])
    assert (high - low) / TRACE == pytest.approx(0.9, abs=0.1)
