"""One timed run of a peer, in the peers' environment. Usage: heat_peers.py PEER CELLS STEPS"""

import ctypes
import json
import os
import sys
import time

import numpy as np
from heat_problem import RATIOS


def mode(points):
    line = np.sin(np.pi * points)
    return line[:, None, None] * line[:, None] * line


def devito(cells, steps):
    """Native code with fast maths, in cache blocks that its autotuner has chosen."""
    os.environ.update(DEVITO_LOGGING="ERROR", DEVITO_LANGUAGE="C", DEVITO_ARCH="gcc")
    from devito import Eq, Grid, Operator, TimeFunction

    grid = Grid(shape=(cells + 1,) * 3, extent=(1.0,) * 3, dtype=np.float64)
    u = TimeFunction(name="u", grid=grid, space_order=2)
    update = Eq(u.forward, u + RATIOS["explicit"] / cells**2 * u.laplace, subdomain=grid.interior)
    operator = Operator(update, opt="advanced")
    tuned = operator.arguments(time_M=1, autotune=("aggressive", "preemptive"))
    blocks = {name: size for name, size in tuned.items() if "blk" in name and "size" in name}
    u.data[:] = mode(np.linspace(0, 1, cells + 1))
    operator.apply(time_m=0, time_M=1, **blocks)
    summary = operator.apply(time_m=2, time_M=steps - 1, **blocks)
    seconds = sum(section.time for section in summary.values())
    return seconds / (steps - 2), float(u.data[(steps % 2, *(cells // 2,) * 3)])


def py_pde(cells, steps):
    """Its compiled Euler stepper with a fixed step, called directly and so without trackers."""
    import pde

    grid, step = pde.CartesianGrid([[0, 1]] * 3, cells), RATIOS["explicit"] / cells**2
    state = pde.ScalarField(grid, mode(grid.axes_coords[0]))
    start = state.data.max()
    solver = pde.EulerSolver(pde.DiffusionPDE(bc={"value": 0}), backend="numba", adaptive=False)
    stepper = solver.make_stepper(state, step)
    stepper(state, 0.0, 2 * step)
    began = time.perf_counter()
    stepper(state, 2 * step, steps * step)
    return (time.perf_counter() - began) / (steps - 2), state.data.max() / start


def fipy(cells, steps):
    """A uniform mesh and SciPy's conjugate gradients, which beat its default, LU, by far."""
    os.environ["FIPY_SOLVERS"] = "scipy"
    import fipy

    mesh = fipy.Grid3D(1 / cells, 1 / cells, 1 / cells, cells, cells, cells)
    field = fipy.CellVariable(mesh, value=mode((np.arange(cells) + 0.5) / cells).ravel())
    field.constrain(0.0, mesh.exteriorFaces)
    start, clock = field.value.max(), []
    equation = fipy.TransientTerm() == fipy.DiffusionTerm(1.0)
    solver = fipy.LinearPCGSolver(tolerance=1e-10, precon=None)
    for _ in range(steps):
        equation.solve(field, dt=RATIOS["implicit"] / cells**2, solver=solver)
        clock.append(time.perf_counter())
    return (clock[-1] - clock[1]) / (steps - 2), field.value.max() / start


if __name__ == "__main__":
    # Keep freed arrays in the heap (M_MMAP_MAX, M_TRIM_THRESHOLD): peers allocate at every step.
    ctypes.CDLL(None).mallopt(-4, 0)
    ctypes.CDLL(None).mallopt(-1, 2**31 - 1)
    peer = {job.__name__: job for job in (devito, py_pde, fipy)}[sys.argv[1]]
    cells = int(sys.argv[2])
    seconds, left = peer(cells, int(sys.argv[3]))
    print(json.dumps({"seconds": seconds, "ns": 1e9 * seconds / cells**3, "fall": 1 - left}))
