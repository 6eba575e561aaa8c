"""Run the Reynolds numbers of Hung's (2005) study, and print a verdict on each run.

Start it with plain python. It takes about twenty minutes, and continues where it was stopped.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import parpde

CLAIMS = {
    1000: "decay",
    4000: "decay",
    5772.22: "one frequency",
    6000: "two frequencies",
    10000: "two frequencies",
    11000: "weak chaos",
    12900: "chaos",
}


def runs(reynolds: float) -> dict[str, dict[str, float | None]]:
    """Overrides for each run. The study's "7 x 31 modes" can be read in two ways."""
    small = {"initial.amplitude": 1e-4, "initial.noise": 1e-6}
    its_step = small | {"time.step": 0.2 if reynolds < 9000 else 0.1, "time.end": 12000}
    chosen = {"3_harmonics": its_step, "7_harmonics": its_step | {"spectral.fourier": 7}}
    if reynolds < 6000:  # the wave stays small, so a few harmonics hold it
        fine = small | {"spectral.fourier": 4, "spectral.chebyshev": 64, "time.end": 1500}
        return chosen | {"fine": fine}
    fourier, chebyshev, end = (24, 80, 2700) if reynolds < 12000 else (32, 96, 2400)
    fine = {"spectral.fourier": fourier, "spectral.chebyshev": chebyshev, "time.end": end}
    return chosen | {"stable_step": {}, "fine": fine}


def verdict(case: parpde.Case, folder: Path) -> str:
    try:
        parpde.run(case, folder, restart=True)
    except parpde.SolverError as error:
        return str(error)
    command = [sys.executable, "-m", "parpde", "signal", str(folder), "upper_v", "--json"]
    found = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    return f"{found['upper_v']['verdict']}. {' '.join(found['upper_v']['evidence'])}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reynolds", type=float, nargs="+", default=list(CLAIMS))
    parser.add_argument("--end", type=float, help="one length for every run")
    parser.add_argument("--out", type=Path, default=Path("runs/channel_sweep"))
    options = parser.parse_args()
    length = {"time.end": options.end} if options.end else {}
    for reynolds in options.reynolds:
        print(f"Re {reynolds:g}; the study reports: {CLAIMS.get(reynolds, 'not listed here')}")
        for name, overrides in runs(reynolds).items():
            case = parpde.Case("channel_study", {"parameters.Re": reynolds, **overrides, **length})
            print(f"  {name}: {verdict(case, options.out / f'{reynolds:g}_{name}')}", flush=True)


if __name__ == "__main__":
    main()
