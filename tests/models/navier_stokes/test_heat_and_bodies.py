"""Temperature, buoyancy and immersed bodies, against exact solutions and published values."""

import numpy as np
import pytest
import trimesh
from support.exact_flows import axis
from support.runs import cells, orders, run, solve

import parpde

STEADY = {"time": {"steady": True}}


def conduction(hot, cold, along="x"):
    across = "xy".replace(along, "")
    return {
        "model": "navier_stokes",
        "grid": {along: axis(0, 2, 6, "max"), across: axis(0, 3, 3)},
        "physics": {"viscosity": 1, "diffusivity": 4},
        "boundary": {"default": {}, f"{along}_min": hot, f"{along}_max": cold},
        "time": {"steady": True, "tolerance": 1e-12},
    }


@pytest.mark.parametrize("along", "xy")
@pytest.mark.parametrize(
    "hot",
    [
        {"temperature": 400},
        {"heat_flux": 200},
        {"h": 4, "ambient": 450},
        {
            "emissivity": 0.5,
            "h": 1,
            "ambient": 410,
            "heat_flux": "190 - 0.5 * 5.670374419e-8 * (410^4 - 400^4)",
        },
    ],
)
def test_each_thermal_condition_gives_the_same_exact_profile(hot, along):
    found = solve(conduction(hot, {"h": 20, "ambient": 290}, along), 2)
    assert found["T"] == pytest.approx(400 - 50 * found[along], abs=1e-8)
    flows = [found[f"heat_flow_{along}_{end}"] for end in ("min", "max")]
    assert flows == pytest.approx([600, -600], abs=1e-7)
    assert [found[f"{kind}_T"] for kind in ("min", "mean", "max")] == pytest.approx([300, 350, 400])


# On 16 cells the bounded scheme is partly of third order, which would hide its rate of convergence.
@pytest.mark.parametrize(("advection", "counts"), [("central", (16, 32)), ("bounded", (32, 64))])
@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
def test_a_carried_temperature_is_second_order_with_moving_conditions(scheme, advection, counts):
    wave, slope = "sin(x - t) * cos(y) * exp(-0.1 * t)", "sin(x - t) * sin(y) * exp(-0.1 * t)"
    found = []
    for count in counts:
        case = {
            "model": "navier_stokes",
            "grid": {"x": axis(0, 2, count, True), "y": axis(0.3, 1.5, count)},
            "physics": {"viscosity": 0.01, "diffusivity": 0.05},
            "initial": {"velocity": [1, 0], "temperature": f"300 + {wave}"},
            "boundary": {
                "default": {"velocity": [1, 0], "temperature": f"300 + {wave}"},
                "y_min": {"type": "slip", "heat_flux": f"0.05 * {slope}"},
                "y_max": {
                    "type": "slip",
                    "h": "1 + x",
                    "ambient": f"300 + {wave} - 0.05 * {slope} / (1 + x)",
                },
            },
            "time": {"end": 0.4, "step": 0.16 / count, "scheme": scheme},
        }
        flow = solve(case, 1, {"physics.scalar_advection": advection})
        exact = 300 + np.sin(flow["x"] - 0.4) * np.cos(flow["y"]) * np.exp(-0.04)
        found.append(np.abs(flow["T"] - exact).max())
    assert orders(found)[0] > 1.8


def test_marching_and_newton_reach_the_heated_cavitys_nusselt_number():
    steady = solve("heated_cavity_ra1e4", 1, cells(32, 32))
    marched = solve("heated_cavity_ra1e4", 1, cells(32, 32) | {"time": {"end": 50}})
    assert steady["Nu"] == pytest.approx(2.24475, rel=3e-3)
    assert marched["Nu"] == pytest.approx(steady["Nu"], rel=1e-5)
    assert steady["heat_flow_x_min"] == pytest.approx(-steady["heat_flow_x_max"], rel=1e-7)


def test_flow_between_rotating_cylinders_is_second_order_up_to_the_surfaces():
    found = []
    for count in (22, 44, 88):
        flow = solve("rotating_cylinders", 1, cells(count, count))
        exact = -2 / 3 * flow["y"] * (1 / (flow["x"] ** 2 + flow["y"] ** 2) - 1)
        found.append(np.abs(flow["u"] - exact)[flow["body"] == 0].max())
        assert flow["max_divergence"] < 1e-6
    assert orders(found).mean() > 1.8


@pytest.mark.parametrize(
    ("inner", "order", "tolerance"),
    [
        ({"temperature": 1}, 1.7, 2e-3),
        ({"heat_flux": "0.2 / log(2)"}, 1.7, 2e-3),
        ({"h": 0.5, "ambient": "1 + 0.4 / log(2)"}, 1.7, 2e-3),
        ({"emissivity": 1, "ambient": "(1 + 0.2 / log(2) / 5.670374419e-8)^0.25"}, 1.7, 2e-3),
    ],
)
def test_conduction_between_cylinders_with_each_kind_of_surface(inner, order, tolerance):
    keys = {f"body.0.{key}": value for key, value in inner.items()}
    keys |= {"physics.diffusivity": 0.1, "body.1.temperature": 0}
    found = []
    for count in (22, 88):
        flow = solve("rotating_cylinders", 1, keys | cells(count, count))
        exact = -np.log2(np.hypot(flow["x"], flow["y"]))
        found.append(np.abs(flow["T"] - exact)[flow["body"] == 0].max())
    assert orders(found)[0] / 2 > order
    assert flow["heat_flow_inner"] == pytest.approx(0.2 * np.pi / np.log(2), rel=tolerance)
    assert flow["heat_flow_outer"] == pytest.approx(-flow["heat_flow_inner"], rel=2e-3)


def test_the_cylinder_at_re_20_on_a_coarse_grid(tmp_path):
    found = run("cylinder", tmp_path, 1, cells(440, 82)).summary["quantities"]
    assert found["drag"] == pytest.approx(5.57954, rel=0.01)
    assert found["pressure_difference"] == pytest.approx(0.11752, rel=0.02)
    sampled = parpde.open(tmp_path).sample("p", [(0.15, 0.2), (0.25, 0.2)])
    assert sampled[0] - sampled[1] == pytest.approx(found["pressure_difference"])


def test_a_sphere_has_stokes_drag_from_a_file_or_a_formula():
    drags = [
        solve("sphere", 1, cells(24, 24, 24) | shape)["force_x_sphere"]
        for shape in ({}, {"body.0.stl": None, "body.0.where": "hypot(x, y, z) < a"})
    ]
    assert drags[0] == pytest.approx(drags[1], rel=0.01)
    assert drags[0] == pytest.approx(6 * np.pi * 20 * 0.5, rel=0.02)


@pytest.mark.parametrize("top", [0.25, 0.27, 0.3])
def test_a_body_along_a_wall_takes_its_share_of_a_channels_force(top):
    keys = {"body": [{"name": "floor", "where": f"y < {top}"}], "grid.y": axis(0, 1, 24)}
    flow = solve("poiseuille", 1, keys)
    expected = (flow["y"] - top) * (1 - flow["y"])
    assert flow["u"][flow["body"] == 0] == pytest.approx(expected[flow["body"] == 0], abs=6e-4)
    assert flow["force_x_floor"] == pytest.approx(0.2 * 2 * (1 - top) / 2, rel=2e-3)


def test_a_submerged_body_feels_archimedes_force():
    keys = {
        "body": [{"name": "disc", "where": "hypot(x - 0.5, y - 0.5) < 0.3"}],
        "boundary.y_max": {},
    }
    flow = solve("cavity_re100", 1, keys | {"physics.force": [0, -10], "time.end": 0.2})
    assert flow["force_y_disc"] == pytest.approx(10 * np.pi * 0.09, rel=5e-3)
    assert flow["kinetic_energy"] < 1e-12


HEATED_STEP = {
    "model": "navier_stokes",
    "grid": {"x": axis(0, 3, 31, "min"), "y": axis(0, 1, 17)},
    "physics": {"viscosity": 0.03, "diffusivity": 0.04, "buoyancy": [0, 0.5]},
    "body": [
        {"name": "step", "where": "x < 0.6 and y < 0.41", "temperature": 1},
        {"name": "rod", "where": "hypot(x - 1.5, y - 0.55) < 0.2", "h": 0.1, "ambient": 2},
    ],
    "boundary": {
        "default": {},
        "x_min": {"velocity": [1, 0], "temperature": 0},
        "x_max": {"type": "outflow"},
    },
    "output": {"probes": {"nose": [1.3, 0.55]}},
}


@pytest.mark.parametrize(
    "time",
    [{"end": 0.3}, {"end": 0.3, "scheme": "implicit"}, {"steady": True, "tolerance": 1e-12}],
    ids=str,
)
def test_bodies_and_heat_agree_across_rank_counts_and_conserve_mass(time):
    serial = solve(HEATED_STEP, 1, {"time": time})
    assert serial["u"][-1, 1:-1].sum() == pytest.approx(
        10, abs=1e-9
    )  # 10 of 17 inlet faces are open
    assert serial["max_divergence"] < 1e-9
    for parts in ([2, 1], [1, 3]):
        found = solve(HEATED_STEP, max(parts), {"time": time, "solver.process_grid": parts})
        for name, values in serial.items():
            if name != "steps":
                assert np.abs(found[name] - values).max() < 1e-9, name


@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
@pytest.mark.validation
def test_marching_past_bodies_reaches_the_steady_solution(scheme):
    steady = solve(HEATED_STEP, 1, STEADY)
    marched = solve(HEATED_STEP, 1, {"time": {"end": 14, "scheme": scheme}})
    for name in ("force_x_rod", "force_y_step", "heat_flow_rod", "heat_flow_step", "nose_p"):
        assert marched[name] == pytest.approx(steady[name], rel=1e-3), name


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"body.1.where": "x > 7"}, r"body\[1\].where: .*outside the grid"),
        ({"body.1.where": "abs(y - 0.8) < 0.02 and x > 1"}, r"body\[1\]: .*too thin"),
        ({"body.1.where": "x > -1"}, "body"),
        ({"body.1.velocity": ["x - 1.5", "y - 0.55"]}, r"body\[1\].velocity: .*net source"),
        ({"body.1.name": "step"}, r"body\[1\].name: .*taken"),
        ({"physics.diffusivity": None}, "needs a temperature field"),
        ({"body.1.ambient": None}, r"body\[1\].ambient: is missing"),
    ],
)
def test_a_body_that_cannot_work_is_refused(keys, words):
    with pytest.raises(parpde.InputError, match=words):
        solve(HEATED_STEP, 2, STEADY | keys)


def test_an_open_surface_is_refused_and_a_text_stl_is_read(tmp_path):
    box = trimesh.creation.box(bounds=[(1.21, 0.3, -1), (1.8, 0.7, 1)])
    (tmp_path / "box.stl").write_text(box.export(file_type="stl_ascii"))
    trimesh.Trimesh(box.vertices, box.faces[1:]).export(tmp_path / "open.stl")
    keys = {"time": {"end": 0.05}, "body.1.where": None}
    from_file = solve(HEATED_STEP, 2, keys | {"body.1.stl": tmp_path / "box.stl"})
    formula = solve(HEATED_STEP, 2, keys | {"body.1.where": "1.21 < x < 1.8 and 0.3 < y < 0.7"})
    assert from_file["u"] == pytest.approx(formula["u"], abs=1e-7)
    with pytest.raises(parpde.InputError, match=r"body\[1\].stl: .*not closed"):
        solve(HEATED_STEP, 2, keys | {"body.1.stl": tmp_path / "open.stl"})


@pytest.mark.parametrize("split", [[1, 1], [2, 1], [1, 3], [2, 2]], ids=str)
@pytest.mark.parametrize("outlet", [{"type": "outflow"}, {"velocity": ["t", 0]}], ids=str)
def test_a_dam_across_a_channel_is_refused_unless_it_has_a_gap(outlet, split):
    case = {
        "model": "navier_stokes",
        "grid": {"x": {"range": [0, 2], "cells": 24}, "y": {"range": [0, 1], "cells": 12}},
        "physics": {"viscosity": 0.1},
        "body": [{"name": "dam", "where": "abs(x - 1.4) < 0.2"}],
        "boundary": {"default": {}, "x_min": {"velocity": ["t", 0]}, "x_max": outlet},
        "time": {"end": 0.02},
        "solver": {"process_grid": split},
    }
    with pytest.raises(parpde.InputError, match="body: the bodies block the way"):
        solve(case, np.prod(split))
    weir = solve(case, np.prod(split), {"body.0.where": "abs(x - 1.4) < 0.2 and y < 0.7"})
    assert weir["force_x_dam"] > 0
