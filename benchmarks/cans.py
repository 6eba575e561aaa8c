"""Run a case with CaNS: the binary that CANS names, under the launcher CANS_MPIRUN."""

import os
import re
import resource
import subprocess
import tempfile
from pathlib import Path

import numpy as np

BINARY = os.environ.get("CANS")
_NEVER = 10**8


def _input(cells, end, lines, numerics):
    lines = [
        "&dns",
        f"ng = {cells}, {cells}, {cells}, gtype = 1",
        "cfl = 0.95, dtmax = 1.e5, dt_f = -1., inivel = 'zer', is_wallturb = F",
        f"nstep = {_NEVER}, time_max = {end}, tw_max = 10., stop_type = F, T, F",
        "is_overwrite_save = T, nsaves_max = 0, icheck = 10, bcpre = 6*0., bforce = 3*0.",
        *(f"{key} = {_NEVER}" for key in ("iout0d", "iout1d", "iout2d", "iout3d", "isave")),
        *lines,
        "/",
        f"&numerics {numerics} /",
        "&other_options is_debug = F, is_timing = T /",
    ]
    return "\n".join(lines) + "\n"


def _unlimit_stack():
    hard = resource.getrlimit(resource.RLIMIT_STACK)[1]
    resource.setrlimit(resource.RLIMIT_STACK, (hard, hard))


def _run(text, cells, ranks, start=None):
    """Its figures, and u as [z, y, x]. CaNS steps past its end, so that time is among them."""
    command = [
        os.environ.get("CANS_MPIRUN", "mpirun"),
        "-n",
        str(ranks),
        str(Path(BINARY).resolve()),
    ]
    allow_root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "data").mkdir()
        Path(folder, "input.nml").write_text(text)
        for name, values in (start or {}).items():  # each ends with the time and the step
            np.append(values, [0.0, 0.0]).tofile(Path(folder, "data", f"fld_{name}.bin"))
        log = subprocess.check_output(
            command, cwd=folder, env=os.environ | allow_root, text=True, preexec_fn=_unlimit_stack
        )
        u = np.fromfile(Path(folder, "data", "fld_u.bin"), count=cells**3).reshape([cells] * 3)
    times = [float(t) for t in re.findall(r"Time step #.*Time = *(\S+)", log)]
    # The last step also writes the fields, so it is left out.
    seconds = [float(s) for s in re.findall(r"elapsed time: *\n *(\S+)", log)][:-1]
    figures = {"seconds": sum(seconds) / times[-2], "ns": 1e9 * np.mean(seconds) / cells**3}
    return figures | {"end": times[-1], "step": times[-1] / len(times)}, u


def cavity(cells, end, ranks, distributed_tridiagonal=False):
    lines = [
        "l = 1., 1., 1., gr = 0., visci = 1000., restart = F, is_forced = 3*F, velf = 3*0.",
        "cbcvel = 18*'D', cbcpre = 6*'N', bcvel = 5*0., 1., 12*0.",
        f"dims = 1, {ranks}, ipencil_axis = 1",
    ]
    numerics = f"is_poisson_dtdma = {'T' if distributed_tridiagonal else 'F'}"
    figures, u = _run(_input(cells, end, lines, numerics), cells, ranks)
    middle = cells // 2
    return figures | {"profile": u[:, middle - 1 : middle + 1, middle - 1].mean(axis=1).tolist()}


def channel(start, box, end, dims, numerics):
    """From the fields of a parpde checkpoint, in which y is normal to the walls. For CaNS z is,
    and a velocity lies on its cell's high face. `box` is (length, width, stretching, Re).
    """
    u, v, w, p = (start[name].transpose(1, 0, 2) for name in "uvwp")
    fields = {"u": np.roll(u, -1, 2), "v": np.roll(w, -1, 1), "w": v[1:], "p": p}
    lines = [
        "l = {}, {}, 2., gr = {}, visci = {}".format(*box),
        "restart = T, is_forced = T, F, F, velf = 1., 0., 0., bcvel = 18*0.",
        "cbcvel = " + ", ".join(["4*'P', 2*'D'"] * 3) + ", cbcpre = 4*'P', 2*'N'",
        f"dims = {dims[0]}, {dims[1]}, ipencil_axis = 1",
    ]
    figures, u = _run(_input(len(p), end, lines, numerics), len(p), np.prod(dims), fields)
    return figures | {"u": np.roll(u, 1, 2).transpose(1, 0, 2)}
