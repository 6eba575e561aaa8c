"""Pieces of small flow cases."""

import numpy as np

STEADY = {"steady": True}
WALLS = {"default": {}}
CELLS = (slice(1, -1),) * 2  # of a 2D field, without the sides


def axis(low, high, cells, **more):
    return {"range": [low, high], "cells": cells} | more


def cylindrical(r, z):
    return {"coordinates": "cylindrical", "r": r, "z": z}


def flow(grid, physics, boundary=WALLS, time=STEADY, **tables):
    case = {"model": "navier_stokes", "grid": grid, "physics": physics, "boundary": boundary}
    return case | {"time": time} | tables


def channel(cells, viscosity, time=STEADY, **tables):
    """Between walls at y = ±1, driven by a unit force."""
    grid = {"x": axis(0, 1, 3, periodic=True), "y": axis(-1, 1, cells)}
    return flow(grid, {"viscosity": viscosity, "force": [1, 0]}, WALLS, time, **tables)


def late_mean(result, name, start):
    """Of a column of the history, from a time on."""
    history = result.history
    times = np.linspace(start, history["time"][-1], 400)
    return np.interp(times, history["time"], history[name]).mean()
