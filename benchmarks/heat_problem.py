"""The problem that parpde and its peers solve: the slowest mode of a unit cube with cold walls.

STEPS are those of one turn. Each reports the seconds of a step, and by what share the middle's
temperature fell.
"""

START = "sin(pi * x) * sin(pi * y) * sin(pi * z)"
RATIOS = {"explicit": 0.15, "adi": 2.0, "implicit": 2.0}  # Δt/Δx²
MATERIALS = [
    {"where": "x + y > 1.2", "conductivity": 20, "density": 2},
    {"where": "hypot(hypot(x - 0.4, y - 0.4), z - 0.5) < 0.25", "conductivity": 0.1},
]


def cube(scheme, cells, steps, mixed):
    step = RATIOS[scheme] / cells**2
    return {
        "model": "heat",
        "grid": {name: {"range": [0, 1], "cells": cells} for name in "xyz"},
        "region": MATERIALS if mixed else [],
        "initial": {"temperature": START},
        "boundary": {"default": {"temperature": 0}},
        "time": {"scheme": scheme, "step": step, "end": steps * step},
    }
