"""Stepping with a callback: spin up a cavity, and stop as soon as its energy has settled.

python stepping.py, or mpirun -n 2 python stepping.py
"""

import numpy as np
from mpi4py import MPI

import parpde


def lid(x, t):
    """A function can stand for an expression. Its arguments are matched by name."""
    return np.tanh(t) * np.sin(np.pi * x) ** 2


side = {"range": [0, 1], "cells": 32}
simulation = parpde.Simulation(
    {
        "model": "navier_stokes",
        "grid": {"x": side, "y": side},
        "physics": {"viscosity": 0.02},
        "boundary": {"default": {"velocity": [0, 0]}, "y_max": {"velocity": [lid, 0]}},
        "time": {"end": 100},
    }
)
energies = [0.0]


def say(text):
    if MPI.COMM_WORLD.rank == 0:
        print(text)


def stop_when_settled(simulation):
    """Every rank runs this, and gets the same numbers."""
    energies.append(simulation.quantities()["kinetic_energy"])
    u = simulation.sample("u", [(0.5, 0.5)])[0]
    say(f"t = {simulation.time:4.1f}   energy = {energies[-1]:.6f}   u at the centre = {u:.6f}")
    if abs(energies[-1] - energies[-2]) < 1e-4 * energies[-1]:
        simulation.stop()


simulation.add_callback(stop_when_settled, every=1)
while not simulation.finished:  # simulation.run() does the same
    simulation.step()
say(f"Settled at t = {simulation.time:g}, after {simulation.steps} steps.")
