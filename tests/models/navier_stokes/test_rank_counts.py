"""The same answer on any split."""

import numpy as np
import pytest
from support.runs import serial, solve

from parpde.parallel.splitting import overlaps_halos, pipeline_pieces

CASE = {
    "model": "navier_stokes",
    "grid": {
        "x": {"range": [0, 1.3], "cells": 23, "cluster": "both", "ratio": 4},
        "y": {"range": [0, 1], "cells": 17, "cluster": "max", "ratio": 3},
        "z": {"range": [0, 0.7], "cells": 13},
    },
    "physics": {"viscosity": 0.01, "force": ["sin(3 * y + t)", 0, "x"]},
    "initial": {"velocity": ["y * z", "sin(4 * x)", 0]},
    "boundary": {
        "default": {"velocity": [0, 0, 0]},
        "x_min": {"type": "slip"},
        "y_max": {"velocity": ["cos(t) + z", 0, "0.3 * x"]},
    },
    "time": {"end": 0.06},
    "output": {"probes": {"a": [0.65, 0.6, 0.35]}},
}
VARIANTS = {
    "walls": {},
    "implicit, periodic": {"time.scheme": "implicit", "grid.z.periodic": True},
    "through-flow": {
        "boundary.x_min": {"velocity": ["1 + y * t", 0, 0]},
        "boundary.x_max": {"type": "outflow"},
        "physics.viscosity": 0.5,
    },
}
SLABS = [(2, 1, 1), (3, 1, 1), (4, 1, 1), (6, 1, 1), (8, 1, 1), (1, 1, 3)]
PENCILS = [(2, 2, 1), (3, 2, 1), (1, 2, 3), (2, 4, 1), (2, 2, 2)]


def _assert_same(found, expected, tolerance):
    for name, values in expected.items():
        assert np.abs(found[name] - values).max() < tolerance, name


@pytest.mark.parametrize(
    ("variant", "parts"),
    [("walls", parts) for parts in SLABS + PENCILS]
    + [(name, parts) for name in list(VARIANTS)[1:] for parts in [(2, 1, 1), (1, 3, 1), (2, 1, 2)]],
    ids=str,
)
def test_slabs_and_pencils_agree_with_one_rank(variant, parts):
    found = solve(CASE, int(np.prod(parts)), VARIANTS[variant] | {"solver.process_grid": parts})
    _assert_same(found, serial(CASE, VARIANTS[variant]), 1e-10)


@pytest.mark.parametrize(
    ("parts", "scheme"),
    [((3, 1, 1), "explicit"), ((2, 2, 1), "implicit"), ((1, 2, 2), "explicit")],
    ids=str,
)
def test_messages_that_overlap_with_work_change_nothing(parts, scheme):
    cells = (32, 12, 384)
    assert overlaps_halos(cells, parts)
    assert parts[1] == 1 or pipeline_pieces(cells, parts, 0) > 1
    keys = {f"grid.{axis}.cells": count for axis, count in zip("xyz", cells, strict=True)}
    keys |= {"grid.z.range": [0, 9], "time": {"end": 0.004, "step": 0.002, "scheme": scheme}}
    keys |= {"physics.diffusivity": 0.01, "physics.buoyancy": [0, 1, 0]}
    keys |= {"boundary.x_max.temperature": "y", "initial.temperature": "x * y"}
    found = solve(CASE, int(np.prod(parts)), keys | {"solver.process_grid": parts})
    _assert_same(found, serial(CASE, keys), 1e-10)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_gamg_agrees_to_its_tolerance(ranks):
    keys = {"solver.petsc": "-ksp_type cg -pc_type gamg", "solver.tolerance": 1e-11}
    _assert_same(solve(CASE, ranks, keys), serial(CASE, VARIANTS["walls"]), 1e-8)


@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
@pytest.mark.parametrize("parts", [(4, 1), (1, 3), (2, 3)])
def test_blocks_may_be_one_cell_thick(parts, scheme):
    keys = {"grid.x.cells": 4, "grid.y.cells": 3, "time.end": 1, "time.scheme": scheme}
    keys |= {"boundary.x_min.velocity": ["sin(t)", 0], "boundary.x_max.type": "outflow"}
    found = solve("cavity", int(np.prod(parts)), keys | {"solver.process_grid": parts})
    _assert_same(found, serial("cavity", keys), 1e-10)
