"""Run the cubic cavity with CaNS: the binary that CANS names, under the launcher CANS_MPIRUN."""

import os
import re
import resource
import subprocess
import tempfile
from pathlib import Path

import numpy as np

BINARY = os.environ.get("CANS")
_NEVER = 10**8


def _input(cells, end, ranks, distributed_tridiagonal):
    lines = [
        "&dns",
        f"ng = {cells}, {cells}, {cells}, l = 1., 1., 1., gtype = 1, gr = 0., visci = 1000.",
        "cfl = 0.95, dtmax = 1.e5, dt_f = -1., inivel = 'zer', is_wallturb = F, restart = F",
        f"nstep = {_NEVER}, time_max = {end}, tw_max = 10., stop_type = F, T, F",
        "is_overwrite_save = T, nsaves_max = 0, icheck = 10",
        ", ".join(f"{key} = {_NEVER}" for key in ("iout0d", "iout1d", "iout2d", "iout3d", "isave")),
        "cbcvel = 18*'D', cbcpre = 6*'N', bcvel = 5*0., 1., 12*0., bcpre = 6*0.",
        "bforce = 3*0., is_forced = 3*F, velf = 3*0.",
        f"dims = 1, {ranks}, ipencil_axis = 1",
        "/",
        f"&numerics is_poisson_dtdma = {'T' if distributed_tridiagonal else 'F'} /",
        "&other_options is_debug = F, is_timing = T /",
    ]
    return "\n".join(lines) + "\n"


def _unlimit_stack():
    hard = resource.getrlimit(resource.RLIMIT_STACK)[1]
    resource.setrlimit(resource.RLIMIT_STACK, (hard, hard))


def cavity(cells, end, ranks, distributed_tridiagonal=False):
    """CaNS steps past `end`, so the time that it reached is returned too."""
    command = [
        os.environ.get("CANS_MPIRUN", "mpirun"),
        "-n",
        str(ranks),
        str(Path(BINARY).resolve()),
    ]
    allow_root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "data").mkdir()
        Path(folder, "input.nml").write_text(_input(cells, end, ranks, distributed_tridiagonal))
        log = subprocess.check_output(
            command, cwd=folder, env=os.environ | allow_root, text=True, preexec_fn=_unlimit_stack
        )
        u = np.fromfile(Path(folder, "data", "fld_u.bin"), count=cells**3).reshape([cells] * 3)
    times = [float(t) for t in re.findall(r"Time step #.*Time = *(\S+)", log)]
    # The last step also writes the fields, so it is left out.
    seconds = [float(s) for s in re.findall(r"elapsed time: *\n *(\S+)", log)][:-1]
    middle = cells // 2
    return {
        "seconds": sum(seconds) / times[-2],
        "ns": 1e9 * np.mean(seconds) / cells**3,
        "end": times[-1],
        "profile": u[:, middle - 1 : middle + 1, middle - 1].mean(axis=1).tolist(),
    }
