import os

import pytest
import tomli_w
from support.exact_flows import drifting_vortex
from support.ranks import on_ranks
from support.runs import command

import parpde
from parpde.case import examples


@pytest.fixture
def vortex(tmp_path):
    case, exact = drifting_vortex(24, periodic=True)
    case["boundary"] = {}
    case["check"] = [
        {"field": "u", "value": exact["u"], "tolerance": 0.02, "source": "Taylor | exact"},
        {"quantity": "kinetic_energy", "value": "0.625 + exp(-0.1) / 4", "tolerance": 1e-3},
    ]
    (tmp_path / "vortex.toml").write_text(tomli_w.dumps(case))
    return tmp_path / "vortex.toml"


def rows(done):
    return [line[2:-2].split(" | ") for line in done.stdout.splitlines() if line.startswith("| ")]


def test_a_right_case_passes_on_two_ranks(vortex, tmp_path):
    done = command("verify", vortex, "-n", 2, "--out", tmp_path / "kept")
    header, field, energy = rows(done)
    assert done.returncode == 0 and "2 of 2 checks passed" in done.stdout
    assert (field[1], field[-1]) == ("u (worst of 676)", "Taylor \\| exact")
    energy = dict(zip(header, energy, strict=True))
    assert (energy["Published"], energy["Tolerance"]) == ("0.851209", "0.001")
    summary = parpde.open(tmp_path / "kept/vortex").summary
    assert float(energy["Ours"]) == pytest.approx(summary["quantities"]["kinetic_energy"], 1e-6)
    assert summary["ranks"] == 2


def test_a_wrong_viscosity_fails_and_leaves_no_files(vortex, tmp_path):
    scratch = os.environ | {"TMPDIR": str(tmp_path)}
    done = command("verify", vortex, "--set", "physics.viscosity=0.06", env=scratch, cwd=tmp_path)
    assert done.returncode == 1 and rows(done)[2][6] == "MISSED"
    assert not list(tmp_path.glob("parpde-*")) and not (tmp_path / "runs").exists()


def test_a_run_that_fails_does_not_stop_the_rest(vortex, tmp_path):
    broken = parpde.Case(vortex, {"physics.force": ["1 / (t < 0.1)", 0], "time.step": 0.05})
    (tmp_path / "broken.toml").write_text(broken.to_toml())
    done = command("verify", tmp_path / "broken.toml", vortex)
    assert [row[6].split(":")[0] for row in rows(done)[1:]] == ["NOT MADE"] * 2 + ["passed"] * 2
    assert done.returncode == 1 and "physics.force" in done.stdout


def test_a_case_without_checks_is_bad_input(vortex):
    done = command("verify", vortex, "--set", "check=[]")
    assert done.returncode == 2 and "nothing to verify" in done.stderr


def _sets(folder):
    from parpde.analysis.verification import examples as chosen

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(examples, "folder", lambda: folder)
        return chosen(full=False), chosen(full=True)


def test_the_quick_set_leaves_out_long_examples(vortex, tmp_path):
    (tmp_path / "slow.toml").write_text("# Long: an hour.\n" + vortex.read_text())
    (tmp_path / "unchecked.toml").write_text('model = "heat"')
    assert on_ranks(1, _sets, tmp_path) == (["vortex"], ["slow", "vortex"])
