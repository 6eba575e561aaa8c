"""The problem that parpde and its peers solve: the slowest mode of a unit cube with cold walls.

STEPS are those of one turn. Each reports the seconds of a step, and by what share the middle's
temperature fell.
"""

START = "sin(pi * x) * sin(pi * y) * sin(pi * z)"
RATIOS = {"explicit": 0.15, "adi": 2.0, "implicit": 2.0}  # Δt/Δx²
