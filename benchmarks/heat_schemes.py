"""The default for heat beside each scheme that a user might name, on 1 rank."""

import baseline
from harness import Row

COLD = {"boundary": {"default": {"temperature": 0}}}
HOT = COLD | {"initial": {"temperature": 1}}
SPIN = {"conductivity": 1e-4, "velocity": ["0.5 - y", "x - 0.5"], "advection": "bounded"}
SPOT = "exp(-100 * ((x - 0.5)^2 + (y - 0.75)^2))"
CASES = {  # axes, cells, end, tables
    "a quenched box, briefly": (3, 96, 0.002, HOT),
    "a quenched box": (3, 96, 0.05, HOT),
    "a box with a pulsing source": (3, 64, 0.05, COLD | {"physics": {"source": "sin(200 * t)"}}),
    "two materials": (3, 48, 0.01, HOT | {"region": [{"where": "x + y > 1", "conductivity": 10}]}),
    "a conductivity of T": (3, 48, 0.02, HOT | {"physics": {"conductivity": "1 + T"}}),
    "a carried spot": (2, 160, 1.5, COLD | {"physics": SPIN, "initial": {"temperature": SPOT}}),
}
ALLOWED = 2e-3  # of max_T: a scheme that is further from tr_bdf2 is no choice


def solve(axes, cells, end, tables, **time):
    def case(cells, end):
        grid = {name: {"range": [0, 1], "cells": cells} for name in "xyz"[:axes]}
        return {"model": "heat", "grid": grid, "time": {"end": end} | time} | tables

    return baseline.solve(case(cells, end), case(min(cells, 200 // axes), end / 10), ranks=1)


def rows():
    for title, case in CASES.items():
        named = {name: solve(*case, scheme=name) for name in ("tr_bdf2", "adi", "explicit")}
        default, peak = solve(*case), named["tr_bdf2"]["quantities"]["max_T"]

        def error(run, peak=peak):
            return abs(run["quantities"]["max_T"] / peak - 1)

        if not error(default) < ALLOWED:
            raise RuntimeError(f"{title}: max_T is off by {error(default):.2g}")
        seconds, best = min((r["seconds"], n) for n, r in named.items() if error(r) < ALLOWED)
        detail = f"{default['seconds']:.2f} s, and {seconds:.2f} s by `{best}`"
        ratio = default["seconds"] / seconds
        yield Row(f"Default over the best scheme: {title}", ratio, "×", 2, True, detail)
