"""The memory that `parpde check` foretells, over the peak that a run takes, for each kind of case.

python benchmarks/memory.py [KIND ...]
"""

import sys
from concurrent.futures import ThreadPoolExecutor

from harness import HERE, Row, measure

TESTS = HERE.parent / "tests"
STEADY, IMPLICIT = {"time": {"steady": True}}, {"time.scheme": "implicit"}
GAMG = {"solver.petsc": "-pc_type gamg"}


def _box(cells, sides, time, **tables):
    grid = {axis: {"range": [0, 1], "cells": n} for axis, n in zip("xyz", cells, strict=False)}
    return {"model": "heat", "grid": grid, "boundary": sides, "time": time, **tables}


_HELD, _COOLED = {"temperature": 1}, {"h": 10, "ambient": 0}
_STRIP = {"default": _HELD, "y_max": _COOLED}
_BRIEF = {"end": 0.01}
_DISC = {"name": "disc", "where": "hypot(x - 0.5, y - 0.5) < 0.3", **_COOLED}
_BALL = _DISC | {"where": "(x - 0.5)^2 + (y - 0.5)^2 + (z - 0.5)^2 < 0.1"}
_CORE = {"where": _BALL["where"], "conductivity": 50}
_WAX = {"latent_heat": 1, "melting_point": 0.5}
_WIND, _GALE = ({"velocity": [speed, speed]} for speed in (10, 1e4))
_SCHEMES = ("explicit", "adi", "crank_nicolson", "tr_bdf2", "dufort_frankel")

# Each has a case, the cells to refine it to, and overrides.
KINDS = {
    "heat, long strip": (_box((8, 3000), _STRIP, {"steady": True}), 4e5, {}),
    "heat, cooled plate": (
        _box((50, 50), {"default": _COOLED, "x_min": _HELD, "y_min": _HELD}, {"steady": True}),
        8e5,
        {},
    ),
    "heat, steady box": (_box((9, 9, 9), _STRIP, {"steady": True}), 8e5, {}),
    "heat, steady box by GAMG": (_box((9, 9, 9), _STRIP, {"steady": True}), 1.5e5, GAMG),
    "heat, box": (_box((9, 9, 9), _STRIP, {"end": 1}), 8e5, {}),
    "heat, 2D box": (_box((9, 9), _STRIP, {"end": 1}), 8e5, {}),
    **{
        f"heat, box by {name}": (_box((9, 9, 9), _STRIP, {"end": 1, "scheme": name}), 1e6, {})
        for name in _SCHEMES
    },
    **{
        f"heat, held box by {name}": (_box((9, 9, 9), {"default": _HELD}, _BRIEF | keys), 2e6, {})
        for name, keys in (("default", {}), ("adi", {"scheme": "adi"}))
    },
    "heat, box with a source": (_box((9, 9, 9), _STRIP, _BRIEF), 1e6, {"physics.source": "x * t"}),
    "heat, steady with a body": (_box((9, 9, 9), _STRIP, {"steady": True}, body=[_BALL]), 3e5, {}),
    "heat, 2D with a body": (_box((9, 9), _STRIP, _BRIEF, body=[_DISC]), 3e5, {}),
    "heat, with a region": (_box((9, 9, 9), _STRIP, _BRIEF, region=[_CORE]), 3e5, {}),
    "heat, k(T)": (_box((9, 9, 9), _STRIP, _BRIEF), 2e5, {"physics.conductivity": "1 + T"}),
    "heat, melting in 2D": (_box((9, 9), _STRIP, _BRIEF, physics=_WAX), 1e5, {}),
    "heat, steady advection": (_box((9, 9), _STRIP, {"steady": True}, physics=_WIND), 1e5, {}),
    "heat, advection": (_box((9, 9), _STRIP, _BRIEF, physics=_GALE), 1e5, {}),
    "heat, 1D": ("weather_wall", 2e5, {}),
    "heat, steady 2D materials": ("circuit_board", 3e5, {}),
    "heat, steady 3D materials": ("heat_sink", 4e5, {}),
    "heat, borders on grid lines": ("heat_sink", 40 * 20 * 40 * 27, {}),
    "heat, 3D materials": (HERE / "cases/warming_heat_sink.toml", 3e5, {}),
    "heat, moving source": (HERE / "cases/laser_track.toml", 2e5, {}),
    "heat, melting in 3D": ("laser_melt_pool", 1e5, {}),
    "heat, melting in 1D": (TESTS / "models/heat/cases/wax_melting.toml", 1e5, {}),
    "heat, radial": ("graetz", 1e5, {}),
    "heat, advection in 1D": (TESTS / "models/heat/cases/slug_of_dye.toml", 1e5, {}),
    "heat, reacting species": ("gray_scott", 1e5, {}),
    "heat, everything": (TESTS / "cases/heat_mixed.toml", 2e4, {}),
    "flow, 2D": ("cavity", 6e5, {}),
    "flow, 3D": ("cavity_3d", 6e5, {}),
    "flow, implicit": ("cavity_3d", 6e5, IMPLICIT),
    "flow, by GAMG": ("cavity_3d", 1e5, GAMG),
    "flow, channel with averages": ("channel_dns", 4e5, {"output.average_from": 0}),
    "flow, LES": ("channel_les", 3e5, {"output.average_from": 0}),
    "flow, LES with a body": ("square_cylinder", 3e5, {"output.average_from": 0}),
    "flow, 2D body": ("cylinder_re100", 3e5, {}),
    "flow, heated body": ("heated_cylinder", 2e5, {"output.average_from": 0}),
    "flow, LES with a heated body": (HERE / "cases/heated_ball.toml", 3e5, {}),
    "flow, buoyant": ("heated_cube", 3e5, {"time": {"end": 1}}),
    "flow, room with vents": ("ventilated_room", 2e5, {"time": {"end": 1}}),
    "flow, 3D room": (TESTS / "models/navier_stokes/cases/room.toml", 2e5, {}),
    "flow, scalars": (TESTS / "cases/navier_stokes_scalars.toml", 1e5, {}),
    "flow, conjugate": (TESTS / "cases/navier_stokes_conjugate.toml", 1e5, {}),
    "flow, 3D conjugate": ("cooled_chip", 1.5e5, {"time": {"end": 1}}),
    "flow, moving body": ("oscillating_cylinder", 3e5, {}),
    "flow, stirred vessel": ("stirred_vessel", 2e5, {}),
    "flow, swirl and terms": (TESTS / "cases/navier_stokes_swirling.toml", 1e5, {}),
    "flow, varying viscosity": ("warm_couette", 1e5, {"time": {"end": 1}}),
    "flow, porous": ("brinkman_channel", 1e5, {"time": {"end": 1}}),
    "steady flow, 2D": ("cavity_re400", 6e4, STEADY),
    "steady flow, 3D": ("cavity_3d", 4e4, STEADY | {"parameters.Re": 100}),
    "steady flow, buoyant": ("heated_cavity_ra1e4", 4e4, {}),
    "steady flow, buoyant in 3D": ("heated_cube", 3e4, {}),
    "steady flow, 2D body": ("cylinder", 6e4, {}),
    "steady flow, 3D body": ("sphere_array", 4e4, {}),
    "steady flow, axisymmetric": ("pipe_entrance", 3e4, {}),
    "steady flow, long heated pipe": ("heated_pipe", 1.5e4, {}),
    "steady flow, conjugate": ("conducting_block", 3e4, {}),
    "steady flow, 3D conjugate": ("cooled_chip", 1.5e5, {}),
    "steady flow, power law": ("power_law_channel", 2e4, {}),
    "steady flow, swirl": (TESTS / "cases/navier_stokes_swirling.toml", 1e4, STEADY),
    "steady flow, continuity first": ("continuity_first_re100", 2e4, {}),
    "boundary layer, steady": ("blasius", 6e5, {}),
    "boundary layer, explicit": ("vertical_plate_explicit", 2e5, {"time.step": None}),
    "boundary layer, implicit": ("vertical_plate_implicit", 1e5, {}),
    "burgers": ("burgers", 1e6, {}),
    "channel": ("channel_study", 3e4, {}),
}


def _row(kind):
    found = measure("memory_worker.py", kind)
    if found["compiled"]:  # which took memory too
        found = measure("memory_worker.py", kind)
    planned, peak = found["planned"] / found["cells"], found["peak"] / found["cells"]
    detail = f"{planned:,.0f} bytes a cell for {peak:,.0f}, on {found['cells']:,} cells"
    error = 100 * abs(planned / peak - 1)
    return Row(f"Planned memory: {kind}", error, "% off", 30, True, detail)


def rows(kinds=KINDS):
    with ThreadPoolExecutor(2) as pool:  # nothing is timed
        yield from pool.map(_row, kinds)


if __name__ == "__main__":
    for row in rows([kind for kind in KINDS if kind.startswith(tuple(sys.argv[1:]) or "")]):
        print(row, flush=True)
