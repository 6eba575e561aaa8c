"""What PETSc's options may and may not change, and the builds of PETSc that cannot serve."""

import os

import pytest
from support.ranks import on_ranks
from support.runs import REPOSITORY, command, largest_difference, run, solve

import parpde
from parpde.linear import petsc
from parpde.linear.petsc_options import Given

FLOW = REPOSITORY / "tests/cases/navier_stokes.toml"
BRIEF = {"time.end": 0.02}
DIRECT = "PETSc KSP preonly + separable"


@pytest.mark.parametrize("options", ["-ksp_converged_reason", "-ksp_monitor", "-mat_type aij"])
def test_a_report_leaves_the_direct_solve_as_it_is(options, tmp_path):
    watched = run(FLOW, tmp_path / "watched", 2, BRIEF | {"solver.petsc": options})
    assert watched.summary["linear_solver"] == DIRECT
    assert largest_difference(watched, run(FLOW, tmp_path / "plain", 2, BRIEF)) < 1e-12


def test_the_environment_may_profile_and_hold_other_programs_options(tmp_path):
    variable = "-snes_type ngmres -options_file site.opts -use_gpu_aware_mpi 0"
    (tmp_path / "site.opts").write_text("-ts_type rk\n-log_view  # for every program\n")
    line = ["run", FLOW, "-n", 2, "--set", "time.end=0.02", "--out", "run"]
    done = command(*line, cwd=tmp_path, env=os.environ | {"PETSC_OPTIONS": variable})
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("PETSc Performance Summary") == 1
    assert parpde.open(tmp_path / "run").summary["linear_solver"] == DIRECT


def test_options_in_a_file_choose_the_method(tmp_path):
    (tmp_path / "inner.opts").write_text("-pc_type jacobi\r\n")
    (tmp_path / "my.opts").write_text(
        f"\ufeff# BiCGStab\n-ksp_type bcgs -pc_type gamg\n-options_file {tmp_path}/inner.opts\n"
    )
    keys = BRIEF | {"solver.petsc": f"-ksp_type gmres -options_file {tmp_path}/my.opts"}
    summary = run(FLOW, tmp_path / "run", 2, keys).summary
    assert (summary["linear_solver"], summary["warnings"]) == ("PETSc KSP bcgs + jacobi", [])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("-options_file absent", "absent: No such file"),
        ("-options_file", "needs a file"),
        ("-options_file itself", "does not include itself"),
        ("-options_file_yaml a.yml", "YAML"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused(options, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "itself").write_text("-options_file itself")
    with pytest.raises(parpde.InputError, match=f"solver.petsc: .*{words}"):
        Given.of(options)


def test_a_misspelt_option_of_newtons_method_gets_a_warning(tmp_path):
    keys = {"grid.x.cells": 12, "grid.y.cells": 12, "time": {"steady": True}}
    keys["solver.petsc"] = "-steady_ksp_rtoll 1e-2 -steady_ksp_max_it 99"
    warnings = run("cavity_re100", tmp_path, 1, keys).summary["warnings"]
    assert "solver.petsc: PETSc did not use -steady_ksp_rtoll. Check the spelling." in warnings


def _with_indices_up_to(largest, case, overrides):
    """No machine here holds 2³¹ unknowns, so the limit is lowered."""
    usual, petsc.can_index = petsc.can_index, lambda count: count <= largest
    try:
        simulation = parpde.Simulation(parpde.Case(case, overrides))
        simulation.run()
        return simulation.field("u"), simulation._model.linear_solver
    finally:
        petsc.can_index = usual


def test_the_direct_solve_needs_no_indices_and_an_iterative_one_says_that_it_does():
    u, solver = on_ranks(2, _with_indices_up_to, 20, FLOW, BRIEF)
    assert solver == "separable, without PETSc"
    assert (u == solve(FLOW, 2, BRIEF)["u"]).all()
    for keys in (BRIEF | {"solver.petsc": "-pc_type gamg"}, {"time": {"steady": True}}):
        with pytest.raises(parpde.ParpdeError, match="setup-petsc --64-bit"):
            on_ranks(2, _with_indices_up_to, 20, FLOW, keys)


def _plan_for(example, cells, overrides):
    from parpde.models.case import settings_of
    from parpde.models.registry import model_type

    sizes = {f"grid.{axis}.cells": cells for axis in "xyz"}
    settings = settings_of(parpde.Case(example, sizes | overrides))
    return model_type(settings.model).plan(settings, 4096)


@pytest.mark.parametrize(
    ("example", "cells", "overrides", "is_past"),
    [
        ("cavity_3d", 2048, {}, False),
        ("cavity_3d", 1291, {"solver.petsc": "-pc_type gamg"}, True),
        ("cavity_3d", 800, {"time": {"steady": True}}, False),
        ("cavity_3d", 820, {"time": {"steady": True}}, True),
        ("heat_sink", 1280, {}, False),
        ("heat_sink", 1291, {}, True),
    ],
)
def test_the_plan_knows_which_cases_need_64_bit_indices(example, cells, overrides, is_past):
    assert (on_ranks(1, _plan_for, example, cells, overrides).krylov_unknowns >= 2**31) == is_past


def _check_a_huge_sink():
    from parpde.simulation import preflight

    case = parpde.Case("heat_sink", {f"grid.{axis}.cells": 2048 for axis in "xyz"})
    usual, petsc.can_index = petsc.can_index, lambda count: count < 2**31
    try:
        preflight.describe(case, 8192)
    finally:
        petsc.can_index = usual


def test_check_says_beforehand_that_they_are_needed():
    with pytest.raises(parpde.InputError, match=r"grid: 8,602,523,649 .* setup-petsc --64-bit"):
        on_ranks(1, _check_a_huge_sink)


@pytest.mark.parametrize("kind", ["complex128", "float32"])
def test_only_real_doubles_will_do(kind):
    assert f"built for {kind} numbers" in petsc.unsuitable_numbers(kind)
    assert petsc.unsuitable_numbers("float64") is None
