"""A steady case is refused if a part of it has no temperature level, and only then."""

import numpy as np
import pytest
from mpi4py import MPI
from support.heat_cases import STEADY, box, heat, heat_case
from support.ranks import on_ranks

import parpde
from parpde.models.navier_stokes.boundaries.compartments import require_a_way_out_for_heat
from parpde.simulation.preflight import build_model, describe

SLOT = {"name": "slot", "where": "0.6 < x < 0.7"}
COOLED = {"h": 2, "ambient": 1}
RIGHT_PART = r"the body 'slot' cuts off \(x from 0.7 to 1, y from 0 to 1\)"


def plate(ranks=1, boundary=None, grid=None, **tables):
    """A heated square, held at 1 on the left, and cut in two."""
    tables = {"physics": {"source": 1}, "body": [SLOT]} | tables
    boundary = {"x_min": {"temperature": 1}} | (boundary or {})
    return heat(grid or box(20, 10), STEADY, ranks, boundary=boundary, **tables)


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_cut_off_part_is_named_by_its_body_its_extent_and_its_regions(ranks):
    hole = {"name": "hole", "where": "hypot(x - 0.85, y - 0.8) < 0.08"}
    regions = [
        {"name": "left", "where": "x < 0.2", "conductivity": 2},
        {"name": "chip", "where": "x > 0.8 and y < 0.3", "power": 5},
    ]
    message = f"{RIGHT_PART}, which holds 'chip', and 5 more enters than leaves.*h and ambient"
    with pytest.raises(parpde.InputError, match=message):
        plate(ranks, physics={}, body=[SLOT, hole], region=regions)


def test_an_unheated_part_is_refused_too_and_by_the_check():
    case = heat_case(box(20, 10), STEADY, {"x_min": COOLED}, body=[SLOT])
    with pytest.raises(parpde.InputError, match=f"{RIGHT_PART}, so its steady value is undeterm"):
        describe(parpde.Case(case), 1)


@pytest.mark.parametrize(
    "tables",
    [
        {"boundary": {"y_max": COOLED | {"h": "where(x < 0.5, 2, 0)"}}},
        {"boundary": {"x_max": {"heat_flux": -0.3}}},
        {"physics": {"source": 1, "reaction": "x < 0.5"}},
        {"physics": {"source": "where(x < 0.5, -T, 1)"}},
        {"physics": {"source": 1, "velocity": [0, 1]}},
        {"region": [{"where": "x < 0.5", "source": "-T"}]},
        {"patch": [{"name": "pad", "side": "y_min", "where": "x < 0.5", **COOLED}]},
        {"patch": [{"name": "pad", "side": "y_min", "where": "x < 0.5", "temperature": 0}]},
    ],
)
def test_a_level_elsewhere_does_not_count(tables):
    with pytest.raises(parpde.InputError, match=RIGHT_PART):
        plate(**tables)


@pytest.mark.parametrize(
    "tables",
    [
        {"boundary": {"x_max": {"temperature": 0}}},
        {"boundary": {"y_max": COOLED | {"h": "where(x > 0.9, 2, 0)"}}},
        {"boundary": {"x_max": {"emissivity": 1, "ambient": 300}}},
        {"body": [SLOT | COOLED]},
        {"body": [SLOT, {"name": "pin", "where": "hypot(x - 0.85, y) < 0.1", "temperature": 0}]},
        {"region": [{"where": "x > 0.9", "reaction": 3}]},
        {"region": [{"where": "x > 0.9", "source": "1 - T"}]},
        {"patch": [{"name": "pad", "side": "y_min", "where": "x > 0.8", "temperature": 0}]},
    ],
)
def test_any_level_in_the_part_is_enough(tables):
    assert abs(plate(**tables)["energy_imbalance"]) < 1e-8


@pytest.mark.parametrize("ranks", [1, 3])
def test_parts_are_joined_around_a_periodic_axis(ranks):
    grid = box(20, 10) | box(20, periodic=True)
    pad = [{"name": "pad", "side": "y_min", "where": "0.2 < x < 0.4", "temperature": 0}]
    tables = {"physics": {"source": 1}, "patch": pad}
    joined = heat(grid, STEADY, ranks, body=[SLOT], **tables)
    assert joined["heat_flow_pad"] == pytest.approx(-0.9)
    second = {"name": "gap", "where": "0.1 < x < 0.15"}
    with pytest.raises(parpde.InputError, match="the bodies 'slot' and 'gap' cut off"):
        heat(grid, STEADY, ranks, body=[SLOT, second], **tables)


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_inside_of_a_shell_is_found_in_three_dimensions(ranks):
    shell = {"name": "shell", "where": "0.22 < sqrt((x-0.5)^2 + (y-0.5)^2 + (z-0.5)^2) < 0.4"}
    with pytest.raises(parpde.InputError, match=r"'shell' cuts off \(x from 0.3 to 0.7, y from"):
        plate(ranks, grid=box(10, 10, 10), body=[shell])


@pytest.mark.parametrize(
    "tables",
    [
        {"boundary": {"x_min": COOLED | {"h": "0 * y"}}},
        {"boundary": {"x_min": COOLED}, "body": [{"name": "lid", "where": "x < 0.13"}]},
        {"boundary": {"x_min": {"temperature": 1}}, "body": [{"name": "lid", "where": "x < 0.13"}]},
    ],
)
def test_a_level_that_is_zero_or_hidden_leaves_the_whole_domain_without_one(tables):
    with pytest.raises(parpde.InputError, match=r"in the domain, .* or lies under a body"):
        heat(box(10, 10), STEADY, physics={"source": 1}, **tables)


def test_a_balanced_domain_in_one_piece_keeps_its_mean_around_a_hole():
    hole = {"name": "hole", "where": "hypot(x - 0.5, y - 0.5) < 0.2"}
    fluxes = {"x_min": {"heat_flux": 1}, "x_max": {"heat_flux": -1}}
    result = heat(box(10, 10), STEADY, boundary=fluxes, body=[hole], initial={"temperature": 5})
    assert result["mean_T"] == pytest.approx(5)


def test_a_sliver_that_no_node_shows_is_refused_only_if_it_is_heated():
    cracked = {"name": "block", "where": "x > 0.5 and not 0.72 < x < 0.78"}
    result = plate(grid=box(10, 10), body=[cracked], physics={})
    assert np.abs(result["T"][:6] - 1).max() < 1e-8
    with pytest.raises(parpde.InputError, match="the body 'block' cuts off"):
        plate(grid=box(10, 10), body=[cracked])


def _check_flow(tables):
    """Set up in time, so that the check is this call's alone."""
    case = {"model": "navier_stokes", "grid": box(16, 16), "time": {"end": 1}}
    case |= {"physics": {"viscosity": 1, "diffusivity": 1}} | tables
    case["boundary"] = {"default": {"velocity": [0, 0]}} | tables["boundary"]
    flow = build_model(parpde.Case(case), MPI.COMM_WORLD)[0]._flow
    require_a_way_out_for_heat(flow.layout, flow.boundaries, flow.temperature, flow.now.scalars[0])


CASE = {"name": "case", "where": "hypot(x - 0.5, y - 0.5) < 0.35"}
CHIP = {"name": "chip", "where": "hypot(x - 0.5, y - 0.5) < 0.15", "conductivity": 5, "power": 2}


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_flow_is_refused_where_heat_is_sealed_in(ranks):
    held, heated = {"x_min": {"temperature": 0}}, {"y_min": {"heat_flux": 1}}
    with pytest.raises(parpde.InputError, match=r"'case' cuts off .* holds 'chip', and 2 more"):
        on_ranks(ranks, _check_flow, {"boundary": held, "body": [CASE, CHIP]})
    with pytest.raises(parpde.InputError, match="in the domain, and 1 more enters"):
        on_ranks(ranks, _check_flow, {"boundary": heated})
    through = {"x_min": {"velocity": [1, 0]}, "x_max": {"pressure": 0}}
    for boundary in (held, heated | through):
        on_ranks(ranks, _check_flow, {"boundary": boundary, "body": [CHIP]})
