import pytest
from support.runs import REPOSITORY, solve

import parpde
from parpde.case.reading import parse_override
from parpde.case.values import seconds

CASE = REPOSITORY / "tests/cases/navier_stokes.toml"
TEXT = 'title = "Écoulement"\n# 20 °C, café\n' + CASE.read_text()


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_any_unicode_encoding_and_line_end(encoding, newline, tmp_path):
    path = tmp_path / "un cas é.toml"
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert parpde.Case(path).to_dict() == parpde.Case(CASE, {"title": "Écoulement"}).to_dict()


def test_a_legacy_code_page_is_harmless_in_a_comment_only(tmp_path):
    path = tmp_path / "case.toml"
    path.write_bytes(TEXT.partition("\n")[2].encode("cp1252"))
    assert parpde.Case(path).to_dict() == parpde.Case(CASE).to_dict()
    # In Shift JIS, the second byte of a letter may be a backslash.
    for content in (TEXT.encode("cp1252"), 'title = "表x"'.encode("cp932")):
        path.write_bytes(content)
        with pytest.raises(parpde.InputError, match=r"(?s)title.*save the file as UTF-8"):
            parpde.Case(path)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("0.02", "0,02", "not a comma"),
        ("ratio = 3", "ratio = 1,5", "not a comma"),
        ("[0, 0.8]", "[0, 0,8]", "grid.y.range: .*decimal points"),
        ("0.02", ".02", "digit before its point"),
        ("0.02", "2.", "digit after its point"),
        ("0.02", "2d-2", "exponent with e"),
        ("0.02", "1 / 50", "expressions in quotes"),
        ("cells = 11", "cells = 11, periodic = True", "lower case"),
        ('"both"', "“both”", "plain quotes"),
        ("end = 1", "end\u00a0= 1", "special space"),
    ],
)
def test_what_toml_forbids_is_explained(old, new, words, tmp_path):
    path = tmp_path / "case.toml"
    path.write_text(TEXT.replace(old, new))
    with pytest.raises(parpde.InputError, match=f"(?s)case.toml: .*{words}"):
        parpde.Case(path)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"model": "navier-stokes"}, "model: .*Did you mean 'navier_stokes'"),
        ({"physic.viscosity": 1}, "physic: unknown key. Did you mean 'physics'"),
        ({"physics.viscocity": 1}, "physics.viscocity: unknown key. Did you mean 'viscosity'"),
        ({"physics.viscosity": None}, "physics.viscosity: is missing"),
        ({"physics.viscosity": -1}, "physics.viscosity: must be finite and positive"),
        ({"physics.viscosity": float("nan")}, "physics.viscosity: must be finite"),
        ({"physics.viscosity": True}, "physics.viscosity: must be a number"),
        ({"time.end": float("inf")}, "time.end: must be finite"),
        ({"time.end": None}, "time.end: is missing"),
        ({"time.scheme": "implict"}, "time.scheme: .*Did you mean 'implicit'"),
        ({"grid.x.cells": 2.5}, "grid.x.cells: must be a whole number"),
        ({"grid.x.cells": 0}, "grid.x.cells: must be finite and positive"),
        ({"grid.x.range": [1, 0]}, "grid.x.range: must be"),
        ({"grid.y": {"points": [0, 2, 1]}}, "grid.y.points: .*increasing"),
        ({"grid.y.ratio": 2}, "grid.y.cluster: is missing"),
        ({"boundary.default": None}, "boundary.x_min: is missing"),
        ({"boundary.ymax": {}}, "boundary.ymax: .*Did you mean 'y_max'"),
        ({"grid.y.periodic": True}, "boundary.y_max: that axis is periodic"),
        ({"boundary.y_max.velocity": [1]}, "boundary.y_max.velocity: needs 2 values"),
        ({"boundary.y_max.velocity.0": "z"}, r"velocity\[0\]: cannot depend on 'z'"),
        ({"parameters": {"a": "b", "b": "a"}}, "parameters: .* is circular"),
        ({"parameters.t": 1}, "parameters.t: .*reserved"),
        ({"parameters.Rey": 1}, "parameters.Rey: the case has no such parameter"),
        ({"output.checkpoint_every": "soon"}, "output.checkpoint_every: .*10min"),
        ({"output.monitors.m": "kinetic_enrgy"}, "monitors.m: .*Did you mean 'kinetic_energy'"),
        ({"output.monitors.time": "1"}, "output.monitors: .*already has a column"),
        ({"output.probes.far": [2, 0]}, "output.probes.far: .*outside the domain"),
        ({"solver.process_grid": [2, 1]}, "solver.process_grid: .*needs 2 ranks"),
        ({"grid.x.cells": 10**7, "grid.y.cells": 10**7}, "grid: .*of memory"),
        ({"boundary.x_min.velocity": [1, 0]}, "boundary: .*net inflow of 0.8"),
        ({"boundary.x_min.velocity": ["y * t", 0]}, "boundary: .*net inflow .* at t ="),
        ({"time.scheme": "explicit", "time.step": 0.5}, "time.step: .*limit of 0.0"),
    ],
    ids=lambda item: item[:30] if isinstance(item, str) else "",
)
def test_bad_input_names_the_file_the_key_and_the_cure(keys, words):
    with pytest.raises(parpde.InputError, match=f"navier_stokes.toml: .*{words}"):
        solve(CASE, 1, keys)


def test_more_ranks_than_the_grid_can_take():
    with pytest.raises(parpde.InputError, match="cannot be split among 3 ranks. Use 2 ranks"):
        solve(CASE, 3, {"grid.x.cells": 2, "grid.y.cells": 2})


def test_parameters_may_use_each_other_and_set_any_number():
    keys = {"parameters": {"n": "2 * m", "m": 3}, "grid.y.cells": "n + 1", "time.end": "m / 100"}
    flow = solve(CASE, 1, keys)
    assert (flow["u"].shape[1], flow["time"]) == (7 + 2, 0.03)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("a.b=128", 128), ("a.b = [1, 'x']", [1, "x"]), ("a.b=adi", "adi"), ("a.b=1/Re", "1/Re")],
)
def test_overrides_are_toml_or_else_text(text, expected):
    assert parse_override(text) == ("a.b", expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("10min", 600),
        ("1h30m", 5400),
        ("0.5s", 0.5),
        (90, 90),
        ("01:02:03", 3723),
        ("1-00:00:00", 86400),
    ],
)
def test_wall_times(text, expected):
    assert seconds(text) == expected
