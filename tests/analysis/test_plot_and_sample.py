"""Pictures and CSV files, from a folder whose fields are known formulas and from real runs."""

import io

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from support.heat_cases import STEADY, heat_case
from support.heat_cases import box as grid
from support.runs import command, run

import parpde
from parpde.analysis.plots import contours, curves
from parpde.analysis.plots.gallery import Gallery, Request
from parpde.analysis.plots.views import View, along_line
from parpde.analysis.result import snapshot_at
from parpde.analysis.sections import Section
from parpde.grid.field import Field
from parpde.storage import snapshot, tables
from parpde.storage.folder import RunFolder

AXES = {"x": np.linspace(0, 2, 41), "y": np.linspace(0, 1, 23) ** 1.3, "z": np.linspace(0, 1, 17)}


def cubic(t, x, y=0.0, z=0.0):
    return 1 + t + x**3 - 2 * x * y**2 + y * z**3


def write_run(path, axes, with_body=False):
    folder = RunFolder(path)
    folder.create()
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    for index, time in enumerate([0.0, 0.5, 1.0]):
        fields = {"T": cubic(time, *mesh)}
        if with_body:
            fields["body"] = 1.0 * (sum((m - 0.5) ** 2 for m in mesh) < 0.3**2)
            fields["T"] = np.where(fields["body"], 1e3, fields["T"])
        with h5py.File(folder.snapshot(index), "w") as file:
            for name, values in fields.items():
                file[name] = values.T
            meshes = dict.fromkeys(fields, Field(axes, (), None))
            snapshot.annotate(file, meshes, {"time": time, "model": "heat"})
    tables.write(folder.history, {"time": np.array([0, 0.5, 1]), "mean_T": np.arange(3.0)})
    return parpde.open(path)


@pytest.fixture(scope="module")
def box(tmp_path_factory):
    return write_run(tmp_path_factory.mktemp("box"), AXES)


@pytest.fixture(scope="module")
def ball(tmp_path_factory):
    return write_run(tmp_path_factory.mktemp("ball"), AXES, with_body=True)


@pytest.fixture(scope="module")
def cavity(tmp_path_factory):
    small = {"grid.x.cells": 12, "grid.y.cells": 12, "time.end": 1, "output.every": 0.5}
    return run("cavity", tmp_path_factory.mktemp("cavity"), overrides=small)


def figures(result, **request):
    return {stem: f for stem, f in Gallery(result, Request(**request)).figures() if f}


@given(st.dictionaries(st.sampled_from("xyz"), st.floats(0, 1)))
def test_any_slice_of_a_cubic_is_exact(box, cuts):
    with snapshot_at(box, 0.5) as opened:
        section = Section(opened, cuts)
        expected = cubic(0.5, *np.moveaxis(section.points(), -1, 0))
        np.testing.assert_allclose(section.values("T"), expected, atol=1e-12)


def test_a_slice_beside_a_body_ignores_its_inside(ball):
    with snapshot_at(ball, None) as opened:
        section = Section(opened, {"z": 0.7})
        outside = section.bodies() == 0
        error = section.values("T") - cubic(1, *np.moveaxis(section.points(), -1, 0))
        assert not outside.all() and np.abs(error[outside]).max() < 5e-3
        assert contours.limits([View(section, "T")])[1] < 11


def test_a_picture_reads_only_its_slice(box, monkeypatch):
    sizes, read = [], h5py.Dataset.__getitem__

    def counting(dataset, part):
        sizes.append((values := read(dataset, part)).size)
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
    assert list(figures(box, cuts={"x": 0.77})) == ["T_x0.77"]
    assert max(sizes) == 4 * 23 * 17


def test_3d_shows_three_planes_in_true_shape(box):
    panels = figures(box)["T"].axes[:3]
    assert [(p.get_xlabel(), p.get_ylabel(), p.get_title()) for p in panels] == [
        ("x", "y", "z = 0.5"),
        ("x", "z", "y = 0.5"),
        ("y", "z", "x = 1"),
    ]
    assert [panel.get_box_aspect() for panel in panels] == [0.5, 0.5, 1]


def test_a_slender_domain_says_that_it_is_stretched(tmp_path):
    result = write_run(tmp_path, {"x": AXES["x"], "y": AXES["y"] / 50})
    assert figures(result)["T"].axes[0].get_title() == "y stretched 40 times"


def test_1d_shows_a_profile_at_each_time(tmp_path):
    lines = figures(write_run(tmp_path, {"x": AXES["x"]}))["T"].axes[0].lines
    for line, time in zip(lines, [0, 0.5, 1], strict=True):
        np.testing.assert_allclose(line.get_ydata(), cubic(time, line.get_xdata()))


def test_a_line_has_a_gap_in_a_body(ball):
    (figure,) = figures(ball, line=([0, 0.5, 0.5], [2, 0.5, 0.5])).values()
    x, values = figure.axes[0].lines[0].get_data()
    assert np.isnan(values[np.abs(x - 0.5) < 0.24]).all()
    assert np.isfinite(values[np.abs(x - 0.5) > 0.31]).all()


def test_a_check_shows_our_profile_and_the_published_points(cavity):
    ours, published = figures(cavity)["check_1"].axes[0].lines[:2]
    y, u = ours.get_data()
    np.testing.assert_allclose(u, cavity.sample("u", [(0.5, at) for at in y]), atol=1e-13)
    assert len(published.get_xdata()) == 17 and published.get_ydata().max() == 1


def test_the_command_prints_what_it_wrote(cavity):
    done = command("plot", cavity.path)
    assert (done.returncode, done.stderr) == (0, "")
    files = sorted((cavity.path / "plots").iterdir())
    assert sorted(done.stdout.splitlines()) == list(map(str, files))
    assert {"speed", "p", "check_1", "history"} <= {file.stem for file in files}
    assert all(np.asarray(Image.open(file).convert("L")).std() > 10 for file in files)


def test_an_animation_has_a_frame_for_each_snapshot(cavity, tmp_path):
    (path,) = Gallery(cavity, Request(animate=True)).write(tmp_path, "png")
    assert path.name == "speed.gif" and Image.open(path).n_frames == 3


def test_a_case_with_python_functions_is_drawn_with_its_checks(cavity, tmp_path):
    text = (cavity.path / "case.toml").read_text().replace('"1 / Re"', '"<Python function nu>"')
    result = write_run(tmp_path, {"x": AXES["x"], "y": AXES["y"]})
    (tmp_path / "case.toml").write_text(text.replace('field = "u"', 'field = "T"'))
    (tmp_path / "tables").symlink_to(cavity.path / "tables")
    assert {"T", "check_1", "history"} <= set(figures(result))


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"fields": ["t"]}, "Did you mean 'T'"),
        ({"cuts": {"r": 1}}, "no axis 'r'"),
        ({"cuts": {"z": 2}}, "z must be from 0 to 1"),
        ({"cuts": dict.fromkeys("xyz", 0.5)}, "fixes every axis"),
        ({"time": 0.7}, "nearest are at 0, 0.5, 1"),
    ],
)
def test_bad_requests_are_explained(box, request_, message):
    with pytest.raises(parpde.InputError, match=message):
        figures(box, **request_)


@pytest.mark.parametrize(
    ("where", "rows"),
    [(["--slice", "z=0.3"], 41 * 23), (["--line", "0,0,0:2,1,1", "--points", 7], 7)],
)
def test_sample_writes_csv(box, where, rows):
    done = command("sample", box.path, "T", "--time", 0.5, *where)
    assert done.stdout.startswith("x,y,z,T\n")
    *place, values = np.loadtxt(io.StringIO(done.stdout), delimiter=",", skiprows=1).T
    assert len(values) == rows
    np.testing.assert_allclose(values, cubic(0.5, *place), atol=1e-12)


def test_xarray_labels_every_axis(box):
    data = box.to_xarray()
    assert data["T"].dims == ("time", "x", "y", "z")
    assert abs(data["T"] - cubic(data.time, data.x, data.y, data.z)).max() < 1e-12
    assert box.to_xarray(0.5).identical(data.sel(time=0.5))


def test_overwriting_a_run_removes_its_pictures_and_nothing_else(tmp_path):
    small = {"grid.x.cells": 8, "grid.y.cells": 8, "time.end": 0.1}
    result = run("cavity", tmp_path, 1, small)
    (picture,) = Gallery(result, Request(fields=["p"])).write(None, "png")
    (kept := picture.with_name("sketch.png")).write_text("the user's own")
    run("cavity", tmp_path, 1, small, overwrite=True)
    assert list(picture.parent.iterdir()) == [kept]


WALL = heat_case(
    grid(10, 2),
    STEADY,
    {"x_min": {"temperature": 1}, "x_max": {"temperature": 0}},
    region=[{"where": "x < 0.4", "conductivity": 0.1}],
    output={"probes": {"near": [0.43, 0.3]}},
)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_interpolation_does_not_reach_across_a_border_between_materials(ranks, tmp_path):
    result, x = run(WALL, tmp_path, ranks), np.linspace(0, 1, 38)
    exact = np.interp([*x, 0.43], [0, 0.4, 1], [1, 0.6 / 4.6, 0])
    assert result.sample("T", [(at, 0.3) for at in x]) == pytest.approx(exact[:-1], abs=1e-9)
    assert result.summary["quantities"]["near_T"] == pytest.approx(exact[-1], abs=1e-9)
    with snapshot_at(result, None) as opened:
        assert Section(opened, {"x": 0.43}).values("T") == pytest.approx(exact[-1], abs=1e-9)
    assert result.summary["notes"] == []


def test_the_speed_can_be_sampled(cavity):
    u, v, speed = (cavity.sample(name, [(0.3, 0.8)]) for name in ("u", "v", "speed"))
    assert speed == pytest.approx(np.hypot(u, v))
    assert cavity.field("speed") == pytest.approx(np.hypot(cavity.field("u"), cavity.field("v")))


def test_a_line_shows_nothing_from_inside_a_body(ball):
    with snapshot_at(ball, None) as opened:
        profile = along_line(opened, "T", ((0, 0.5, 0.5), (1, 0.5, 0.5)))
    distances = np.abs(profile.positions - 0.5)
    assert np.isnan(profile.values[distances < 0.29]).all()
    assert np.isfinite(profile.values[distances > 0.36]).all()
    assert profile.in_body[distances < 0.27].all() and not profile.in_body[distances > 0.33].any()


def test_a_failed_run_is_not_passed_off_as_a_result(tmp_path):
    small = {"grid.x.cells": 12, "grid.y.cells": 12, "time.step": 5, "output": {}, "time.end": 500}
    with pytest.raises(parpde.SolverError):
        run("cavity", tmp_path, 1, small | {"initial.velocity": ["sin(9 * y)", 0]})
    assert "time.step: at the start" in parpde.open(tmp_path).summary["notes"][0]
    done = command("sample", tmp_path, "u", "--at", "0.5,0.5")
    assert "the run failed at t = " in done.stderr and "snapshot is at t = 0." in done.stderr
    ((_, figure),) = Gallery(parpde.open(tmp_path), Request(fields=["u"])).figures()
    assert figure.get_suptitle().endswith("u, t = 0, the run failed")


def test_a_separated_layer_is_drawn_only_as_far_as_it_was_computed(tmp_path):
    result = run("howarth", tmp_path, 1, {"grid.x.cells": 20, "grid.y.cells": 20})
    with snapshot_at(result, None) as opened:
        (view,) = Gallery(result, Request())._content(opened, "u")
        drawn = np.isfinite(view.values).all(axis=1)
    assert 0 < drawn.sum() == result.summary["steps"] < len(drawn)


def test_rounding_noise_gets_no_panel():
    time = np.linspace(0, 1, 9)
    columns = {"t": time, "drag": time**2, "lift": 1e-17 * time, "T": 300 + 1e-10 * time}
    assert [panel.get_ylabel() for panel in curves.table(columns).axes] == ["drag"]
