"""One timed run of a peer, in the peers' environment. Usage: heat_peers.py PEER CELLS STEPS"""

import ctypes
import json
import os
import sys

import numpy as np
from heat_problem import RATIOS
from turns import TURNS, median_seconds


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

    def work(turn):
        summary = operator.apply(time_m=turn * steps, time_M=(turn + 1) * steps - 1, **blocks)
        return sum(section.time for section in summary.values())

    return median_seconds(work), float(u.data[((TURNS + 1) * steps % 2, *(cells // 2,) * 3)])


def py_pde(cells, steps):
    """Its compiled Euler stepper with a fixed step, called directly and so without trackers."""
    import pde

    grid, step = pde.CartesianGrid([[0, 1]] * 3, cells), RATIOS["explicit"] / cells**2
    state = pde.ScalarField(grid, mode(grid.axes_coords[0]))
    start = state.data.max()
    solver = pde.EulerSolver(pde.DiffusionPDE(bc={"value": 0}), backend="numba", adaptive=False)
    stepper = solver.make_stepper(state, step)

    def work(turn):
        stepper(state, turn * steps * step, (turn + 1) * steps * step)

    return median_seconds(work), state.data.max() / start


def fipy(cells, steps):
    """A uniform mesh and SciPy's conjugate gradients, which beat its default, LU, by far."""
    os.environ["FIPY_SOLVERS"] = "scipy"
    import fipy

    mesh = fipy.Grid3D(1 / cells, 1 / cells, 1 / cells, cells, cells, cells)
    field = fipy.CellVariable(mesh, value=mode((np.arange(cells) + 0.5) / cells).ravel())
    field.constrain(0.0, mesh.exteriorFaces)
    start = field.value.max()
    equation = fipy.TransientTerm() == fipy.DiffusionTerm(1.0)
    solver = fipy.LinearPCGSolver(tolerance=1e-10, precon=None)

    def work(_turn):
        for _ in range(steps):
            equation.solve(field, dt=RATIOS["implicit"] / cells**2, solver=solver)

    return median_seconds(work), field.value.max() / start


if __name__ == "__main__":
    # Keep freed arrays in the heap (M_MMAP_MAX, M_TRIM_THRESHOLD): peers allocate at every step.
    ctypes.CDLL(None).mallopt(-4, 0)
    ctypes.CDLL(None).mallopt(-1, 2**31 - 1)
    peer = {job.__name__: job for job in (devito, py_pde, fipy)}[sys.argv[1]]
    cells, steps = map(int, sys.argv[2:])
    seconds, left = peer(cells, steps)
    seconds /= steps
    print(json.dumps({"seconds": seconds, "ns": 1e9 * seconds / cells**3, "fall": 1 - left}))
