"""The report, as a real browser shows it; and the surfaces that it draws."""

import json
import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pytest
import tomli_w
from support import stl_files
from support.flow_cases import WALLS, axis, flow
from support.processes import require_programs
from support.ranks import TIMEOUT, on_ranks
from support.runs import REPOSITORY, command, run

import parpde
from parpde.analysis.report.page import Page
from parpde.analysis.report.results import Results, figures
from parpde.analysis.report.units import Units
from parpde.analysis.result import snapshot_at
from parpde.analysis.skin import Skin
from parpde.models.digest import digest_of

TITLE = """<script>document.title = "run"</script> $x$ & {{ 7 * 7 }} <img src=x onerror=alert(1)>"""
ROOM = REPOSITORY / "tests/cases/navier_stokes_room.toml"
STEADY_ROOM = {
    "title": TITLE,
    "time": {"steady": True},
    "output": {"monitors": {"<b>rise</b>": "max_T_rod - 20"}},
    "patch[0].velocity": [0.02, 0],
    "body[0].power": 0.05,
    "scalar": [],
    "patch[0].scalars": None,
}
# It asks the browser what it made of the report, in a frame as narrow as a phone.
_PROBE = """<iframe src="report.html" width="400" onload="
const page = this.contentDocument, all = selector => [...page.querySelectorAll(selector)];
document.body.textContent = JSON.stringify({
    title: page.title, heading: page.querySelector('h1').textContent,
    sections: all('section').map(section => section.id),
    pictures: all('img').map(picture => picture.naturalWidth),
    foreign: all('script, td b, [src]:not([src^=data]), [href]:not([href^=data])').length,
    overflows: page.documentElement.scrollWidth > page.documentElement.clientWidth,
    rows: all('#results tr, #balances tr').map(row => [...row.cells].map(c => c.textContent))})
"></iframe>"""


def browser(folder, *arguments):
    require_programs(os.environ["PATH"], "chromium")
    options = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--allow-file-access-from-files",
        f"--user-data-dir={folder}/profile",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    line = [shutil.which("chromium"), *options, *arguments]
    return subprocess.run(line, capture_output=True, text=True, timeout=TIMEOUT, check=True).stdout


def test_a_browser_shows_it_whole_with_the_cases_words_as_text(tmp_path):
    result = run(ROOM, tmp_path / "room", 2, STEADY_ROOM)
    assert command("report", result.path, "--out", tmp_path / "report.html").returncode == 0
    (tmp_path / "probe.html").write_text(_PROBE)
    shown = browser(tmp_path, "--dump-dom", (tmp_path / "probe.html").as_uri())
    page = json.loads(unescape(re.search(r"<body>(.*)</body>", shown, re.DOTALL)[1]))
    assert page["title"] == page["heading"] == TITLE
    assert (page["foreign"], page["overflows"]) == (0, False)
    assert page["sections"][:3] == ["warnings", "results", "balances"]
    assert {"pictures", "parts", "case", "versions"} < set(page["sections"])
    assert len(page["pictures"]) >= 4 and min(page["pictures"]) > 300
    rows, quantities = {row[0]: row[1:] for row in page["rows"]}, result.summary["quantities"]
    assert rows["max_T_rod"] == [f"{quantities['max_T_rod']:.5g}", "°C"]
    assert rows["<b>rise</b>"][1] == ""
    assert (rows["heat_generated"], rows["flow_rate_inlet"]) == (
        ["0.05", "W/m"],
        ["0.0003", "m²/s"],
    )


def _study(case, out):
    from mpi4py import MPI

    from parpde.analysis.accuracy.convergence import Refinement, Study

    return Study(parpde.Case(case), Refinement()).run(MPI.COMM_WORLD, len, 1e-3, out)


def test_it_has_the_bars_of_a_study_of_the_same_problem_and_of_no_other(tmp_path):
    case = {"model": "heat", "grid": {"x": axis(0, 1, 6)}, "physics": {"source": "sin(pi * x)"}}
    case |= {"boundary": {"default": {"temperature": 0}}, "time": {"steady": True}}
    result = run(case, tmp_path / "rod")
    assert "error is not known" in Page(result).html()
    on_ranks(1, _study, case, result.path)
    cells = re.search(r"<td>max_T</td><td[^>]*>([\d.]+)</td><td>± ([\d.]+)", Page(result).html())
    value, bar = map(float, cells.groups())
    assert abs(value - 1 / np.pi**2) <= bar + 5e-5 < 2 * abs(value - 1 / np.pi**2)
    finer = run(case, result.path, 1, {"grid.x.cells": 9}, overwrite=True)
    assert "The grid study" in Page(finer).html()
    changed = run(case, result.path, 1, {"physics.source": "x"}, overwrite=True)
    assert "error is not known" in Page(changed).html()


def test_a_problem_is_known_by_its_files_content_and_by_every_parameter(tmp_path):
    (tmp_path / "part.stl").write_bytes(stl_files.binary(stl_files.cuboid([0.2] * 3, [0.6] * 3)))
    case = {"model": "heat", "grid": {name: axis(0, 1, 4) for name in "xyz"}, "time": {"end": 1}}
    case |= {"parameters": {"step": 1}, "boundary": {"default": {"temperature": "step"}}}
    case["region"] = [{"stl": str(tmp_path / "part.stl"), "source": 1}]

    def digest(**keys):
        return digest_of(parpde.Case(case, keys), on_any_grid=True)

    first = digest()
    assert (
        digest(**{"grid.x.cells": 9, "time.step": 0.1}) == first != digest(**{"parameters.step": 2})
    )
    (tmp_path / "part.stl").write_bytes(stl_files.binary(stl_files.cuboid([0.2] * 3, [0.7] * 3)))
    assert digest() != first


def test_a_peak_that_has_passed_is_told_and_a_boundary_layer_has_no_balance():
    results = Results({"model": "heat"}, {"quantities": {"max_T": 30.0}}, {})
    (peak,) = results.peaks({"time": np.arange(3.0), "max_T": np.array([20, 95.7, 30])})
    assert (peak.value, peak.basis) == ("95.7", "1")
    layer = Results({"model": "boundary_layer"}, {"quantities": {"heat_flow_y_min": 1.0}}, {})
    assert (layer.balances(), len(layer.main())) == ([], 1)


def test_a_failure_comes_first_and_a_users_file_is_kept(tmp_path):
    case = flow({"x": axis(0, 1, 6), "y": axis(0, 1, 6)}, {"viscosity": 1}, time={"end": 1})
    case["physics"]["force"] = ["y / (t < 0.5)", 0]
    (tmp_path / "case.toml").write_text(tomli_w.dumps(case))
    with pytest.raises(parpde.ParpdeError):
        run(tmp_path / "case.toml", tmp_path / "run", 1, {"time.step": 0.1})
    page = Page(parpde.open(tmp_path / "run")).html()
    assert page.index("The run failed") < page.index("physics.force") < page.index("<h2>Results")
    (tmp_path / "run/report.html").write_text("mine")
    done = command("report", tmp_path / "run")
    assert done.returncode == 2 and (tmp_path / "run/report.html").read_text() == "mine"


@pytest.mark.parametrize(
    ("grid", "unit"),
    [
        ({"x": 0}, "W/m²"),
        ({"x": 0, "y": 0, "z": 0}, "W"),
        ({"coordinates": "cylindrical", "r": 0}, "W/m"),
        ({"coordinates": "cylindrical", "r": 0, "z": 0}, "W"),
        ({"coordinates": "spherical", "r": 0}, "W"),
    ],
)
def test_units_follow_the_grid_and_are_left_out_unless_the_case_is_in_si(grid, unit):
    case = {"model": "heat", "grid": grid}
    assert Units(case | {"physics": {"material": "copper"}}).of("heat_flow_x_min") == unit
    assert Units(case).of("heat_flow_x_min") == ""


def test_what_a_conducting_body_gives_the_fluid_is_no_part_of_the_balance():
    case = {"model": "navier_stokes", "body": [{"name": "rod", "conductivity": 1}]}
    flows = {"heat_flow_rod": 2.0, "heat_generated": 2.0, "heat_advected": -1.9}
    results = Results(case | {"time": {"steady": True}}, {"quantities": flows}, {})
    (balance,) = results.balances()
    assert (balance.total.value, len(balance.rows)) == ("0.1", 2)
    assert "5.1%" in balance.remark


@pytest.mark.parametrize(
    ("value", "bar", "text"),
    [(70.88355, 0.24, "70.88"), (-1234.56, 30, "−1,235"), (0.5, None, "0.5"), (None, 1, "–")],
)
def test_a_value_has_the_figures_that_its_bar_leaves(value, bar, text):
    assert figures(value, bar) == text


@pytest.mark.parametrize("model", ["heat", "navier_stokes"])
def test_the_skin_of_a_ball_has_its_area_and_its_surface_temperature(model, tmp_path):
    """An insulated ball in a uniform gradient has 1.5 times that gradient on its surface."""
    field = "x * (1 + 0.0625 / max(x^2 + y^2 + z^2, 0.01)^1.5)"
    case = flow({name: axis(-1, 1, 20) for name in "xyz"}, {}, WALLS, model=model)
    case["physics"] = {"viscosity": 1, "conductivity": 1} if model != "heat" else {}
    case["boundary"] = {"default": {"temperature": field}}
    case["body"] = [{"name": "ball", "where": "x^2 + y^2 + z^2 < 0.25"}]
    with snapshot_at(run(case, tmp_path, 2), None) as snapshot:
        skin = Skin(snapshot)
        facets, values = skin.facets, skin.values("T")
    diagonals = facets.corners[:, 2:] - facets.corners[:, :2]
    area = np.linalg.norm(np.cross(diagonals[:, 0], diagonals[:, 1]), axis=1).sum() / 2
    assert area == pytest.approx(np.pi, rel=0.01)
    assert np.sum(facets.normals * facets.points, axis=1) == pytest.approx(0.5, rel=0.02)
    assert values == pytest.approx(1.5 * facets.points[:, 0], abs=0.08)
